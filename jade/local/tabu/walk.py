"""The state of a discrete search, and the rules by which it goes from round to round."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jade.core.box import Box
from jade.core.constraints import Constraints
from jade.core.parts import Run
from jade.core.scores import Score, beats, best_of
from jade.local.method import Survey
from jade.local.quadratic.subproblem import Limits
from jade.local.tabu import combine
from jade.local.tabu.moves import Layout
from jade.operators.selection import total_score
from jade.support.streams import Stream
from jade.support.trees import choose
from jade.support.xla import matvec, vecmat

MOST_ROWS = 64  # of constraints, in the model
MIXED_PATIENCE, STAYS = 7, 4  # rounds without a record

IDLE, PROBING, LINEARISING, COMBINING, HANDING, WAITING = range(6)


class Place(NamedTuple):
    point: Array
    values: Array
    prices: Array  # the multipliers, where there are continuous variables
    score: Score


class Walk(NamedTuple):
    phase: Array
    round: Array
    stalls: Array  # rounds since the record
    survey: Survey
    record: Score
    units: Array  # of the constraints, by which scores are taken
    here: Place
    next: Place  # the best of this round so far
    tried: Array  # by the hash of an assignment
    strides: Array
    by_effect: Array
    order: Array  # (n, values): the effect of each on the objective
    frozen: Array  # (n,): until which round a variable stays
    positions: Array  # (P,)
    effects: Array  # (P, rows)
    jacobian: Array  # (rows, continuous variables)
    left: Array  # rounds of candidates, or solves
    taken: Array  # (candidates, P)
    errors: Array  # (candidates, rows): of the model, at each
    candidates: Array  # (candidates, D)
    merits: Array
    candidate: Array  # from which the continuous variables are solved


def hand_over(run: Run, now: Walk) -> Walk:
    """Name the best candidate that has had no solve, or end the round."""
    places = jax.vmap(partial(place_of, run.box, now))(now.candidates)
    merits = jnp.where(now.tried[places], jnp.inf, now.merits)
    best = jnp.argmin(merits)
    handed = now._replace(
        phase=jnp.int32(HANDING),
        left=now.left - 1,
        tried=now.tried.at[places[best]].set(True),
        candidate=now.candidates[best],
    )
    return choose(
        (now.left > 0) & (merits[best] < jnp.inf), handed, end_round(run, now, MIXED_PATIENCE)
    )


def end_round(run: Run, now: Walk, patience: int) -> Walk:
    layout, better = Layout.of(run.box), beats(now.next.score, now.here.score)
    steps = abs(
        layout.positions(run.box, now.next.point) - layout.positions(run.box, now.here.point)
    )
    fine, found = jnp.all(now.strides < 1.5), jnp.isfinite(now.next.score.violation)
    growth = jnp.where(
        better & (steps > 1.5 * now.strides), 1.3, jnp.where(better & (steps > 0), 0.8, 0.5)
    )
    strides = jnp.clip(
        now.strides * growth.astype(steps.dtype), 1, jnp.maximum(layout.counts(run.box) / 6, 1)
    )
    record = beats(now.next.score, now.record)
    stalls = jnp.where(record, 0, now.stalls + 1)
    rest = now.round + 2 + stream_of(run, now).fork(9).below(2 + len(steps) // 4, steps.shape)
    # Where each assignment costs a solve, a good place is worth more than one round.
    leaves = run.box.discrete.all() | (stalls % STAYS == 0)
    moves_on = better | (fine & found & leaves & ~now.by_effect)
    over = (stalls > patience) | (fine & ~found & (not layout.learns))
    return now._replace(
        phase=jnp.where(over, IDLE, PROBING).astype(jnp.int32),
        round=now.round + 1,
        stalls=stalls,
        record=choose(record, now.next.score, now.record),
        here=choose(moves_on, now.next, now.here),
        strides=jnp.where(now.by_effect, now.strides, strides),
        by_effect=(now.by_effect ^ ~better) & layout.learns & fine,
        frozen=jnp.where(moves_on & ~better & (steps > 0), rest, now.frozen),
    )


def combinations(run: Run, now: Walk, hard: Array) -> Array:
    """The moves of each candidate. Continuous variables may mend a row that is not `hard`."""
    layout, constraints, stream = (
        Layout.of(run.box),
        run.constraints,
        stream_of(run, now).fork(now.left),
    )
    here, sizes, many = (
        layout.positions(run.box, now.here.point),
        sizes_of(now.effects),
        len(now.taken),
    )
    usable = jnp.isfinite(now.effects).all(axis=1) & (now.positions != here[layout.owner])
    effects = jnp.where(usable[:, None], now.effects, 0)
    limits = Limits.of(constraints, now.survey.kinds, jnp.zeros(constraints.count))
    allowed = usable & (now.frozen[layout.owner] <= now.round)
    distinct = _distinct_rows(now.here.values[1:], effects[:, 1:])
    marks = layout.marks(now.positions, layout.owner) - layout.marks(here)[layout.owner]

    def one(index: Array, taken: Array, errors: Array) -> Array:
        own = stream.fork(index).stored()
        chance = own.fork(-9).uniform((3,)).astype(effects.dtype)
        # Multipliers can be wild, so only some candidates heed them. Each sees its own ripples.
        prices = jnp.where(hard | (index % 2 == 1), 0, now.here.prices)
        gain = effects[:, 0] + matvec(effects[:, 1:], prices)
        gain /= sizes_of(gain[:, None])[0]
        ripples = own.fork(-8).normal(gain.shape).astype(gain.dtype)
        gain += jnp.where(hard.all(), 0, chance[0] ** 3) * ripples
        most = jnp.round(2 * (len(here) / 2) ** (index.astype(gain.dtype) / (many - 1)))
        softness = jnp.where(hard, jnp.inf, jnp.where(prices != 0, 0.3, 3) * chance[1] ** 3)
        reached = now.here.values + errors + vecmat(taken.astype(effects.dtype), effects)
        rows = _critical_rows(constraints, reached[1:], effects[:, 1:] * distinct[None])
        values, lower, upper = (
            a[rows] / sizes[1:][rows] for a in ((now.here.values + errors)[1:], *limits)
        )
        options = combine.Moves(
            layout.owner, allowed, gain, (effects / sizes[None])[:, 1:][:, rows], marks
        )
        aim = combine.Aim(values, lower, upper, softness[rows], most)
        return combine.search(
            options, aim, taken, layout.marks(here).sum(dtype=jnp.uint32), now.tried, own
        )

    return jax.vmap(one)(jnp.arange(many), now.taken, now.errors)


def _distinct_rows(values: Array, effects: Array) -> Array:
    """One of each set of constraints that behave alike, as those of a symmetric design do."""
    if len(values) <= MOST_ROWS:
        return jnp.ones(len(values), bool)
    marks = values + vecmat(jnp.cos(jnp.arange(len(effects), dtype=values.dtype)), effects)
    order = jnp.argsort(marks)
    close = jnp.diff(marks[order]) <= jnp.finfo(marks.dtype).eps ** 0.6 * abs(marks[order][1:])
    return jnp.ones(len(values), bool).at[order[1:]].set(~close)


def _critical_rows(constraints: Constraints, values: Array, effects: Array) -> Array:
    """Those for the model: first each move's own limit, since the nearest rows are often alike."""
    if constraints.count <= MOST_ROWS:
        return jnp.arange(constraints.count)
    felt = jnp.where(values[None] > 0, abs(effects), jnp.maximum(effects, 0))
    nearness = jnp.where(felt > 0, values[None] / felt, -jnp.inf)
    leading = jnp.zeros(len(values), bool).at[jnp.argmax(nearness, axis=1)].set(True)
    urgency = jnp.arctan(nearness.max(axis=0)) + 0.8 * leading
    return lax.top_k(jnp.where(constraints.is_equality, jnp.inf, urgency), MOST_ROWS)[1]


