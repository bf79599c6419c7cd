"""`relaxations` against linear programming, and what `jade solve` makes of it."""

import json

import jax
import numpy as np
import pytest
from rich.console import Console
from scipy.optimize import linprog

import jade
from jade.reports.plots import Painter
from jade.studies.solve import describe

INEQUALITIES = 5  # and then one equality
COUNTS = range(-2, 3)  # the values of the integer, which is the last of four variables


def planes(x, normals, limits):
    rows = normals[:, :3] @ x["sizes"] + normals[:, 3] * x["count"] - limits
    return x["sizes"] @ x["sizes"], {"a": rows[:4].reshape(2, 2), "b": rows[4]}, [rows[5]]


PLANES = jade.Problem.from_model(
    planes, {"sizes": jade.Real([-3] * 3, 3), "count": jade.Integer(COUNTS[0], COUNTS[-1])}
)


def planted(rng, gap):
    """Planes around a feasible point. One is turned against some others, `gap` from them."""
    normals = rng.normal(size=(INEQUALITIES + 1, 4))
    margins = np.append(rng.uniform(0.1, 1, INEQUALITIES), 0)
    limits = normals @ [*rng.uniform(-1, 1, 3), 1] + margins
    first, *others = np.sort(rng.choice(len(limits), rng.integers(2, 5), replace=False))
    weights = rng.uniform(0.5, 2, len(others))
    normals[first] = -weights @ normals[others]
    limits[first] = -weights @ limits[others] - gap
    return normals, limits


def by_linear_programming(normals, limits):
    """For each constraint and each value of the integer, minimise t over (sizes, t)."""
    amounts = np.full(len(limits), np.inf)
    sides = np.append(np.arange(len(limits)), INEQUALITIES)  # the equality has two
    signs = np.append(np.ones(len(limits)), -1)
    for j in range(len(limits)):
        rows = np.column_stack([signs[:, None] * normals[sides, :3], -1.0 * (sides == j)])
        for count in COUNTS:
            room = signs * (limits - count * normals[:, 3])[sides]
            found = linprog([0, 0, 0, 1], rows, room, bounds=[(-3, 3)] * 3 + [(0, None)])
            amounts[j] = min(amounts[j], found.fun if found.success else np.inf)
    return amounts


@pytest.mark.parametrize("seed", range(8))
def test_a_planted_conflict_in_any_units(seed):
    rng = np.random.default_rng(seed)
    normals, limits = planted(rng, gap=rng.uniform(0.05, 0.5) if seed else -9)
    expected = by_linear_programming(normals, limits)
    assert np.isfinite(expected).any() and (expected > 0).all() == (seed > 0)
    units = 10 ** np.append(rng.uniform(-8, 8, INEQUALITIES), rng.uniform(0, 3))
    args = (normals * units[:, None], limits * units)

    found = jade.relaxations(PLANES, seed, args=args, max_evaluations=70_000)
    amounts = np.hstack([found.inequality["a"].ravel(), found.inequality["b"], *found.equality])
    np.testing.assert_allclose(amounts / units, expected, rtol=0, atol=1e-4)
    assert found.feasible == (seed == 0) and found.nfev <= 70_000
    for j in np.flatnonzero(np.isfinite(amounts)):
        x = jax.tree.map(lambda leaf, j=j: np.asarray(leaf)[j], found.x)
        rows = normals @ [*x["sizes"], x["count"]] - limits
        rows[-1] = abs(rows[-1])
        assert np.all(rows <= np.where(np.arange(len(rows)) == j, expected, 0) + 1e-4)


def test_a_budget_that_cannot_hold_the_solves_is_refused():
    with pytest.raises(ValueError, match="the 7 solves need 210"):
        jade.relaxations(PLANES, 0, args=(np.ones((6, 4)), np.ones(6)), max_evaluations=100)


START = {"area": 7.0}  # with an x0, all solves of a strut share their compiled programs


class Strut:
    """It needs an area of 3 to hold, and may have 2 by its mass. Below 1 the simulation fails."""

    def __init__(self, heaviest=4.0):
        self.heaviest = heaviest
        self.calls = 0
        self.problem = jade.Problem.from_model(self, {"area": jade.Real(0.5, 9)}).on_host()

    def __call__(self, x):
        self.calls += 1
        area = x["area"]
        limits = {"stress": 600 / area - 200, "mass": 2 * area - self.heaviest, "width": area - 8}
        return (area, limits) if area >= 1 else np.nan


def test_on_the_host_it_keeps_its_budget():
    strut = Strut()
    found = jade.relaxations(strut.problem, 0, x0=START, max_evaluations=300)
    assert strut.calls == found.nfev <= 300
    mass, stress, width = found.table()
    assert mass == pytest.approx({"constraint": "mass", "amount": 2, "area": 3}, abs=1e-4)
    assert stress == pytest.approx({"constraint": "stress", "amount": 100, "area": 2}, abs=1e-2)
    assert width["amount"] == np.inf and "stress: 100" in repr(found) and "width" not in repr(found)

    with pytest.warns(UserWarning, match="before 2 of the 3 constraints"):
        assert jade.relaxations(strut.problem, 0, x0=START, max_evaluations=30).nfev <= 30
    found = jade.relaxations(Strut(7.0).problem, 0, x0=START, max_evaluations=300)
    assert found.feasible and not any(found.inequality.values())


def reported(strut, result, examine=True, **settings):
    settings |= {"args": (), "seed": 0}
    report = describe("strut", strut.problem, result, settings, Painter(None), examine)
    console = Console(record=True, width=80)
    console.print(*report.shown)
    return " ".join(console.export_text().replace("─", "").split()), json.loads(report.as_json())


def test_the_report_of_an_infeasible_solve():
    strut = Strut()
    result = jade.minimize(strut.problem, 0, x0=START, runs=3, max_evaluations=100)
    result = result._replace(x={"area": np.array([2.9, 2.9001, 2.5])})
    text, document = reported(strut, result)
    assert "3 runs ended on 2 different designs" in text and strut.calls <= 2 * 300
    assert "mass 2 stress 100 variable if mass gives if stress gives area 3 2" in text
    assert "These constraints conflict" in text and "not a proof" in text
    assert "max_evaluations" not in text
    amounts = [row["amount"] for row in document["relaxations"]["constraints"]]
    assert amounts == [pytest.approx(2, rel=1e-4), pytest.approx(100, rel=1e-4), None]

    assert "found this feasible design" in reported(Strut(7.0), result)[0]
    strut.calls = 0
    assert "not sought" in reported(strut, result, examine=False)[0]
    assert "not sought" in reported(strut, result, time_limit=9)[0] and strut.calls == 0
