"""Surrogates of the objective and each constraint, from points that are already paid for.

Each is a linear function plus a cubic radial one and a quadratic one, which share their weights.
Coordinates are in radii of the trust region, from its centre. The fit is loose at far points and
slightly loose everywhere, so that noise between close points does not become a slope.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.support.xla import lengths

QUADRATIC = 0.3  # the weight of that kernel
NEAR = 2.0  # radii, within which a point is fitted closely
RIDGE = 1e-6
LOOSE = 1e-3


class Surrogate(NamedTuple):
    points: Array  # (M, D)
    weights: Array  # (M, rows)
    linear: Array  # (1 + D, rows)

    @staticmethod
    def through(points: Array, values: Array, usable: Array) -> "Surrogate":
        """Fit values (M, rows). A direction in which no points differ gets no slope."""
        points, values = (jnp.where(usable[:, None], a, 0) for a in (points, values))
        distance = lengths(points)
        gaps = jnp.sqrt(jnp.sum((points[:, None] - points[None]) ** 2, axis=2))
        kernel = gaps**3 + QUADRATIC * _product(points, points.T) ** 2
        ridge = max(RIDGE, 100 * float(np.finfo(points.dtype).eps))
        kernel += jnp.diag(ridge + LOOSE * jnp.maximum(distance - NEAR, 0) ** 6)
        scale = jnp.where(usable, 1 / (1 + distance**2), 0)  # keeps the system well conditioned
        tail = jnp.pad(points, ((0, 0), (1, 0)), constant_values=1) * scale[:, None]
        kernel = scale[:, None] * kernel * scale[None] + jnp.diag(jnp.where(usable, 0.0, 1.0))
        slack = -(float(np.finfo(points.dtype).eps) ** 1.5) * jnp.eye(tail.shape[1])
        system = jnp.block([[kernel, tail], [tail.T, slack]])
        found = jnp.linalg.solve(
            system, jnp.pad(values * scale[:, None], ((0, len(slack)), (0, 0)))
        )
        found = jnp.where(jnp.isfinite(found), found, 0)
        return Surrogate(points, found[: len(points)] * scale[:, None], found[len(points) :])

    def at(self, point: Array) -> tuple[Array, Array]:
        """The values and the Jacobian."""
        offsets, along = point[None] - self.points, _product(self.points, point)
        distance = lengths(offsets)
        values = _product(distance**3 + QUADRATIC * along**2, self.weights)
        slopes = 3 * distance[:, None] * offsets + 2 * QUADRATIC * along[:, None] * self.points
        values += self.linear[0] + _product(point, self.linear[1:])
        return values, _product(self.weights.T, slopes) + self.linear[1:].T

    def hessian(self, point: Array, mix: Array) -> Array:
        """Of the sum of the rows, each times its entry of `mix`."""
        offsets, weights = point[None] - self.points, _product(self.weights, mix)
        distance = lengths(offsets)
        radial = _product(offsets.T * (weights / jnp.maximum(distance, 1e-9))[None], offsets)
        radial += jnp.sum(weights * distance) * jnp.eye(len(point))
        return 3 * radial + 2 * QUADRATIC * _product(self.points.T * weights[None], self.points)


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")
