"""A bench of the user's problems or of CEC 2017: its figures, its files, and its stored parts."""

import csv
import json
import re
import statistics as plain
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import killed_at_the_end, start_python, wait_until
from scipy import stats

import jade
from jade.reports import latex
from jade.reports.plots import Painter
from jade.studies import (
    assessment,
    bench,
    grid,
    published,
    shifts,
    standings,
    statistics,
    suites,
)

ODD_NAME = "=a_b & 5%"

# The problems are on the host, so that all of them share one set of compiled programs.
SUITE = f"""
import os, pathlib, time
import jade

def bowl(x):
    with open("calls", "a") as file:
        file.write(".")
    return float(x @ x) + 1 + float(pathlib.Path("offset").read_text())

def slope(x):
    if "HANG" in os.environ:
        pathlib.Path("hanging").touch()
        time.sleep(600)
    return float(x.sum())

box = jade.Real([-1, -1], [1, 1])
suite = {{
    "{ODD_NAME}": jade.Problem(bowl, box).on_host(),
    "slope": jade.Problem(slope, box).on_host(),
}}
best_values = {{"{ODD_NAME}": 1}}
"""
DE = {"de": jade.DE()}


@pytest.fixture(autouse=True)
def the_users_files(own_folders):
    Path("mine.py").write_text(SUITE)
    Path("offset").write_text("0")


def run(solvers=DE, names=(), seed=0, folder=Path("out"), painter=None, **changes):
    """Return the report, and how often the first problem was called."""
    Path("calls").write_text("")
    protocol = bench.protocol_of("mine.py", **{"runs": 3, "max_evaluations": 300} | changes)
    painter = painter or Painter(None)
    report = bench.study("mine.py", list(names), solvers, protocol, seed, painter, folder=folder)
    return report, len(Path("calls").read_text())


def table(name):
    with open(f"out/{name}.csv", newline="") as file:
        return list(csv.DictReader(file))


def test_the_tables_and_plots_of_a_file():
    plots = {}
    painter = SimpleNamespace(add=lambda name, *panels: plots.update({name: panels}))
    solvers = DE | {"@idle": jade.DE(scale_factor=1e-9, crossover_rate=0.0)}
    report, _ = run(solvers, painter=painter, tolerance=3e-3)
    report.write(Path("out"))

    first, second, third, _ = table("summary")
    funs = [row["fun"] for row in report.rows[:3]]
    expected = [min(funs), plain.median(funs), plain.mean(funs), plain.stdev(funs)]
    assert [float(first[k]) for k in ("best", "median", "mean", "std")] == pytest.approx(expected)
    rate = plain.mean(fun <= 1.003 for fun in funs)
    assert float(first["success_rate"]) == pytest.approx(rate) and third["success_rate"] == ""
    assert (first["problem"], second["solver"]) == (f"'{ODD_NAME}", "'@idle")
    assert sum(float(row["mean_rank"]) for row in table("mean-ranks")) == 3
    assert table("rank-tests")[0]["against"] == "'@idle"

    document = Path("out/tables.tex").read_text("ascii")
    assert r"=a\_b \& 5\% & de & $1" in document and not re.search(r"(?<!\\)[%_#]", document)
    tables = re.findall(r"\\begin{longtable}{(\w+)}\n.*?\n(.*?)\\end{longtable}", document, re.S)
    assert len(tables) == 3
    for columns, body in tables:
        rows = [line for line in body.splitlines() if line.endswith(r"\\")]
        assert {len(re.findall(r"(?<!\\)&", row)) + 1 for row in rows} == {len(columns)}

    bowl, slope = plots["convergence"]
    assert bowl.lines[0].y[-1] == pytest.approx(max(plain.median(funs) - 1, 1e-12))
    assert (slope.ylabel, slope.yscale) == ("objective", "linear")
    (success,) = plots["success"]
    assert success.lines[0].y[[0, -1]] == pytest.approx([0, 100 * rate])


@pytest.mark.unshifted
def test_a_killed_bench_goes_on():
    options = ["--solver", "de", "--runs", 3, "--max-evaluations", 300, "--out", "out"]
    process = start_python("-m", "jade", "bench", "mine.py", *options, HANG="1")
    with killed_at_the_end(process):
        wait_until(Path("hanging").exists, process)
    process.communicate()
    resumed, calls = run()
    unbroken, all_calls = run(folder=None)
    assert resumed.as_json() == unbroken.as_json() and calls < all_calls / 10


def test_a_part_serves_only_its_own_request():
    def is_solved(**changes):
        return run(**{"names": [ODD_NAME], "runs": 1, "max_evaluations": 100} | changes)[1] > 50

    assert is_solved() and not is_solved()
    assert is_solved(seed=1) and is_solved(runs=2) and is_solved(max_evaluations=150)
    assert not is_solved()
    assert is_solved(solvers={"de": jade.DE(crossover_rate=0.1)}) and is_solved()
    Path("mine.py").write_text(SUITE.replace("x.sum()", "x.max()"))
    assert is_solved()
    Path("offset").write_text("7")
    assert is_solved() and not is_solved()
    for part in Path("out/parts").glob("*.jade"):
        part.write_bytes(b"cut short")
    assert is_solved()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("suite = [p]", "needs `suite = "),
        ("suite = {1: p}", "must be strings"),
        ("suite = {'a': len}", r"suite\['a'\] must be a jade.Problem"),
        ("suite = {'a': p}; best_values = {'b': 0}", "best_values, 'b'; choose from a"),
        ("suite = {'a': p}; best_values = {'a': '0'}", "one finite number"),
        ("suite = {'a': jade.Problem(abs, jade.Real([0, 0], 1))}", "in the problem 'a'"),
    ],
)
def test_slips_in_a_file_are_named(line, message):
    Path("mine.py").write_text(f"import jade\np = jade.Problem(abs, jade.Real(0, 1))\n{line}")
    with pytest.raises((ValueError, TypeError), match=message):
        run()


