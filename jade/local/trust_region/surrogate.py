"""Surrogates of the objective and each constraint, fitted to points that are already paid for.

Coordinates are in radii of the trust region, from its centre. Through points yᵢ with values fᵢ,

    s(y) = c + gᵀy + Σ wᵢ k(y, yᵢ),    k(y, z) = ‖y − z‖³ + q (yᵀz)²,

    ⎡ K + R   P ⎤ ⎡   w    ⎤   ⎡ f ⎤
    ⎣  Pᵀ    −δ ⎦ ⎣ (c, g) ⎦ = ⎣ 0 ⎦,    Kᵢⱼ = k(yᵢ, yⱼ),    Pᵢ = (1, yᵢᵀ).

The cubic kernel with a linear tail is that of ORBIT (Wild, Regis and Shoemaker, 2008). The
quadratic kernel alone would give the model whose Hessian has the least Frobenius norm (Powell,
2004). Their sum is Jade's own, and so is the diagonal ridge R. It makes the fit loose at far
points, and slightly loose everywhere, so that noise between close points is not taken for a
gradient. The tiny δ gives a gradient of 0 in any direction in which no points differ.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.support import lapack
from jade.support.xla import lengths

QUADRATIC = 0.3  # q, the weight of the quadratic kernel
NEAR = 2.0  # radii, within which a point is fitted closely
RIDGE = 1e-6  # at a near point
RIDGE_ROUNDINGS = 100  # machine epsilons, below which a ridge would be lost in rounding
FAR_RIDGE = 1e-3  # the further ridge at one radius beyond `NEAR`
FAR_POWER = 6  # of the distance beyond `NEAR`, by which that ridge grows
TAIL_POWER = 1.5  # δ is this power of the machine epsilon
LEAST_DISTANCE = 1e-9  # keeps the cubic kernel's Hessian from 0/0 at a fitted point


class Surrogate(NamedTuple):
    """One function s for each row of the model's values. They share their M points."""

    points: Array  # (M, D): the yᵢ
    weights: Array  # (M, rows): w, which is 0 at a point that is not used
    tail: Array  # (1 + D, rows): c, and then g

    @staticmethod
    def fit(points: Array, values: Array, usable: Array) -> "Surrogate":
        """Fit values (M, rows) at those of the points (M, D) that are `usable` (M,)."""
        points = jnp.where(usable[:, None], points, 0)
        values = jnp.where(usable[:, None], values, 0)
        distance = lengths(points)
        kernel = _kernel_matrix(points) + jnp.diag(_ridge(distance))
        # The kernel grows with distance. This scale keeps the system well conditioned.
        scale = jnp.where(usable, 1 / (1 + distance**2), 0)
        system = _scaled_system(kernel, points, scale, usable)
        right_side = jnp.pad(values * scale[:, None], ((0, 1 + points.shape[1]), (0, 0)))
        solution = lapack.guarded(jnp.linalg.solve)(system, right_side)
        solution = jnp.where(jnp.isfinite(solution), solution, 0)
        count = len(points)
        return Surrogate(
            points=points, weights=solution[:count] * scale[:, None], tail=solution[count:]
        )

    @property
    def trend(self) -> Array:
        """g of the objective: the gradient of its linear tail, (D,)."""
        return self.tail[1:, 0]

    def at(self, point: Array) -> tuple[Array, Array]:
        """The values (rows,) and the Jacobian (rows, D).

        ∇s(y) = g + Σ wᵢ (3 ‖y − yᵢ‖ (y − yᵢ) + 2q (yᵀyᵢ) yᵢ).
        """
        offsets = point[None] - self.points
        inner = _product(self.points, point)
        distance = lengths(offsets)
        values = _product(distance**3 + QUADRATIC * inner**2, self.weights)
        values += self.tail[0] + _product(point, self.tail[1:])
        gradients = 3 * distance[:, None] * offsets + 2 * QUADRATIC * inner[:, None] * self.points
        return values, _product(self.weights.T, gradients) + self.tail[1:].T

    def hessian(self, point: Array, factors: Array) -> Array:
        """The Hessian (D, D) of the sum of the rows, each times its entry of `factors`.

        ∇²s(y) = Σ wᵢ (3 (dᵢdᵢᵀ / ‖dᵢ‖ + ‖dᵢ‖ I) + 2q yᵢyᵢᵀ), where dᵢ = y − yᵢ.
        """
        offsets = point[None] - self.points
        weights = _product(self.weights, factors)
        distance = lengths(offsets)
        per_distance = weights / jnp.maximum(distance, LEAST_DISTANCE)
        cubic = _product(offsets.T * per_distance[None], offsets)
        cubic += jnp.sum(weights * distance) * jnp.eye(len(point))
        quadratic = _product(self.points.T * weights[None], self.points)
        return 3 * cubic + 2 * QUADRATIC * quadratic


def _kernel_matrix(points: Array) -> Array:
    """K, (M, M)."""
    gaps = jnp.sqrt(jnp.sum((points[:, None] - points[None]) ** 2, axis=2))
    return gaps**3 + QUADRATIC * _product(points, points.T) ** 2


def _ridge(distance: Array) -> Array:
    """The diagonal of R, for points at this distance from the centre."""
    least = max(RIDGE, RIDGE_ROUNDINGS * float(np.finfo(distance.dtype).eps))
    return least + FAR_RIDGE * jnp.maximum(distance - NEAR, 0) ** FAR_POWER


def _scaled_system(kernel: Array, points: Array, scale: Array, usable: Array) -> Array:
    """The system's matrix, with each point's row and column times its `scale`.

    The equation of a point that is not usable says only that its weight is 0.
    """
    polynomials = jnp.pad(points, ((0, 0), (1, 0)), constant_values=1) * scale[:, None]
    kernel = scale[:, None] * kernel * scale[None] + jnp.diag(jnp.where(usable, 0.0, 1.0))
    delta = float(np.finfo(points.dtype).eps) ** TAIL_POWER
    corner = -delta * jnp.eye(polynomials.shape[1])
    return jnp.block([[kernel, polynomials], [polynomials.T, corner]])


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")
