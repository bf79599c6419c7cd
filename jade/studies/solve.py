"""One problem: its best design, what holds it there, and how the runs differ."""

from typing import Any

import jax

import jade
from jade.core.constraints import tolerance_of
from jade.reports import convergence, tables
from jade.reports.plots import Painter
from jade.reports.study import Report
from jade.reports.text import named, printable
from jade.result import Result
from jade.sensitivity.optimality import MOST_ROWS
from jade.studies import infeasible, runs, shifts

MOST_SHOWN = 40  # rows of a table
ROUGH = 1e-3  # a KKT residual above which prices mean little


def describe(
    name: str,
    problem: jade.Problem,
    result: Result,
    settings: dict[str, Any],
    painter: Painter,
    examine: bool = True,
) -> Report:
    """With `examine`, the problem is evaluated a few more times for its multipliers."""
    result = jax.device_get(result)
    best = result.best
    x, g, h = runs.labelled(problem, best)
    variables = [{"name": n, "value": value, "at_bound": None, "price": None} for n, value in x]
    constraints = [_constraint(n, "inequality", value, -value) for n, value in g]
    tolerance = float(tolerance_of(problem))
    constraints += [_constraint(n, "equality", value, tolerance - abs(value)) for n, value in h]
    residual = None
    if examine and best.feasible and 2 * len(x) + len(constraints) <= MOST_ROWS:
        found = jade.optimality(problem, best, args=tuple(settings["args"]))
        residual = float(found.residual)
        _mark(variables, "at_bound", _numbers(found.at_bound), _numbers(found.bounds))
        active = _numbers(found.active) + [True] * len(h)
        _mark(constraints, "active", active, _numbers((found.inequality, found.equality)))

    records = runs.run_records(result, [n for n, _ in x])
    spread = runs.summary(result)
    design: dict[str, Any] = {
        "fun": best.fun,
        "feasible": best.feasible,
        "violation": best.violation,
    }
    design |= {"message": best.message, "kkt_residual": residual}
    design |= {"variables": variables, "constraints": constraints}
    findings = {"problem": name, "best": design, "spread": spread, "runs": records}
    painter.add("convergence", *convergence.panels(printable(name), result))
    shown = _show(name, design, spread, len(records)) + shifts.notes(name, None)
    settings = settings | shifts.settings(name, None)
    rows = [runs.flat(record) for record in records]
    report = Report("solve", settings, findings, rows, shown, bool(best.feasible))
    return infeasible.explained(report, problem, result, search=examine)


def _constraint(name: str, kind: str, value: float, margin: float) -> dict[str, Any]:
    return {"name": name, "kind": kind, "value": value, "margin": margin + 0.0} | dict.fromkeys(
        ("active", "price")
    )


def _numbers(tree: Any) -> list[float]:
    return [value for _, value in named(tree, "")]


def _mark(rows: list[dict[str, Any]], flag: str, flags: list[Any], prices: list[float]) -> None:
    for row, is_set, price in zip(rows, flags, prices, strict=True):
        row.update({flag: bool(is_set), "price": price + 0.0})


def _show(name: str, design: dict[str, Any], spread: dict[str, Any], count: int) -> list[Any]:
    state = "feasible" if design["feasible"] else f"INFEASIBLE by {design['violation']:.3g}"
    shown: list[Any] = [tables.heading(f"{name}: objective {design['fun']:.10g}, {state}"), ""]
    variables = [
        [v["name"], tables.number(v["value"], 10, 17), "on a bound" if v["at_bound"] else ""]
        for v in design["variables"]
    ]
    shown += _cut(["variable", "value", ""], variables)
    if constraints := design["constraints"]:
        rows = [
            [c["name"], tables.number(c["margin"], 4), _state(c), tables.number(c["price"], 6)]
            for c in constraints
        ]
        shown += _cut(["constraint", "margin", "", "price"], rows)
    if (residual := design["kkt_residual"]) is not None:
        if constraints:
            shown.append("A price is the fall in the objective per unit that a limit is raised.")
        doubt = "" if residual <= ROUGH else ": not a smooth optimum, so prices are rough"
        shown += [f"KKT residual {tables.small(residual)}{doubt}.", ""]
    statistics = ("best", "median", "worst")
    row = [f"{spread['feasible']} of {count}", *(tables.number(spread[s]) for s in statistics)]
    row += [tables.small(spread["std"]), tables.count(spread["evaluations"])]
    header = ["feasible runs", *statistics, "std", "evaluations"]
    return [*shown, tables.table(header, [row]), "", design["message"]]


def _state(constraint: dict[str, Any]) -> str:
    if not constraint["margin"] >= 0:
        return "VIOLATED"
    return {True: "active", False: "slack", None: "holds"}[constraint["active"]]


def _cut(header: list[str], rows: list[list[str]]) -> list[Any]:
    more = [f"and {len(rows) - MOST_SHOWN:,} more in results.json"] * (len(rows) > MOST_SHOWN)
    return [tables.table(header, rows[:MOST_SHOWN]), *more, ""]
