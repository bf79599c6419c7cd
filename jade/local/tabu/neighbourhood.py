"""The neighbourhood of an assignment: which other values of each variable a round probes.

There are two, and both are Jade's own heuristics.

- By position: xⱼ ± sⱼ and xⱼ ± 2sⱼ. The stride sⱼ adapts as the step of a pattern search does.
- By effect: the values whose contribution to the objective is nearest to that of xⱼ, since the
  order of a catalogue may mean nothing. The probes teach those contributions.

Once all strides are down to 1, each round that fails changes from one to the other.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import MOST_SLOTS, Box
from jade.local.tabu.slots import Slots
from jade.support.streams import Stream

FIRST_STRIDES_ACROSS = 8  # so many of the first strides span a variable's values
FEWEST_STRIDES_ACROSS = 6  # and so many of the longest
ONE_STRIDE = 1.5  # a length below this many strides rounds to one

# What a round multiplies a variable's stride by.
AFTER_LONG_MOVE = 1.3  # it improved, and the variable moved by more than one stride
AFTER_SHORT_MOVE = 0.8  # it improved, and the variable moved less far
AFTER_NO_GAIN = 0.5  # it failed, or the variable stayed

MOST_ORDERED = 128  # values of a variable, up to which their contributions are learnt
RANDOM_SHARE = 0.15  # of the probes by effect, which take any value at all

# Labels of random streams.
_SHUFFLE = 0
_RANDOM_VALUES = 1
_RANDOM_SLOTS = 2

_OFFSETS = np.array([-1, 1, -2, 2, -3, 3, -4, 4])  # in strides; enough to fill the slots at an end


class Neighbourhood(NamedTuple):
    strides: Array  # (n,): in positions, before rounding
    by_effect: Array  # whether this round's neighbours are near by effect, and not by position
    contributions: Array  # (n, values): of each value to the objective; NaN until it is probed

    @staticmethod
    def first(box: Box) -> "Neighbourhood":
        slots = Slots.of(box)
        learnt = MOST_ORDERED if slots.many_valued else 0
        return Neighbourhood(
            strides=jnp.maximum(slots.counts(box) / FIRST_STRIDES_ACROSS, 1),
            by_effect=jnp.array(False),
            contributions=jnp.full((len(slots.variables), learnt), jnp.nan),
        )

    @property
    def is_finest(self) -> Array:
        """Whether every stride rounds to 1."""
        return jnp.all(self.strides < ONE_STRIDE)

    def positions(self, box: Box, here: Array, stream: Stream) -> Array:
        """The position that each slot probes, (P,), around the assignment `here`."""
        slots = Slots.of(box)
        counts = slots.counts(box)
        near = _around(here, jnp.round(self.strides), counts)
        if slots.many_valued:
            alike = _by_effect(self.contributions, here, counts, stream)
            overflows_slots = counts > MOST_SLOTS + 1
            near = jnp.where(self.by_effect & overflows_slots[:, None], alike, near)
        return near[slots.owner, slots.rank]

    def taught(self, box: Box, here: Array, positions: Array, changes: Array) -> "Neighbourhood":
        """Learn from the `changes` (P,) of the objective: c(probed) = c(here) + change."""
        slots = Slots.of(box)
        if not slots.many_valued:
            return self
        current = np.arange(len(here)), here.astype(int)
        base = jnp.nan_to_num(self.contributions.at[current].get(mode="clip"))
        known = self.contributions.at[current].set(base, mode="drop")
        worst = np.finfo(changes.dtype).max  # for a value at which the model fails
        measured = jnp.nan_to_num(base[slots.owner] + changes, nan=worst)
        known = known.at[slots.owner, positions.astype(int)].set(measured, mode="drop")
        return self._replace(contributions=known)

    def adapted(self, box: Box, improved: Array, distances: Array) -> "Neighbourhood":
        """For the next round, after one whose best neighbour lay at `distances` (n,)."""
        slots = Slots.of(box)
        went_far = improved & (distances > ONE_STRIDE * self.strides)
        growth = jnp.where(improved & (distances > 0), AFTER_SHORT_MOVE, AFTER_NO_GAIN)
        growth = jnp.where(went_far, AFTER_LONG_MOVE, growth).astype(distances.dtype)
        longest = jnp.maximum(slots.counts(box) / FEWEST_STRIDES_ACROSS, 1)
        strides = jnp.clip(self.strides * growth, 1, longest)
        return self._replace(
            strides=jnp.where(self.by_effect, self.strides, strides),
            by_effect=(self.by_effect ^ ~improved) & slots.many_valued & self.is_finest,
        )


def _around(here: Array, strides: Array, counts: Array) -> Array:
    """The nearest multiples of a stride on both sides, (n, slots). An end counts as one."""
    offsets = _OFFSETS.astype(here.dtype)[None]
    last = counts[:, None] - 1
    reached = here[:, None] + offsets * strides[:, None]
    one_short = here[:, None] + (offsets - np.sign(offsets)) * strides[:, None]
    exists = jnp.where(offsets > 0, one_short < last, one_short > 0)
    nearest = jnp.argsort(~exists, axis=1, stable=True)[:, :MOST_SLOTS]
    return jnp.take_along_axis(jnp.clip(reached, 0, last), nearest, axis=1)


def _by_effect(contributions: Array, here: Array, counts: Array, stream: Stream) -> Array:
    """Values that were never probed, or else those most like the present ones, (n, slots)."""
    exists = jnp.arange(MOST_ORDERED, dtype=here.dtype)[None] < counts[:, None]
    unknown = exists & jnp.isnan(contributions)
    keys = jnp.where(unknown, -jnp.inf, jnp.where(exists, contributions, jnp.inf))
    alike = _next_in_order(keys, here, counts)
    new = _unknown_first(exists, unknown, stream.fork(_SHUFFLE), here.dtype)
    chosen = jnp.where(unknown.any(axis=1)[:, None], new, alike).astype(here.dtype)
    return _some_at_random(chosen, counts, stream)


def _next_in_order(keys: Array, here: Array, counts: Array) -> Array:
    """The values next to `here`, when those of each variable are sorted by their `keys`."""
    order = jnp.argsort(keys, axis=1)
    rank = jnp.argmax(order == here.astype(order.dtype)[:, None], axis=1).astype(here.dtype)
    ranks = _around(rank, jnp.ones_like(rank), counts).astype(int)
    return jnp.take_along_axis(order, ranks, axis=1, mode="clip")


def _unknown_first(exists: Array, unknown: Array, stream: Stream, dtype: np.dtype) -> Array:
    """Values in a random order: unknown ones have keys below 0, and known ones below 1."""
    keys = stream.uniform(exists.shape).astype(dtype) - unknown
    return jnp.argsort(jnp.where(exists, keys, 2), axis=1)[:, :MOST_SLOTS]


def _some_at_random(chosen: Array, counts: Array, stream: Stream) -> Array:
    """Draw some values anew, and all those of a variable that has too many to learn."""
    fractions = stream.fork(_RANDOM_VALUES).uniform(chosen.shape).astype(chosen.dtype)
    anywhere = jnp.floor(fractions * counts[:, None])
    redrawn = stream.fork(_RANDOM_SLOTS).uniform(chosen.shape) < RANDOM_SHARE
    return jnp.where(redrawn | (counts > MOST_ORDERED)[:, None], anywhere, chosen)
