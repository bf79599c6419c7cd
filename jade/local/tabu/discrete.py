"""A local search over the discrete variables.

Each round measures single moves of each variable, and combines them on the model that their effects
add up. With continuous variables too, the best combinations are those that leave the best quadratic
programme, and each gets a local solve. A round that finds nothing better moves on all the same, and
no assignment is tried twice.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.parts import Derivatives, Part, Points, Run
from jade.core.scores import Score, beats
from jade.local.method import Bill, Method, Outcome, Start, Survey, Verdict
from jade.local.quadratic import subproblem
from jade.local.quadratic.active_set import WARM_ENTRIES, Solution
from jade.local.quadratic.subproblem import Limits
from jade.local.tabu import moves, walk
from jade.local.tabu.moves import Layout
from jade.local.tabu.walk import COMBINING, HANDING, LINEARISING, PROBING, WAITING, Place, Walk
from jade.support.trees import choose
from jade.support.xla import matvec

CANDIDATES = 8
ROUNDS = 3  # of candidates, each from the true values of the last
PATIENCE, CATALOGUE_PATIENCE = 25, 3  # rounds without a record; with many values a round is dear
SOLVES = 3  # of candidates, in a round


@dataclass(frozen=True)
class Probe(Part[Walk]):
    """The point itself, and each single move."""

    mixed: bool

    def cost(self, box: Box) -> int:
        return 1 + int(box.slots.sum())

    def due(self, now: Walk) -> Array:
        return now.phase == PROBING

    def ask(self, run: Run, now: Walk) -> Points:
        box, layout, centre = run.box, Layout.of(run.box), now.here.point
        here = layout.positions(box, centre)
        positions = moves.choose(
            layout,
            box,
            here,
            jnp.round(now.strides),
            now.order,
            now.by_effect,
            walk.stream_of(run, now),
        )
        singles = jax.vmap(partial(walk.point_of, box, centre, positions))(
            jnp.eye(len(positions), dtype=bool)
        )
        return Points(box.clip(jnp.concatenate([centre[None], singles]).T), positions)

    def tell(self, run: Run, now: Walk, request: Points, values: Array) -> Walk:
        layout, effects = Layout.of(run.box), (values[:, 1:] - values[:, :1]).T
        here, order = layout.positions(run.box, now.here.point), now.order
        rounds = min(max(ROUNDS, len(layout.owner) // 23), 2 * ROUNDS)  # more after dear probes
        if layout.learns:
            order = moves.learn(layout, order, here, request.notes, effects[:, 0])
        now = now._replace(
            phase=jnp.int32(LINEARISING if self.mixed else COMBINING),
            units=jnp.where(now.units > 0, now.units, walk.sizes_of(effects)[1:]),
            tried=now.tried.at[walk.place_of(run.box, now, now.here.point)].set(True),
            order=order,
            positions=request.notes,
            effects=effects,
            left=jnp.int32(rounds if run.constraints.count and not _is_large(now) else 1),
            taken=jnp.zeros_like(now.taken),
            errors=jnp.zeros_like(now.errors),
            next=walk.nowhere(now.next),
        )
        score = walk.score_of(run, now, values[:, 0])
        now = now._replace(here=now.here._replace(values=values[:, 0], score=score))
        now = now._replace(record=choose(beats(score, now.record), score, now.record))
        return (
            now
            if self.mixed
            else walk.consider(
                run, now, request.points[:, 1:], values[:, 1:], now.frozen[layout.owner] > now.round
            )
        )


@dataclass(frozen=True)
class Linearise(Part[Walk]):
    """How the continuous variables could answer a move."""

    wants_derivatives = True

    def cost(self, box: Box) -> int:
        return box.dimension

    def due(self, now: Walk) -> Array:
        return now.phase == LINEARISING

    def ask(self, run: Run, now: Walk) -> Derivatives:
        return Derivatives(now.here.point, now.here.values, noise=now.survey.noise)

    def tell(self, run: Run, now: Walk, request: Derivatives, jacobian: Array) -> Walk:
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)[
            :, np.flatnonzero(~run.box.discrete)
        ]
        merits = jnp.full_like(now.merits, jnp.inf)
        return now._replace(phase=jnp.int32(COMBINING), jacobian=jacobian, merits=merits)


@dataclass(frozen=True)
class Try(Part[Walk]):
    """Evaluate the combinations, and let the next ones allow for the model's errors at these."""

    mixed: bool

    def cost(self, box: Box) -> int:
        return CANDIDATES * (1 + self.mixed)

    def due(self, now: Walk) -> Array:
        return now.phase == COMBINING

    def ask(self, run: Run, now: Walk) -> Points:
        taken = walk.combinations(run, now, ~now.jacobian[1:].any(axis=1))
        points = jax.vmap(partial(walk.point_of, run.box, now.here.point, now.positions))(taken)
        return Points(run.box.clip(points.T), taken)

    def tell(self, run: Run, now: Walk, request: Points, values: Array) -> Walk:
        errors = values.T - jax.vmap(partial(walk.predicted, now))(request.notes)
        errors = jnp.where(jnp.isfinite(errors), errors, 0)
        now = now._replace(left=now.left - 1, taken=request.notes, errors=errors)
        if self.mixed:
            now = _ranked(run, now, request.points.T, values.T)
            last = walk.hand_over(run, now._replace(left=jnp.int32(SOLVES)))
            return choose(now.left > 0, now, last)
        now = walk.consider(run, now, request.points, values, jnp.zeros(CANDIDATES, bool))
        places = jax.vmap(partial(walk.place_of, run.box, now), 1)(request.points)
        now = now._replace(tried=now.tried.at[places].set(True))
        patience = CATALOGUE_PATIENCE if Layout.of(run.box).learns else PATIENCE
        return choose(now.left > 0, now, walk.end_round(run, now, patience))


