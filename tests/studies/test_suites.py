"""The protocols and tables of the suites, and the list of problems."""

import io
import json
import multiprocessing
from concurrent.futures import BrokenExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import PATIENCE
from rich.console import Console

import jade
from jade.reports.plots import Curve, Painter, Panel
from jade.studies import bench, catalogue, published


def text_of(shown, columns=200):
    """Printed with room to spare, so that a table that is too wide shows as such."""
    console = Console(file=io.StringIO(), width=columns)
    for part in shown:
        console.print(part)
    return console.file.getvalue()


def width(text):
    return max(len(line) for line in text.splitlines())


def run(suite, name, **changes):
    protocol = bench.protocol_of(suite, runs=3, **changes)
    report = bench.study(suite, [name], {"de": jade.DE()}, protocol, 0, Painter(None))
    return json.loads(report.as_json()), text_of(report.shown)


def test_targets_and_budgets():
    cec2020, records = bench.protocol_of("cec2020"), published.cec2020_records()
    assert cec2020.target(0.0) == 1e-6 and cec2020.target(-2000.0) == pytest.approx(-1999.998)
    assert [cec2020.budget(n, records[n]) for n in ("rc01", "rc35")] == [100_000, 1_000_000]
    trusses = bench.protocol_of("trusses")
    assert [trusses.budget(n, None) for n in ("truss72", "truss200")] == [2_000, 10_000]
    for suite, name in (("cec2020", "rc35"), ("trusses", "truss200")):
        assert bench.protocol_of(suite, max_evaluations=70).budget(name, records.get(name)) == 70


def test_the_older_suites_keep_their_settings():
    settings = bench.protocol_of("design", max_evaluations=70).settings()
    assert settings == {"runs": 30, "max_evaluations": 70, "tolerance": 1e-6, "relative": True}


def test_the_records_of_2020():
    records = published.cec2020_records()
    assert list(records) == jade.problems.names("cec2020")
    keys = "winner_feasible", "winner_on_target", "best_on_target"
    means = [np.mean([record[key] for record in records.values()]) for key in keys]
    assert means == pytest.approx([0.98, 0.51, 0.57], abs=0.005)


def test_cec2020_shows_shares_beside_the_records():
    document, text = run("cec2020", "rc20", max_evaluations=1500, tolerance=1e-4)
    found = document["solvers"]["de"]
    runs = found["problems"]["rc20"]["runs"]
    share = np.mean([r["feasible"] and r["fun"] <= 263.89584338 * (1 + 1e-4) for r in runs])
    assert found["mean_share"]["jade_on_target"] == share > 0
    assert "SASS" in text and "no automatic derivatives" in text and width(text) <= 80


def test_trusses_go_on_after_success():
    document, text = run("trusses", "truss25", max_evaluations=1200, tolerance=0.3)
    found, weight = document["solvers"]["de"], jade.problems.get("truss25").best_value
    truss = found["problems"]["truss25"]
    assert truss["successes"] == 3 and {r["status"] for r in truss["runs"]} == {"finished"}
    assert 0 < truss["evaluations_to_success"] < min(r["nfev"] for r in truss["runs"])
    over = 100 * (np.median([r["fun"] for r in truss["runs"]]) / weight - 1)
    assert found["median_per_cent_over"]["truss25"] == pytest.approx(over)
    assert f"{over:.2f}" in text and "484.85" in text and width(text) <= 80


def test_the_list_of_problems():
    entries = catalogue.entries()
    counts = {e["name"]: (e["objectives"], e["inequalities"], e["equalities"]) for e in entries}
    assert counts["rc37"] == (1, 0, 116) and counts["truss200"] == (1, 600, 0)
    assert counts["car_side_impact"] == (3, 10, 0) and counts["gear_train"] == (1, 0, 0)
    assert list(counts).index("rc01") == list(counts).index("rastrigin") + 1
    lines = text_of(catalogue.shown(entries), 80).splitlines()
    assert set(counts) <= {line.split(" ")[0] for line in lines}  # no name is folded
    assert any("car_side_impact" in line and "3 objectives" in line for line in lines)


def test_plots_are_drawn_though_their_process_is_killed():
    before = set(multiprocessing.active_children())
    painter, panel = Painter(Path("out")), Panel("a", "x", "y", [Curve("b", [1, 2], [3, 4])])
    painter.add("before", panel)
    (process,) = set(multiprocessing.active_children()) - before
    process.kill()
    assert isinstance(painter._jobs[Path("out/before.png")].exception(PATIENCE), BrokenExecutor)
    painter.add("after", panel)
    painter.finish()
    for name in ("before", "after"):
        assert Path(f"out/{name}.png").read_bytes().startswith(b"\x89PNG")
