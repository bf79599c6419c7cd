"""Problems for one local method at a time, whose optima are known without Jade.

Their data are `args`, so that all of a kind share one compilation.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from helpers import solve_with
from scipy.optimize import minimize

import jade
from jade.core.box import Box

SIZE = 4
BOUND = 2.0


class Convex(NamedTuple):
    """Minimise ½‖matrix (x − target)‖² within some balls. It is NaN where x₀ > `cliff`."""

    matrix: np.ndarray
    target: np.ndarray
    centres: np.ndarray
    radii: np.ndarray
    cliff: float = np.inf

    @staticmethod
    def random(seed):
        """The target is outside the balls, all of which hold the origin."""
        rng = np.random.default_rng(seed)
        centres = 0.5 * rng.normal(size=(3, SIZE))
        target = rng.normal(size=SIZE)
        return Convex(
            matrix=np.eye(SIZE) + 0.2 * rng.normal(size=(SIZE, SIZE)),
            target=4 * target / np.linalg.norm(target),
            centres=centres,
            radii=np.linalg.norm(centres, axis=1) + rng.uniform(0.5, 1, 3),
        )

    def objective(self, x):
        return ((self.matrix @ (x - self.target)) ** 2).sum() / 2

    def inequality(self, x):
        return ((x[None] - self.centres) ** 2).sum(axis=1) - self.radii**2

    def optimum(self):
        """SLSQP's point and objective, and the multipliers that make that point stationary."""
        inside = {"type": "ineq", "fun": lambda x: -self.inequality(x)}
        bounds = [(-BOUND, BOUND)] * SIZE
        x = minimize(self.objective, np.zeros(SIZE), bounds=bounds, constraints=inside, tol=1e-11).x
        gradient = self.matrix.T @ self.matrix @ (x - self.target)
        jacobian = 2 * (x - self.centres) * (self.inequality(x) > -1e-6)[:, None]
        free = abs(x) < BOUND - 1e-6
        return x, self.objective(x), np.linalg.lstsq(jacobian.T[free], -gradient[free])[0]


CONVEX = jade.Problem(
    lambda x, data: jnp.where(x[0] > data.cliff, jnp.nan, data.objective(x)),
    jade.Real([-BOUND] * SIZE, BOUND),
    lambda x, data: data.inequality(x),
)


class Errors(NamedTuple):
    """How far a method ends from SLSQP, on each of some random problems."""

    fun: np.ndarray  # of the best point that it met, relative to the optimum
    point: np.ndarray
    multipliers: np.ndarray  # relative to the largest


def errors_against_slsqp(method, problems=21):
    """A single solve may end early, so judge these by their median, and loosely by their worst."""
    found = []
    for seed in range(problems):
        data = Convex.random(seed)
        x, fun, multipliers = data.optimum()
        x0 = np.random.default_rng([seed, 1]).uniform(-BOUND, BOUND, SIZE)
        result, outcome = solve_with(method, CONVEX, x0, args=(data,), key=seed)
        true_values = [data.objective(outcome.point), *data.inequality(outcome.point)]
        np.testing.assert_allclose(outcome.values, true_values, atol=1e-12)
        found.append(
            Errors(
                fun=abs(result.fun / fun - 1) if result.feasible else np.inf,
                point=abs(outcome.point - x).max(),
                multipliers=abs(outcome.multipliers - multipliers).max() / multipliers.max(),
            )
        )
    return Errors(*np.transpose(found))


def around(target, radius):
    """The distance to `target`, in balls of one `radius` about the origin."""
    return Convex(np.eye(SIZE), np.array(target, float), np.zeros((3, SIZE)), np.full(3, radius))


@cache
def unit_run(key=0):
    """A run in the unit box, with no constraints, for a test that asks and tells a part itself."""
    problem = jade.Problem.external(jade.Real([0] * SIZE, 1))
    solver = jade.DE(population_size=4)
    return solver.init(problem, key, values=(np.arange(4.0),)).run(Box(problem.space))
