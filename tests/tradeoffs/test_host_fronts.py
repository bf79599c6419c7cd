import csv
import itertools
import json
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same_bits, stored_result

import jade
from jade.cli import main

FINISHES = {"bare": 0.0, "=painted": 0.5, "plated": 2.0}
SPACE = {"finish": jade.Choice(list(FINISHES)), "ribs": jade.Integer(0, 9), "w": jade.Integer(1, 9)}


def panel(x):
    extra = FINISHES[x["finish"]]
    cost, wear = x["ribs"] + 1.3 * x["w"] + extra, 9 / (1 + x["ribs"] * x["w"]) + 1 / (1 + extra)
    return {"cost": cost, "wear": wear}, x["ribs"] - 2 * x["w"]


def counted(model, calls, seconds=0.0):
    def call(x):
        calls.append(x)
        time.sleep(seconds)
        return model(x)

    return call


def discrete(calls, key=0, **more):
    problem = jade.Problem.from_model(counted(panel, calls), SPACE).on_host()
    return jade.pareto(problem, key, points=50, **more)


def true_front():
    grid = itertools.product(FINISHES, range(10), range(1, 10))
    values = {x: panel(dict(zip(SPACE, x, strict=True))) for x in grid}
    fun = {(f["cost"], f["wear"]) for f, g in values.values() if g <= 0}
    return {f for f in fun if sum(o[0] <= f[0] and o[1] <= f[1] for o in fun) == 1}


@pytest.mark.quick
def test_a_discrete_front_with_words_is_found_whole():
    calls = []
    front = discrete(calls)
    assert {(row["cost"], row["wear"]) for row in front.table()} == true_front()
    assert all(panel(row)[0]["wear"] == row["wear"] for row in front.table())
    assert front.message.startswith("Converged")
    assert front.nfev == len(calls) == 270 and set(front.x["finish"]) == set(FINISHES)


def test_no_row_of_a_front_that_was_thinned_is_dominated_by_a_point_that_was_dropped():
    def crowded(x):
        """The 90 bare panels are more than the search keeps, and the others lie just behind."""
        place = 9 * x["ribs"] + x["w"]
        return {"cost": place + 0.01 * FINISHES[x["finish"]], "wear": -1.0 * place}, -1.0

    for key in range(3):
        front = jade.pareto(jade.Problem.from_model(crowded, SPACE).on_host(), key, points=50)
        assert front.converged.all() and front.mask.sum() >= 45
        assert set(front.x["finish"]) == {"bare"}


def test_a_journal_is_not_paid_for_twice():
    first, again, other = [], [], []
    front = discrete(first, journal="j.csv", max_evaluations=150)
    rows = list(csv.DictReader(Path("j.csv").read_text("utf-8-sig").splitlines()))
    assert len(rows) == len(first) and {"objective: cost", "objective: wear"} < set(rows[0])
    assert_same_bits(discrete(again, journal="j.csv", max_evaluations=150).fun, front.fun)
    assert 5 <= len(again) <= 8  # the checks that the model is the same
    whole = discrete(other, key=1, journal="j.csv")
    assert len(first) + len(other) - len(again) == 270
    assert {(row["cost"], row["wear"]) for row in whole.table()} == true_front()


def test_a_time_limit_keeps_what_was_paid_for_and_a_checkpoint_goes_on(monkeypatch):
    whole, calls = discrete([], max_evaluations=150), []
    monkeypatch.setattr(time, "monotonic", lambda: float(len(calls)))  # a call takes a second
    early = discrete(calls, time_limit=15, max_evaluations=150)
    assert early.status == jade.Status.UNFINISHED and early.nfev == len(calls) == 15
    costs = [fun["cost"] for fun, g in map(panel, calls) if g <= 0]
    assert early.fun["cost"][0] == min(costs)
    midway = discrete(calls, time_limit=60, max_evaluations=150, checkpoint="c.jade")
    assert midway.nfev == 60
    assert_same_bits(discrete(calls, max_evaluations=150, checkpoint="c.jade").fun, whole.fun)


@pytest.mark.unshifted
@pytest.mark.parametrize("version", [2, 3])
def test_the_checkpoint_of_a_release_resumes(version):
    stored, calls = stored_result(f"format-{version}-host-front.jade", "c.jade"), []
    assert all(panel(row)[0]["wear"] == row["wear"] for row in stored.table())
    front = discrete(calls, checkpoint="c.jade")
    assert {(row["cost"], row["wear"]) for row in front.table()} == true_front()
    assert stored.nfev > 50 and len(calls) <= 270 - stored.nfev + 13  # 5 % check the model


def test_a_model_that_always_fails():
    problem = jade.Problem(lambda x: np.nan, jade.Integer(0, 999)).on_host()
    front = jade.pareto(problem, 0, points=5, max_evaluations=70)
    assert front.status == jade.Status.NO_FINITE_VALUE and not front.mask.any()
    assert "evaluations failed" in repr(front)


def test_the_command_sees_four_objectives_of_a_black_box(capsys):
    Path("mine.py").write_text(
        "import numpy as np, jade\n"
        "corners = {'=a': (0, 0), '$b$': (1, 0), 'c': (0, 1), 'd': (1, 1)}\n"
        "def far(x): return {n: np.sum((x[:2] - c) ** 2) + x[2] for n, c in corners.items()}\n"
        "problem = jade.Problem(far, jade.Real([-2, -2, 0], 3, step=[0, 0, 1])).on_host()\n"
    )
    assert main(["solve", "mine.py", "--target", "1"]) == 2
    assert "--target is for one objective" in capsys.readouterr().err
    assert main(["solve", "mine.py", "--max-evaluations", "7000", "--out", "out"]) == 0
    assert "least $b$" in capsys.readouterr().out
    found = json.loads(Path("out/results.json").read_text())
    x = np.array([list(point["x"].values()) for point in found["points"]])
    assert len(x) >= 95 and abs(x[:, :2] - 0.5).max() == pytest.approx(0.5, abs=1e-3)
    assert not x[:, 2].any() and found["nfev"] <= 7000
    for name in found["objectives"]:
        assert found["points"][found["landmarks"][f"least {name}"]]["fun"][name] < 1e-6
    header, *rows = Path("out/results.csv").read_text().splitlines()
    assert len(rows) == len(x) and "'=a" in header and Path("out/front.png").exists()
