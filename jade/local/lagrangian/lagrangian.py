"""The augmented Lagrangian method: a local solve in linear time and memory.

Only the bounds are kept as constraints, as in LANCELOT (Conn, Gould and Toint, 1991). A round is:

1. `MeasureUnits`: scale the objective and each constraint by its gradient (`probes.py`), and form
   the augmented Lagrangian L (`augmented.py`, which has the equations).
2. `FindDirection`: take the gradient of L, and a direction from L-BFGS (`lbfgs.py`).
3. `TryLengths`: move to the best of several step lengths, and return to 2 while that lowers L.
4. Update the multipliers, the penalty and the margin (`augmented.py`).

It needs gradients of one scalar, never a Jacobian. A value costs 1/D of a gradient, so values are
spent freely, on the probes and on the step lengths.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.parts import Derivatives, Part, Points, Run
from jade.local.lagrangian import probes
from jade.local.lagrangian.augmented import ROUNDS, Augmented, Round, next_round
from jade.local.lagrangian.lbfgs import LimitedMemory
from jade.local.method import Method, Outcome, Profile, Start
from jade.support.trees import choose

# Steps of L-BFGS in a round. Early rounds are short, since their multipliers are far from right.
FIRST_STEPS = 8
MORE_STEPS = 3  # in each round than in the one before
MOST_STEPS = 50
LENGTHS = 2.0 ** np.array([2, 1, 0, -1, -2, -4, -7, -11])  # that are tried for each step

# A round has stalled if it changes the objective by less than the sum of two amounts.
STALL_POWER = 2 / 3  # the objective, times this power of the machine epsilon
STALL_SHARE = 0.03  # this share of its gap to the run's best point

IDLE, MEASURING, DIRECTING, SEARCHING = range(4)  # the phases, which say which part is due


class LagrangianState(NamedTuple):
    """The state of an augmented Lagrangian solve."""

    phase: Array
    point: Array  # (D,): in search coordinates
    values: Array  # (rows,): at the point
    round: Round
    merit: Augmented  # the function that this round minimises
    first_fun: Array  # the objective at the start of this round
    steps_left: Array  # in this round
    memory: LimitedMemory
    direction: Array  # (D,): a step of length α goes to `point − α·direction`


@dataclass(frozen=True)
class MeasureUnits(Part[LagrangianState]):
    """Begin a round."""

    def cost(self, box: Box) -> int:
        return 1 + probes.PROBES

    def due(self, now: LagrangianState) -> Array:
        return now.phase == MEASURING

    def ask(self, run: Run, now: LagrangianState) -> Points:
        return Points(probes.around(run.box, now.point, label=now.round.left))

    def tell(
        self, run: Run, now: LagrangianState, request: Points, nearby: Array
    ) -> LagrangianState:
        rounds_done = ROUNDS - now.round.left
        return now._replace(
            phase=jnp.int32(DIRECTING),
            values=nearby[:, 0],
            merit=Augmented.of(run.constraints, now.round, probes.units(now.point, nearby)),
            first_fun=nearby[0, 0],
            steps_left=jnp.minimum(FIRST_STEPS + MORE_STEPS * rounds_done, MOST_STEPS),
            memory=now.memory.renewed(),
        )


@dataclass(frozen=True)
class FindDirection(Part[LagrangianState]):
    """Ask for the gradient of L, and turn it into a direction."""

    wants_derivatives = True

    def cost(self, box: Box) -> int:
        return box.dimension

    def due(self, now: LagrangianState) -> Array:
        return now.phase == DIRECTING

    def ask(self, run: Run, now: LagrangianState) -> Derivatives:
        return Derivatives(now.point, now.values, weights=now.merit.gradient_weights(now.values))

    def tell(
        self, run: Run, now: LagrangianState, request: Derivatives, gradient: Array
    ) -> LagrangianState:
        # Across an active constraint, the curvature of L is about the penalty.
        direction, memory = now.memory.direction(run.box, now.point, gradient, now.merit.penalty)
        return now._replace(phase=jnp.int32(SEARCHING), memory=memory, direction=direction)


@dataclass(frozen=True)
class TryLengths(Part[LagrangianState]):
    """The line search: take the best of several step lengths. If none helps, the round is over."""

    def cost(self, box: Box) -> int:
        return len(LENGTHS)

    def due(self, now: LagrangianState) -> Array:
        return now.phase == SEARCHING

    def ask(self, run: Run, now: LagrangianState) -> Points:
        moves = jnp.outer(now.direction, jnp.asarray(LENGTHS, now.point.dtype))
        return Points(run.box.clip(now.point[:, None] - moves))

    def tell(
        self, run: Run, now: LagrangianState, request: Points, tried: Array
    ) -> LagrangianState:
        merits = jax.vmap(now.merit.at, in_axes=1)(tried)
        best = jnp.argmin(merits)
        better = merits[best] < now.merit.at(now.values)
        now = now._replace(
            phase=jnp.int32(DIRECTING),
            point=jnp.where(better, request.points[:, best], now.point),
            values=jnp.where(better, tried[:, best], now.values),
            steps_left=now.steps_left - 1,
        )
        return choose(better & (now.steps_left > 0), now, _end_round(run, now))


@dataclass(frozen=True)
class AugmentedLagrangian(Method[LagrangianState]):
    @classmethod
    def for_model(cls, model: Profile) -> "AugmentedLagrangian | None":
        return cls() if model.matrix_free else None

    @property
    def parts(self) -> tuple[Part[LagrangianState], ...]:
        return MeasureUnits(), FindDirection(), TryLengths()

    def start(self, run: Run, start: Start) -> LagrangianState:
        point = start.point
        return LagrangianState(
            phase=jnp.int32(MEASURING),
            point=point,
            values=jnp.zeros(run.constraints.count + 1),
            round=Round.first(run.constraints),
            merit=Augmented.blank(run.constraints),
            first_fun=jnp.zeros(()),
            steps_left=jnp.int32(0),
            memory=LimitedMemory.blank(point),
            direction=jnp.zeros_like(point),
        )

    def restart(self, run: Run, before: LagrangianState, start: Start) -> LagrangianState:
        """Begin with the last solve's multipliers, if they are finite."""
        now = self.start(run, start)
        multipliers = before.round.multipliers
        multipliers = jnp.where(jnp.isfinite(multipliers).all(), multipliers, 0)
        return now._replace(round=now.round._replace(multipliers=multipliers))

    def stop(self, now: LagrangianState) -> LagrangianState:
        return now._replace(phase=jnp.full_like(now.phase, IDLE))

    def outcome(self, now: LagrangianState) -> Outcome:
        # It also ends where its line search fails, so its end proves nothing.
        return Outcome(
            point=now.point,
            values=now.values,
            multipliers=now.round.multipliers,
            optimal=jnp.array(False),
        )


def _end_round(run: Run, now: LagrangianState) -> LagrangianState:
    """Make the outer update, and begin another round unless the solve is over."""
    feasible = jnp.all(run.constraints.excess(now.values) <= 0)
    failed = ~jnp.isfinite(now.merit.at(now.values))
    over = (_stalled(run, now) & feasible) | failed | (now.round.left == 1)
    return now._replace(
        phase=jnp.where(over, IDLE, MEASURING).astype(jnp.int32),
        round=next_round(now.round, now.merit, now.values),
    )


def _stalled(run: Run, now: LagrangianState) -> Array:
    """Whether this round has changed the objective by too little to matter."""
    fun = now.values[0]
    rounding = np.finfo(now.point.dtype).eps ** STALL_POWER * abs(fun)
    behind = jnp.maximum(run.ledger.behind(fun), 0)
    return abs(fun - now.first_fun) <= rounding + STALL_SHARE * behind
