import csv
import json

import numpy as np
import pytest
from scipy import stats

from jade.reports.plots import Curve, Page, Panel, draw
from jade.reports.study import Report
from jade.studies import published, reproduce, statistics


def test_the_verdict_can_fail():
    row = published.paper_rows("welded_beam")[0]
    assert reproduce.misses(row | {"feasible": 30}, 30, row, 2.38) == []
    worse = row | {"feasible": 29, "worst": row["worst"] + 3e-7}
    assert reproduce.misses(worse, 30, row, 2.38) == ["feasibility", "worst"]


def test_the_records_have_their_published_means():
    records = published.cec2006_records().values()
    assert round(stats.gmean([r["winner"] for r in records])) == 39_714
    assert round(stats.gmean([r["fastest"] for r in records])) == 14_959


def test_rank_tests_and_exponents():
    fast, slow = [(0, n) for n in range(10)], [(1, 0.0, n) for n in range(10)]
    (found,) = statistics.compare({"a": [fast, fast, slow, fast], "b": [slow, slow, fast, fast]})
    assert (found["wins"], found["ties"], found["losses"]) == (2, 1, 1)
    np.testing.assert_allclose(statistics.holm(np.array([0.04, 0.01, 0.03])), [0.06, 0.03, 0.06])
    assert statistics.exponent([1, 10, 100, 1000], [3, 300, 30_000, None]) == pytest.approx(2)


def test_text_stays_text_and_json_is_strict(tmp_path):
    rows = [{"=SUM(A1)": -1.5, "name": "@x", "plain": "a,b"}]
    Report("solve", {}, {"fun": np.array([np.nan, 1.0])}, rows).write(tmp_path)
    table = list(csv.reader((tmp_path / "results.csv").read_text().splitlines()))
    assert table == [["'=SUM(A1)", "name", "plain"], ["-1.5", "'@x", "a,b"]]
    assert json.loads((tmp_path / "results.json").read_text())["fun"] == [None, 1]
    draw(tmp_path / "a.png", Page((Panel(r"$\frac$", "x", "y", [Curve("_$^$", [1, 2], [0, 0])]),)))
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
