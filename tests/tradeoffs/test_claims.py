"""What a front claims is true, however the problem is scaled. `convex_fronts.py` is the oracle.

Each setting compiles once, and serves every test.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from convex_fronts import DIMENSION, Bowls, draw

import jade

POINTS = 12
AMPLE = 4000  # evaluations
FLOOR = np.array([0, 0, 0.5, 0.5])  # of the first of `wells`
STEELS = {f"S{grade}": float(grade) for grade in (3, 0, 6, 2, 5, 1, 4)}


class Setting(NamedTuple):
    dtype: type
    objectives: int
    logarithmic: int  # how many of the variables are, from 1e-6 upwards
    on_host: bool  # if so, there is also a choice of steel

    @property
    def tolerance(self):
        """The share of a front's extent that the manual allows a converged row."""
        return 5e-3 if self.dtype == np.float32 else 1e-3


DOUBLE = Setting(np.float64, objectives=3, logarithmic=2, on_host=False)
HOST = Setting(np.float32, objectives=2, logarithmic=0, on_host=True)


class Twists(NamedTuple):
    safe: float = np.inf  # beyond this from the origin it fails, and says so with values of 1e20
    power: float = 1  # of the bowls
    price: float = 0  # what each grade of steel adds to the first objective
    strength: float = 0  # and what it adds to the limit


def model(xp, design, bowls, twists):
    x = xp.concatenate(design["x"], axis=-1)
    grade = xp.asarray(design.get("steel", 0))
    fun = bowls.objectives(x) ** twists.power + bowls.offsets
    fun += twists.price * grade[..., None] * (np.arange(len(bowls.sizes)) == 0)
    fails = abs(x).max(axis=-1, keepdims=True) > twists.safe
    limit = bowls.limit + twists.strength * grade
    return xp.where(fails, 1e20, fun), (bowls.normal * x).sum(axis=-1) - limit


@functools.cache
def solver(setting):
    def solve(key, lower, upper, budget, args, x0):
        space = [jade.Real(lower * np.ones(DIMENSION - setting.logarithmic, lower.dtype), upper)]
        if setting.logarithmic:
            space.append(jade.Real(np.full(setting.logarithmic, 1e-6), upper, log=True))
        space = {"x": space, "steel": jade.Choice(STEELS)} if setting.on_host else {"x": space}
        problem = jade.Problem.from_model(functools.partial(model, xp), space)
        problem = problem.on_host(vectorized=True) if setting.on_host else problem
        return jade.pareto(problem, key, points=POINTS, args=args, max_evaluations=budget, x0=x0)

    xp = np if setting.on_host else jnp
    return solve if setting.on_host else jax.jit(solve)


def solve(setting, bowls, box, budget=AMPLE, key=0, x0=None, **twists):
    """Return the front, and the points (P, D) of its marked rows."""
    lower, upper, *args = jax.tree.map(setting.dtype, (*box, bowls, Twists(**twists)))
    with jax.enable_x64(setting.dtype == np.float64):
        front = jax.device_get(solver(setting)(key, lower, upper, budget, tuple(args), x0))
    return front, np.concatenate(front.x["x"], axis=1)[front.mask].astype(float)


@pytest.mark.parametrize(("setting", "count"), [(DOUBLE, 16), (HOST, 8)])
def test_a_row_is_converged_on_the_front_and_nowhere_else(setting, count):
    rng = np.random.default_rng(0)
    converged_if_on = []
    spans = []
    for key in range(count):
        offset = rng.choice([0, 200 if setting.dtype == np.float32 else 1e9])
        condition = rng.choice([1, 100, 1e4])
        bowls = draw(rng, setting.objectives, condition, offset, rng.random() < 0.5, setting.dtype)
        width = rng.choice([1, 1e3, 1e6])
        budget = AMPLE if key % 2 else int(rng.choice([300, 1000, 1500]))
        front, x = solve(setting, bowls, (-width, width), budget, key=key)

        converged = front.converged[front.mask]
        distances = bowls.distances(x, hints=front.exchange[front.mask])
        assert (distances[converged] < setting.tolerance).all()
        assert "no trade-off" not in front.message
        assert not front.message.startswith("Converged") or bowls.shortfall(x) < 0.01
        if budget == AMPLE:
            converged_if_on.extend(converged[distances < setting.tolerance / 50])
            spans.append(len(x) == POINTS and bowls.shortfall(x) < 0.01)
    assert len(converged_if_on) > 0.5 * POINTS * len(spans)
    assert np.mean(converged_if_on) > 0.85 and np.mean(spans) >= 0.8


