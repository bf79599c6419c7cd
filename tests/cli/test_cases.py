"""`jade solve` with many cases, against closed forms."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT

from jade.cli import main
from jade.reports.plots import Painter

# A bar carries a load, in a weak steel or in one twice as strong at three times the price.
BAR = """
import jade
steels = {"=weak": {"strength": 1.0, "price": 1.0}, "strong": {"strength": 2.0, "price": 3.0}}
def model(x, load, length=1.0):
    stress = load - x["area"] * x["steel"]["strength"]
    return length * x["area"] * x["steel"]["price"], {"stress": stress}
bar = jade.Problem.from_model(model, {"area": jade.Real(1, 4), "steel": jade.Choice(steels)})
"""
ON_HOST = """
import jade
def model(x, load):
    open("calls", "a").write(".")
    if load == 8:
        raise KeyboardInterrupt
    return (float("nan"), None) if load == 9 else (x, {"=stress": load - x})
problem = jade.Problem.from_model(model, jade.Real(1, 4)).on_host()
"""


@pytest.fixture(autouse=True)
def pictures(monkeypatch):
    """They are drawn in the tests of plots."""
    added = {}
    monkeypatch.setattr("jade.cli.machine.set_up", lambda: None)
    monkeypatch.setattr("jade.cli.output.Painter", lambda folder: Painter(None))
    monkeypatch.setattr(Painter, "add_picture", lambda _, name, it: added.update({name: it}))
    return added


def solve(code, *arguments):
    Path("mine.py").write_text(code)
    return main(["solve", "mine.py", "--out", "out", *arguments])


def rows():
    return list(csv.DictReader(Path("out/results.csv").read_text().splitlines()))


def test_a_range_has_the_design_and_the_active_set_of_each_case(capsys, monkeypatch, pictures):
    monkeypatch.setattr("jade.studies.case_solves.CPU_BATCH", 20)  # so that the last is not full
    options = ["--arg", "length=2", "--runs", "1", "--max-evaluations", "1500"]
    assert solve(BAR, "--arg", "load=0.05:9.05:91", *options) == 0
    found = json.loads(Path("out/results.json").read_text())
    cases = found["cases"]
    assert found["format_version"] == 1 and len(cases) == 91
    released = json.loads((ROOT / "tests/data/results-1-cases.json").read_text())
    assert set(found) >= set(released) and set(cases[0]) >= set(released["cases"][0])
    for case, load in zip(cases, np.linspace(0.05, 9.05, 91), strict=True):
        assert case["parameters"] == pytest.approx({"load": load, "length": 2})
        assert case["feasible"] == (load < 8)
        if load < 8:
            assert case["fun"] == pytest.approx(2 * (max(load, 1) if load < 4 else 1.5 * load))
            assert case["x"]["steel"] == ("=weak" if load < 4 else "strong")
            assert case["active"] == ["stress"] * int(load > 1)
            assert case["on_a_bound"] == ["area"] * int(load < 1)
        assert case["margins"]["stress"] == pytest.approx(np.clip(0, 1 - load, 8 - load), abs=1e-6)

    of_a_run = ["run", "fun", "feasible", "violation", "nfev", "failed", "status", "area", "steel"]
    assert list(rows()[0])[:13] == [*of_a_run, "case", "load", "length", "margin: stress"]
    assert len(rows()) == 91 and rows()[0]["steel"] == "'=weak"
    shown = capsys.readouterr().out
    lines = [line.split() for line in shown.splitlines()]
    assert ["40", "3.95", "7.9", "3.95", "=weak"] in lines
    assert ["41", "4.05", "12.15", "2.025", "strong"] in lines
    assert "cases 81 to 91" in shown and max(map(len, shown.splitlines())) <= 80
    designs = pictures["cases"]._designs
    assert list(designs.parameters) == ["load"] and designs.active["stress"].sum() == 70
    assert designs.violated["stress"].sum() == 11 and set(designs.choices) == {"steel"}


def test_a_model_on_the_host_has_a_journal_for_each_case(capsys):
    Path("loads.csv").write_text("name;load\n=roof;2,5\n[bold]crane;9\nwall;5\n")
    command = ["--cases", "loads.csv", "--max-evaluations", "40", "--journal", "log.csv"]
    assert solve(ON_HOST, *command) == 0
    roof, crane, wall = rows()
    assert float(roof["fun"]) == pytest.approx(2.5, rel=1e-3) and roof["name"] == "'=roof"
    assert crane["status"] == "no_finite_value" and not crane["margin: =stress"]
    assert float(wall["margin: =stress"]) == pytest.approx(-1, abs=0.05)
    assert "[bold]crane" in capsys.readouterr().out and Path("log-3.csv").exists()
    calls = Path("calls").stat().st_size
    assert solve(ON_HOST, *command) == 0 and rows() == [roof, crane, wall]
    assert Path("calls").stat().st_size < 1.5 * calls


def test_the_cases_before_an_interruption_or_the_time_limit_are_reported(capsys):
    assert solve(ON_HOST, "--arg", "load=2:8:3", "--max-evaluations", "40", "--runs", "2") == 130
    assert [(row["load"], row["active"]) for row in rows()] == [("2.0", "'=stress"), ("5.0", "")]
    assert [row["agreeing_runs"] for row in rows()] == ["2", "0"]
    assert "1 more" in capsys.readouterr().out
    assert solve(ON_HOST, "--arg", "load=5:7:3", "--time-limit", "0") == 1
    assert len(rows()) == 1 and "2 more" in capsys.readouterr().out


def test_cases_are_for_one_objective(capsys):
    code = "import jade\nproblem = jade.Problem(lambda x, a: [x, a - x], jade.Real(0, 1))"
    assert solve(code, "--arg", "a=0:1:3") == 2
    assert "for one objective" in capsys.readouterr().err
