"""The edge beyond which a model fails: a hidden constraint, learnt from where it has failed.

The model is taken to work where h(y) < 0, for a quadratic h of the offset y from the centre. With
u = y/√D, the prior of h is a Gaussian process with the kernel

    k(u, v) = 1 + uᵀv + (q uᵀv)² + r² ‖u‖² ‖v‖²,

which expects a plane that bends a little. Only the signs of h are seen (`classifier.py`).

The subproblem keeps to h ≤ 0, for an h that is drawn from near the middle of the posterior. A step
onto that edge may fail or not, and either answer narrows the posterior. So the steps bisect the
distance to the true edge while they slide along it. The kernel and this use of it are Jade's own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.local.trust_region.classifier import Labels, Posterior
from jade.support.streams import Stream
from jade.support.xla import matvec, vecmat

BENDING = 0.1  # q, for a curvature that differs by direction
ROUNDNESS = 0.1  # r, for one that does not

# The noise in h has the variance BLUR² + (ROUGHNESS ‖u‖³)², so that far points count for little.
BLUR = 5e-3
ROUGHNESS = 1e-2
FARTHEST = 100  # the ‖u‖ beyond which a point is left out

SCATTERED = 0.02  # the chance that the model fails on the good side of the edge
DARING = 0.6  # standard deviations of the posterior, by which a draw departs from its mean


class Edge(NamedTuple):
    """h(y) = offset + normalᵀy + ½ yᵀ curvature y, for y in radii."""

    offset: Array  # at most 0, since the model works at the centre
    normal: Array  # (D,): it points to where the model fails
    curvature: Array  # (D, D)

    @staticmethod
    def none(dimension: int) -> "Edge":
        """An edge that stops no step."""
        return Edge(
            offset=-jnp.ones(()),
            normal=jnp.zeros(dimension),
            curvature=jnp.zeros((dimension, dimension)),
        )

    @staticmethod
    def fit(offsets: Array, signs: Array, stream: Stream) -> "Edge":
        """Draw an edge between the points (M, D) whose `signs` are 1 and those with −1."""
        count, dimension = offsets.shape
        near = jnp.sum(offsets**2, axis=1) < dimension * FARTHEST**2
        points = jnp.where(near[:, None], offsets, 0) / dimension**0.5
        squares = jnp.sum(points**2, axis=1)
        inner = jnp.matmul(points, points.T, precision="highest")
        kernel = 1 + inner + (BENDING * inner) ** 2 + ROUNDNESS**2 * jnp.outer(squares, squares)

        # Scaling a value changes no sign, and keeps those of far points from swamping the others.
        scale = 1 / jnp.sqrt(jnp.diag(kernel))
        labels = Labels(
            signs=jnp.where(near, signs, 0),
            noise=(BLUR**2 + ROUGHNESS**2 * squares**3) * scale**2,
            doubt=SCATTERED * (signs > 0).astype(scale.dtype),
        )
        posterior = Posterior.given(kernel * jnp.outer(scale, scale), labels)

        normals = stream.normal((1 + dimension + count,)).astype(scale.dtype)
        draws = DARING / (1 + dimension) ** 0.5 * normals
        level, tilt, at_sites = jnp.split(draws, [1, 1 + dimension])
        weights = scale * posterior.weights(scale * (level + matvec(points, tilt)), at_sites)

        bending = jnp.matmul(points.T * weights[None], points, precision="highest")
        roundness = jnp.sum(weights * squares) * jnp.eye(dimension)
        return Edge(
            offset=jnp.minimum(level[0] + weights.sum(), 0),
            normal=(tilt + vecmat(weights, points)) / dimension**0.5,
            curvature=2 * (BENDING**2 * bending + ROUNDNESS**2 * roundness) / dimension,
        )

    def at(self, point: Array) -> tuple[Array, Array]:
        """h and its gradient."""
        bend = matvec(self.curvature, point)
        return self.offset + jnp.sum((self.normal + bend / 2) * point), self.normal + bend
