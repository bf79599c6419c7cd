"""Search directions by projected L-BFGS (Liu and Nocedal, 1989), on optax's two-loop recursion.

A variable that presses on a bound is left out of each step. L-BFGS sees each variable in widths of
the box times its `stretch`. That diagonal preconditioner is Jade's own: it is learnt from the steps
of one round, and is fixed during the next.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jade.core.box import Box
from jade.support.trees import zeros
from jade.support.xla import vecmat

if TYPE_CHECKING:
    import optax

MEMORY = 10  # pairs of a step and the gradient's change over it
# The limits on the logarithm of a variable's inverse curvature, over the geometric mean of all.
LOG_STIFFEST, LOG_SOFTEST = -18, 2.3
STRETCH_ROOT = 4  # the square root of the inverse curvature would equalise it; this goes half way


class LimitedMemory(NamedTuple):
    """What L-BFGS knows of the curvature."""

    stretch: Array  # (D,): the unit of each variable, in widths of the box
    pairs: "optax.ScaleByLBFGSState"  # the last steps and changes of the gradient, in those units

    @staticmethod
    def blank(point: Array) -> "LimitedMemory":
        pairs = zeros(lambda: _recursion().init(point))
        return LimitedMemory(stretch=jnp.ones_like(point), pairs=pairs)

    def renewed(self) -> "LimitedMemory":
        """For a new function: the pairs are forgotten, once the stretch has learnt from them."""
        return LimitedMemory(
            stretch=self._next_stretch(), pairs=jax.tree.map(jnp.zeros_like, self.pairs)
        )

    def direction(
        self, box: Box, point: Array, gradient: Array, stiffness: Array
    ) -> tuple[Array, "LimitedMemory"]:
        """H⁻¹ times the gradient, which points uphill, and the memory with this point in it.

        H is `stiffness` times the identity until there is a pair, or if L-BFGS points downhill.
        """
        unit = box.free_width * self.stretch
        gradient = gradient * unit
        pressed = jnp.where(gradient > 0, point <= box.lower, point >= box.upper)
        gradient = jnp.where(pressed | ~jnp.isfinite(gradient), 0, gradient)
        position = jnp.where(unit > 0, point / unit, 0)
        direction, pairs = _recursion().update(gradient, self.pairs, position)
        direction = jnp.where(pressed, 0, direction)
        trusted = (pairs.count > 1) & (jnp.sum(direction * gradient) > 0)
        direction = jnp.where(trusted, direction, gradient / stiffness)
        return direction * unit, self._replace(pairs=pairs)

    def _next_stretch(self) -> Array:
        """Go half the way to equal curvature along all variables, as the pairs (s, y) show it.

        The inverse curvature along variable i is taken as √(Σ ω sᵢ² / Σ ω yᵢ²), with ω = 1/‖s‖².
        """
        steps = jnp.asarray(self.pairs.diff_params_memory) ** 2
        changes = jnp.asarray(self.pairs.diff_updates_memory) ** 2
        weights = jnp.where(steps.any(axis=1), 1 / steps.sum(axis=1), 0)
        logs = jnp.log(vecmat(weights, steps) / vecmat(weights, changes)) / 2
        logs += 2 * jnp.log(self.stretch)  # now for variables in widths of the box
        seen = jnp.isfinite(logs)
        relative = jnp.where(seen, logs - jnp.mean(logs, where=seen), 0)
        return jnp.exp(relative.clip(LOG_STIFFEST, LOG_SOFTEST) / STRETCH_ROOT)


def _recursion() -> Any:
    import optax  # it is slow to import, and few problems need this method

    return optax.scale_by_lbfgs(memory_size=MEMORY)
