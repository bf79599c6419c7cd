"""New points from old ones, by five moves. Each suits a kind of problem, and none suits all."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.support.streams import Stream

MOVES = 5
LEAST_ODDS = 0.1
LEARNING = 0.02  # per trial


class Lore(NamedTuple):
    """What the trials so far have taught."""

    success: Array  # of each move
    proven: Array  # for each variable, a value that improved a point in every objective; or NaN
    gain: Array  # by how much, halved with each generation since

    @staticmethod
    def none(point: Array) -> "Lore":
        return Lore(jnp.full(MOVES, 0.2, jnp.float32), point + jnp.nan, jnp.zeros_like(point))


def vary(
    box: Box, stream: Stream, lore: Lore, x: Array, near: Array, far: Array, other: Array
) -> tuple[Array, Array]:
    """Return a trial for each column of `x`, and the move that made it.

    `near` is a neighbour on the front. `far` and `other` are any two parents.
    """
    (dimension, count), width = x.shape, box.width[:, None]
    which, length, rate, place, kind, size, fresh = stream.fork(0).uniform((7, 1, count))
    coin = stream.fork(1).uniform((dimension, count))
    one = np.arange(dimension)[:, None] == (place * dimension).astype(jnp.int32)

    along = x + (1.6 * length - 0.3) * (near - x)
    differential = jnp.where(one | (coin < rate), x + (0.2 + 0.7 * length) * (far - other), x)
    crossed = jnp.where(one | (coin < 0.5), jnp.where(kind < 0.5, far, near), x)
    crossed += jnp.where(one, (length - 0.5) * (far - other), 0)
    step = (2 * length - 1) * 0.01**size * width
    step += jnp.where(box.discrete[:, None], jnp.sign(step), 0)
    anywhere = box.lower[:, None] + (1.2 * fresh - 0.1) * width  # now and then on a bound
    mutated = jnp.where(one, jnp.where(kind < 0.7, anywhere, x + step), x)
    grafted = jnp.where(
        (coin < 2 * rate) & ~jnp.isnan(lore.proven)[:, None], lore.proven[:, None], x
    )

    shares = (lore.success + 1e-4) / (lore.success + 1e-4).sum()
    odds = LEAST_ODDS + (1 - MOVES * LEAST_ODDS) * shares
    move = (which > jnp.cumsum(odds)[:-1, None]).sum(axis=0, dtype=jnp.int32)
    made = [along, differential, crossed, grafted]
    trials = jnp.select([move[None] == k for k in range(len(made))], made, mutated)
    return jnp.where((trials == x).all(axis=0, keepdims=True), mutated, trials), move


def learn(lore: Lore, move: Array, x: Array, trials: Array, fall: Array, kept: Array) -> Lore:
    """`fall` (M, trials) is by how much each objective of a trial is below that of its `x`.

    Sliding along the front is easy, so a trial that dominates its `x` earns far more credit.
    """
    gains = jnp.where((fall >= 0).all(axis=0), fall.sum(axis=0), 0)
    credit = jnp.where(kept, jnp.where(gains > 0, 1, 0.1), 0)
    made = move[None] == np.arange(MOVES)[:, None]
    earned, tries = (a.sum(axis=1, dtype=jnp.float32) for a in (made * credit[None], made))
    success = (lore.success + LEARNING * earned) / (1 + LEARNING * tries)

    changed = trials != x
    alone = jnp.where(changed & (changed.sum(axis=0) == 1)[None], gains[None], 0)
    gain = jnp.maximum(alone.max(axis=1), lore.gain / 2)
    value = jnp.where(alone == gain[:, None], trials, -jnp.inf).max(axis=1)
    return Lore(success, jnp.where(gain > lore.gain / 2, value, lore.proven), gain)
