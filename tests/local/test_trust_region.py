import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import solve_with
from known_optima import BOUND, CONVEX, SIZE, around, errors_against_slsqp, unit_run

import jade
from jade.local.quadratic.subproblem import Limits
from jade.local.trust_region import interpolation, newton
from jade.local.trust_region.interpolation import InterpolationSet
from jade.local.trust_region.region import TrustRegion
from jade.local.trust_region.surrogate import Surrogate

COUNT = 20
ALL = np.ones(COUNT, bool)
fit = jax.jit(Surrogate.fit)
at = jax.jit(Surrogate.at)


def near_points(rng):
    return rng.uniform(-1, 1, (COUNT, SIZE))


def solve(data, x0, key=0):
    return solve_with(TrustRegion(), CONVEX, x0, args=(data,), key=key)


def test_it_agrees_with_slsqp():
    errors = errors_against_slsqp(TrustRegion())
    assert np.median(errors.fun) < 1e-7
    assert np.median(errors.point) < 1e-3
    assert np.median(errors.multipliers) < 0.1
    assert errors.fun.max() < 1e-2


def test_it_ends_on_the_bounds_that_hold_the_optimum():
    target = np.array([3, -5, 0.5, -1])
    result, _ = solve(around(target, 10.0), np.zeros(SIZE))
    np.testing.assert_allclose(result.x, target.clip(-BOUND, BOUND), atol=1e-4)


def test_it_ends_soon_and_at_a_true_value_when_the_optimum_is_among_points_that_fail():
    data = around([1.5, 1, -1, 0], 10.0)._replace(cliff=0.5)
    x0 = np.array([-1.5, -1, 1, 1])
    result, outcome = solve(data, x0)
    assert 0 < result.failed < 30
    assert outcome.point[0] <= data.cliff
    assert outcome.values[0] == pytest.approx(data.objective(outcome.point))
    assert outcome.values[0] < data.objective(x0)


def test_it_gives_up_at_once_where_the_start_fails():
    result, _ = solve(around(np.zeros(SIZE), 10.0)._replace(cliff=0.7), np.ones(SIZE))
    assert result.nfev == 2  # the run's first point, and the method's own look at it


def test_a_solve_that_is_cut_short_keeps_its_gain_among_many_active_constraints():
    size = 16
    # With shares that add up to 1 in each row and each column, the optimum has every x at ⅓.
    shares = sum(np.roll(np.eye(size), k, axis=1) * s for k, s in enumerate([0.6, 0.3, 0.1]))
    problem = jade.Problem(jnp.mean, jade.Real([0.15] * size, 1), lambda x: shares @ (1 / x) - 3)
    solves = (solve_with(TrustRegion(), problem, np.ones(size), (), key, 48) for key in range(8))
    assert max(result.fun for result, _ in solves) < 0.6  # from 1 at the start


def test_a_surrogate_is_exact_on_linear_functions_whatever_its_unusable_points_hold():
    rng = np.random.default_rng(0)
    points = 4 * near_points(rng)
    constants = rng.normal(size=2)
    jacobian = rng.normal(size=(2, SIZE))
    usable = np.arange(COUNT) % 3 > 0
    values = np.where(usable[:, None], constants + points @ jacobian.T, np.nan)
    point = rng.normal(size=SIZE)
    found = at(fit(points, values, usable), point)
    np.testing.assert_allclose(found[0], constants + jacobian @ point, atol=1e-8)
    np.testing.assert_allclose(found[1], jacobian, atol=1e-8)


def test_a_surrogate_passes_through_near_points_and_all_but_ignores_a_far_one():
    rng = np.random.default_rng(1)
    points = near_points(rng)
    values = rng.normal(size=(COUNT, 2))
    points[0] = 100
    model = fit(points, values, ALL)
    np.testing.assert_allclose([at(model, point)[0] for point in points[1:]], values[1:], atol=1e-3)
    assert abs(at(model, points[0])[0] - values[0]).min() > 1


def test_a_surrogate_has_no_gradient_where_no_points_differ():
    rng = np.random.default_rng(2)
    points = near_points(rng) * [1, 1, 0, 1]
    _, jacobian = at(fit(points, points @ np.ones((SIZE, 2)), ALL), np.zeros(SIZE))
    np.testing.assert_allclose(jacobian, [[1, 1, 0, 1]] * 2, atol=1e-8)


