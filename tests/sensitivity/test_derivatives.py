import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOWL
from jax import lax

import jade


def design(p):
    """An active inequality, an equality, an active bound, a free variable and an integer."""
    space = {"x": jade.Real(jnp.array([0, 0, 0, p[2], -9]), 9), "n": jade.Integer(0, 5)}

    def objective(v, a):  # p[3] is closed over, not passed
        x = v["x"]
        return x[:4] @ x[:4] + (x[4] - p[3] * x[0]) ** 2 + p[3] * (v["n"] - 2.2) ** 2

    problem = jade.Problem(
        objective,
        space,
        lambda v, a: {"product": a[0] - v["x"][0] * v["x"][1], "slack": v["x"][0] - 8},
        lambda v, a: v["x"][2] - a[1] * v["n"],
        equality_tolerance=1e-9,
    )
    result = jade.minimize(problem, 0, args=(p[:2],), max_evaluations=20_000)
    return jnp.concatenate([result.fun[None], result.x["x"], result.x["n"][None]])


def closed_form(p):
    root = jnp.sqrt(p[0])
    fun = 2 * p[0] + 4 * p[1] ** 2 + p[2] ** 2 + p[3] * 0.04
    return jnp.array([fun, root, root, 2 * p[1], p[2], p[3] * root, 2.0])


def test_both_modes_match_a_closed_form_and_differences():
    p = jnp.array([3.0, 0.1, 0.7, 1.5])
    both = jax.jit(lambda p: (design(p), jax.jacfwd(design)(p), jax.jacrev(design)(p)))
    answer, forward, reverse = both(p)
    np.testing.assert_allclose(answer, closed_form(p), rtol=1e-6)
    for found in (forward, reverse):
        np.testing.assert_allclose(found, jax.jacfwd(closed_form)(p), rtol=1e-5, atol=1e-7)
    differences = [
        (both(p + step)[0][0] - both(p - step)[0][0]) / 2e-4 for step in 1e-4 * np.eye(4)
    ]
    np.testing.assert_allclose(forward[0], differences, rtol=1e-5)


def test_second_derivatives_and_the_best_of_runs():
    def cost(a, budget):
        return jade.minimize(BOWL, 0, args=(a,), runs=2, max_evaluations=budget).best.fun

    second = jax.jit(jax.grad(jax.grad(cost)))
    assert second(3.0, 1000) == pytest.approx(1)
    assert np.isnan(second(3.0, 4))


NAN = np.nan
# Objective and two constraints of (x, a); then d fun/da and d x[0]/da at a = 1.
CASES = {
    "smooth": (lambda x, a: (x @ x, [a - x[0], -1.0]), 2, 1),
    "repeated constraint": (lambda x, a: (x @ x, [a - x[0], 2 * (a - x[0])]), 2, 1),
    "crossing constraints": (lambda x, a: (x @ x, [a - x[0], 1 - x[0]]), NAN, NAN),
    "active at no price": (lambda x, a: ((x[0] - 1) ** 2 + x[1] ** 2, [a - x[0], -1.0]), 0, NAN),
    "kink": (lambda x, a: (abs(x[0] - a) + 0.1 * x @ x, [-1.0, -1.0]), NAN, NAN),
    "jump": (lambda x, a: (jnp.where(x[0] < a, 99, x @ x), [-1.0, -1.0]), NAN, NAN),
    "not unique": (lambda x, a: (x.sum(), [a - x.sum(), -1.0]), 1, NAN),
    "infeasible": (lambda x, a: (x @ x, [9 * a - x[0], -1.0]), NAN, NAN),
}


@pytest.mark.core
def test_nan_where_there_is_no_derivative():
    def answer(a, index):
        branches = [case[0] for case in CASES.values()]
        problem = jade.Problem.from_model(
            lambda x: lax.switch(index, branches, x, a), jade.Real([-2, -2], 3)
        )
        result = jade.minimize(problem, 0, max_evaluations=10_000)
        return jnp.stack([result.fun, result.x[0]])

    slopes = jax.jit(jax.vmap(jax.jacrev(answer), (None, 0)))(1.0, np.arange(len(CASES)))
    for (name, (_, *expected)), found in zip(CASES.items(), slopes, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6, err_msg=name)


@pytest.mark.quick
def test_nan_from_a_run_that_has_not_converged_and_in_float32_a_number_from_one_that_has():
    def cost(a, budget):
        return jade.minimize(BOWL, 0, args=(a,), solver=jade.DE(), max_evaluations=budget).fun

    with jax.enable_x64(False):
        slope = jax.jit(jax.grad(cost))
        assert np.isnan(slope(3.0, 100)) and float(slope(3.0, 40_000)) == pytest.approx(3, rel=1e-3)


def test_a_model_without_derivatives_is_an_error():
    problem = jade.Problem(
        lambda x, a: jax.pure_callback(np.add, x, x, a, vmap_method="sequential"), jade.Real(0, 1)
    )
    with pytest.raises(TypeError, match="cannot differentiate"):
        jax.eval_shape(
            jax.grad(lambda a: jade.minimize(problem, 0, args=(a,), solver=jade.DE()).fun), 1.0
        )


@pytest.mark.parametrize("on_host", [False, True])
@pytest.mark.quick
def test_multipliers_active_set_and_residual(on_host):
    problem = jade.Problem(
        lambda x: x @ x,
        jade.Real([0, 0, 0.5], 4),
        lambda x: {"held": 1 - x[0], "slack": x[0] - 3},
        lambda x: x[1] - 2,
    )
    problem = problem.on_host() if on_host else problem
    result = jade.minimize(BOWL, 0, args=(2.0,))._replace(x=np.array([1, 2, 0.5]))
    found = jade.optimality(problem, result)
    np.testing.assert_allclose([*found.inequality.values(), found.equality], [2, 0, -4], atol=1e-6)
    np.testing.assert_allclose(found.bounds, [0, 0, -1], atol=1e-6)
    assert found.active == {"held": True, "slack": False} and found.residual < 1e-7
    assert found.at_bound.tolist() == [False, False, True]
    assert jade.optimality(problem, result._replace(x=np.array([2, 2, 0.5]))).residual > 0.1
