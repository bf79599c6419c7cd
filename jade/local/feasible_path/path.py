"""A feasible-path method, for models with many variables and no derivatives.

A Jacobian by differences costs D evaluations and a step costs one. So each Jacobian serves for a
round of several steps, and each step is brought back inside the constraints before it counts, as in
the generalised reduced gradient method. Whenever the run ends, it has the gain of all those steps.

A solve first measures the noise of each output (`scatter.py`). Then a round does this:

1. Measure the Jacobian J at the centre, by differences that suit that noise (`columns.py`).
2. Update H, the estimate of the Lagrangian's Hessian, by BFGS (`curvature.py`).
3. From the best point so far, which lies at b from the centre, step to this d (`heading.py`):

       minimise gᵀd + ½ τ dᵀH d   subject to   c(b) + J̃ (d − b) ≤ 0,  |d − b| ≤ the move limits

4. While a constraint is violated, correct that point by the least move that meets the linearised
   constraints. Each evaluation improves J̃, the estimate of the Jacobian there (`secant.py`).
5. Keep the point if it is better by the feasibility rule, and fit τ to the curvature that it has
   shown. Otherwise shorten the step. Go back to 3 while the steps pay (`attempts.py`).

The best point is the centre of the next round (`round_end.py`). The quadratic programmes are those
of SQP, and the move limits are those of sequential linear programming. How they are put together is
Jade's own. A solve ends when its rounds gain next to nothing, and it claims no optimum.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jade.core.box import Box
from jade.core.parts import Part, Points, Run
from jade.local.feasible_path import attempts, columns
from jade.local.feasible_path.path_state import (
    EVALUATING,
    IDLE,
    MEASURING_NOISE,
    STEPPING,
    Anchor,
    Attempted,
    Columns,
    Curvature,
    PathState,
    RoundOfSteps,
    Scatter,
)
from jade.local.feasible_path.scatter import FIRST_LINE, MeasureScatter
from jade.local.method import Method, Outcome, Profile, Role, Start
from jade.local.trust_region.region import TrustRegion
from jade.support.trees import choose

FEWEST_VARIABLES = 36  # with fewer, the trust region does as well, and better with huge values
MOST_ENTRIES = 600_000  # of (constraints + D) × D, beyond which a quadratic programme is too slow
FIRST_MOVE_LIMIT = 0.3  # in widths of the box


@dataclass(frozen=True)
class FeasiblePath(Method[PathState]):
    role = Role.SURROGATES
    hands_over = True
    workers: int = 1

    @classmethod
    def for_model(cls, model: Profile) -> "FeasiblePath | None":
        """A rough model that JAX can differentiate gets it only in place of the trust region."""
        is_dear = not model.exact and model.dimension >= FEWEST_VARIABLES
        has_no_other = not (model.smooth or model.matrix_free or TrustRegion.for_model(model))
        suits = (is_dear or has_no_other) and model.entries <= MOST_ENTRIES
        return cls(model.workers) if suits else None

    @property
    def parts(self) -> tuple[Part[PathState], ...]:
        return EvaluateStart(), MeasureScatter(), columns.Difference(self.workers), attempts.Try()

    def start(self, run: Run, start: Start) -> PathState:
        size = run.box.dimension
        count = run.constraints.count
        is_best = start.reuses_best and jnp.all(start.point == run.ledger.point)
        known = is_best & jnp.isfinite(run.ledger.values).all()
        here = Anchor(
            point=start.point,
            values=jnp.where(known, run.ledger.values, jnp.nan),
            jacobian=jnp.zeros((1 + count, size)),
            z=jnp.zeros(size),
        )
        limits = jnp.full(size, FIRST_MOVE_LIMIT, float)
        return PathState(
            phase=jnp.where(known, MEASURING_NOISE, EVALUATING).astype(jnp.int32),
            kinds=start.survey.kinds,
            centre=here,
            best=here,
            attempt=Attempted.none(here),
            round=RoundOfSteps.first(limits),
            columns=Columns.none(size),
            scatter=Scatter.unknown(count, FIRST_LINE),
            curvature=Curvature.unknown(size),
            forces=jnp.zeros(count),
            active=jnp.zeros(count + size),
            move_limits=limits,
            last_move=jnp.zeros(size),
            stalls=jnp.int32(0),
            borrowed=jnp.array(False),
        )

    def restart(self, run: Run, before: PathState, start: Start) -> PathState:
        """A warm start borrows the last solve's Jacobian, and so steps at once."""
        now = self.start(run, start)
        if not start.warm:
            return now
        here = now.best._replace(jacobian=before.best.jacobian)
        warm = now._replace(
            phase=jnp.int32(EVALUATING),
            centre=here,
            best=here,
            columns=before.columns,
            scatter=before.scatter,
            curvature=before.curvature,
            forces=before.forces,
            active=before.active,
            borrowed=jnp.array(True),
        )
        return choose(before.curvature.basis.any(), warm, now)

    def stop(self, now: PathState) -> PathState:
        return now.in_phase(IDLE)

    def outcome(self, now: PathState) -> Outcome:
        return Outcome(now.best.point, now.best.values, now.multipliers, optimal=jnp.array(False))


@dataclass(frozen=True)
class EvaluateStart(Part[PathState]):
    """If the model fails there, the solve ends."""

    def cost(self, box: Box) -> int:
        return 1

    def due(self, now: PathState) -> Array:
        return now.phase == EVALUATING

    def ask(self, run: Run, now: PathState) -> Points:
        return Points(now.best.point[:, None])

    def tell(self, run: Run, now: PathState, request: Points, values: Array) -> PathState:
        here = now.best._replace(values=values[:, 0])
        phase = jnp.where(now.borrowed, STEPPING, MEASURING_NOISE)
        now = now._replace(centre=here, best=here)
        return now.in_phase(jnp.where(jnp.isfinite(values).all(), phase, IDLE))
