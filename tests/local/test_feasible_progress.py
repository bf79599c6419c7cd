"""A solve by SQP that is cut short has most of the gain that it had found."""

import jax.numpy as jnp
import numpy as np
import pytest

import jade

SIZE = 16
START = np.full(SIZE, 1.5)


def frame(x, costs, loads):
    """Each limit is on a group of four variables, so the optimum has a closed form."""
    return costs @ x, jnp.sum((loads / x).reshape(-1, 4), axis=1) - 1


FRAME = jade.Problem.from_model(frame, jade.Real(np.full(SIZE, 0.1), 2))


@pytest.mark.parametrize("x0", [START, START / 3], ids=["feasible", "infeasible"])
def test_a_solve_that_is_cut_short_keeps_its_gain(x0):
    gaps = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        costs = rng.uniform(0.5, 1.5, SIZE)
        loads = rng.uniform(0.1, 0.3, SIZE)
        least = np.sum(np.sqrt(costs * loads).reshape(-1, 4).sum(axis=1) ** 2)
        result = jade.minimize(
            FRAME, 0, args=(costs, loads), x0=x0, solver=jade.Local(), max_evaluations=10 * SIZE
        )
        assert result.feasible
        gaps.append((result.fun - least) / (costs @ START - least))
    assert np.median(gaps) < 0.1
    assert max(gaps) < 0.5
