"""Fronts over many variables, beside exact methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jade

ITEMS = 20
SHARES = 40

KNAPSACK = jade.Problem(
    objective=lambda x, profits, weights, capacity: -profits @ x,
    space=jade.Integer(np.zeros(ITEMS), 1),
    inequality=lambda x, profits, weights, capacity: weights @ x - capacity,
)


def best_of(fun):
    """The points (P, 2) that no other dominates, in the order of the first objective."""
    fun = fun[np.lexsort(fun.T[::-1])]
    return fun[fun[:, 1] < np.append(np.inf, np.minimum.accumulate(fun[:-1, 1]))]


def sums_of_subsets(items):
    sums = np.zeros((1, items.shape[1]))
    for item in items:
        sums = np.concatenate([sums, sums + item])
    return sums


@pytest.mark.parametrize("by_count", [False, True])
def test_most_of_a_knapsacks_front_is_found_in_a_two_hundredth_of_its_space(by_count):
    rng = np.random.default_rng(0)
    profits = rng.uniform(1, 10, (2, ITEMS))
    weights = np.ones(ITEMS) if by_count else rng.uniform(1, 10, ITEMS)
    capacity = 6.0 if by_count else weights.sum() / 2
    sums = sums_of_subsets(np.vstack([-profits, weights]).T)
    exact = best_of(sums[sums[:, 2] <= capacity, :2])

    args = profits, weights, capacity
    front = jax.device_get(jade.pareto(KNAPSACK, 0, points=30, args=args, max_evaluations=5000))
    fun = front.fun[front.mask]
    np.testing.assert_allclose(fun, -front.x[front.mask] @ profits.T)
    assert front.nfev <= 5000 and (front.x @ weights <= capacity).all()
    assert np.isclose(exact[:, None], fun[None]).all(axis=2).any(axis=1).mean() >= 0.75


def test_the_front_of_shares_that_sum_to_one():
    """With few samples the covariance is ill-conditioned, and each row takes many iterations."""
    rng = np.random.default_rng(3)
    samples = rng.normal(size=(SHARES, 60)) * rng.uniform(0.1, 0.4, (SHARES, 1))
    covariance = samples @ samples.T / 60
    yields = rng.uniform(0.02, 0.15, SHARES)

    def least_risk(wanted):
        limits = [
            {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
            {"type": "ineq", "fun": lambda w: yields @ w - wanted, "jac": lambda w: yields},
        ]
        return minimize(
            lambda w: (w @ covariance @ w, 2 * covariance @ w),
            np.full(SHARES, 1 / SHARES),
            jac=True,
            bounds=[(0, 1)] * SHARES,
            constraints=limits,
            tol=1e-12,
        ).fun

    problem = jade.Problem(
        lambda w: jnp.stack([w @ covariance @ w, -yields @ w]),
        jade.Real(np.zeros(SHARES), 1),
        equality=lambda w: w.sum() - 1,
    )
    front = jax.device_get(jade.pareto(problem, 0))
    risk, loss = front.fun[::11].T
    assert front.converged[front.mask].sum() >= 95
    assert -loss[-1] == pytest.approx(yields.max(), rel=1e-4)
    wanted = [0, *np.minimum(-loss[1:], yields.max())]
    np.testing.assert_allclose(risk, list(map(least_risk, wanted)), atol=1e-3 * np.ptp(risk))
