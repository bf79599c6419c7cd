"""`converged` is never true away from the optimum, and nearly always true at it."""

import jax
import jax.numpy as jnp
import numpy as np
import planted
import pytest

import jade

AT = 10  # rounding errors of the objective, within which a run has reached the optimum
AWAY = {np.float32: 2_000, np.float64: 20_000}  # beyond which it has not

BUDGETS = (40, 100, 300, 1000, 2000)
LOCAL = jade.Local()
DEFAULT = jade.ADE()


@pytest.mark.parametrize(
    ("solver", "dtype", "log", "on_host", "count", "least_share"),
    [
        (DEFAULT, np.float64, False, False, 50, 0.85),
        (LOCAL, np.float32, False, False, 200, 0.9),
        (LOCAL, np.float64, True, False, 200, 0.85),
        (LOCAL, np.float32, True, False, 200, 0.7),
        (LOCAL, np.float64, False, True, 15, 0.7),
        (LOCAL, np.float32, False, True, 15, 0.6),
    ],
)
def test_on_convex_problems_it_is_true_at_the_optimum_alone(
    solver, dtype, log, on_host, count, least_share
):
    gains = np.empty(count)
    converged = np.empty(count, bool)
    with jax.enable_x64(dtype == np.float64):
        for seed in range(count):
            problem, (case,) = planted.drawn(seed, log, dtype, on_host)
            budget = BUDGETS[seed % len(BUDGETS)]
            result = jade.minimize(
                problem, seed, args=(case,), solver=solver, max_evaluations=budget
            )
            gain = case.gain(np.asarray(result.x, float)) / case.rounding(dtype)
            gains[seed] = gain if result.feasible else np.inf
            converged[seed] = result.converged
    assert np.any(gains > AWAY[dtype]) and np.sum(gains < AT) > count / 5, "both cases occur"
    assert not np.any(converged & (gains > AWAY[dtype]))
    assert converged[gains < AT].mean() >= least_share


def test_neither_a_logarithm_nor_a_constant_hides_a_slope():
    space = jade.Real(np.full(10, 1e-6), 1, log=True)
    problem = jade.Problem(lambda x, offset: offset + jnp.sum((x - 0.5) ** 2), space)
    with jax.enable_x64(False):
        for offset in (0.0, 1000.0):
            for budget in (300, 5000):
                result = jade.minimize(problem, 0, args=(offset,), runs=20, max_evaluations=budget)
                gains = np.sum((np.asarray(result.x) - 0.5) ** 2, axis=1)
                assert np.all(gains[result.converged] < 1e-5 + 1e-5 * offset)
            assert result.converged.mean() > 0.8
            assert np.all(gains[result.evidence.sufficient] < 0.05), "no run stops early on the way"


def test_a_kink_on_the_way_down_is_no_optimum():
    def valley(x, steepness):
        return steepness * abs(x[0] - x[1]) + steepness * abs(x[1] - x[2]) + (x.sum() - 1) ** 2

    problem = jade.Problem(valley, jade.Real(np.full(3, -5.0), 5))
    for steepness in (1.0, 30.0, 1e3):
        result = jade.minimize(problem, 0, args=(steepness,), solver=LOCAL, runs=50)
        assert np.all(result.fun[result.converged] < 1e-9)


def test_a_start_at_the_optimum_or_beside_it_is_confirmed():
    for seed in range(40):
        problem, (case,) = planted.drawn(seed, False, np.float32)
        x0 = case.optimum - 10.0 ** -(3 + seed % 4)
        with jax.enable_x64(False):
            result = jade.minimize(problem, 0, args=(case,), x0=x0, solver=LOCAL)
        assert result.converged, seed
