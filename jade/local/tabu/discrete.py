"""Tabu search (Glover, 1989) over the discrete variables.

A round has these steps.

1. Probe: evaluate some single moves p of each variable, and so measure their effects
   Δₚ = F(x + p) − F(x) on the objective and the constraints (`neighbourhood.py`).
2. Combine: find good sets S of moves on the additive model F(x + S) ≈ F(x) + Σ_{p∈S} Δₚ, and
   evaluate them. Do so for a few batches, each corrected by the errors of the last
   (`combinations.py`).
3. With continuous variables too, solve for those at the most promising sets (`shortlist.py`).
4. Move to the best neighbour that is not tabu, even if it is worse (`acceptance.py`).

The textbook's neighbours are single moves. Steps 2 and 3 are Jade's own: at an active constraint
each single move is either infeasible or worse, and only a combination gains.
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
from jade.local.tabu import acceptance, combinations, shortlist
from jade.local.tabu.neighbourhood import Neighbourhood
from jade.local.tabu.slots import Slots
from jade.local.tabu.tabu_list import TabuList
from jade.local.tabu.tabu_state import (
    COMBINING,
    LINEARISING,
    PROBING,
    WAITING,
    AdditiveModel,
    Combinations,
    Incumbent,
    Shortlist,
    TabuState,
    Visit,
    typical_sizes,
)
from jade.support.trees import choose

BATCH = 8  # combinations. With continuous variables there are twice as many
SOLVES = 3  # of the continuous variables, at most, in a round

# The batches of a round. The more its probes have cost, the more use it makes of them.
FEWEST_BATCHES = 3
MOST_BATCHES = 6
PROBES_PER_BATCH = 23


@dataclass(frozen=True)
class ProbeMoves(Part[TabuState]):
    """Evaluate the current point and each single move, which begins a round."""

    mixed: bool

    def cost(self, box: Box) -> int:
        return 1 + int(box.slots.sum())

    def due(self, now: TabuState) -> Array:
        return now.phase == PROBING

    def ask(self, run: Run, now: TabuState) -> Points:
        centre = now.current.point
        here = Slots.of(run.box).assignment(run.box, centre)
        positions = now.neighbourhood.positions(run.box, here, now.stream(run))
        singles = _moved(run.box, centre, positions, jnp.eye(len(positions), dtype=bool))
        return Points(run.box.clip(jnp.concatenate([centre[None], singles]).T), notes=positions)

    def tell(self, run: Run, now: TabuState, request: Points, values: Array) -> TabuState:
        effects = (values[:, 1:] - values[:, :1]).T
        now = _with_effects(run.box, now, request.notes, effects)
        now = _with_current_values(run, now, values[:, 0])
        now = now._replace(
            phase=jnp.int32(LINEARISING if self.mixed else COMBINING),
            left=jnp.int32(_batches(run, now.model)),
            batch=jax.tree.map(jnp.zeros_like, now.batch),
            best_neighbour=now.best_neighbour.forgotten(),
        )
        if self.mixed:  # a move cannot be judged until the continuous variables have answered it
            return now
        is_tabu = now.tabu.until[Slots.of(run.box).owner] > now.round
        return acceptance.consider(run, now, request.points[:, 1:], values[:, 1:], is_tabu)


@dataclass(frozen=True)
class ProbeContinuous(Part[TabuState]):
    """Take the Jacobian, which says how the continuous variables could answer a move."""

    wants_derivatives = True

    def cost(self, box: Box) -> int:
        return box.dimension

    def due(self, now: TabuState) -> Array:
        return now.phase == LINEARISING

    def ask(self, run: Run, now: TabuState) -> Derivatives:
        return Derivatives(now.current.point, now.current.values, noise=now.survey.noise)

    def tell(self, run: Run, now: TabuState, request: Derivatives, jacobian: Array) -> TabuState:
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        return now._replace(
            phase=jnp.int32(COMBINING),
            model=now.model._replace(jacobian=jacobian[:, np.flatnonzero(~run.box.discrete)]),
            shortlist=now.shortlist._replace(merits=jnp.full_like(now.shortlist.merits, jnp.inf)),
        )


@dataclass(frozen=True)
class TryCombinations(Part[TabuState]):
    """Evaluate a batch of combinations. The last batch ends the round, or begins its solves."""

    mixed: bool

    def cost(self, box: Box) -> int:
        return 2 * BATCH if self.mixed else BATCH

    def due(self, now: TabuState) -> Array:
        return now.phase == COMBINING

    def ask(self, run: Run, now: TabuState) -> Points:
        taken = combinations.propose(run, now)
        points = _moved(run.box, now.current.point, now.model.positions, taken)
        return Points(run.box.clip(points.T), notes=taken)

    def tell(self, run: Run, now: TabuState, request: Points, values: Array) -> TabuState:
        now = now._replace(left=now.left - 1, batch=_with_errors(now, request.notes, values))
        if self.mixed:
            now = now._replace(shortlist=shortlist.updated(run, now, request.points.T, values.T))
            after_last = shortlist.hand_over(run, now._replace(left=jnp.int32(SOLVES)))
        else:
            now = acceptance.consider(run, now, request.points, values, jnp.zeros(BATCH, bool))
            entries = jax.vmap(partial(now.tabu.entry, run.box), 1)(request.points)
            now = now._replace(tabu=now.tabu.with_tried(entries))
            after_last = acceptance.end_round(run, now)
        return choose(now.left > 0, now, after_last)


@dataclass(frozen=True)
class TabuSearch(Method[TabuState]):
    mixed: bool  # whether there are continuous variables too. `MixedSearch` then directs it

    @property
    def parts(self) -> tuple[Part[TabuState], ...]:
        if self.mixed:
            return ProbeMoves(mixed=True), ProbeContinuous(), TryCombinations(mixed=True)
        return ProbeMoves(mixed=False), TryCombinations(mixed=False)

    def start(self, run: Run, start: Start) -> TabuState:
        slots = Slots.of(run.box)
        variables = len(slots.variables)
        moves = len(slots.owner)
        rows = 1 + run.constraints.count
        batch = TryCombinations(self.mixed).cost(run.box)
        zero = jnp.int32(0)
        worst = Score(*jnp.full(2, jnp.inf, float))
        unknown = Visit(
            point=start.point, values=jnp.zeros(rows), multipliers=jnp.zeros(rows - 1), score=worst
        )
        return TabuState(
            phase=jnp.int32(WAITING if self.mixed else PROBING),
            round=zero,
            left=zero,
            survey=start.survey,
            units=jnp.zeros(rows - 1),
            incumbent=Incumbent(score=worst, stalls=zero),
            current=unknown,
            best_neighbour=unknown,
            tabu=TabuList.empty(variables),
            neighbourhood=Neighbourhood.first(run.box),
            model=AdditiveModel(
                positions=jnp.zeros(moves),
                effects=jnp.zeros((moves, rows)),
                jacobian=jnp.zeros((rows, run.box.dimension - variables)),
            ),
            batch=Combinations(
                taken=jnp.zeros((batch, moves), bool), errors=jnp.zeros((batch, rows))
            ),
            shortlist=Shortlist(
                points=jnp.zeros((batch, run.box.dimension)),
                merits=jnp.full(batch, jnp.inf),
                chosen=start.point,
            ),
        )

    def restart(self, run: Run, before: TabuState, start: Start) -> TabuState:
        """The units and contributions stay, and so do the assignments that have had a solve."""
        now = self.start(run, start)
        contributions = jnp.where(
            before.round > 0, before.neighbourhood.contributions, now.neighbourhood.contributions
        )
        return now._replace(
            round=before.round + 1,
            units=before.units,
            neighbourhood=now.neighbourhood._replace(contributions=contributions),
            tabu=now.tabu._replace(tried=before.tabu.tried) if self.mixed else now.tabu,
        )

    def stop(self, now: TabuState) -> TabuState:
        return now._replace(phase=jnp.zeros_like(now.phase))

    def outcome(self, now: TabuState) -> Outcome:
        """The current point, which may be worse than the incumbent."""
        point, values, multipliers, _ = now.current
        return Outcome(point, values, multipliers, optimal=jnp.array(False))

    def take_stock(
        self, run: Run, now: TabuState, survey: Survey, bill: Bill
    ) -> tuple[TabuState, Verdict]:
        asks = [part.due(now) & run.ledger.affords(part.cost(run.box)) for part in self.parts]
        waits = (now.phase == WAITING) & run.ledger.affords(1)
        return now, Verdict(ended=~jnp.stack([*asks, waits]).any(), found=now.incumbent.score)


def _moved(box: Box, centre: Array, positions: Array, taken: Array) -> Array:
    """A point (D,) for each set of moves, along the first axis of `taken`."""
    return jax.vmap(partial(Slots.of(box).moved, box, centre, positions))(taken)


def _with_effects(box: Box, now: TabuState, positions: Array, effects: Array) -> TabuState:
    """Enter what the probes have measured. The first probes of a run also set the units."""
    here = Slots.of(box).assignment(box, now.current.point)
    return now._replace(
        model=now.model._replace(positions=positions, effects=effects),
        neighbourhood=now.neighbourhood.taught(box, here, positions, effects[:, 0]),
        units=jnp.where(now.units > 0, now.units, typical_sizes(effects)[1:]),
    )


def _with_current_values(run: Run, now: TabuState, values: Array) -> TabuState:
    score = now.score(run, values)
    best = choose(beats(score, now.incumbent.score), score, now.incumbent.score)
    return now._replace(
        current=now.current._replace(values=values, score=score),
        incumbent=now.incumbent._replace(score=best),
        tabu=now.tabu.with_tried(now.tabu.entry(run.box, now.current.point)),
    )


def _batches(run: Run, model: AdditiveModel) -> int:
    """One, if there are no constraints to correct or if judging a batch takes long."""
    if not run.constraints.count or shortlist.has_large_programmes(model):
        return 1
    return min(max(FEWEST_BATCHES, len(model.positions) // PROBES_PER_BATCH), MOST_BATCHES)


def _with_errors(now: TabuState, taken: Array, values: Array) -> Combinations:
    """The batch `taken`, with the errors of the additive model at its true `values`."""
    predicted = jax.vmap(lambda moves: now.current.values + now.model.change(moves))(taken)
    errors = values.T - predicted
    return Combinations(taken=taken, errors=jnp.where(jnp.isfinite(errors), errors, 0))
