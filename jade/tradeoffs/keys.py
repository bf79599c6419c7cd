"""Sort keys that make `argmax` quick: on a CPU, XLA vectorises only the maximum of integers.

A level, a size and a position are packed into one int32, from the highest bits to the lowest:

    0 | level (6 bits) | the leading bits of the size | the position, reversed

So the greatest key has the highest level, then the greatest size, then the first position. This
relies on floats that are not negative being ordered as their bits are.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.support.xla import by_platform, gather, materialise, rows_of

TOP = 63  # the highest level
OUT = np.int32(-1)  # below every key
_LEVEL_SHIFT = 25  # the bits below the level, which size and position share
_SMALLEST = np.float32(2.0**-31)  # from here to 1, the exponent of a size needs only 5 bits
_DROPPED_BITS = 3  # of a size, whose 5 + 23 bits must fit below the level


def pack(level: Array, size: Array) -> Array:
    """Keys along the last axis, for float32 sizes up to 1. Of equals the first is the greatest."""
    return with_size(of_levels(level), size)


def of_levels(level: Array) -> Array:
    """Keys whose sizes are 0."""
    count = level.shape[-1]
    position = _position_mask(count) - np.arange(count, dtype=np.int32)
    return (level.astype(jnp.int32) << _LEVEL_SHIFT) | position


def with_size(keys: Array, size: Array) -> Array:
    """Give a size to keys that have none."""
    size = jnp.minimum(size + _SMALLEST, 1)
    return keys | _shifted(_bits(size) - _SMALLEST.view(np.int32), _position_mask(size.shape[-1]))


def best(keys: Array) -> Array:
    """The position of the greatest key on the last axis; 0 if all are `OUT`."""
    mask = _position_mask(keys.shape[-1])
    return mask - (keys.max(axis=-1) & mask)


def at_best(keys: Array, rows: Array) -> list[Array]:
    """For each of the finite `rows`, its entry where one row of distinct keys is greatest."""

    def gathered(keys: Array, rows: Array) -> list[Array]:
        return rows_of(materialise(gather(rows.T, best(keys))))

    def summed(keys: Array, rows: Array) -> list[Array]:  # on a GPU, a gather would end the kernel
        return [jnp.where(keys == keys.max(), row, 0).sum() for row in rows_of(rows)]

    return by_platform(gathered, summed, keys, rows)


def least(sizes: Array) -> Array:
    """The minimum along the first axis, of float32 that are not negative."""
    return lax.bitcast_convert_type(_bits(sizes).min(axis=0), jnp.float32)


def argmin(sizes: Array) -> Array:
    """The position of `least`. Sizes that differ only in their last few bits count as equal."""
    mask = _position_mask(len(sizes))
    position = lax.broadcasted_iota(jnp.int32, sizes.shape, 0)
    return ((_bits(sizes) & ~mask) | position).min(axis=0) & mask


def _bits(sizes: Array) -> Array:
    return lax.bitcast_convert_type(sizes, jnp.int32)


def _shifted(bits: Array, mask: int) -> Array:
    """`bits` without the last `_DROPPED_BITS`, and with zeros under the `mask`."""

    def by_shift(bits: Array) -> Array:
        return (bits >> _DROPPED_BITS) & ~mask

    def by_product(bits: Array) -> Array:  # on a GPU, a shift would end the kernel
        kept = bits & (~mask << _DROPPED_BITS)  # so few that a float32 holds them exactly
        return (kept.astype(jnp.float32) * 2.0**-_DROPPED_BITS).astype(jnp.int32)

    return by_platform(by_shift, by_product, bits)


def _position_mask(count: int) -> int:
    """Ones in the lowest bits, enough of them for so many positions."""
    return (1 << (count - 1).bit_length()) - 1
