"""Random convex problems with a planted optimum, which are hard to be sure of.

With d = x − x*, and e = matrix · d, the objective is

    offset + slope · d + Σ (½ e² + quartic · e⁴),

and the constraints are balls and planes. The slope is what the active ones and the bounds balance
at x*, so x* is the optimum. All data are `args`, and so a kind of problem compiles once.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jade

SIZE = 5
LIMITS = 2


class Planted(NamedTuple):
    optimum: np.ndarray
    matrix: np.ndarray
    slope: np.ndarray
    offset: float
    quartic: float
    normals: np.ndarray
    bends: np.ndarray
    slacks: np.ndarray

    def gain(self, x, xp=np):
        """What is left to be gained from a feasible point."""
        d = x - self.optimum
        e = self.matrix @ d
        return self.slope @ d + xp.sum(e**2 / 2 + self.quartic * e**4)

    def rounding(self, dtype):
        """What that precision hides of the objective, by rounding it and by rounding x."""
        eps = np.finfo(dtype).eps
        error = eps * np.maximum(abs(self.optimum), 1)
        by_x = abs(self.slope) @ error + np.sum((abs(self.matrix) @ error) ** 2)
        return eps * abs(self.offset) + by_x


def model(x, case, xp=jnp):
    d = x - case.optimum
    limits = case.normals @ d + case.bends * (d @ d) - case.slacks
    return case.offset + case.gain(x, xp), limits


def model_on_host(x, case):
    return model(x, case, np)


def drawn(seed, log, dtype, on_host=False):
    """Return a problem and its `args`."""
    rng = np.random.default_rng(seed)
    if log:
        lower = np.full(SIZE, 1e-6)
        upper = np.ones(SIZE)
        optimum = 10 ** rng.uniform(rng.choice([-0.5, -4]), -0.1, SIZE)
    else:
        upper = np.full(SIZE, rng.choice([1, 1, 1e2, 1e4, 1e6]))
        lower = -upper
        optimum = rng.uniform(-0.9, 0.9, SIZE) * rng.choice([0, 1, 1, 1])

    condition = rng.choice([1, 1e2, 1e4, 1e6])
    matrix = np.diag(rng.permutation(np.geomspace(1, condition, SIZE) ** 0.5))
    if rng.random() < 0.5:
        matrix = matrix @ np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
    normals = rng.normal(size=(LIMITS, SIZE))
    active = rng.random(LIMITS) < 0.3
    slope = -(active * rng.uniform(0.5, 2, LIMITS)) @ normals
    if rng.random() < 0.2:
        optimum[0] = upper[0] = np.float32(max(optimum[0], 0.5))
        slope[0] -= 1
    case = Planted(
        optimum=optimum,
        matrix=matrix,
        slope=slope,
        offset=rng.choice([0, 1, -30, 1e3, 1e6 if dtype == np.float64 else 1e3]),
        quartic=rng.choice([0, 0, 0.1]) * (upper[1] <= 100),
        normals=normals,
        bends=rng.choice([0, 0.3], LIMITS) * active,
        slacks=np.where(active, 0, 10 * upper[1]),
    )
    case = Planted(*(np.asarray(field, dtype).astype(float) for field in case))
    space = jade.Real(lower, upper, log=log)
    if on_host:
        return jade.Problem.from_model(model_on_host, space).on_host(), (case,)
    return jade.Problem.from_model(model, space), (case,)