def test_friedman_against_scipy():
    scores = np.random.default_rng(0).integers(0, 4, (4, 9, 3))  # solvers, problems, runs
    outcomes = {k: [[(v,) for v in runs] for runs in own] for k, own in enumerate(scores)}
    found = statistics.friedman(outcomes)
    medians = np.median(scores, axis=2)
    theirs = stats.friedmanchisquare(*medians)
    assert (found["statistic"], found["p_value"]) == pytest.approx(tuple(theirs))
    ranks = stats.rankdata(medians, axis=0).mean(axis=1)
    assert list(found["mean_ranks"].values()) == pytest.approx(ranks)
    assert statistics.friedman({"a": outcomes[0], "b": outcomes[0]})["p_value"] == 1


def test_names_in_latex():
    assert latex.escaped(r"[\x{~}]") == r"{[}\textbackslash{}x\{\textasciitilde{}\}{]}"
    assert latex.escaped("εDE--é\n中") == r"$\varepsilon$DE-{}-\'{e}{[}U+000A{]}{[}U+4E2D{]}"


def contest_of(name, dimension=None, data=None):
    return suites.contests("cec2017", [name], bench.protocol_of("cec2017"), dimension, data)[0]


def test_cec2017_ranks_by_mean_violation_and_ignores_noise():
    result = SimpleNamespace(
        fun=np.array([5.0, 9.0, 1e-9, 1e-20]),
        inequality=np.array([[2.0], [3.0], [-1.0], [0.0]]),
        equality=np.array([[-2.0], [1e-4], [0.0], [-1e-5]]),
        violation=np.array([2.0, 3.0, 0.0, 0.0]),
        nfev=np.ones(4),
        status=np.zeros(4),
    )
    outcomes = assessment.outcomes("cec2017", contest_of("c03", 4), result)
    assert outcomes == [(1, 2.0, 5.0), (1, 1.5, 9.0), (1, 0, 0), (1, 0, 0)]


def test_the_records_of_2017_need_the_official_data(monkeypatch):
    Path("shift_data_1.txt").write_text("1 " * 100)
    assert contest_of("c01", data=".").record is None and contest_of("c01").record is None
    records = published.cec2017_records()
    assert list(records) == jade.problems.names("cec2017")
    records["c01"]["checksum"] = shifts.checksum("c01", 30, ".")
    monkeypatch.setattr(
        "jade.studies.published._read", lambda name: [{"problem": "c01", **records["c01"]}]
    )
    assert contest_of("c01", data=".").record == records["c01"]
    smaller = contest_of("c01", 10, ".")
    assert (smaller.record, smaller.budget) == (None, 200_000)


def test_wins_against_rde26():
    def verdict(name, *runs):
        runs = [{"fun": fun, "mean_violation": violation} for fun, violation in runs]
        found = {name: {"runs": runs, "record": published.cec2017_records()[name]}}
        return [k for k, count in standings.overall(found)["against_rde26"].items() if count]

    assert verdict("c15", (2.4, 0), (11.8, 0), (1.0, 0.1)) == ["losses"]
    assert verdict("c01", (1e-9, 0)) == verdict("c17", (9.0, 15.5)) == ["ties"]
    assert verdict("c18", (99.0, 0)) == verdict("c15", (2.4, 0)) == ["wins"]


def test_cec2017_says_which_data_it_ran_on():
    protocol = bench.protocol_of("cec2017", runs=1, max_evaluations=100)
    report = bench.study("cec2017", ["c19"], DE, protocol, 0, Painter(None), dimension=3, data=4)
    report.write(Path("out"))
    assert json.loads(report.as_json())["settings"]["data_seed"] == 4
    assert "drawn from seed 4" in report.shown[-1]
    assert Path("out/tables.tex").read_text().count("drawn from seed 4") == 3
    (row,) = table("median-runs")
    x = np.array(list(report.findings["solvers"]["de"]["problems"]["c19"]["runs"][0]["x"].values()))
    _, g, _ = jade.problems.get("c19", 3, data=4).evaluate(x)
    assert list(row)[-1] == "mean_violation"
    assert float(row["mean_violation"]) == pytest.approx(np.maximum(g, 0).mean())


def test_scale_measures_again_when_the_data_change(monkeypatch):
    monkeypatch.setattr(grid, "_in_a_new_process", lambda cell, set_up: [{"data": cell.data}])
    for text in ("1 2", "1 2", "1 3"):
        Path("shift_data_1.txt").write_text(text)
        cells = grid.cells("c01", [2], ["de"], [1], {}, 10, 0.1, 0, [], [], data=".")
        assert grid.fill(cells, Path("out"), None)[0] == [{"data": "."}]
    assert len(list(Path("out/cells").iterdir())) == 2
