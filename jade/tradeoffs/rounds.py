"""When a front gets local solves, and where they aim.

A few rounds of scouts go to the ends and into the gaps, and their answers join the members. If they
converge and the budget allows, the search ends early, and each row of the front gets a solve.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.parts import Agenda, Part, Run, Schedule, nested
from jade.support.streams import Stream
from jade.support.trees import choose, zeros
from jade.support.xla import materialise, replace_if, rows_of
from jade.tradeoffs import keys, projection
from jade.tradeoffs.projection import Aim, Projection
from jade.tradeoffs.search import Group, Memory, constrained, objectives, violation
from jade.tradeoffs.survival import FAR, TILT

ROUNDS = (0.25, 0.4, 0.6)  # of scouts: when, as shares of the search
FIRST_ROUND = 5  # times D², the evaluations after which the first comes at the latest
SCOUTING, CHEAP_SCOUTING = 0.18, 0.4  # their share of the budget
MOST_SCOUTS = 12  # in a round
# In iterations, each of D + 1 evaluations:
SHORTEST, USUAL, LONGEST = 4, 12, 40
CHORDS = 32  # between points of the front, on which gaps are looked for


class Account(NamedTuple):
    rounds: Array  # that have ended
    solves: Array  # begun in this round
    scouted: Array  # evaluations
    anchors: Array  # (M, points): where each row's solve aimed
    normals: Array  # (M, points): 0 unless that solve converged


class UnderWay(NamedTuple):
    began: Array  # `nfev` when the solve began; 0 when there is none
    solve: Projection


@dataclass(frozen=True)
class Projections(Schedule):
    """The finish is the last round. It needs half the budget to hold `least` iterations a row."""

    points: int
    least: int

    @property
    def parts(self) -> tuple[Part[Any], ...]:
        return nested(
            projection.parts(), lambda now: now.solve, lambda now, s: now._replace(solve=s)
        )

    def open(self, run: Run, points: Array, values: Array) -> Agenda[Account, UnderWay]:
        fun, zero = objectives(run.constraints, values)[:, : self.points], jnp.zeros((), int)
        aim = Aim(points[:, 0], fun[:, 0], fun[:, 0], jnp.zeros(()), jnp.array(False))
        return Agenda(
            Account(zero, zero, zero, fun + jnp.nan, jnp.zeros_like(fun)),
            UnderWay(zero, zeros(lambda: projection.start(run, aim, zero))),
        )

    def due(self, run: Run, memory: Memory, agenda: Agenda[Account, UnderWay]) -> Array:
        until, rounds = memory.until, agenda.record.rounds
        when = jnp.asarray([*ROUNDS, 1, np.inf])[rounds] * until
        when = jnp.where(rounds == 0, jnp.minimum(when, FIRST_ROUND * run.box.dimension**2.0), when)
        return (run.nfev > when) & (until > 0)

    def plan(
        self, run: Run, memory: Memory, agenda: Agenda[Account, UnderWay]
    ) -> tuple[Memory, Agenda[Account, UnderWay]]:
        account, work = agenda
        settled = self._settled(run, memory, account, work)
        memory, account = choose(work.began > 0, settled, (memory, account))
        finishing, iteration = account.rounds == len(ROUNDS), run.box.dimension + 1
        cheap = 3 * MOST_SCOUTS * USUAL * iteration <= run.max_evaluations
        share = jnp.where(cheap, CHEAP_SCOUTING, SCOUTING)
        share *= run.max_evaluations * (account.rounds + 1) / len(ROUNDS)
        left = run.max_evaluations - run.nfev
        allowed = jnp.where(finishing, left, jnp.minimum(share - account.scouted, left))
        most = jnp.where(finishing, self.points, MOST_SCOUTS)
        goes_on = (account.solves < most) & (
            allowed >= jnp.where(finishing, 1, SHORTEST) * iteration + 1
        )

        # A row of the finish may take twice its even share of what is left.
        allowed = jnp.where(finishing, 2 * left / jnp.maximum(most - account.solves, 1), allowed)
        allowed = jnp.clip(allowed, USUAL * iteration, LONGEST * iteration).astype(int)
        aim = _aim(run, memory, account, finishing)
        solve = projection.start(run, aim, jnp.where(goes_on, allowed, 0))
        account = account._replace(
            rounds=account.rounds + ~goes_on,
            solves=jnp.where(goes_on, account.solves + 1, 0),
        )
        memory = memory._replace(until=jnp.where(finishing, 0, memory.until))
        return memory, Agenda(account, UnderWay(jnp.where(goes_on, run.nfev, 0), solve))

    def _settled(
        self, run: Run, memory: Memory, account: Account, work: UnderWay
    ) -> tuple[Memory, Account]:
        """The finish's answer takes its own row. A scout's takes one of the last."""
        solve = work.solve
        finishing, best = account.rounds == len(ROUNDS), solve.best.violation
        row = jnp.where(finishing, account.solves - 1, -account.solves)
        usable = jnp.where(finishing, best == 0, best < jnp.inf)
        members, helpers = (_put(g, row, usable, solve) for g in (memory.members, memory.helpers))
        pays = solve.confirmed & ~finishing & ~solve.aim.free
        until = jnp.where(pays, self._start_of_finish(run), memory.until)
        own = (np.arange(self.points) == row)[None] & finishing
        return memory._replace(members=members, helpers=helpers, until=until), account._replace(
            scouted=account.scouted + run.nfev - work.began,
            anchors=jnp.where(own, solve.aim.anchor[:, None], account.anchors),
            normals=jnp.where(own & solve.confirmed, solve.normal[:, None], account.normals),
        )

    def _start_of_finish(self, run: Run) -> Array:
        """Only local solves can meet an equality, so there they always pay, and get more."""
        budget, iteration = run.max_evaluations, self.points * (run.box.dimension + 1.0)
        wanted = (LONGEST if run.constraints.equality.size else USUAL) * iteration
        pays = (self.least * iteration <= budget / 2) | (run.constraints.equality.size > 0)
        return budget - jnp.where(pays, jnp.minimum(wanted, budget / 2), 0).astype(int)


def _put(group: Group, row: Array, usable: Array, solve: Projection) -> Group:
    count = group.points.shape[1]
    here = (np.arange(count) == row % count)[None] & usable
    return choose(here, Group(solve.point[:, None], solve.values[:, None]), group)


def _aim(run: Run, memory: Memory, account: Account, finishing: Array) -> Aim:
    """An end goes on along its objective, a row of the front straight ahead, others into a gap.

    Each round begins with a scout for the helpers, which is free of the constraints.
    """
    (points, values), constraints = memory.members, run.constraints
    turn = account.solves - (~finishing & constrained(constraints))
    fun, units = (objectives(constraints, a) for a in (values, memory.units))
    violations, place = violation(constraints, values, memory.units), np.arange(points.shape[1])
    best, few = violations == violations.min(), memory.leaders < 2 * len(fun)
    scale = jnp.maximum(memory.extent, jnp.where(few, 1, 0.01) * units)
    z = (fun - fun[:, :1]) / scale[:, None]
    ends = jnp.argmin(jnp.where(best[None], z + TILT * z.sum(axis=0)[None], jnp.inf), axis=1)
    row = jnp.where(finishing, turn, ends[jnp.clip(turn, 0, len(fun) - 1)])
    towards = jnp.where(finishing, ends == row, np.arange(len(fun)) == turn)
    own = points[:, row], fun[:, row] + jnp.where(towards | ~towards.any(), 0, 10 * scale)

    stream = run.stream.fork(-1 - account.rounds).fork(turn)
    beaten = best & (fun <= fun[:, row, None]).all(axis=0) & (fun < fun[:, row, None]).any(axis=0)
    beaten |= best & (place < row) & (abs(z - z[:, row, None]) < 0.02 / len(place)).all(axis=0)
    in_place = towards.any() | finishing & best[row] & ~beaten.any()
    leading = best & ((place < memory.leaders) | (place[::-1] < account.solves) | finishing | few)
    gap = partial(_gap, stream, points, fun, leading, account.anchors, scale, finishing)
    origin, anchor = replace_if(~in_place, gap, own)

    if constraints.equality.size:  # the search cannot explore along it, so some scouts must
        wide = jnp.maximum(scale, units)
        start = run.box.lower + stream.fork(3).uniform(origin.shape) * run.box.width
        given_up = np.arange(len(fun)) == turn // 2 % len(fun)
        corner = jnp.diagonal(fun[:, ends]) + jnp.where(given_up, 10 * wide, 0)
        roams = ~in_place & ~finishing & (turn % 2 == 1)
        origin, anchor, scale = choose(roams, (start, corner, wide), (origin, anchor, scale))

    helper = memory.helpers.at(stream.fork(2).below(8, ()))
    free = helper.points, objectives(constraints, helper.values), jnp.maximum(scale, units)
    origin, anchor, scale = choose(turn < 0, free, (origin, anchor, scale))
    eps = np.finfo(origin.dtype).eps
    return Aim(origin, anchor, scale, jnp.where(finishing, eps**0.4, eps**0.25), turn < 0)


def _gap(
    stream: Stream,
    points: Array,
    fun: Array,
    leading: Array,
    tried: Array,
    scale: Array,
    nearby: Array,
) -> tuple[Array, Array]:
    """Of random places between two leading members, the farthest from all of them and `tried`.

    Unless the origin is to be `nearby`, it is one of the two, which may lie on a better branch.
    """
    order = jnp.flatnonzero(leading, size=len(leading))
    a, b = order[stream.fork(0).below(leading.sum(), (2, CHORDS))]
    anchors = fun[:, a] + stream.fork(1).uniform((1, CHORDS)) * (fun[:, b] - fun[:, a])

    def across(fun: Array) -> list[Array]:  # a solve moves along the diagonal, so that is ignored
        z = (fun - anchors[:, :1]) / scale[:, None]
        z = jnp.where(jnp.isfinite(z), z - z.mean(axis=0, keepdims=True), FAR)
        return rows_of(materialise(z.astype(jnp.float32)))

    taken = jnp.concatenate([jnp.where(leading[None], fun, jnp.nan), tried], axis=1)
    pairs = zip(across(taken), across(anchors), strict=True)
    apart = sum(((old[:, None] - new[None]) ** 2 for old, new in pairs), jnp.float32(0))
    k = jnp.argmax(keys.least(apart))
    return points[:, jnp.where(nearby, keys.argmin(apart[: len(leading), k]), a[k])], anchors[:, k]
