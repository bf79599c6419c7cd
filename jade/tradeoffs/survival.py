"""Which points of a pool stay: those that fewest others beat, spread over the front.

Objectives are (M, P). Nothing here sorts, which on a CPU would cost more than all pairs do.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.core.dominance import no_worse
from jade.support.xla import gather, materialise, materialise_apart, rows_of
from jade.tradeoffs import keys

TILT = 1e-4  # the weight of the other objectives at an end, so that none is given up for nothing
LEAK = 0.1  # how much being worse than a neighbour counts towards distance from it
FAR = 1e6  # in extents of the front


class Ranked(NamedTuple):
    rank: Array  # how many points beat each; 0 on the front
    z: Array  # the objectives in float32, from 0 to 1 on the front
    extent: Array  # (M,): of the front, in the objectives' own units
    ends: Array  # (M,): the point that is best in each


def ranked(fun: Array, violation: Array, units: Array) -> Ranked:
    """Less violation wins, then dominance. A repeat of an earlier point ranks behind all others."""
    count, covers = len(violation), no_worse(fun)
    level = violation[:, None] == violation[None]
    repeats = level & covers & no_worse(-fun)
    beats = (violation[:, None] < violation[None]) | level & covers
    index = np.arange(count, dtype=np.int32)
    score = jnp.where(repeats, count * (index[:, None] < index[None]).astype(np.int32), beats)
    rank = jnp.minimum(score.sum(axis=0, dtype=jnp.int32), count)
    rank = materialise(jnp.where(violation < jnp.inf, rank, count + 1))

    best = (rank == 0)[None]
    ideal = jnp.where(best, fun, jnp.inf).min(axis=1)
    extent = jnp.where(best, fun, -jnp.inf).max(axis=1) - ideal
    extent = jnp.where(extent > 0, extent, 0)
    z = (fun - ideal[:, None]) / jnp.where(extent > 0, extent, units)[:, None]
    z = materialise(jnp.where(z < FAR, jnp.maximum(z, -FAR), FAR).astype(jnp.float32))
    ends = jnp.argmin(jnp.where(best, z + TILT * z.sum(axis=0, keepdims=True), jnp.inf), axis=1)
    return Ranked(rank, z, extent, ends.astype(jnp.int32))


def survivors(pool: Ranked, count: int, held: Array, leak: float = LEAK) -> Array:
    """Indices, best first: the ends, and then rank by rank.

    Within a rank the next is always the point farthest from all that were taken before it. Those
    that are `held` count as twice as far, so that only a wide gap draws one of them away.
    """
    size = len(pool.rank)
    index = np.arange(size, dtype=np.int32)
    weight = materialise(jnp.where(held, 1, 0.25).astype(jnp.float32))
    level = jnp.where(
        pool.rank < size, jnp.maximum(keys.TOP - 1 - pool.rank, 2), size + 1 - pool.rank
    )
    level = materialise(jnp.where((index[None] == pool.ends[:, None]).any(axis=0), keys.TOP, level))

    def take(key: Array, _: None) -> tuple[Array, Array]:
        pick = keys.best(key)
        at = materialise(gather(pool.z.T, pick))
        room = weight * _distance([at[k] - z for k, z in enumerate(rows_of(pool.z))], leak)
        key = jnp.where(index == pick, keys.OUT, jnp.minimum(key, keys.pack(level, room)))
        return materialise_apart(key), pick

    return lax.scan(take, keys.pack(level, jnp.ones(size, jnp.float32)), length=count)[1]


def evened(pool: Ranked, count: int, moving: Array) -> Array:
    """Mark a successor for each of the first `count` points; one that is not `moving` stays.

    It is the point of the front nearby with the most room: the product of its distances to the
    next member in the direction of each objective. With two objectives that evens out the gaps.
    """
    member, index = np.arange(count, dtype=np.int32), np.arange(len(pool.rank), dtype=np.int32)
    gaps = [z[:count, None] - z[None] for z in rows_of(pool.z)]
    plain = _distance(gaps, leak=1)
    owner = materialise(keys.argmin(plain))
    others = jnp.where(member[:, None] == owner[None], jnp.inf, _distance(gaps))
    widest = gaps[0]
    for gap in gaps[1:]:
        widest = jnp.maximum(widest, gap)
    reach = materialise(jnp.stack([keys.least(jnp.where(g == widest, others, 1)) for g in gaps]))
    usual = reach[:, :count].min(axis=0).mean() + 1e-30
    room = jnp.minimum(reach / usual, 8).prod(axis=0)
    key = materialise(keys.pack(pool.rank == 0, room / 8.0 ** len(gaps)))
    stays = ~moving | (member[None] == pool.ends[:, None]).any(axis=0)
    best = keys.best(jnp.where(member[:, None] == owner[None], key[None], keys.OUT))
    return jnp.zeros(len(index), bool).at[jnp.where(stays, member, best)].set(True)


def _distance(gaps: list[Array], leak: float = LEAK) -> Array:
    """Squared. It counts most where a point is the better, so one ahead of the front stands out."""
    return sum((jnp.maximum(gap, -(leak**0.5) * gap) ** 2 for gap in gaps), jnp.float32(0))
