"""When nothing is feasible, the answer violates only the constraints that it must."""

import jax.numpy as jnp
import numpy as np
import pytest

import jade

BEYOND_THE_BOX, ABOVE_ZERO, FLAT, OPPOSED = range(4)


def limits(x, kind):
    """The first two cannot hold, and their least violation is 4. The ball can."""
    kinds = [kind == BEYOND_THE_BOX, kind == ABOVE_ZERO, kind == FLAT]
    first = jnp.select(kinds, [9 - x[0], 4 + (x[0] - 1) ** 2, 4.0], 4 - x[0] - x[1])
    second = jnp.where(kind == OPPOSED, 4 + x[0] + x[1], -1.0)
    return {"first": first, "second": second, "ball": jnp.sum((x[2:] - 1) ** 2) - 1}


PROBLEM = jade.Problem(
    objective=lambda x, kind: jnp.sum((x + 3) ** 2),  # it pulls away from the ball
    space=jade.Real([-5] * 5, 5),
    inequality=limits,
    equality=lambda x, kind: x[3] ** 3 + x[4] - 2.2,
)


def needless_violation(result):
    return np.maximum(result.inequality["ball"], abs(result.equality))


@pytest.mark.parametrize("derivatives", [True, False])
@pytest.mark.parametrize("kind", [BEYOND_THE_BOX, ABOVE_ZERO, FLAT])
def test_one_impossible_constraint_excuses_no_other(kind, derivatives):
    solver = jade.ADE(derivatives=derivatives)
    result = jade.minimize(PROBLEM, 0, args=(kind,), solver=solver, runs=3, max_evaluations=20_000)
    np.testing.assert_allclose(result.violation, 4, rtol=1e-6)
    assert np.all(needless_violation(result) < 1e-3)


def test_nor_do_two_that_conflict():
    result = jade.minimize(PROBLEM, 0, args=(OPPOSED,), runs=3, max_evaluations=20_000)
    np.testing.assert_allclose(result.violation, 4, rtol=2e-2)
    assert np.median(needless_violation(result)) < 1e-3


def test_a_model_on_the_host_is_judged_in_the_same_way():
    """It has few points, so all are tried. Each misses the first limit by 4."""
    problem = jade.Problem(lambda n: n, jade.Integer(0, 9), lambda n: [4.0, 3.0 - n]).on_host()
    assert jade.minimize(problem, 0).x == 3
    assert jade.minimize(problem, 0, journal="j.csv").x == 3
    assert jade.minimize(problem, 1, journal="j.csv").x == 3
