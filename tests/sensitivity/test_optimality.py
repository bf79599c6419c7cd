import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jade


def at(x):
    """A result that holds only what `optimality` reads."""
    return jade.Result(np.asarray(x), np.zeros(()), *[None] * 7)


@pytest.mark.parametrize("on_host", [False, True])
@pytest.mark.parametrize("x64", [True, False])
def test_the_active_set_and_residual_do_not_depend_on_the_box(x64, on_host):
    def examine(x, half):
        space = jade.Real([-half, 0], half)
        problem = jade.Problem(lambda x: x @ x + x[1], space, lambda x: 1 - x[0])
        return jade.optimality(problem.on_host() if on_host else problem, at(x))

    with jax.enable_x64(x64):
        for half in (3.0, 1e3, 1e6):
            optimum, off = examine([1.0, 0.0], half), examine([1.001, 0.001], half)
            assert optimum.active and optimum.at_bound.tolist() == [False, True]
            assert optimum.residual < 1e-3 and optimum.inequality == pytest.approx(2, rel=1e-3)
            assert not off.active and not off.at_bound.any()
            assert off.residual == pytest.approx(examine([1.001, 0.001], 3.0).residual)
            assert off.residual > 0.5


def test_printing_names_the_limits_with_the_largest_prices():
    weights = np.arange(1.0, 22)
    problem = jade.Problem(
        lambda x: weights @ x,
        jade.Real(np.zeros(21), 9),
        lambda x: {"floor": 1 - x[1:], "slack": x[0] - 5},
    )
    found = jade.optimality(problem, at([0.0] + [1.0] * 20))
    lines = [" ".join(line.split()) for line in str(found).splitlines()]
    assert "as at a smooth optimum" in lines[1] and "slack" not in str(found)
    assert lines[3:5] == ["floor[19] 21", "floor[18] 20"]
    assert "and 8 more" in lines and "x[0] -1" in lines
    assert "not a smooth optimum" in str(jade.optimality(problem, at([2.0] * 21)))

    assert "of 2 points" in repr(jax.tree.map(lambda a: jnp.stack([a, a]), found))
    texts = [repr(jax.tree.map(lambda a: None, found)), repr(jax.eval_shape(lambda: found))]
    jax.eval_shape(lambda traced: texts.append(repr(traced)), found)
    assert len(texts) == 3 and all(text.startswith("Optimality(residual=") for text in texts)


def test_prices_of_bounds_are_per_unit_of_a_variable_searched_by_its_logarithm():
    space = jade.Real([0.02, 1e-3, 1e-4], [1e3, 40, 1e2], log=True)
    problem = jade.Problem(
        lambda x: 3 * x[0] ** 2 + 5 / x[1] + x[2], space, lambda x: 2 - x[1] * x[2]
    )
    result = jade.minimize(problem, 0, solver=jade.DE(), max_evaluations=50, x0=[0.02, 40, 0.05])
    found = jade.optimality(problem, result)
    np.testing.assert_allclose(found.bounds, [-6 * 0.02, 7 / 40**2, 0], rtol=1e-6)
    np.testing.assert_allclose(found.inequality, 1 / 40, rtol=1e-6)


def test_a_count_that_is_about_to_jump_past_its_limit_is_active():
    loads = jnp.array([1.0, 2.0, 2.0, 3.0])

    def too_many(x):  # one load is above a strength of 2, and three above anything less
        return (loads > x).sum() - jnp.array([2, 3.5])

    problem = jade.Problem(lambda x: x, jade.Real(0, 4), too_many)
    result = jade.minimize(problem, 0, solver=jade.DE(), x0=2.0, max_evaluations=50)
    assert jade.optimality(problem, result).active.tolist() == [True, False]
