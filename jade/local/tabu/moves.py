"""Which other values of each discrete variable to try, and what came of them.

Near values come first. Every other time they are near not in the catalogue's order, which may mean
nothing, but in their effect on the objective, which is learnt as the search goes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import MOST_SLOTS, Box
from jade.support.streams import Stream

MOST_ORDERED = 128  # values of a variable whose order is learnt
_OFFSETS = np.array([-1, 1, -2, 2, -3, 3, -4, 4])


class Layout(NamedTuple):
    """A slot holds one move of one variable."""

    variables: np.ndarray  # (n,): the discrete ones, among all
    owner: np.ndarray  # (P,): among those
    rank: np.ndarray  # (P,): among its owner's slots

    @staticmethod
    def of(box: Box) -> "Layout":
        slots = box.slots[box.discrete]
        rank = np.concatenate([np.arange(count) for count in slots])
        return Layout(np.flatnonzero(box.discrete), np.repeat(np.arange(len(slots)), slots), rank)

    @property
    def learns(self) -> bool:
        """Whether some variable has more values than one round of probes tries."""
        return bool(self.rank.max() + 1 == MOST_SLOTS)

    def positions(self, box: Box, point: Array) -> Array:
        return box.positions(point)[self.variables]

    def counts(self, box: Box) -> Array:
        return jnp.asarray(box.width)[self.variables]

    def point(self, box: Box, centre: Array, positions: Array) -> Array:
        """`centre` with other positions."""
        placed = box.at_positions(jnp.zeros_like(centre).at[self.variables].set(positions))
        return jnp.where(box.discrete, placed, centre)

    def marks(self, positions: Array, owner: np.ndarray | None = None) -> Array:
        """Each position's part of the assignment's hash, which is their sum."""
        variables = np.arange(len(self.variables)) if owner is None else owner
        words = (positions % 2**23).astype(jnp.uint32) + np.uint32(2**23) * variables.astype(
            np.uint32
        )
        for multiplier in (0x21F0AAAD, 0x735A2D97):
            words = (words ^ (words >> 15) ^ np.uint32(0x9E37)) * np.uint32(multiplier)
        return words ^ (words >> 15)


def choose(
    layout: Layout,
    box: Box,
    here: Array,
    strides: Array,
    effects: Array,
    by_effect: Array,
    stream: Stream,
) -> Array:
    """A position for each slot. `effects` (n, values) has NaN for those that are not measured."""
    counts = layout.counts(box)
    near = _around(here, strides, counts)
    if layout.learns:
        values = jnp.arange(MOST_ORDERED, dtype=here.dtype)[None]
        exists = values < counts[:, None]
        unknown = exists & jnp.isnan(effects)
        chance = stream.fork(0).uniform(effects.shape).astype(here.dtype)
        order = jnp.argsort(
            jnp.where(unknown, -jnp.inf, jnp.where(exists, effects, jnp.inf)), axis=1
        )
        rank = jnp.argmax(order == here.astype(order.dtype)[:, None], axis=1).astype(here.dtype)
        alike = jnp.take_along_axis(
            order, _around(rank, jnp.ones_like(rank), counts).astype(int), 1, mode="clip"
        )
        new = jnp.argsort(jnp.where(exists, chance - unknown, 2), axis=1)[:, :MOST_SLOTS]
        anywhere = jnp.floor(
            stream.fork(1).uniform(near.shape).astype(here.dtype) * counts[:, None]
        )
        far = stream.fork(2).uniform(near.shape) < 0.15
        learnt = jnp.where(unknown.any(axis=1)[:, None], new, alike).astype(here.dtype)
        learnt = jnp.where(far | (counts > MOST_ORDERED)[:, None], anywhere, learnt)
        near = jnp.where(by_effect & (counts > MOST_SLOTS + 1)[:, None], learnt, near)
    return near[layout.owner, layout.rank]


def learn(layout: Layout, effects: Array, here: Array, positions: Array, gains: Array) -> Array:
    """Note each probe's effect on the objective, relative to the value that its variable has."""
    variables, here = np.arange(len(here)), here.astype(int)
    base = jnp.nan_to_num(effects.at[variables, here].get(mode="clip"))
    effects = effects.at[variables, here].set(base, mode="drop")
    measured = jnp.nan_to_num(base[layout.owner] + gains, nan=np.finfo(gains.dtype).max)
    return effects.at[layout.owner, positions.astype(int)].set(measured, mode="drop")


def _around(here: Array, strides: Array, counts: Array) -> Array:
    """The nearest multiples of a stride on both sides, (n, slots). An end counts as one."""
    offsets, top = _OFFSETS.astype(here.dtype)[None], counts[:, None] - 1
    reached, before = (
        here[:, None] + k * strides[:, None] for k in (offsets, offsets - np.sign(offsets))
    )
    exists = jnp.where(offsets > 0, before < top, before > 0)
    order = jnp.argsort(~exists, axis=1, stable=True)[:, :MOST_SLOTS]
    return jnp.take_along_axis(jnp.clip(reached, 0, top), order, axis=1)
