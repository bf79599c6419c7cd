"""Where the next local solve of a front begins, and where it aims. The rules are Jade's own.

A round of scouts takes these turns:

    -1            if there are constraints, a solve that ignores them, from one of the helpers
    0 to M - 1    from each end of the front, onwards in that end's objective
    the others    into the widest gap; with equalities, every other one from a random point

In the finish, turn k belongs to row k. An end goes onwards, and another row straight ahead along
the diagonal. A row that is infeasible, dominated or a repeat is sent into a gap instead.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.constraints import Constraints
from jade.core.parts import Run
from jade.support.streams import Stream
from jade.support.trees import choose
from jade.support.xla import materialise, replace_if, rows_of
from jade.tradeoffs import keys
from jade.tradeoffs.front_state import FrontState
from jade.tradeoffs.groups import Group, constrained, objectives, violation
from jade.tradeoffs.ranking import FAR, ends_of
from jade.tradeoffs.round_record import RoundRecord
from jade.tradeoffs.scalarisation import Aim

LEADERS_PER_OBJECTIVE = 2  # a front with fewer is sparse: its extent says little of the true one
LEAST_SCALE = 0.01  # of an objective, in its units; on a sparse front it is 1
GIVEN_UP = 10  # in scales: an anchor that is worse by this much in an objective leaves it free
REPEAT_DISTANCE = 0.02  # in scales / N: a row that is this near an earlier one repeats it
BEST_HELPERS = 8  # the unconstrained scout begins at one of so many
CHORDS = 32  # between points of the front, on which a gap is looked for

# The tolerances of solves, as powers of the machine's epsilon.
SCOUT_TOLERANCE_POWER = 0.25
FINISH_TOLERANCE_POWER = 0.4

# The labels of random streams. Round r has FIRST_ROUND_LABEL - r, below those of the search.
FIRST_ROUND_LABEL = -1
CHORD_ENDS, CHORD_FRACTIONS, WHICH_HELPER, RANDOM_ORIGIN = range(4)  # within a turn's stream


class Course(NamedTuple):
    """The fields of an `Aim` that depend on the kind of turn."""

    origin: Array  # (D,)
    anchor: Array  # (M,)
    scale: Array  # (M,)


class FrontMap(NamedTuple):
    """The members as they lie now. Local solves have moved some since they were ranked."""

    points: Array  # (D, N)
    fun: Array  # (M, N)
    z: Array  # (M, N): the objectives less those of the first member, in scales
    eligible: Array  # (N,): whether a member has the least violation of all
    ends: Array  # (M,): the eligible member that is best in each objective
    sparse: Array  # (): whether the front has too few points to show its extent
    scale: Array  # (M,): the front's extent, but never 0
    wide_scale: Array  # (M,): at least the objectives' units, for solves that begin off the front

    @staticmethod
    def of(constraints: Constraints, state: FrontState) -> "FrontMap":
        fun = objectives(constraints, state.members.values)
        units = objectives(constraints, state.units)
        violations = violation(constraints, state.members.values, state.units)
        eligible = violations == violations.min()
        sparse = state.leaders < LEADERS_PER_OBJECTIVE * len(fun)
        scale = jnp.maximum(state.extent, jnp.where(sparse, 1, LEAST_SCALE) * units)
        z = (fun - fun[:, :1]) / scale[:, None]
        return FrontMap(
            points=state.members.points,
            fun=fun,
            z=z,
            eligible=eligible,
            ends=ends_of(z, eligible),
            sparse=sparse,
            scale=scale,
            wide_scale=jnp.maximum(scale, units),
        )


def next_aim(run: Run, state: FrontState, record: RoundRecord) -> Aim:
    finishing = record.finishing
    turn = record.solves - (~finishing & constrained(run.constraints))
    stream = run.stream.fork(FIRST_ROUND_LABEL - record.rounds).fork(turn)
    front = FrontMap.of(run.constraints, state)

    row, end_of = _member_in_turn(front, turn, finishing)
    keeps_place = end_of.any() | (finishing & _is_worth_finishing(front, row))
    leading = _leading(front, state, record)
    into_gap = partial(_into_gap, stream, front, leading, record.anchors, finishing)
    origin, anchor = replace_if(~keeps_place, into_gap, _from_member(front, row, end_of))
    course = Course(origin=origin, anchor=anchor, scale=front.scale)

    if run.constraints.equality.size:  # the search cannot explore along one, so some scouts must
        roams = ~keeps_place & ~finishing & (turn % 2 == 1)
        course = choose(roams, _from_anywhere(run, stream, front, turn // 2), course)
    unconstrained = turn < 0
    course = choose(unconstrained, _from_helper(run, stream, front, state.helpers), course)

    eps = np.finfo(origin.dtype).eps
    return Aim(
        origin=course.origin,
        anchor=course.anchor,
        scale=course.scale,
        tolerance=jnp.where(finishing, eps**FINISH_TOLERANCE_POWER, eps**SCOUT_TOLERANCE_POWER),
        unconstrained=unconstrained,
    )


def _member_in_turn(front: FrontMap, turn: Array, finishing: Array) -> tuple[Array, Array]:
    """The member whose turn it is, and for each objective whether it is to go on as its end."""
    count = len(front.ends)
    row = jnp.where(finishing, turn, front.ends[jnp.clip(turn, 0, count - 1)])
    return row, jnp.where(finishing, front.ends == row, np.arange(count) == turn)


def _is_worth_finishing(front: FrontMap, row: Array) -> Array:
    """Whether a member is eligible, and no eligible one dominates it or has its place already."""
    count = len(front.eligible)
    own = front.fun[:, row, None]
    dominates = (front.fun <= own).all(axis=0) & (front.fun < own).any(axis=0)
    is_near = (abs(front.z - front.z[:, row, None]) < REPEAT_DISTANCE / count).all(axis=0)
    displaces = dominates | ((np.arange(count) < row) & is_near)
    return front.eligible[row] & ~(front.eligible & displaces).any()


def _from_member(front: FrontMap, row: Array, end_of: Array) -> tuple[Array, Array]:
    """The origin and the anchor at a member. An end gives up the other objectives."""
    slack = jnp.where(end_of | ~end_of.any(), 0, GIVEN_UP * front.scale)
    return front.points[:, row], front.fun[:, row] + slack


def _from_anywhere(run: Run, stream: Stream, front: FrontMap, number: Array) -> Course:
    """From a random point towards the ideal point, with each objective given up in turn."""
    count = len(front.ends)
    draws = stream.fork(RANDOM_ORIGIN).uniform((run.box.dimension,))
    ideal = jnp.diagonal(front.fun[:, front.ends])
    slack = jnp.where(np.arange(count) == number % count, GIVEN_UP * front.wide_scale, 0)
    return Course(
        origin=run.box.lower + draws * run.box.width, anchor=ideal + slack, scale=front.wide_scale
    )


def _from_helper(run: Run, stream: Stream, front: FrontMap, helpers: Group) -> Course:
    helper = helpers.at(stream.fork(WHICH_HELPER).below(BEST_HELPERS, ()))
    anchor = objectives(run.constraints, helper.values)
    return Course(origin=helper.points, anchor=anchor, scale=front.wide_scale)


def _leading(front: FrontMap, state: FrontState, record: RoundRecord) -> Array:
    """The members that outline the front: the leaders, and the answers of this round's scouts.

    In the finish, or on a sparse front, they are all that are eligible.
    """
    place = np.arange(len(front.eligible))
    is_leader = place < state.leaders
    is_scouted = place[::-1] < record.solves
    return front.eligible & (is_leader | is_scouted | record.finishing | front.sparse)


def _into_gap(
    stream: Stream, front: FrontMap, leading: Array, tried: Array, finishing: Array
) -> tuple[Array, Array]:
    """The origin and the anchor of a solve into a gap.

    Of random places on chords, the anchor is the farthest from the leading members and from the
    anchors that were `tried`. The finish begins at the nearest member. A scout begins at an end of
    the chord, which may lie on a better branch of the front.
    """
    chord_ends, anchors = _places_on_chords(stream, front.fun, leading)
    taken = jnp.concatenate([jnp.where(leading[None], front.fun, jnp.nan), tried], axis=1)
    distances = _squared_distances_across(taken, anchors, front.scale)
    widest = jnp.argmax(keys.least(distances))
    nearest = keys.argmin(distances[: len(leading), widest])
    return front.points[:, jnp.where(finishing, nearest, chord_ends[widest])], anchors[:, widest]


def _places_on_chords(stream: Stream, fun: Array, leading: Array) -> tuple[Array, Array]:
    """Draw chords between leading members. Return one end of each, and a place on each."""
    indices = jnp.flatnonzero(leading, size=len(leading))
    first, second = indices[stream.fork(CHORD_ENDS).below(leading.sum(), (2, CHORDS))]
    fractions = stream.fork(CHORD_FRACTIONS).uniform((1, CHORDS))
    return first, fun[:, first] + fractions * (fun[:, second] - fun[:, first])


def _squared_distances_across(taken: Array, anchors: Array, scale: Array) -> Array:
    """(taken, anchors), at right angles to the diagonal, since a solve moves along that."""

    def across(fun: Array) -> list[Array]:
        z = (fun - anchors[:, :1]) / scale[:, None]
        z = jnp.where(jnp.isfinite(z), z - z.mean(axis=0, keepdims=True), FAR)
        return rows_of(materialise(z.astype(jnp.float32)))

    pairs = zip(across(taken), across(anchors), strict=True)
    return sum(((old[:, None] - new[None]) ** 2 for old, new in pairs), jnp.float32(0))
