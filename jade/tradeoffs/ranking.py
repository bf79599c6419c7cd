"""Pareto ranking: how good each point of a pool is, and where it lies along the front.

Point i beats point j if it has less violation, or the same violation and dominates it. That is
the constrained domination of Deb and others (2002). The rank of a point is the number of points
that beat it, which is Fonseca and Fleming's (1993) rank less one. The front has rank 0, and the
objectives are normalised by it:

    z = (f - ideal) / (nadir - ideal)

where the ideal and the nadir are the least and the greatest of each objective on the front.

Objectives are (M, P). Nothing here sorts, which on a CPU would cost more than all pairs do.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.dominance import no_worse
from jade.support.xla import materialise

TILT = 1e-4  # the weight of the other objectives at an end, so that none is given up for nothing
FAR = 1e6  # the limit on |z|, which keeps squared distances finite in float32


class Ranked(NamedTuple):
    rank: Array  # (P,): how many points beat each; P for a repeat, and P + 1 for a failed point
    z: Array  # (M, P): the normalised objectives in float32, from 0 to 1 on the front
    extent: Array  # (M,): nadir - ideal, in the objectives' own units
    ends: Array  # (M,): the index of the point of the front that is best in each objective

    @property
    def front_size(self) -> Array:
        return (self.rank == 0).sum(dtype=jnp.int32)

    def is_end(self, index: np.ndarray) -> Array:
        return (index[None] == self.ends[:, None]).any(axis=0)


def ranked(fun: Array, violation: Array, units: Array) -> Ranked:
    """`units` (M,) normalise the objectives in which the front has no extent."""
    rank = _ranks(fun, violation)
    on_front = rank == 0
    ideal, extent = _ideal_and_extent(fun, on_front)
    z = _normalised(fun, ideal, jnp.where(extent > 0, extent, units))
    return Ranked(rank=rank, z=z, extent=extent, ends=ends_of(z, on_front).astype(jnp.int32))


def ends_of(z: Array, eligible: Array) -> Array:
    """For each objective m, the eligible point with the least z_m + TILT Σz."""
    tilted = z + TILT * z.sum(axis=0, keepdims=True)
    return jnp.argmin(jnp.where(eligible[None], tilted, jnp.inf), axis=1)


def _ranks(fun: Array, violation: Array) -> Array:
    """A repeat of an earlier point ranks behind all others, but for those that failed."""
    count = len(violation)
    covers = no_worse(fun)
    tied = violation[:, None] == violation[None]
    repeats = tied & covers & no_worse(-fun)
    beats = (violation[:, None] < violation[None]) | (tied & covers)

    index = np.arange(count, dtype=np.int32)
    is_earlier = (index[:, None] < index[None]).astype(np.int32)
    penalty = jnp.where(repeats, count * is_earlier, beats)
    rank = jnp.minimum(penalty.sum(axis=0, dtype=jnp.int32), count)
    return materialise(jnp.where(violation < jnp.inf, rank, count + 1))


def _ideal_and_extent(fun: Array, on_front: Array) -> tuple[Array, Array]:
    """An empty front has the extent 0."""
    ideal = jnp.where(on_front[None], fun, jnp.inf).min(axis=1)
    nadir = jnp.where(on_front[None], fun, -jnp.inf).max(axis=1)
    extent = nadir - ideal
    return ideal, jnp.where(extent > 0, extent, 0)


def _normalised(fun: Array, ideal: Array, scale: Array) -> Array:
    """NaN becomes `FAR`, which is the worst."""
    z = (fun - ideal[:, None]) / scale[:, None]
    return materialise(jnp.where(z < FAR, jnp.maximum(z, -FAR), FAR).astype(jnp.float32))
