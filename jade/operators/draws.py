"""The random numbers of a generation."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.support.streams import Dice, Stream, dice_of, normals_of
from jade.support.xla import fold, materialise


class Draws(NamedTuple):
    """What crossover and repair need."""

    forced: Array  # (K, N): the variable that crossover always takes
    crossover: Dice  # (D, K, N)
    repair: Dice  # (D, K, N)

    @staticmethod
    def of(stream: Stream, shape: tuple[int, int, int]) -> "Draws":
        dimension, trials, members = shape
        forced = materialise(stream.fork(1).below(dimension, (trials * members,)))
        return Draws(forced.reshape(trials, members), *stream.fork(2).dice(shape))

    @staticmethod
    def with_normals(
        stream: Stream, count: int, shape: tuple[int, int, int]
    ) -> tuple["Draws", Array]:
        """Each trial takes a column of one table: `count` normals, dice, the forced variable."""
        dimension = shape[0]
        size = shape[1:]
        bits = stream.fork(1).table(count + dimension + 1, math.prod(size))
        forced = dice_of(bits[-1].reshape(size))[0].pick(dimension)
        draws = Draws(forced, *dice_of(bits[count:-1].reshape(shape)))
        return draws, normals_of(bits[:count]).reshape(count, *size)


def distinct_others(stream: Stream, count: int, members: int, size: Array | None = None) -> Array:
    """Draw for each member `count` distinct others, uniformly and in random order: (count, N).

    Draw k is a rank among the N - 1 - k members still free. Stepping it past the earlier draws,
    latest first, turns ranks into members at a cost that does not depend on N.

    With a `size`, they are drawn from the first so many. If those are too few, the last repeats.
    """
    k = lax.broadcasted_iota(jnp.int32, (count, members), 0)
    free = members - 1 - k if size is None else jnp.maximum(size - 1 - k, 0)
    ranks = materialise(stream.fork(0).below(free, k.shape))

    def step_past(j: int | Array, drawn: Array) -> Array:
        earlier = count - 2 - j
        return drawn + ((np.arange(count)[:, None] > earlier) & (drawn >= ranks[earlier][None]))

    drawn = fold(step_past, ranks, count - 1)
    drawn += drawn >= lax.broadcasted_iota(jnp.int32, k.shape, 1)
    return materialise(drawn if size is None else jnp.minimum(drawn, size - 1))
