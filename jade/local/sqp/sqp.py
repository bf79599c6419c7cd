"""Sequential quadratic programming, with the discrete variables held.

The method is Powell's, from "A fast algorithm for nonlinearly constrained optimization
calculations" (1978). With J the Jacobian of the constraints c, an iteration is:

1. Update B, where B Bᵀ estimates the inverse Hessian of the Lagrangian (`bfgs.py`).
2. Find the step B z, and the multipliers λ (`direction.py`):

       minimise ∇fᵀ B z + ½‖z‖²   subject to   lower ≤ c + J B z ≤ upper, and the bounds

3. Set the penalties μ from λ, and search along the step until the merit falls (`line_search.py`):

       φ(x) = f(x) + Σ μᵢ · (the distance of cᵢ(x) from its limits)

Jade adds two things, so that an answer is feasible to the bit. The limits lie a few rounding errors
inside the true ones, and a solve that would end outside them is restored (`restoration.py`).
"""

from dataclasses import dataclass

import jax.numpy as jnp

from jade.core.parts import Part, Run
from jade.local.method import Method, Outcome, Start
from jade.local.sqp.direction import Linearise
from jade.local.sqp.iterate import LINEARISING, SEARCHING, Iterate, Line, Metric
from jade.local.sqp.line_search import LineSearch

ITERATIONS = 60
ITERATIONS_PER_VARIABLE = 6  # on top of those


@dataclass(frozen=True)
class SQP(Method[Iterate]):
    @property
    def parts(self) -> tuple[Part[Iterate], ...]:
        return LineSearch(), Linearise()

    def start(self, run: Run, start: Start) -> Iterate:
        """Unless the point's values are known, a first search of length 0 evaluates it."""
        size = len(start.point)
        count = run.constraints.count
        is_best = start.reuses_best and jnp.all(start.point == run.ledger.point)
        known = is_best & jnp.isfinite(run.ledger.values[0])
        equalities = jnp.asarray(run.constraints.is_equality, start.point.dtype)
        return Iterate(
            phase=jnp.where(known, LINEARISING, SEARCHING).astype(jnp.int32),
            left=jnp.int32(ITERATIONS + ITERATIONS_PER_VARIABLE * size),
            survey=start.survey,
            point=start.point,
            values=jnp.where(known, run.ledger.values, jnp.nan),
            metric=Metric(jnp.zeros((size, size)), jnp.zeros(size), trusted=jnp.array(False)),
            multipliers=jnp.zeros(count),
            active=jnp.pad(equalities, (0, size)),
            penalties=jnp.zeros(count),
            clearance=jnp.ones(()),
            restoring=jnp.array(False),
            stationary=jnp.array(False),
            challenged=jnp.where(start.challenges, run.ledger.best.fun, jnp.nan),
            line=Line.of_no_length(size, count),
        )

    def restart(self, run: Run, before: Iterate, start: Start) -> Iterate:
        """A warm start has the last solve's active set, and its metric if that is trusted."""
        now = self.start(run, start)
        return now._replace(metric=before.metric, active=before.active) if start.warm else now

    def stop(self, now: Iterate) -> Iterate:
        return now._replace(phase=jnp.zeros_like(now.phase))

    def outcome(self, now: Iterate) -> Outcome:
        return Outcome(now.point, now.values, now.multipliers, now.stationary, now.metric.basis)
