"""Which combinations of discrete moves get a solve of the continuous variables.

A combination with the true values f and g is judged by one step of SQP. With the gradient ∇f and
the Jacobian J of the current point, and the widths W of the continuous variables,

    d = argmin ∇f·d + ½ μ ‖W⁻¹d‖²,   with g + J d within its limits and x + d in the box,
    merit = f + ∇f·d + Σᵢ ρᵢ violationᵢ(g + J d).

The curvature μ is a guess, and the constraints are elastic, so that there always is a step.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.parts import Run
from jade.local.quadratic import subproblem
from jade.local.quadratic.active_set import WARM_ENTRIES, Solution
from jade.local.quadratic.subproblem import Limits
from jade.local.tabu.acceptance import end_round
from jade.local.tabu.tabu_state import (
    COMBINING,
    HANDING_OVER,
    AdditiveModel,
    Shortlist,
    TabuState,
    typical_sizes,
)
from jade.support.trees import choose
from jade.support.xla import matvec

LONGEST_STEP = 3  # in widths of the box, if nothing held the step back. This sets μ

# The penalties ρ, in changes of the objective for each typical change of the constraint.
SOFT_PENALTY = 1e2  # it is also the largest multiplier of the quadratic programme
HARD_PENALTY = 1e4  # for a constraint that no continuous variable can mend


def updated(run: Run, now: TabuState, points: Array, values: Array) -> Shortlist:
    """Keep each of the points (K, D) that has a lower merit than the last of its inner search."""
    points, merits = _after_one_step(run, now, points, values)
    better = merits < now.shortlist.merits
    return now.shortlist._replace(
        points=jnp.where(better[:, None], points, now.shortlist.points),
        merits=jnp.where(better, merits, now.shortlist.merits),
    )


def hand_over(run: Run, now: TabuState) -> TabuState:
    """Choose the best point whose assignment has had no solve, or else end the round."""
    entries = jax.vmap(partial(now.tabu.entry, run.box))(now.shortlist.points)
    merits = jnp.where(now.tabu.tried[entries], jnp.inf, now.shortlist.merits)
    best = jnp.argmin(merits)
    handed = now._replace(
        phase=jnp.int32(HANDING_OVER),
        left=now.left - 1,
        tabu=now.tabu.with_tried(entries[best]),
        shortlist=now.shortlist._replace(chosen=now.shortlist.points[best]),
    )
    return choose((now.left > 0) & (merits[best] < jnp.inf), handed, end_round(run, now))


def has_large_programmes(model: AdditiveModel) -> bool:
    """Whether the quadratic programmes take long."""
    rows, variables = model.jacobian.shape
    return (rows + variables) * variables > WARM_ENTRIES


def _after_one_step(run: Run, now: TabuState, points: Array, values: Array) -> tuple[Array, Array]:
    """The points (K, D) with their steps d, and their merits (K,)."""
    box = run.box
    centre = now.current.point
    jacobian = now.model.jacobian
    continuous = np.flatnonzero(~box.discrete)
    width = box.scale_at(centre)[continuous]
    spans = _spans(now.model, width)
    basis = jnp.diag(width) * jnp.sqrt(LONGEST_STEP / spans[0])
    limits = Limits.of(run.constraints, now.survey.kinds, jnp.zeros_like(spans[1:]))
    room = Limits((box.lower - centre)[continuous], (box.upper - centre)[continuous])
    caps = subproblem.caps_of(spans, width, SOFT_PENALTY)
    penalties = _penalties(spans, caps, now.units)
    is_due = now.phase == COMBINING

    def solve(values: Array, guess: Solution | None) -> subproblem.Step:
        wanted = Limits(limits.lower - values[1:], limits.upper - values[1:])
        return subproblem.solve(jacobian, basis, wanted, room, caps, is_due, guess)

    # Large programmes all start from the active set of the current point.
    guess = solve(now.current.values, None).solution if has_large_programmes(now.model) else None

    def judge(point: Array, values: Array) -> tuple[Array, Array]:
        step = matvec(basis, solve(values, guess).z)
        merit = limits.merit(penalties, values + matvec(jacobian, step))
        return box.clip(point.at[continuous].add(step)), jnp.nan_to_num(merit, nan=jnp.inf)

    return jax.vmap(judge)(points, values)


def _spans(model: AdditiveModel, width: Array) -> Array:
    """How much each row changes across the box. The objective's includes a typical move's."""
    spans = subproblem.spans_of(model.jacobian, width)
    return spans.at[0].add(typical_sizes(model.effects)[0])


def _penalties(spans: Array, caps: Array, units: Array) -> Array:
    """ρ, for each constraint."""
    hard = spans[1:] == 0
    return jnp.where(hard, HARD_PENALTY * spans[0] / units, caps[: len(hard)])
