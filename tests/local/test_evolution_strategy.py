import jax
import jax.numpy as jnp
import numpy as np
from helpers import solve_with
from jax import lax
from known_optima import BOUND, CONVEX, SIZE, around, errors_against_slsqp, unit_run

from jade.local.evolution_strategy import EvolutionStrategy
from jade.local.method import Start

METHOD = EvolutionStrategy()
MIDDLE = np.full(SIZE, 0.5)


def solve(data, x0, key=0):
    return solve_with(METHOD, CONVEX, x0, args=(data,), key=key)


@jax.jit
def evolve(run, root, generations):
    """The state after so many generations on ‖root (x − MIDDLE)‖², with no regard for the end."""
    (part,) = METHOD.parts

    def generation(index, now):
        later = run._replace(ledger=run.ledger.charge(index))
        request = part.ask(later, now)
        values = jnp.sum((root @ (request.points - MIDDLE[:, None])) ** 2, axis=0)
        return part.tell(later, now, request, values[None])

    first = METHOD.start(run, Start.cold(run, jnp.full(SIZE, 0.3)))
    return lax.fori_loop(0, generations, generation, first)


def test_it_comes_near_slsqp():
    # Against active constraints it runs out of patience at about 1% from the optimum.
    errors = errors_against_slsqp(METHOD)
    assert np.median(errors.fun) < 0.04
    assert np.median(errors.point) < 0.2
    assert errors.fun.max() < 0.5


def test_it_reaches_an_optimum_on_the_bounds_and_ends_there():
    target = np.array([3, -5, 0.5, -1])
    result, outcome = solve(around(target, 10.0), np.zeros(SIZE))
    np.testing.assert_allclose(outcome.point, target.clip(-BOUND, BOUND), atol=1e-4)
    assert result.nfev < 10_000


def test_it_moves_away_from_points_that_fail():
    data = around([0.5, 1, -1, 0], 10.0)._replace(cliff=0.7)
    result, outcome = solve(data, np.array([0.69, -1, 1, 1]))
    assert result.failed > 0
    np.testing.assert_allclose(outcome.point, data.target, atol=1e-6)


def test_the_covariance_becomes_the_inverse_hessian_of_an_ellipsoid():
    rng = np.random.default_rng(0)
    conditions = []
    for key in range(9):
        rotation, _ = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))
        root = np.geomspace(1, 1000, SIZE)[:, None] * rotation
        now = jax.device_get(evolve(unit_run(key), root, 170))
        reflection = np.where(now.mean % 2 < 1, 1, -1)  # the mean may be in a mirror image
        # A Aᵀ is a multiple of (rootᵀ root)⁻¹ just when root A has a condition number of 1.
        conditions.append(np.linalg.cond((root * reflection) @ now.factor))
    assert np.median(conditions) < 2.5  # it was 1000


def test_it_begins_with_the_shape_that_it_is_given():
    run = unit_run()
    curvature = np.random.default_rng(0).normal(size=(SIZE, SIZE))

    @jax.jit
    def first_factor(curvature):
        start = Start.cold(run, jnp.asarray(MIDDLE))._replace(curvature=curvature)
        return METHOD.start(run, start).factor

    given = first_factor(curvature)
    np.testing.assert_allclose(given / given[0, 0], curvature / curvature[0, 0])
    unknown = first_factor(0 * curvature)
    np.testing.assert_allclose(unknown / unknown[0, 0], np.eye(SIZE))
