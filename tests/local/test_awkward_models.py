"""The trust region on models that fail beyond an edge, or whose values are huge in places."""

from functools import partial
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import solve_with
from scipy.optimize import minimize

import jade
from jade.local.trust_region import warping
from jade.local.trust_region.classifier import Labels, Posterior
from jade.local.trust_region.region import TrustRegion

SIZE = 6
X0 = np.zeros(SIZE)
ALONG = np.ones(SIZE) / SIZE**0.5
ACROSS = np.array([1, -1, 1, -1, 1, -1]) / SIZE**0.5
NOWHERE = np.zeros(SIZE)


class Awkward(NamedTuple):
    """The squared distance to a target, within some balls. All cases share one compilation."""

    target: np.ndarray = ALONG
    centres: np.ndarray = np.zeros((SIZE, SIZE))
    radii: np.ndarray = np.full(SIZE, 10.0)
    steepness: float = 0.0  # if positive, a limit q is reported as exp(steepness · q) − 1
    normals: np.ndarray = np.zeros((2, SIZE))  # it fails where a height is between ½ and `beyond`
    bend: float = 0.0
    beyond: float = np.inf
    scattered: float = 0.0  # the share of other points that fail
    failure: float = np.nan

    def limits(self, x):
        return ((x - self.centres) ** 2).sum(axis=1) - self.radii**2

    def heights(self, x):
        return self.normals @ x + self.bend * (x @ x - (x @ ALONG) ** 2)

    def distance(self, x):
        return ((x - self.target) ** 2).sum()

    def optimum(self):
        """By SLSQP, which is told of the edges."""
        inside = {"type": "ineq", "fun": lambda x: np.append(-self.limits(x), self._clearance(x))}
        return minimize(self.distance, X0, constraints=inside, tol=1e-10).fun

    def _clearance(self, x):
        return 0.5 - self.heights(x)


def objective(x, case):
    heights = case.heights(x)
    fails = ((heights > 0.5) & (heights < case.beyond)).any()
    chance = jnp.cos(1e9 * x @ jnp.arange(1.0, SIZE + 1)) * 9999.9 % 1  # 0.9 at the start
    fails |= chance < case.scattered
    return jnp.where(fails, case.failure, case.distance(x))


def inequality(x, case):
    limits = case.limits(x)
    return jnp.where(case.steepness > 0, jnp.expm1(case.steepness * limits), limits)


PROBLEM = jade.Problem(objective, jade.Real([-2.0] * SIZE, 2), inequality)


def gap_left(case, key, budget, enough=0.0, optimum=None):
    """The share of the gap from the start to the optimum that one solve leaves."""
    optimum = case.optimum() if optimum is None else optimum
    gap = case.distance(X0) - optimum
    args = (Awkward._make(np.asarray(field, float) for field in case),)
    target = optimum + enough * gap
    result, _ = solve_with(TrustRegion(wary=True), PROBLEM, X0, args, key, budget, target)
    assert result.feasible
    return (result.fun - optimum) / gap


def mostly_closes(case_of, budget, enough, optimum=None):
    """Whether three solves of five leave less than `enough` of the gap. No more are made."""
    closed = (gap_left(case_of(key), key, budget, enough, optimum) <= enough for key in range(5))
    return len(list(islice(filter(None, closed), 3))) == 3


def among_balls(seed, **fields):
    """The target is far outside balls that hold the start, and most of them are active."""
    rng = np.random.default_rng(seed)
    centres = 0.8 * np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
    return Awkward(-4 * centres.sum(axis=0), centres, rng.uniform(1.2, 1.3, SIZE), **fields)


FLAT = Awkward(target=ALONG + 0.7 * ACROSS, normals=np.array([ALONG, NOWHERE]))
EDGES = {
    "flat": FLAT,
    "infinite": FLAT._replace(failure=np.inf),
    "a penalty": FLAT._replace(failure=1e20),
    "convex": FLAT._replace(bend=0.3),
    "concave": FLAT._replace(bend=-0.2),
    "at a limit": FLAT._replace(centres=np.tile(-9.7 * ACROSS, (SIZE, 1))),
    "two": FLAT._replace(normals=np.array([ALONG, 2 * ACROSS])),
}


@pytest.mark.parametrize("name", EDGES)
def test_it_follows_an_edge_to_the_optimum(name):
    assert mostly_closes(lambda key: EDGES[name], budget=250, enough=0.01)


def test_it_leaps_over_a_band_of_failures():
    band = Awkward(target=4 * ALONG, normals=np.array([ALONG, NOWHERE]), beyond=2)
    assert mostly_closes(lambda key: band, budget=150, enough=1e-3, optimum=0)


def test_scattered_failures_are_not_taken_for_an_edge():
    assert mostly_closes(partial(among_balls, scattered=0.3), budget=150, enough=1e-3)


def test_limits_that_grow_exponentially_spoil_no_solve():
    assert mostly_closes(partial(among_balls, steepness=15), budget=90, enough=1e-3)


@pytest.mark.parametrize("failure", [np.nan, np.inf])
def test_the_default_solver_finds_an_optimum_on_an_edge(failure):
    def model(x):
        return failure if x.sum() > 2 else (x[0] - 1) ** 2 + (x[1] - 2) ** 2 + 1

    problem = jade.Problem(model, jade.Real([0, 0], 4)).on_host()
    funs = [jade.minimize(problem, key, target=1.515, max_evaluations=150).fun for key in range(5)]
    assert sorted(funs)[-2] <= 1.515


def test_warps_leave_tame_rows_alone_and_find_the_limits_of_wild_ones_in_any_units():
    rng = np.random.default_rng(0)
    normal = np.array([0.6, -0.8])

    def rows(y):
        q = y @ normal
        return np.stack(
            [q, q - 0.3, (y**2).sum(axis=-1) - 1, np.expm1(9 * q), -np.expm1(-9 * q)], -1
        )

    @jax.jit
    def predicted(values, point):
        model, warp = warping.fit(points, values, np.ones(len(points), bool), values[0])
        return warp.of(values[0]) + model.at(point)[0], warp.scale

    points = np.vstack([np.zeros(2), rng.uniform(-1, 1, (19, 2))])
    on_the_limit = np.array([0.4, 0.3])
    found, scales = predicted(rows(points), on_the_limit)
    assert list(scales != 0) == [False, False, False, True, True]
    np.testing.assert_allclose(found, rows(on_the_limit), atol=0.2)
    units = np.array([1e-9, 1e7, 3, 1e-12, 1e12])
    np.testing.assert_allclose(
        predicted(units * rows(points), on_the_limit)[0] / units, found, atol=1e-7
    )


def test_the_classifiers_posterior_is_that_of_draws_with_the_right_signs():
    rng = np.random.default_rng(1)
    features = np.column_stack([np.ones(7), rng.normal(size=(7, 2))])
    signs = np.sign(features @ [0.3, 1, -1]) * (np.arange(7) < 6)
    draws = rng.normal(size=(400_000, 3)) @ features.T
    noisy = draws + 0.2 * rng.normal(size=draws.shape)
    kept = draws[(noisy * signs >= 0).all(axis=1)]

    labels = Labels(signs=signs, noise=np.full(7, 0.2**2), doubt=np.zeros(7))
    found = jax.jit(Posterior.given)(features @ features.T, labels)
    np.testing.assert_allclose(found.mean, kept.mean(axis=0), atol=0.05)
    np.testing.assert_allclose(np.diag(found.covariance) ** 0.5, kept.std(axis=0), rtol=0.15)
