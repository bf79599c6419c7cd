"""The linearised KKT equations, scaled and inverted once for all that is asked of them.

The matrix A is symmetric, and may be singular. So it has a pseudo-inverse, whose derivative at a
constant rank is (Golub and Pereyra, 1973)

    dA⁺ = -A⁺ dA A⁺ + B + Bᵀ,   where B = A⁺ A⁺ dA (I - A A⁺)
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jade.sensitivity.eigen import eigenpairs
from jade.sensitivity.scales import negligible
from jade.support.xla import matvec

RUIZ_SWEEPS = 12  # each halves the logarithm of the imbalance that is left

_times = partial(jnp.matmul, precision="highest")


class System(NamedTuple):
    """The derivative of the equations, scaled by `scale` on both sides to make its rows alike.

    The N unknowns are the point, then the multipliers. The equations are the gradient of the
    Lagrangian, then each active row's gap to its limit. An idle multiplier's equation is itself.
    """

    matrix: Array  # (N, N): A
    inverse: Array  # (N, N): A⁺. Constraints may repeat, and an optimum need not be unique
    scale: Array  # (N,)

    @staticmethod
    def of(matrix: Array, size: Array, gradient: Array, cut: float) -> "System":
        """For variables of this `size`. Eigenvalues below `cut` times the largest count as 0."""
        scale = _equilibrate(abs(matrix), size, gradient)
        matrix = scale[:, None] * matrix * scale[None]
        return System(matrix=matrix, inverse=_pseudo_inverse(matrix, cut), scale=scale)

    def depending_on(self, matrix: Array) -> "System":
        """The same system, as a function of its unscaled `matrix` that JAX can differentiate.

        That matrix is computed only for a derivative of the system, and is never inverted.
        """
        return _depending_on(self.scale[:, None] * matrix * self.scale[None], self)

    def solve(self, change: Array) -> Array:
        """The move of the unknowns that cancels a change of the equations."""
        return -self.scale * matvec(self.inverse, self.scale * change)

    def can_cancel(self, change: Array) -> Array:
        scaled = self.scale * change
        left = scaled - matvec(self.matrix, matvec(self.inverse, scaled))
        return abs(left).max() <= negligible(left) * abs(scaled).max()

    @property
    def undetermined(self) -> Array:
        """Which unknowns the equations leave free."""
        return jnp.sum(self.inverse * self.matrix, axis=1) < 1 - negligible(self.scale)


def _pseudo_inverse(matrix: Array, cut: float) -> Array:
    """`jnp.linalg.pinv` would also sort the eigenvalues, which is more to compile."""
    values, vectors = eigenpairs(matrix)
    kept = abs(values) > cut * abs(values).max()
    return _times(vectors * jnp.where(kept, 1 / values, 0)[None], vectors.T)


@jax.custom_jvp
def _depending_on(matrix: Array, system: System) -> System:
    return system


@_depending_on.defjvp
def _system_rule(primals: Any, tangents: Any) -> tuple[System, System]:
    system = _depending_on(*primals)
    matrix, inverse, scale = system
    change = tangents[0]
    led = _times(inverse, change)
    outside = jnp.eye(len(scale), dtype=scale.dtype) - _times(matrix, inverse)
    turned = _times(_times(inverse, led), outside)
    of_inverse = turned + turned.T - _times(led, inverse)
    return system, System(matrix=change, inverse=of_inverse, scale=jnp.zeros_like(scale))


def _equilibrate(entries: Array, size: Array, gradient: Array) -> Array:
    """Ruiz's scaling, which takes the units out of a symmetric matrix.

    Many scalings balance it, and some make the curvature look like rounding. So this starts from
    the one in which the variables, the objective and each limit are of size 1.
    """
    count = len(size)
    curvature = size * (entries[:count, :count] * size[None]).max(axis=1)
    objective = jnp.maximum(curvature, jnp.nan_to_num(abs(gradient), posinf=0) * size).max()
    tiny = 1e-3 * jnp.where(size > 0, size, 1).min()  # a held variable must not set a limit's size
    of_point = jnp.where(size > 0, size, tiny) / jnp.sqrt(jnp.where(objective > 0, objective, 1))
    lengths = (entries[count:, :count] * of_point[None]).max(axis=1)
    start = jnp.concatenate([of_point, 1 / jnp.where(lengths > 0, lengths, 1)])

    def sweep(_: int, scale: Array) -> Array:
        largest = scale * (entries * scale[None]).max(axis=1)
        return scale / jnp.sqrt(jnp.where(largest > 0, largest, 1))

    return lax.fori_loop(0, RUIZ_SWEEPS, sweep, start)
