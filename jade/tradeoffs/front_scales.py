"""How large the neighbourhood of a front is, in the variables and in the objectives.

A box may be a million times as wide as the front, and the first points as far from it. So the steps
and the tolerances of local solves are measured by the best members instead. Where the front fills
much of the box, that comes to the same.

The members of a sparse front may have drawn together on a slope, and then say nothing of how the
objectives change farther off. There one more evaluation, the probe, measures it.

The rules are Jade's own heuristics.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.box import Box
from jade.core.constraints import Constraints
from jade.support.streams import Stream
from jade.tradeoffs.front_state import FrontState
from jade.tradeoffs.groups import objectives
from jade.tradeoffs.ranking import FAR

LEADERS_PER_OBJECTIVE = 2  # a front with fewer is sparse: its extent says little of the true one
FEWEST_MEASURED = 16  # members, of which the leaders are the first
SPREADS_PER_LENGTH = 3  # how much wider than the best members the neighbourhood is
MOST_SPREAD = 30  # in sizes of the front's points; members beyond that are not of its neighbourhood
LEEWAY = 3  # the factor by which the first points' units may differ from what the members show
SHORTEST_PROBE = 0.5  # of a variable's size. Moves are random, so that their effects do not cancel


class Scales(NamedTuple):
    lengths: Array  # (D,): of the neighbourhood; at most the box's width, and 0 if discrete
    units: Array  # (M,): how much each objective changes across it; 0 if no change was seen

    @staticmethod
    def of(box: Box, constraints: Constraints, state: FrontState) -> "Scales":
        """For members that are in the order of their ranks."""
        fun = objectives(constraints, state.members.values)
        points = state.members.points
        place = jnp.arange(state.members.size)
        best = place < jnp.maximum(state.leaders, FEWEST_MEASURED)
        best &= is_ordinary(constraints, state)
        spreads = jnp.where(box.discrete, 0, range_of(points, best))
        sizes = _sizes(box, points[:, 0])
        most = MOST_SPREAD * jnp.maximum(sizes, range_of(points, place < state.leaders))
        lengths = _lengths(box, sizes, jnp.minimum(spreads, most), is_sparse(state))
        units = _units(
            first=objectives(constraints, state.units),
            rises=range_of(fun, best),
            share_of_box=_largest_ratio(lengths, box.width),
            share_seen=_largest_ratio(spreads, lengths),
        )
        return Scales(lengths=lengths, units=units)

    def least_extent(self, box: Box, point: Array) -> Array:
        """(M,): what stands in for the extent of a front that is this one point.

        It is the objectives' change, as in a bowl, over a move as large as the point itself.
        """
        return self.units / self._length_in_sizes(box, point) ** 2

    def probe(self, box: Box, stream: Stream, point: Array) -> Array:
        """The point after such a move, towards the middle of the box."""
        shares = SHORTEST_PROBE + (1 - SHORTEST_PROBE) * stream.uniform(point.shape)
        move = shares * jnp.minimum(_sizes(box, point), self.lengths)
        return box.clip(point + jnp.where(point - box.lower < box.upper - point, move, -move))

    def probed(self, box: Box, point: Array, changes: Array) -> "Scales":
        """With units no larger than the objectives' `changes` (M,) at the probe bear out."""
        most = LEEWAY * abs(changes) * self._length_in_sizes(box, point) ** 2
        return self._replace(units=jnp.where(most > 0, jnp.minimum(self.units, most), self.units))

    def _length_in_sizes(self, box: Box, point: Array) -> Array:
        return jnp.maximum(_largest_ratio(self.lengths, _sizes(box, point)), SPREADS_PER_LENGTH)


class Zoomed(Box):
    """A box in which steps are measured by `lengths`, and not by its widths."""

    lengths: Array

    def __init__(self, box: Box, lengths: Array) -> None:
        vars(self).update(vars(box), lengths=lengths)

    def scale_at(self, point: Array) -> Array:
        return jnp.minimum(super().scale_at(point), self.lengths)


def is_sparse(state: FrontState) -> Array:
    return state.leaders < LEADERS_PER_OBJECTIVE * len(state.extent)


def is_ordinary(constraints: Constraints, state: FrontState) -> Array:
    """(N,): whether a member's objectives are finite, and no penalty such as 1e20 for a failure."""
    fun = objectives(constraints, state.members.values)
    limit = fun[:, 0] + FAR * (objectives(constraints, state.units) + state.extent)
    return (jnp.isfinite(fun) & (fun <= limit[:, None])).all(axis=0)


def _lengths(box: Box, sizes: Array, spreads: Array, sparse: Array) -> Array:
    """A variable that is constant along the front has no spread, and borrows one from the others.

    It takes their share of the box or their widest spread, but no more than its own size. On a
    sparse front, whose members may have drawn together, it takes that size.
    """
    borrowed = jnp.maximum(_largest_ratio(spreads, box.width) * box.width, spreads.max())
    least = jnp.where(sparse, sizes, jnp.minimum(borrowed, sizes))
    return jnp.minimum(SPREADS_PER_LENGTH * jnp.maximum(spreads, least), box.free_width)


def _units(first: Array, rises: Array, share_of_box: Array, share_seen: Array) -> Array:
    """The first points' units, shrunk as in a bowl, as far as the members agree with them.

    The members rise by `rises` across their spread, which is `share_seen` of the neighbourhood.
    An objective is taken to grow at least as a line does, and at most as a parabola.
    """
    share_seen = jnp.where(share_seen > 0, share_seen, 1)
    as_a_line = rises / share_seen
    as_a_parabola = as_a_line / share_seen
    least = jnp.minimum(as_a_line, as_a_parabola) / LEEWAY
    most = jnp.maximum(as_a_line, as_a_parabola) * LEEWAY
    return jnp.clip(first * share_of_box * share_of_box, least, most)


def _sizes(box: Box, point: Array) -> Array:
    return jnp.minimum(box.size_at(point), box.width)


def range_of(rows: Array, among: Array) -> Array:
    """The greatest less the least of each row, in the columns `among`; 0 if there are none."""
    greatest = jnp.where(among[None], rows, -jnp.inf).max(axis=1)
    least = jnp.where(among[None], rows, jnp.inf).min(axis=1)
    return jnp.maximum(greatest - least, 0)


def _largest_ratio(above: Array, below: Array) -> Array:
    return jnp.where(below > 0, above / below, 0).max()