def test_a_surrogates_derivatives_are_those_of_its_values():
    rng = np.random.default_rng(3)
    model = fit(near_points(rng), rng.normal(size=(COUNT, 2)), ALL)
    factors = rng.normal(size=2)

    @jax.jit
    def both_ways(point):
        jacobian = jax.jacfwd(lambda y: model.at(y)[0])(point)
        hessian = jax.hessian(lambda y: factors @ model.at(y)[0])(point)
        return (model.at(point)[1], model.hessian(point, factors)), (jacobian, hessian)

    for found, expected in zip(*both_ways(rng.normal(size=SIZE)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


def test_the_subproblem_of_a_linear_programme_ends_at_its_vertex():
    # Minimise −3y₀ − 2y₁ − y₂ + y₃ in [−1, 1]⁴ with y₀ + y₁ + y₂ ≤ ½. Only y₁ is off its bounds.
    jacobian = np.array([[-3.0, -2, -1, 1], [1, 1, 1, 0]])
    points = near_points(np.random.default_rng(4))
    proposal = jax.jit(newton.minimise)(
        fit(points, points @ jacobian.T, ALL),
        edge=None,
        terms=newton.Terms(
            centre=jnp.array([7, -0.5]),
            limits=Limits(jnp.array([-jnp.inf]), jnp.zeros(1)),
            room=Limits(-jnp.ones(SIZE), jnp.ones(SIZE)),
            goes_inward=False,
        ),
        guess=jnp.zeros(1),
        wanted=True,
    )
    np.testing.assert_allclose(proposal.step, [1, 0.5, -1, -1], atol=1e-6)
    np.testing.assert_allclose(proposal.change, [-4, 0.5], atol=1e-6)
    np.testing.assert_allclose(proposal.multipliers, [2], atol=1e-6)


def test_an_inward_step_is_about_the_shortest_that_goes_well_inside():
    # The centre is 0.2 outside y₀ + y₁ + y₂ ≤ −0.2, so the step aims at 0.1 inside.
    jacobian = np.array([[-3.0, -2, -1, 1], [1, 1, 1, 0]])
    points = near_points(np.random.default_rng(4))
    terms = newton.Terms(
        centre=jnp.array([7, 0.2]),
        limits=Limits(jnp.array([-jnp.inf]), jnp.zeros(1)),
        room=Limits(-jnp.ones(SIZE), jnp.ones(SIZE)),
        goes_inward=True,
    )
    model = fit(points, points @ jacobian.T, ALL)
    proposal = jax.jit(newton.minimise)(model, None, terms, jnp.zeros(1), True)
    assert proposal.change[1] == pytest.approx(-0.3)
    np.testing.assert_allclose(proposal.step, [-0.1, -0.1, -0.1, 0], atol=0.02)


def test_a_constant_constraint_changes_the_step_no_more_than_one_that_is_far_away():
    points = near_points(np.random.default_rng(7))
    terms = newton.Terms(
        centre=jnp.array([0, -0.5, -100]),
        limits=Limits(jnp.full(2, -jnp.inf), jnp.zeros(2)),
        room=Limits(-jnp.ones(SIZE), jnp.ones(SIZE)),
        goes_inward=False,
    )

    def step_with(row):
        model = fit(
            points, np.column_stack([points.sum(axis=1), (points**2).sum(axis=1), row]), ALL
        )
        return jax.jit(newton.minimise)(model, None, terms, jnp.zeros(2), True).step

    np.testing.assert_allclose(step_with(np.zeros(COUNT)), step_with(points[:, 0]), atol=1e-9)


def test_the_least_covered_direction_is_normal_to_a_plane_of_points():
    normal = np.array([0.6, 0, -0.8, 0])
    free = np.array([True, True, True, False])
    points = near_points(np.random.default_rng(5)) * free
    points -= np.outer(points @ normal, normal)
    coverage, directions = np.linalg.eigh(jax.jit(interpolation.spread_of)(points, ALL, free))
    assert coverage[0] < interpolation.POISED < coverage[1]
    np.testing.assert_allclose(abs(directions[:, 0] @ normal), 1)


def test_a_new_point_replaces_the_farthest_unless_it_failed_or_is_known():
    points = np.random.default_rng(6).uniform(0, 0.5, (COUNT, SIZE))
    points[0] = 1  # farther still, but one of the first D + 1
    points[9] = 0.9
    known = InterpolationSet(points, np.zeros((COUNT, 1)), ALL)
    add = jax.jit(InterpolationSet.add)

    def changed(point, value):
        after = add(known, unit_run().box, np.zeros(SIZE), point[:, None], np.full((1, 1), value))
        return list(np.flatnonzero(after.values[:, 0] != 0))

    assert changed(np.full(SIZE, 0.1), 1.0) == [9]
    assert changed(np.full(SIZE, 0.1), np.nan) == []
    assert changed(points[12], 1.0) == []
