"""Stepped values as the user wrote them: 0 + 3 × 0.1 is 0.3, and not 0.30000000000000004.

A value is computed from whole numbers, as (origin + k · stride) / scale, where the scale is a power
of ten. The sum is exact, so the one rounding is that of the division, which gives the same float as
reading the decimal does.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jade.support.trees import is_traced, namespace

BINARY = 2.0**-20  # multiples of this, such as 0.25 and 0.0625, add up without rounding
MOST_PLACES = {4: 10, 8: 22}  # by the bytes of a float, the largest power of ten that it holds


class DecimalGrid(NamedTuple):
    """A variable whose numbers are not short decimals has the scale 1, and so a plain sum."""

    origin: Any  # (D,): the first value, times the scale
    stride: Any  # (D,): the step, times the scale
    scale: Any  # (D,): a power of ten

    @staticmethod
    def of(first: Any, last: Any, steps: np.ndarray) -> "DecimalGrid | None":
        """`None` if plain sums do as well. A step of 0 marks a continuous variable."""
        inexact = steps % BINARY != 0
        if not is_traced(first):
            inexact |= (steps > 0) & (first % BINARY != 0)
        if not inexact.any():
            return None
        xp = namespace((first, last))
        dtype = first.dtype
        start = first if xp is np else lax.stop_gradient(first)
        scale = _least_scale(start, last, steps, xp)
        found = scale < np.inf
        if xp is np and not (found & inexact).any():
            return None
        scale = xp.where(found, scale, 1).astype(dtype)
        return DecimalGrid(
            origin=xp.where(found, xp.round(start * scale), start),
            stride=xp.where(found, xp.round(steps * scale), steps).astype(dtype),
            scale=scale,
        )

    def at(self, positions: Any, xp: Any) -> Any:
        """The values at positions k, which have the variables on their last axis."""
        origin, stride, scale = (xp.broadcast_to(row, positions.shape) for row in self)
        return _quotient(origin + positions * stride, scale, xp)


def _least_scale(first: Any, last: Any, steps: np.ndarray, xp: Any) -> Any:
    """The power of ten (D,) that makes the first value and the step whole, or else infinity."""
    powers = np.array([[float(10**k)] for k in range(MOST_PLACES[first.dtype.itemsize] + 1)])
    scales = powers.astype(first.dtype)
    largest = 2.0 ** (np.finfo(first.dtype).nmant - 1)  # sums of such whole numbers are exact
    with np.errstate(over="ignore"):
        whole_step = (steps > 0) & (np.round(steps * powers) / powers == steps)
        whole_first = _quotient(xp.round(first[None] * scales), scales, xp) == first[None]
        in_range = xp.maximum(abs(first), abs(last))[None] * scales <= largest
    return xp.where(whole_step & whole_first & in_range, scales, np.inf).min(axis=0)


def _quotient(whole: Any, scale: Any, xp: Any) -> Any:
    """XLA would multiply by the rounded reciprocal of a divisor that does not vary with `whole`."""
    return whole / xp.where(whole == 0, 1, scale)
