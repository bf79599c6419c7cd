"""The values at the first few of many points, where that number is known only as the program runs.

Shapes are fixed, so the points are evaluated a block at a time, until those that are wanted are
done.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jade.models.traced.program import Program
from jade.support.xla import by_platform

MOST_BLOCKS = 16  # into which the points are divided
LEAST_ENTRIES = 512  # in a block's largest array. With fewer, the loop costs more than it saves


def first_values(
    evaluate: Callable[[Array], Array], program: Program, rows: int, points: Array, wanted: Array
) -> Array:
    """Values (rows, P) for points (D, P). Those after the first `wanted` mean nothing."""
    count = points.shape[1]
    width = _width(program, count)

    def enter(block: Array, values: Array) -> Array:
        start = block * width  # JAX moves a last block back, if it would pass the end
        found = evaluate(lax.dynamic_slice_in_dim(points, start, width, axis=1))
        return lax.dynamic_update_slice_in_dim(values, found, start, axis=1)

    def in_blocks() -> Array:
        blocks = (wanted + width - 1) // width
        return lax.fori_loop(0, blocks, enter, jnp.zeros((rows, count), points.dtype))

    if program.calls_out:
        return in_blocks()
    if width >= count:
        return evaluate(points)
    # An accelerator has lanes to spare, and would wait for the host after each block.
    return by_platform(in_blocks, lambda: evaluate(points))


def _width(program: Program, count: int) -> int:
    """How many points make a block. A callback's calls are real, so it gets none to spare."""
    if program.calls_out:
        return 1
    worthwhile = 1 if program.loops else LEAST_ENTRIES // max(program.largest_value, 1)
    return max(math.ceil(count / MOST_BLOCKS), worthwhile)
