"""`jade.Local`, with each driver and each kind of model."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOWL, ask_and_tell, assert_same_bits

import jade

LOCAL = jade.Local()

# Its minima are at −1 and at 1, with the objectives `LOW` and `HIGH`.
WELLS = jade.Problem(
    lambda x: (x**4 / 4 - x**2 / 2 + (x - x**3 / 3) / 4).sum(), jade.Real([-2.0], [2.0])
)
LOW, HIGH = -1 / 4 - 1 / 6, -1 / 4 + 1 / 6


def solve(problem, **options):
    return jade.minimize(problem, 0, solver=LOCAL, **options)


def test_it_begins_at_the_best_of_x0_and_stays_in_that_valley():
    result = solve(WELLS, x0=[[-1.9], [0.99], [1.9]])
    assert result.converged and result.status == jade.Status.FINISHED and result.nfev < 100
    np.testing.assert_allclose([result.x[0], result.fun], [1, HIGH], atol=1e-6)
    cut_short = solve(WELLS, x0=[[-1.9], [0.5], [1.9]], max_evaluations=5)
    assert cut_short.nfev <= 5 and not cut_short.converged
    with pytest.raises(ValueError, match=r"needs 3; raise it$"):
        solve(WELLS, x0=[[-1.9], [0.5], [1.9]], max_evaluations=2)


def test_runs_are_a_multistart():
    result = solve(WELLS, runs=60)
    assert result.converged.all()
    ends = np.isclose(result.fun[:, None], np.array([LOW, HIGH]), rtol=1e-9)
    assert ends.any(axis=1).all() and ends.any(axis=0).all()


def test_under_vmap_and_grad():
    def least(a, x0):
        return solve(BOWL, args=(a,), x0=x0).fun

    a = jnp.array([1.0, 2.0, 3.0])
    fun, slope = jax.jit(jax.vmap(jax.value_and_grad(least)))(a, jnp.ones((3, 2)) * a[:, None])
    np.testing.assert_allclose([fun, slope], [a**2 / 2, a], rtol=1e-8)


@pytest.mark.parametrize("compiled", [False, True])
def test_ask_and_tell(compiled):
    def evaluate(x):
        return np.sum(np.square(x), axis=1), 3 - np.sum(x, axis=1)

    problem = jade.Problem.external(BOWL.space)
    x0 = [[4.0, 1.0], [3.0, 0.5], [4.0, 4.0]]
    state = LOCAL.init(problem, 0, x0=x0, values=evaluate(LOCAL.sample(problem, 0, x0=x0)))
    ask, tell = LOCAL.ask, LOCAL.tell
    if compiled:
        ask, tell = (jax.jit(step, static_argnums=0) for step in (ask, tell))
    result = LOCAL.result(problem, ask_and_tell(ask, tell, problem, state, evaluate, 100))
    assert result.converged and np.isclose(result.fun, 4.5, rtol=1e-8)


def test_on_the_host_it_resumes_from_a_checkpoint():
    calls = []
    fails_at = [9]

    def simulator(x):
        if len(calls) in fails_at:
            raise OSError
        calls.append(x)
        return np.sum(x**2), 3 - x.sum()

    problem = jade.Problem.from_model(simulator, BOWL.space).on_host()
    x0 = [[4.0, 1.0], [3.0, 0.5]]
    with pytest.raises(OSError):
        solve(problem, x0=x0, checkpoint="solve.npz")
    fails_at.clear()
    resumed = solve(problem, x0=x0, checkpoint="solve.npz")
    assert resumed.converged and np.isclose(resumed.fun, 4.5, rtol=1e-8)
    assert_same_bits(resumed, solve(problem, x0=x0))


def test_where_gradients_say_nothing_another_method_goes_on_and_claims_nothing():
    problem = jade.Problem(lambda x: np.sum(np.round(x - 1, 3) ** 2), BOWL.space).on_host()
    result = solve(problem, x0=[3.0, 2.5])
    assert result.fun < 1e-3 and not result.converged


def test_a_start_that_fails_ends_the_solve():
    def simulator(x):
        raise ArithmeticError

    problem = jade.Problem(simulator, BOWL.space).on_host(failures=ArithmeticError)
    result = solve(problem, x0=[3.0, 2.5])
    assert result.status == jade.Status.NO_FINITE_VALUE and not result.converged


@pytest.mark.parametrize("mixed", [False, True])
def test_discrete_variables_move(mixed):
    def objective(x):
        return jnp.sum((x["n"] - jnp.array([2.2, 6.9])) ** 2) + x.get("t", 0)

    space = {"n": jade.Integer([0, 0], [9, 9])} | ({"t": jade.Real(0, 3)} if mixed else {})
    problem = jade.Problem(objective, space, lambda x: x["n"].sum() - 8)
    result = solve(problem, x0={"n": [7, 0]} | ({"t": 2.5} if mixed else {}))
    allowed = [n for n in itertools.product(range(10), repeat=2) if sum(n) <= 8]
    assert np.isclose(result.fun, min(objective({"n": np.array(n)}) for n in allowed))
    assert result.converged == mixed


@pytest.mark.parametrize("reverse", [True, False])
def test_too_large_for_dense_matrices(reverse):
    def objective(x):
        if not reverse:  # JAX cannot differentiate this loop backwards
            x = jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, -c[1]), (0, x))[1]
        return jnp.sum(x**2)

    size = 400
    problem = jade.Problem(objective, jade.Real(np.zeros(size), 4), lambda x: 1 - x.mean())
    result = solve(problem)
    assert result.feasible and np.isclose(result.fun, size, rtol=1e-6)