def consider(run: Run, now: Walk, points: Array, values: Array, barred: Array) -> Walk:
    """Keep the best of some points as the next place. An old or `barred` one needs a record."""
    scores = total_score(run.constraints, values, now.units)
    old = now.tried[jax.vmap(partial(place_of, run.box, now), 1)(points)]
    out = (old | barred) & ~beats(scores, now.record)
    scores = Score._make(jnp.where(out, jnp.inf, part) for part in scores)
    best = best_of(scores)
    place = Place(
        points[:, best], values[:, best], now.here.prices, Score._make(p[best] for p in scores)
    )
    return now._replace(next=choose(beats(place.score, now.next.score), place, now.next))


def point_of(box: Box, centre: Array, positions: Array, taken: Array) -> Array:
    layout = Layout.of(box)
    here = layout.positions(box, centre)
    shifts = jnp.where(taken, positions - here[layout.owner], 0)
    return layout.point(box, centre, here.at[layout.owner].add(shifts))


def predicted(now: Walk, taken: Array) -> Array:
    return now.here.values + jnp.where(taken[:, None], now.effects, 0).sum(axis=0)


def place_of(box: Box, now: Walk, point: Array) -> Array:
    layout = Layout.of(box)
    return combine.place(
        layout.marks(layout.positions(box, point)).sum(dtype=jnp.uint32), now.tried
    )


def score_of(run: Run, now: Walk, values: Array) -> Score:
    units = jnp.where(now.units > 0, now.units, 1)
    return Score._make(part[0] for part in total_score(run.constraints, values[:, None], units))


def sizes_of(effects: Array) -> Array:
    """The mean size of each column's entries that are not 0."""
    counted = jnp.isfinite(effects) & (effects != 0)
    total = jnp.where(counted, abs(effects), 0).sum(axis=0)
    return jnp.where(total > 0, total / counted.sum(axis=0).astype(total.dtype), 1)


def nowhere(place: Place) -> Place:
    return place._replace(score=Score._make(jnp.full_like(part, jnp.inf) for part in place.score))


def stream_of(run: Run, now: Walk) -> Stream:
    return run.stream.fork(-5).fork(now.round).stored()