def wells(setting, apart=2.0, offset=0.0):
    """Round bowls in a row along x[0], so that the front is 0 <= x[0] <= `apart`."""
    count = setting.objectives
    centres = np.tile(FLOOR, (count, 1))
    centres[:, 0] = np.linspace(0, apart, count)
    return Bowls(
        roots=np.stack([np.eye(DIMENSION)] * count),
        centres=centres,
        sizes=np.ones(count),
        offsets=np.full(count, offset),
        normal=np.ones(DIMENSION),
        limit=1e30,
    )


@pytest.mark.parametrize(
    ("setting", "box", "safe", "offset"),
    [
        (HOST, (-1e3, 1e3), np.inf, 0),
        (HOST, (-5, 5), np.inf, 1000),
        (DOUBLE, (-1e6, 1e6), np.inf, 0),
        (DOUBLE, (-1e3, 1e21), np.inf, 0),
        (DOUBLE, (-6, 6), 3, 0),
        (HOST, (-10, 10), 3, 0),
    ],
)
def test_a_front_is_whole_in_a_wide_box_and_among_failures(setting, box, safe, offset):
    budget = AMPLE if setting.on_host else 20_000
    front, x = solve(setting, wells(setting, offset=offset), box, budget, safe=safe)
    assert front.mask.all() and front.converged.sum() >= 0.75 * POINTS
    np.testing.assert_allclose(x[[0, -1], 0], [0, 2], atol=0.03)
    assert abs(x - FLOOR)[:, 1:].max() < 0.03 and np.diff(x[:, 0]).max() < 0.5


@pytest.mark.parametrize("width", [1, 1e6])
def test_no_trade_off_is_said_of_one_point_but_not_of_a_small_front_or_a_plateau(width):
    box = (-width, width)
    front, x = solve(DOUBLE, wells(DOUBLE, apart=0, offset=1), box)
    assert "no trade-off" in front.message and len(x) == 1 and abs(x - FLOOR).max() < 1e-4
    front, x = solve(DOUBLE, wells(DOUBLE, apart=1e-4), box, budget=20_000)
    assert front.converged.all() and np.ptp(x[:, 0]) == pytest.approx(1e-4, rel=0.01)
    front, x = solve(DOUBLE, wells(DOUBLE), box, safe=0)
    assert not front.converged.any() and "no trade-off" not in front.message


def test_a_search_that_has_stalled_on_a_quartic_claims_nothing_false():
    """The best first points are all but the same, so the members draw together on the slope."""
    bowls = wells(HOST)
    for key in range(3):
        huddle = np.random.default_rng(key).normal(60, 1e-3, (16, DIMENSION))
        x0 = {"x": [np.float32(huddle)], "steel": ["S0"] * len(huddle)}
        front, x = solve(HOST, bowls, (-1e6, 1e6), 1500, key, x0, power=2)
        assert "no trade-off" not in front.message
        assert (abs(x - FLOOR)[front.converged[front.mask]] < [2.5, 0.7, 0.7, 0.7]).all()


@pytest.mark.parametrize("budget", [600, AMPLE])
def test_no_row_has_a_dearer_steel_than_it_needs(budget):
    """The price is so small that no other row would dominate such a one."""
    bowls = wells(HOST)._replace(normal=np.eye(DIMENSION)[0], limit=0.5)
    front, x = solve(HOST, bowls, (-3, 3), budget, price=0.003, strength=0.4)
    grades = front.x["steel"][front.mask]
    assert len(set(grades)) >= 4 and ((grades == 0) | (x[:, 0] > 0.5 + 0.4 * (grades - 1))).all()
    assert budget < AMPLE or front.converged.sum() >= 0.75 * POINTS
