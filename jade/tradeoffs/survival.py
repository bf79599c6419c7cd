"""Environmental selection: which points of a ranked pool stay, spread over the front.

The ends are taken first, and then the others rank by rank. Within a rank the next is always the
point farthest from all that were taken before it, which is farthest-first traversal (Gonzalez,
1985). The squared distance of a candidate c from a point a is

    d(a, c) = Σ_m max(a_m - c_m, 0)² + LEAK max(c_m - a_m, 0)²

in normalised objectives. It counts most where the candidate is the better, so that a point ahead
of the front stands out. With LEAK = 0 it is the shift-based distance of Li, Yang and Liu (2014).
The leak, the incumbents and `successors` are Jade's own heuristics.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.support.xla import fold_fused, materialise, materialise_apart, rows_of
from jade.tradeoffs import keys
from jade.tradeoffs.ranking import Ranked

LEAK = 0.1  # how much being worse than a neighbour counts towards distance from it
CHALLENGER_WEIGHT = 0.25  # on the squared distances of a point that is not an incumbent
LOWEST_SOUND_LEVEL = 2  # repeats have level 1, and failed points level 0
WIDEST_GAP = 8.0  # in mean gaps; a wider one gives a successor no more room
TINY_GAP = 1e-30  # keeps the mean gap above 0
FUSED_REDUCTIONS = 75  # in one kernel of a GPU. Taking a point needs M + 1 of them


def survivors(pool: Ranked, count: int, incumbent: Array | bool, leak: float = LEAK) -> Array:
    """The indices of `count` points, best first.

    An `incumbent` counts as twice as far as it would otherwise, so that only a point in a wide gap
    takes its place.
    """
    size = len(pool.rank)
    weight = materialise(jnp.where(incumbent, 1, CHALLENGER_WEIGHT).astype(jnp.float32))
    by_level = materialise(keys.of_levels(_levels(pool)))

    def take_farthest(turn: Array, key: Array) -> Array:
        """A point's key holds its level, and its distance from the nearest that was taken.

        Once it has been taken itself, its key is `OUT` less the turn in which that was.
        """
        taken = keys.at_best(key, pool.z)
        gaps = [a - c for a, c in zip(taken, rows_of(pool.z), strict=True)]
        room = weight * _squared_distance(gaps, leak)
        nearer = jnp.minimum(key, keys.with_size(by_level, room))
        out = keys.OUT - turn.astype(jnp.int32)
        return materialise_apart(jnp.where(key == key.max(), out, nearer))

    first_keys = keys.with_size(by_level, jnp.ones(size, jnp.float32))
    fused = max(FUSED_REDUCTIONS // (len(pool.z) + 1), 1)
    turns = keys.OUT - fold_fused(take_farthest, first_keys, count, fused)
    return _in_order(turns, count)


def successors(pool: Ranked, moving: Array) -> Array:
    """Mark a successor for each of the pool's first points, so as to even out their gaps.

    Each of those members owns the points that are nearer to it than to the others. Its successor
    is the one of them on the front that has the most room. An end is its own successor, and so is
    a member that is not `moving`.
    """
    count = len(moving)
    member = np.arange(count, dtype=np.int32)
    gaps = [z[:count, None] - z[None] for z in rows_of(pool.z)]
    owner = materialise(keys.argmin(_squared_distance(gaps, leak=1)))
    owns = member[:, None] == owner[None]
    key = materialise(keys.pack(pool.rank == 0, _room(gaps, owns)))
    roomiest = keys.best(jnp.where(owns, key[None], keys.OUT))
    stays = ~moving | pool.is_end(member)
    return is_among(jnp.where(stays, member, roomiest), len(pool.rank))


def is_among(indices: Array, size: int) -> Array:
    """A mask of `size` that is true at these indices. On a CPU, a scatter would be a slow loop."""
    return (indices[:, None] == np.arange(size, dtype=np.int32)[None]).any(axis=0)


def _in_order(turns: Array, count: int) -> Array:
    """The index of the point that has each of the `count` turns. The others' are negative."""
    index = np.arange(len(turns), dtype=np.int32)
    has_turn = turns[:, None] == index[None, :count]
    return jnp.where(has_turn, index[:, None], 0).max(axis=0)


def _levels(pool: Ranked) -> Array:
    """The ranks as levels of keys, the highest first. Ranks beyond 60 share one level."""
    size = len(pool.rank)
    sound = jnp.maximum(keys.TOP - 1 - pool.rank, LOWEST_SOUND_LEVEL)
    level = jnp.where(pool.rank < size, sound, size + 1 - pool.rank)
    return jnp.where(pool.is_end(np.arange(size, dtype=np.int32)), keys.TOP, level)


def _room(gaps: list[Array], owns: Array) -> Array:
    """For each point, a number up to 1 that is greatest midway between its neighbours.

    It is the product of its squared distances to the next member in the direction of each
    objective, its owner aside. `gaps` and `owns` are (members, points).
    """
    distances = jnp.where(owns, jnp.inf, _squared_distance(gaps, LEAK))
    widest = functools.reduce(jnp.maximum, gaps)
    to_next = [keys.least(jnp.where(gap == widest, distances, 1)) for gap in gaps]
    reach = materialise(jnp.stack(to_next))
    mean_gap = reach[:, : len(owns)].min(axis=0).mean() + TINY_GAP
    return jnp.minimum(reach / mean_gap, WIDEST_GAP).prod(axis=0) / WIDEST_GAP ** len(gaps)


def _squared_distance(gaps: list[Array], leak: float) -> Array:
    """d(a, c), from a - c in each objective. With a leak of 1 it is Euclidean."""
    return sum((jnp.maximum(gap, -(leak**0.5) * gap) ** 2 for gap in gaps), jnp.float32(0))
