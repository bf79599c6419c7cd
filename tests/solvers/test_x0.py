"""`x0` is evaluated first, and the default solver's first local solve begins there."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOWL

import jade

X0 = [[4.0, 1.0], [3.0, 0.5]]


def bowl(x):
    return np.sum(np.square(x), axis=-1), 3 - np.sum(x, axis=-1)


@pytest.mark.parametrize("solver", [jade.ADE(), jade.DE()], ids=["default", "de"])
def test_it_is_the_first_simulation(solver):
    calls = []
    problem = jade.Problem.from_model(lambda x: calls.append(x) or bowl(x), BOWL.space).on_host()
    result = jade.minimize(problem, 0, solver=solver, x0=X0, max_evaluations=50)
    np.testing.assert_array_equal(calls[:2], X0)
    assert result.fun == bowl(np.asarray(result.x))[0]


@pytest.mark.parametrize("sampled", [False, True])
def test_in_your_own_loop_it_is_first_and_each_member_has_its_own_values(sampled):
    calls = []
    problem = jade.Problem(lambda x: calls.append(x) or bowl(x)[0], BOWL.space).on_host()
    solver = jade.DE()
    values = None
    if sampled:
        values = ([problem.objective(x) for x in solver.sample(problem, 0, x0=X0)],)
    state = solver.init(problem, 0, x0=X0, values=values)
    np.testing.assert_array_equal(calls[:2], X0)
    np.testing.assert_allclose(state.population.scores.fun, bowl(np.asarray(state.members).T)[0])


def test_the_first_local_solve_begins_there_although_other_members_are_better():
    """A search would not find this narrow well. A third of the plain is lower than its side."""

    def objective(x):
        well = jnp.exp(-jnp.sum(((x - 0.8) / 1e-3) ** 2))
        return jnp.tanh(100 * (x[0] - 1 / 3)) - 3 * well

    problem = jade.Problem(objective, jade.Real(np.zeros(4), 1))
    on_its_side = [0.801, 0.8, 0.8, 0.8]
    result = jade.minimize(problem, 0, x0=[on_its_side, [0.5] * 4], max_evaluations=2000)
    assert np.isclose(result.fun, -2) and result.converged
