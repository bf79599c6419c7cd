"""The method for large models without derivatives, on a convex problem with a planted optimum."""

import zlib

import numpy as np
import pytest

import jade
from jade.local.feasible_path import scatter

SIZE, LIMITS, ACTIVE = 48, 30, 20
START = np.full(SIZE, 1.9)
ANYWHERE = np.random.default_rng(1).uniform(0.3, 2, SIZE)  # far outside the limits


class Panels:
    """A linear cost, against limits that each fall with a few thicknesses. It notes its calls.

    The cost is a positive sum of the active limits' gradients at `optimum`, which is so the least.
    """

    def __init__(self, digits=17, failing=0.0):
        rng = np.random.default_rng(0)
        self.optimum = rng.uniform(0.5, 1.6, SIZE)
        self.powers = rng.uniform(1, 3, SIZE)
        reaches = rng.random((LIMITS, SIZE)) < 0.15
        reaches[np.arange(SIZE) % ACTIVE, np.arange(SIZE)] = True
        shares = reaches * rng.uniform(0.2, 1, reaches.shape)
        self.shares = shares / shares.sum(axis=1, keepdims=True)
        self.shares[ACTIVE:] *= 0.8
        multipliers = rng.uniform(1, 3, ACTIVE)
        self.prices = multipliers @ self.shares[:ACTIVE] * self.powers / self.optimum
        self.digits, self.failing, self.calls = digits, failing, []

    def usage(self, x):
        return self.shares @ (self.optimum / x) ** self.powers

    def __call__(self, x):
        self.calls.append(x.copy())
        if zlib.crc32(x.tobytes()) < self.failing * 2**32 and (x != START).any():
            return np.nan, np.full(LIMITS, np.nan)
        printed = [float(f"{value:.{self.digits}g}") for value in (self.prices @ x, *self.usage(x))]
        return printed[0], np.array(printed[1:]) - 1

    def gap_left(self, x):
        return self.prices @ (x - self.optimum) / (self.prices @ (START - self.optimum))

    def solve(self, per_variable, x0=START):
        problem = jade.Problem.from_model(self, jade.Real(np.full(SIZE, 0.3), 2)).on_host()
        return jade.minimize(problem, 0, x0=x0, max_evaluations=int(per_variable * SIZE))


@pytest.mark.parametrize(
    ("faults", "x0", "per_variable", "gap"),
    [
        ({}, START, 15, 1e-4),
        ({}, ANYWHERE, 15, 1e-3),
        ({"digits": 5}, START, 15, 1e-2),
        ({"digits": 5}, ANYWHERE, 15, 1e-2),
        ({"failing": 0.1}, START, 15, 1e-2),
        ({}, START, 2, 0.3),
        ({}, START, 0.8, 0.9),  # less than one Jacobian
    ],
)
def test_a_large_simulator_gains_at_every_budget(faults, x0, per_variable, gap):
    model = Panels(**faults)
    result = model.solve(per_variable, x0)
    assert result.feasible
    assert model.usage(result.x).max() <= 1 + 10.0 ** (1 - min(model.digits, 15))
    assert model.gap_left(result.x) < gap


def test_the_start_comes_first_and_few_points_are_far_from_it():
    model = Panels()
    model.solve(2)
    distances = abs(np.array(model.calls[:SIZE]) - START).max(axis=1)
    assert distances[0] == 0
    assert np.sum(distances > 0.1) < 5


def test_discrete_variables_among_many_are_settled_with_several_workers():
    model = Panels()
    steps = np.arange(1.0, 4)

    def stepped(x):
        cost, limits = model(x["thickness"])
        return cost + np.sum((x["ribs"] - steps) ** 2), limits

    space = {"thickness": jade.Real(np.full(SIZE, 0.3), 2), "ribs": jade.Integer([0] * 3, 5)}
    problem = jade.Problem.from_model(stepped, space).on_host(workers=5)
    x0 = {"thickness": START, "ribs": np.zeros(3, int)}
    result = jade.minimize(problem, 0, solver=jade.Local(), x0=x0, max_evaluations=15 * SIZE)
    assert result.feasible
    np.testing.assert_array_equal(result.x["ribs"], steps)
    assert model.gap_left(result.x["thickness"]) < 1e-2


def test_the_scatter_is_that_of_the_noise_and_ignores_failed_points():
    rng = np.random.default_rng(0)
    smooth = rng.normal(size=(2000, 3)) @ scatter.PLACES[None] ** np.arange(1, 4)[:, None]
    worked = np.arange(len(scatter.PLACES)) != 3
    noisy = np.where(worked, smooth + 1e-3 * rng.normal(size=smooth.shape), 0)
    assert np.mean(scatter.deviations(noisy, worked) ** 2) == pytest.approx(1e-6, rel=0.1)
