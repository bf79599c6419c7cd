"""SQP by itself, against SciPy's SLSQP and linprog, and against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import solve_with
from scipy.optimize import linprog, minimize

import jade
from jade.compat.interior import InteriorSQP
from jade.local.sqp import bfgs
from jade.local.sqp.sqp import SQP

SIZE = 4
BOX = jade.Real([-2] * SIZE, 2)


def convex(x, slope, bend, rows, radii, plane):
    """A quartic bowl, three ellipsoids or half-spaces, and a plane. All hold at 0."""
    fun = slope @ x + bend * (x @ x + (x**4).sum())
    return fun, rows @ x + bend * (x @ x) - radii, plane @ x


CONVEX = jade.Problem.from_model(convex, BOX, equality_tolerance=1e-9)


def drawn(seed, bend):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(3, SIZE))
    args = (5 * rng.normal(size=SIZE), bend, rows, 0.2 + rng.random(3), rng.normal(size=SIZE))
    return args, rng.uniform(-2, 2, SIZE)


def test_convex_problems_end_where_slsqp_does():
    for seed in range(30):
        args, x0 = drawn(seed, bend=0.3)
        constraints = [
            {"type": "ineq", "fun": lambda x, args=args: -convex(x, *args)[1]},
            {"type": "eq", "fun": lambda x, args=args: convex(x, *args)[2]},
        ]
        expected = minimize(
            lambda x, args=args: convex(x, *args)[0],
            np.zeros(SIZE),
            method="SLSQP",
            bounds=[(-2, 2)] * SIZE,
            constraints=constraints,
            tol=1e-13,
        )
        result, outcome = solve_with(SQP(), CONVEX, x0, args)
        assert result.feasible and outcome.optimal and result.nfev < 250
        assert result.fun == pytest.approx(expected.fun, abs=1e-6)
        np.testing.assert_allclose(result.x, expected.x, atol=1e-4)


def test_linear_programmes_have_the_vertex_and_the_multipliers_of_linprog():
    for seed in range(30):
        args, x0 = drawn(seed, bend=0.0)
        slope, _, rows, radii, plane = args
        expected = linprog(slope, rows, radii, plane[None], [0], bounds=(-2, 2))
        result, outcome = solve_with(SQP(), CONVEX, x0, args)
        assert result.feasible and outcome.optimal
        np.testing.assert_allclose(result.x, expected.x, atol=1e-6)
        marginals = np.append(expected.ineqlin.marginals, expected.eqlin.marginals)
        np.testing.assert_allclose(outcome.multipliers, -marginals, atol=1e-6)


def test_an_impossible_problem_ends_soon_and_is_not_feasible():
    (slope, bend, rows, radii, plane), x0 = drawn(0, bend=0.3)
    result, _ = solve_with(SQP(), CONVEX, x0, (slope, bend, rows, radii - 100, plane))
    assert not result.feasible and result.nfev < 1000


def test_a_fixed_variable_does_not_hide_an_optimum_from_differences():
    problem = jade.Problem(lambda x: np.sum((x - 0.5) ** 2), jade.Real([0, 1], [2, 1])).on_host()
    result, outcome = solve_with(SQP(), problem, np.array([1.7, 1]))
    assert outcome.optimal and result.fun == pytest.approx(0.25, abs=1e-12)


def test_the_update_is_the_textbook_one_and_stays_definite():
    rng = np.random.default_rng(0)
    damped = 0
    for _ in range(20):
        basis, step, y = rng.normal(size=(3, 3)), rng.normal(size=3), rng.normal(size=3)
        after = np.asarray(bfgs.update(jnp.asarray(basis), jnp.asarray(step), jnp.asarray(y)))
        hessian, s = np.linalg.inv(basis @ basis.T), basis @ step
        image = hessian @ s
        if s @ y < 0.2 * s @ image:
            theta = 0.8 * s @ image / (s @ image - s @ y)
            y = theta * y + (1 - theta) * image
            damped += 1
        expected = hessian - np.outer(image, image) / (s @ image) + np.outer(y, y) / (s @ y)
        np.testing.assert_allclose(after @ after.T @ expected, np.eye(3), atol=1e-7)
    assert 0 < damped < 20


def test_the_interior_method_reaches_a_limit_beyond_which_the_objective_does_not_exist():
    def model(x, slope):
        excess = x @ x - 1
        return (slope @ x if excess <= 0 else np.inf), excess

    problem = jade.Problem.from_model(model, BOX).on_host()
    for seed in range(5):
        (slope, *_), x0 = drawn(seed, bend=0.0)
        result, _ = solve_with(InteriorSQP(), problem, x0 / 5, (slope,))
        assert result.feasible and result.fun == pytest.approx(-np.linalg.norm(slope), rel=1e-7)