@dataclass(frozen=True)
class TabuSearch(Method[Walk]):
    mixed: bool

    @property
    def parts(self) -> tuple[Part[Walk], ...]:
        return Probe(self.mixed), *[Linearise()] * self.mixed, Try(self.mixed)

    def start(self, run: Run, start: Start) -> Walk:
        point = start.point
        layout, rows, count = Layout.of(run.box), run.constraints.count, jnp.int32(0)
        size, slots = len(layout.variables), len(layout.owner)
        many = Try(self.mixed).cost(run.box)
        worst = Score(*jnp.full(2, jnp.inf, float))
        place = Place(point, jnp.zeros(rows + 1), jnp.zeros(rows), worst)
        return Walk(
            phase=jnp.int32(WAITING if self.mixed else PROBING),
            round=count,
            stalls=count,
            survey=start.survey,
            record=worst,
            units=jnp.zeros(rows),
            here=place,
            next=place,
            tried=jnp.zeros(2 ** min(6 + 3 * size, 15), bool),
            strides=jnp.maximum(layout.counts(run.box) / 8, 1),
            by_effect=jnp.array(False),
            order=jnp.full((size, moves.MOST_ORDERED * layout.learns), jnp.nan),
            frozen=jnp.zeros(size, jnp.int32),
            positions=jnp.zeros(slots),
            effects=jnp.zeros((slots, rows + 1)),
            jacobian=jnp.zeros((rows + 1, run.box.dimension - size)),
            left=count,
            taken=jnp.zeros((many, slots), bool),
            errors=jnp.zeros((many, rows + 1)),
            candidates=jnp.zeros((many, len(point))),
            merits=jnp.full(many, jnp.inf),
            candidate=point,
        )

    def restart(self, run: Run, before: Walk, start: Start) -> Walk:
        """The order that was learnt stays, and so do the assignments that have had a solve."""
        now, begun = self.start(run, start), before.round > 0
        now = now._replace(round=before.round + 1, order=jnp.where(begun, before.order, now.order))
        now = now._replace(units=before.units)
        return now._replace(tried=before.tried) if self.mixed else now

    def stop(self, now: Walk) -> Walk:
        return now._replace(phase=jnp.zeros_like(now.phase))

    def outcome(self, now: Walk) -> Outcome:
        return Outcome(now.here.point, now.here.values, now.here.prices, jnp.array(False))

    def take_stock(self, run: Run, now: Walk, survey: Survey, bill: Bill) -> tuple[Walk, Verdict]:
        return now, Verdict(ended=~self._goes_on(run, now), found=now.record)

    def resume(self, run: Run, now: Walk, outcome: Outcome) -> tuple[Walk, Array, Array]:
        """Take the end of a continuous solve. Say whether another is wanted, and from where."""
        point, values, prices, *_ = outcome
        solved = Place(point, values, jnp.nan_to_num(prices), walk.score_of(run, now, values))
        after = now._replace(next=choose(beats(now.next.score, solved.score), now.next, solved))
        better = beats(solved.score, now.here.score)
        after = walk.hand_over(run, after._replace(left=jnp.where(better, 0, now.left)))
        after = choose(now.phase == WAITING, after, now)
        wanted = after.phase == HANDING
        return (
            after._replace(phase=jnp.where(wanted, WAITING, after.phase)),
            wanted,
            after.candidate,
        )

    def _goes_on(self, run: Run, now: Walk) -> Array:
        due = (part.due(now) & run.ledger.affords(part.cost(run.box)) for part in self.parts)
        return jnp.stack([*due, (now.phase == WAITING) & run.ledger.affords(1)]).any()


def _ranked(run: Run, now: Walk, points: Array, values: Array) -> Walk:
    """Judge combinations by the step that the continuous variables would take. Keep the best."""
    box, centre, free = run.box, now.here.point, np.flatnonzero(~run.box.discrete)
    jacobian, width = now.jacobian, box.scale_at(centre)[free]
    slopes = subproblem.slopes_of(jacobian, width).at[0].add(walk.sizes_of(now.effects)[0])
    hard, basis = slopes[1:] == 0, jnp.diag(width) * jnp.sqrt(3 / slopes[0])
    limits = Limits.of(run.constraints, now.survey.kinds, jnp.zeros_like(slopes[1:]))
    room = Limits(*((bound - centre)[free] for bound in (box.lower, box.upper)))
    caps, active = subproblem.caps_of(slopes, width, 1e2), now.phase == COMBINING
    penalties = jnp.where(hard, 1e4 * slopes[0] / now.units, caps[: len(hard)])

    def step(values: Array, guess: Solution | None) -> subproblem.Step:
        wanted = Limits(*(limit - values[1:] for limit in limits))
        return subproblem.solve(jacobian, basis, wanted, room, caps, active, guess)

    at_rest = step(now.here.values, None).solution if _is_large(now) else None

    def judge(point: Array, values: Array) -> tuple[Array, Array]:
        move = matvec(basis, step(values, at_rest).z)
        merit = limits.merit(penalties, values + matvec(jacobian, move))
        return box.clip(point.at[free].add(move)), jnp.nan_to_num(merit, nan=jnp.inf)

    points, merits = jax.vmap(judge)(points, values)
    better = merits < now.merits
    candidates = jnp.where(better[:, None], points, now.candidates)
    return now._replace(candidates=candidates, merits=jnp.where(better, merits, now.merits))


def _is_large(now: Walk) -> bool:
    """Whether the quadratic programmes take long."""
    rows, size = now.jacobian.shape
    return (rows + size) * size > WARM_ENTRIES
