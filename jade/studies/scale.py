"""How error and cost change with dimension, runs, population and settings."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jade.reports import tables
from jade.reports.plots import Curve, Painter, Panel
from jade.reports.study import Report
from jade.studies import grid, shifts, statistics
from jade.studies.cell import Cell

Row = dict[str, Any]

MEASURES = {  # with their names in tables and in plots
    "median_error": ("error", "median relative error"),
    "evaluations_to_target": ("to target", "evaluations to target"),
    "compile_seconds": ("compile", "compile time, s"),
    "run_seconds": ("run", "run time, s"),
    "ns_per_evaluation": ("ns/eval", "time per evaluation, ns"),
    "peak_bytes": ("memory", "peak memory, MiB"),
}
SIZES = ("dimension", "runs", "population_size", "parents", "trials")  # power laws are fitted


def study(
    cells: list[Cell],
    settings: dict[str, Any],
    folder: Path,
    set_up: Callable[[], None],
    painter: Painter,
) -> Report:
    rows, refusals = grid.fill(cells, folder, set_up)
    names = dict.fromkeys(["dimension", "runs", *(n for c in cells for n in (*c.shapes, *c.sweep))])
    axes = [name for name in names if len({row[name] for row in rows}) > 1]
    fits = []
    for axis in axes:
        series = _series(rows, axis, axes)
        painter.add(f"scale-{axis}", *_panels(cells[0].problem, axis, series))
        if axis in SIZES:
            fits += [_fit(axis, label, line) for label, line in series.items()]

    shown: list[Any] = []
    for solver in dict.fromkeys(row["solver"] for row in rows):
        own = [row for row in rows if row["solver"] == solver]
        shown += [
            tables.heading(f"{cells[0].problem}, {solver}"),
            _table(own, axes or ["dimension"]),
        ]
    if fits:
        header = ["against", "for", *(short for short, _ in MEASURES.values())]
        lines = [[f["axis"], f["series"], *(_power(f[m]) for m in MEASURES)] for f in fits]
        shown += [tables.heading("Fitted exponents"), tables.table(header, lines, left=2)]
    shown += shifts.notes(cells[0].problem, cells[0].data)
    shown += [f"\nNot run: {refusal}" for refusal in refusals]
    findings = {"cells": rows, "exponents": fits, "refused": refusals}
    settings = settings | shifts.settings(cells[0].problem, cells[0].data)
    flat = [{key: value for key, value in row.items() if key != "each_run"} for row in rows]
    return Report("scale", settings, findings, flat, shown, any(r["feasible_rate"] for r in rows))


def _series(rows: list[Row], axis: str, axes: list[str]) -> dict[str, list[Row]]:
    """The rows that differ in `axis` alone."""
    series: dict[str, list[Row]] = {}
    for row in sorted(rows, key=lambda row: row[axis]):
        others = (f"{name} {row[name]:g}" for name in axes if name != axis)
        series.setdefault(", ".join([row["solver"], *others]), []).append(row)
    return series


def _fit(axis: str, label: str, line: list[Row]) -> Row:
    sizes = [row[axis] for row in line]
    powers = {m: statistics.exponent(sizes, [row[m] for row in line]) for m in MEASURES}
    return {"axis": axis, "series": label} | powers


def _power(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"


def _table(rows: list[Row], axes: list[str]) -> Any:
    known = any(row["median_error"] is not None or row["median_fun"] is None for row in rows)
    short = {
        "dimension": "D",
        "population_size": "N",
        "crossover_rate": "CR",
        "decay_power": "power",
    }
    header = [*(short.get(axis, axis) for axis in axes), "feasible", "error" if known else "fun"]
    header += ["to target", "compile s", "run s", "ns/eval", "MiB"]
    lines = [
        [
            *(f"{row[axis]:g}" for axis in axes),
            f"{row['feasible_rate']:.0%}",
            tables.small(row["median_error"]) if known else tables.number(row["median_fun"], 8),
            tables.count(row["evaluations_to_target"]),
            f"{row['compile_seconds']:.1f}",
            f"{row['run_seconds']:.2f}",
            tables.count(row["ns_per_evaluation"]),
            tables.count(_plotted(row, "peak_bytes")),
        ]
        for row in rows
    ]
    return tables.table(header, lines, left=0)


def _panels(problem: str, axis: str, series: dict[str, list[Row]]) -> list[Panel]:
    def lines(measure: str) -> list[Curve]:
        return [
            Curve(label, [r[axis] for r in line], [_plotted(r, measure) for r in line], style="o-")
            for label, line in series.items()
        ]

    # Numeric settings share one computation, so they have no costs of their own.
    measures = list(MEASURES) if axis in SIZES else list(MEASURES)[:2]
    scale = "log" if axis in SIZES else "linear"
    return [Panel(problem, axis, MEASURES[m][1], lines(m), scale) for m in measures]


def _plotted(row: Row, measure: str) -> float:
    if row[measure] is None:
        return np.nan
    return row[measure] / 2**20 if measure == "peak_bytes" else max(row[measure], 1e-15)
