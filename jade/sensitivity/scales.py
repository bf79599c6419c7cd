"""The lengths by which an answer is judged. They come from the answer, not from its box."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.core.box import Box, clamp


def by_precision(like: Array, double: float, single: float) -> float:
    return double if like.dtype == np.float64 else single


def negligible(like: Array) -> float:
    return by_precision(like, 1e-5, 3e-3)


def sizes(box: Box, point: Array) -> Array:
    """The magnitude of each variable that may move, and 0 for the others.

    A variable at 0 has none of its own, so it gets a fixed one. A box can only lower that.
    """
    least = jnp.minimum(by_precision(point, 0.01, 1), box.free_width)
    return jnp.where(box.free_width > 0, abs(point) + least, 0)


def grain(box: Box, point: Array) -> Array:
    """A move of each variable that rounding in the model could hide."""
    return by_precision(point, 1e-11, 2e-6) * sizes(box, point)


def off_the_edge(box: Box, point: Array) -> Array:
    """Step off the bounds, where a root has no finite slope. Its derivative is the identity's."""
    box, held = lax.stop_gradient((box, point))
    eps = float(np.finfo(point.dtype).eps)
    gap = jnp.minimum(2 * eps * abs(held) + eps**1.5 * sizes(box, held), box.free_width / 2)
    return clamp(held, box.lower + gap, box.upper - gap) + (point - held)
