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


class Setting(NamedTuple):
    dtype: type
    objectives: int
    logarithmic: int  # how many of the variables are, from 1e-6 upwards
    on_host: bool

    @property
    def tolerance(self):
        """The share of a front's extent that the manual allows a converged row."""
        return 5e-3 if self.dtype == np.float32 else 1e-3


DOUBLE = Setting(np.float64, objectives=3, logarithmic=2, on_host=False)
HOST = Setting(np.float32, objectives=2, logarithmic=0, on_host=True)


def model(xp, x, bowls, safe):
    """Beyond `safe` from the origin it fails, and says so with objectives of 1e20."""
    x = xp.concatenate(x, axis=-1)
    fails = abs(x).max(axis=-1, keepdims=True) > safe
    fun = xp.where(fails, 1e20, bowls.objectives(x) + bowls.offsets)
    return fun, (bowls.normal * x).sum(axis=-1) - bowls.limit


@functools.cache
def solver(setting):
    def solve(key, lower, upper, budget, args):
        space = [jade.Real(lower * np.ones(DIMENSION - setting.logarithmic, lower.dtype), upper)]
        if setting.logarithmic:
            space.append(jade.Real(np.full(setting.logarithmic, 1e-6), upper, log=True))
        problem = jade.Problem.from_model(functools.partial(model, xp), space)
        problem = problem.on_host(vectorized=True) if setting.on_host else problem
        return jade.pareto(problem, key, points=POINTS, args=args, max_evaluations=budget)

    xp = np if setting.on_host else jnp
    return solve if setting.on_host else jax.jit(solve)


def solve(setting, bowls, box, budget=AMPLE, safe=np.inf, key=0):
    """Return the front, and the points (P, D) of its marked rows."""
    lower, upper, safe, bowls = jax.tree.map(setting.dtype, (*box, safe, bowls))
    with jax.enable_x64(setting.dtype == np.float64):
        front = jax.device_get(solver(setting)(key, lower, upper, budget, (bowls, safe)))
    return front, np.concatenate(front.x, axis=1)[front.mask].astype(float)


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
    ],
)
def test_a_front_is_whole_in_a_wide_box_and_among_failures(setting, box, safe, offset):
    budget = AMPLE if setting.on_host else 20_000
    front, x = solve(setting, wells(setting, offset=offset), box, budget, safe)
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
