"""Which limits hold a point, and at what price."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.constraints import Constraints
from jade.local.quadratic import active_set
from jade.sensitivity.scales import by_precision, sizes
from jade.support.xla import lengths, matvec, vecmat


class Conditions(NamedTuple):
    """One entry per constraint, then one per variable."""

    multipliers: Array
    active: Array
    side: Array  # +1 where the upper limit holds the point, -1 where the lower one does


@jax.jit
def conditions(
    box: Box, constraints: Constraints, point: Array, values: Array, jacobian: Array
) -> Conditions:
    """Find the active set, and the multipliers of the right sign that best cancel the slope."""
    above, below = limits_within(reach(box, point), box, constraints, point, values, jacobian)
    return priced(box, point, jacobian, above, below)


def reach(box: Box, point: Array) -> Array:
    """A limit is active if a change of the variables in their sixth digit (fourth) reaches it."""
    digits = by_precision(point, 1e-6, 1e-4) * (abs(point) + 0.01)
    # The middle of a very narrow box is not on its bounds.
    most = box.free_width / 1000 + 4 * np.finfo(point.dtype).eps * abs(point)
    return jnp.where(box.free_width > 0, jnp.minimum(digits, most), 0)


def limits_within(
    move: Array, box: Box, constraints: Constraints, point: Array, values: Array, jacobian: Array
) -> tuple[Array, Array]:
    """The upper limits, and the lower ones, that the point has passed or `move` would reach."""
    fixed = box.free_width == 0
    near = values[1:] >= -matvec(abs(_finite(jacobian[1:])), move)
    above = jnp.concatenate([near | constraints.is_equality, (box.upper - point <= move) | fixed])
    below = jnp.concatenate([constraints.is_equality, (point - box.lower <= move) | fixed])
    return above, below


def priced(box: Box, point: Array, jacobian: Array, above: Array, below: Array) -> Conditions:
    """The multipliers of these limits that best cancel the slope."""
    jacobian = _finite(jacobian)
    size = sizes(box, point)
    rows = jnp.concatenate([jacobian[1:], jnp.eye(len(point), dtype=point.dtype)]) * size[None]
    length = lengths(rows)
    per_unit = jnp.where(length > 0, 1 / length, 0)
    # Squares of a very small or large slope would leave the range of float32.
    steepest = abs(jacobian[0] * size).max()
    steepest = jnp.where(steepest > 0, steepest, 1)
    found = active_set.solve(
        jacobian[0] * size / steepest,
        rows * per_unit[:, None],
        jnp.where(below, 0, -jnp.inf),
        jnp.where(above, 0, jnp.inf),
        jnp.full_like(length, np.finfo(length.dtype).max / 4),
        jnp.array(True),
    )
    prices, on_bounds = jnp.split(found.multipliers * steepest * per_unit, [len(jacobian) - 1])
    slope = jacobian[0] + vecmat(prices, jacobian[1:])
    multipliers = jnp.concatenate([prices, jnp.where(size > 0, on_bounds, -slope)])
    side = jnp.where(above & below, jnp.where(multipliers > 0, 1, -1), jnp.where(above, 1, -1))
    return Conditions(multipliers, above | below, side.astype(point.dtype))


def _finite(slopes: Array) -> Array:
    return jnp.where(jnp.isfinite(slopes), slopes, 0)
