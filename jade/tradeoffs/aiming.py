"""Where the next local solve of a front begins, and where it aims. The rules are Jade's own.

A round of scouts takes these turns:

    -1            if there are constraints, a solve that ignores them, from one of the helpers
    0 to M - 1    from each end of the front, onwards in that end's objective
    the others    into the widest gap; with equalities, every other one from a random point

In the finish, turn k belongs to row k. An end goes onwards, and another row straight ahead along
the diagonal. A row that is infeasible, dominated or a repeat is sent into a gap instead. If one
point is best in every objective, the first 2 M rows go on from it, in one objective after another.

Where all variables are discrete, no scout ignores the constraints or begins at random, and each row
of the finish keeps its place.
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
from jade.tradeoffs.front_scales import Scales, is_ordinary, is_sparse
from jade.tradeoffs.front_state import FrontState
from jade.tradeoffs.groups import Group, constrained, objectives, violation
from jade.tradeoffs.ranking import FAR, ends_of
from jade.tradeoffs.round_record import RoundRecord
from jade.tradeoffs.scalarisation import Aim

LEAST_SCALE = 0.01  # of an objective, in its units; on a sparse front it is 1
SPARSE_TOLERANCE = 0.1  # times the usual one, as such a front is narrower than its scale
GIVEN_UP = 10  # in scales: an anchor that is worse by this much in an objective leaves it free
GIVEN_UP_AT_AN_END = 1000  # the same, where the front so far may be a small part of the whole
REPEAT_DISTANCE = 0.02  # in scales / N: a row that is this near an earlier one repeats it
BEST_HELPERS = 8  # the unconstrained scout begins at one of so many
PASSES = 2  # over the objectives, by the first rows of the finish, while the front is one point
CHORDS = 32  # between points of the front, on which a gap is looked for

# The tolerances of solves, as powers of the machine's epsilon.
SCOUT_TOLERANCE_POWER = 0.25
FINISH_TOLERANCE_POWER = 0.4

# The labels of random streams. Round r has FIRST_ROUND_LABEL - r, below those of the search.
FIRST_ROUND_LABEL = -1
CHORD_ENDS, CHORD_FRACTIONS, WHICH_HELPER, RANDOM_ORIGIN, PROBE = range(5)  # within a turn's stream


class Course(NamedTuple):
    """The fields of an `Aim` that depend on the kind of turn."""

    origin: Array  # (D,)
    anchor: Array  # (M,)
    scale: Array  # (M,)
    lengths: Array  # (D,)


class Chords(NamedTuple):
    """Random lines between members, with a random place on each."""

    first: Array  # (CHORDS,): the member at which each begins
    second: Array  # (CHORDS,): the one at which it ends
    fractions: Array  # (1, CHORDS): of the way from the first to the second

    @staticmethod
    def among(stream: Stream, leading: Array) -> "Chords":
        drawn = stream.fork(CHORD_ENDS).below(leading.sum(), (2, CHORDS))
        first, second = jnp.argmax(jnp.cumsum(leading)[:, None, None] > drawn[None], axis=0)
        fractions = stream.fork(CHORD_FRACTIONS).uniform((1, CHORDS))
        return Chords(first=first, second=second, fractions=fractions)

    def places(self, rows: Array) -> Array:
        """Interpolate rows that have a column for each member."""
        return rows[:, self.first] + self.fractions * (rows[:, self.second] - rows[:, self.first])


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
    widest_scale: Array  # (M,): at least the first points' units, for solves from anywhere
    lengths: Array  # (D,): of the front's neighbourhood

    @staticmethod
    def of(constraints: Constraints, state: FrontState, scales: Scales) -> "FrontMap":
        fun = objectives(constraints, state.members.values)
        first_units = objectives(constraints, state.units)
        units = jnp.where(scales.units > 0, scales.units, first_units)
        violations = violation(constraints, state.members.values, state.units)
        eligible = violations == violations.min()
        sparse = is_sparse(state)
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
            widest_scale=jnp.maximum(scale, first_units),
            lengths=scales.lengths,
        )


def next_aim(run: Run, state: FrontState, record: RoundRecord, probing: Array) -> Aim:
    """If `probing`, only the origin matters, which is the probe of `front_scales.py`."""
    finishing = record.finishing
    all_discrete = bool(run.box.discrete.all())
    turn = record.solves - (~finishing & (constrained(run.constraints) and not all_discrete))
    stream = run.stream.fork(FIRST_ROUND_LABEL - record.rounds).fork(turn)
    front = FrontMap.of(run.constraints, state, record.scales)

    row, end_of = _member_in_turn(front, turn, finishing)
    keeps_place = end_of.any() | (finishing & (all_discrete or _is_worth_finishing(front, row)))
    leading = _leading(run, front, state, record)
    into_gap = partial(_into_gap, run, stream, front, leading, record.anchors, finishing)
    origin, anchor = replace_if(~keeps_place, into_gap, _from_member(front, row, end_of))
    course = Course(origin=origin, anchor=anchor, scale=front.scale, lengths=front.lengths)

    if needs_local_solves(run):  # the search cannot explore along an equality, so some scouts must
        roams = ~keeps_place & ~finishing & (turn % 2 == 1)
        course = choose(roams, _from_anywhere(run, stream, front, turn // 2), course)
    unconstrained = turn < 0
    course = choose(unconstrained, _from_helper(run, stream, front, state.helpers), course)
    probe = record.scales.probe(run.box, stream.fork(PROBE), front.points[:, record.latest_row])

    return Aim(
        origin=jnp.where(probing, probe, course.origin),
        anchor=course.anchor,
        scale=course.scale,
        lengths=course.lengths,
        tolerance=_tolerance(front, finishing),
        final=finishing,
        unconstrained=unconstrained,
    )


def needs_local_solves(run: Run) -> bool:
    """Whether there is an equality that only a solve of continuous variables can meet."""
    return run.constraints.equality.size > 0 and not run.box.discrete.all()


def _tolerance(front: FrontMap, finishing: Array) -> Array:
    eps = np.finfo(front.fun.dtype).eps
    of_a_row = jnp.where(front.sparse, SPARSE_TOLERANCE, 1) * eps**FINISH_TOLERANCE_POWER
    return jnp.where(finishing, of_a_row, eps**SCOUT_TOLERANCE_POWER).astype(front.fun.dtype)


def _member_in_turn(front: FrontMap, turn: Array, finishing: Array) -> tuple[Array, Array]:
    """The member whose turn it is, and for each objective whether it is to go on as its end."""
    count = len(front.ends)
    is_one_point = (front.ends == front.ends[0]).all()
    by_row = finishing & ~(is_one_point & (turn < PASSES * count))
    objective = jnp.where(finishing, turn % count, turn)
    row = jnp.where(by_row, turn, front.ends[jnp.clip(objective, 0, count - 1)])
    return row, jnp.where(by_row, front.ends == row, np.arange(count) == objective)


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
    slack = jnp.where(end_of | ~end_of.any(), 0, GIVEN_UP_AT_AN_END * front.scale)
    return front.points[:, row], front.fun[:, row] + slack


def _from_anywhere(run: Run, stream: Stream, front: FrontMap, number: Array) -> Course:
    """From a random point towards the ideal point, with each objective given up in turn."""
    count = len(front.ends)
    draws = stream.fork(RANDOM_ORIGIN).uniform((run.box.dimension,))
    ideal = jnp.diagonal(front.fun[:, front.ends])
    slack = jnp.where(np.arange(count) == number % count, GIVEN_UP * front.widest_scale, 0)
    return Course(
        origin=run.box.lower + draws * run.box.width,
        anchor=ideal + slack,
        scale=front.widest_scale,
        lengths=run.box.free_width,
    )


def _from_helper(run: Run, stream: Stream, front: FrontMap, helpers: Group) -> Course:
    helper = helpers.at(stream.fork(WHICH_HELPER).below(BEST_HELPERS, ()))
    anchor = objectives(run.constraints, helper.values)
    return Course(
        origin=helper.points, anchor=anchor, scale=front.wide_scale, lengths=front.lengths
    )


def _leading(run: Run, front: FrontMap, state: FrontState, record: RoundRecord) -> Array:
    """The members that outline the front: the leaders, and the answers of this round's scouts.

    In the finish, or on a sparse front, they are all that are eligible and ordinary.
    """
    place = np.arange(len(front.eligible))
    is_leader = place < state.leaders
    is_scouted = place[::-1] < record.solves
    of_all = (record.finishing | front.sparse) & is_ordinary(run.constraints, state)
    return front.eligible & (is_leader | is_scouted | of_all)


def _into_gap(
    run: Run, stream: Stream, front: FrontMap, leading: Array, tried: Array, finishing: Array
) -> tuple[Array, Array]:
    """The origin and the anchor of a solve into a gap.

    Of random places on chords, the anchor is the farthest from the leading members and from the
    anchors that were `tried`. The finish begins at the nearest member. A scout begins at an end of
    the chord, which may lie on a better branch of the front.

    With equalities the members are few, and many lie in corners that a solve cannot leave. There
    the finish begins on the chord.
    """
    chords = Chords.among(stream, leading)
    anchors = chords.places(front.fun)
    taken = jnp.concatenate([jnp.where(leading[None], front.fun, jnp.nan), tried], axis=1)
    distances = _squared_distances_across(taken, anchors, front.scale)
    widest = jnp.argmax(keys.least(distances))
    nearest = keys.argmin(distances[: len(leading), widest])
    origin = front.points[:, jnp.where(finishing, nearest, chords.first[widest])]
    if run.constraints.equality.size:
        on_chord = run.box.clip(chords.places(front.points)[:, widest])
        origin = jnp.where(finishing & ~run.box.discrete, on_chord, origin)
    return origin, anchors[:, widest]


def _squared_distances_across(taken: Array, anchors: Array, scale: Array) -> Array:
    """(taken, anchors), at right angles to the diagonal, since a solve moves along that."""

    def across(fun: Array) -> list[Array]:
        z = (fun - anchors[:, :1]) / scale[:, None]
        z = jnp.where(jnp.isfinite(z), z - z.mean(axis=0, keepdims=True), FAR)
        return rows_of(materialise(z.astype(jnp.float32)))

    pairs = zip(across(taken), across(anchors), strict=True)
    return sum(((old[:, None] - new[None]) ** 2 for old, new in pairs), jnp.float32(0))
