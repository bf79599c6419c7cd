"""The unit of each row of a model: the length of its gradient, found without a Jacobian.

For a standard normal direction z, E[(∇cᵀz)²] = ‖∇c‖². So forward differences along a few such
directions measure every row at once. Variables are in widths of the box.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.support.streams import Stream

PROBES = 16  # directions
STEP_POWER = 1 / 3  # the step of a difference is this power of the machine epsilon
CLEARANCE = 16  # steps, which must fit between a variable and its nearer bound


def around(box: Box, point: Array, label: Array) -> Array:
    """The point itself and then its probes, (D, 1 + PROBES). Only `label` decides directions."""
    stream = Stream(*jnp.zeros(2, jnp.uint32)).fork(label)
    directions = stream.normal((len(point), PROBES)).astype(point.dtype)
    directions = jnp.pad(directions, ((0, 0), (1, 0)))
    # A probe stays well off the bounds, since a logarithm or a pole may lie on them.
    room = jnp.minimum(point - box.lower, box.upper - point)
    longest = jnp.where(room > 0, room / CLEARANCE, jnp.inf)
    steps = jnp.minimum(_step(point.dtype) * box.free_width, longest)
    return box.clip(point[:, None] + steps[:, None] * directions)


def units(point: Array, values: Array) -> Array:
    """The units (rows,), from the values at the points `around` this one.

    In them a constraint's gradient has length 1, and the objective's has entries of about 1.
    """
    derivatives = (values[:, 1:] - values[:, :1]) / _step(point.dtype)
    squares = jnp.where(jnp.isfinite(derivatives), derivatives**2, jnp.nan)
    norms = jnp.sqrt(jnp.nanmean(squares, axis=1))
    return jnp.where(norms > 0, norms, 1).at[0].divide(len(point) ** 0.5)


def _step(dtype: np.dtype) -> float:
    return np.finfo(dtype).eps.item() ** STEP_POWER
