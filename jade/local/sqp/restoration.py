"""Feasibility restoration: a solve that would end outside its constraints steps inside.

It takes the steps of SQP with the objective set to 0, so that each is the shortest that meets the
linearised constraints. Most of what is left to restore by then is rounding.

Late in a run that has found nothing feasible, it asks for less. The constraints that conflict may
keep the violation of the run's best point, and the others must hold. That removes needless
violations from most answers. A conflict shows in multipliers near their caps. The rule is Jade's.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.parts import Run
from jade.local.quadratic.subproblem import ELASTIC
from jade.local.sqp.iterate import LINEARISING, Iterate
from jade.local.sqp.linearisation import Linearisation, epsilon
from jade.local.twins import EQUALITY, PLAIN

STEPS = 8
STEPS_FOR_TWINS = 60  # which hold only where a constraint is exactly 0
STEPS_IN_THE_OLD_METRIC = 2
SLIGHT_MISS = 100  # margins, within which a miss is put down to rounding
CLEARANCE_GROWTH = 4  # after such a miss
SHAKE = 30  # machine epsilons, by which each variable is moved to change the rounding
LATE = 2  # a run is late once it has spent its budget divided by this
CONFLICTING = 1e-2 * ELASTIC  # the least multiplier in a conflict, for gradients of length 1


def begin_if(begins: Array, now: Iterate) -> Iterate:
    return now._replace(
        phase=jnp.where(begins, LINEARISING, now.phase),
        left=jnp.where(begins, jnp.where(_has_twins(now), STEPS_FOR_TWINS, STEPS), now.left),
        penalties=jnp.where(begins, 0, now.penalties),
        restoring=now.restoring | begins,
    )


def has_just_begun(now: Iterate) -> Array:
    return (now.left > STEPS - STEPS_IN_THE_OLD_METRIC) & (now.left <= STEPS)


def next_clearance(run: Run, now: Iterate, margin: Array) -> Array:
    """Aim further inside if a constraint that has an inside is missed by little."""
    excess = jnp.where(now.survey.kinds == PLAIN, run.constraints.excess(now.values), 0)
    slight = jnp.any((excess > 0) & (excess < SLIGHT_MISS * margin))
    return jnp.where(now.restoring & slight, CLEARANCE_GROWTH, 1) * now.clearance


def with_the_conflict_allowed(run: Run, now: Iterate, model: Linearisation, margin: Array) -> Array:
    """The margins, where a negative one lets its constraint be violated by so much."""
    violation = run.ledger.best.violation
    is_late = run.nfev > run.max_evaluations // LATE
    gives_up = now.restoring & is_late & (violation > 0)
    in_conflict = abs(now.multipliers) * model.spans[1:] > CONFLICTING * model.spans[0]
    return jnp.where(gives_up & in_conflict, margin - violation, margin)


def without_objective(
    run: Run, now: Iterate, model: Linearisation, first_step: float
) -> Linearisation:
    """In restoration the objective's gradient is 0, but for a shake if there are twins."""
    gradient = jnp.where(now.restoring, _shake(run, now, model, first_step), model.jacobian[0])
    return model._replace(jacobian=model.jacobian.at[0].set(gradient))


def _shake(run: Run, now: Iterate, model: Linearisation, first_step: float) -> Array:
    """A gradient that moves each variable by a few of its last bits, another way at each step."""
    width = model.width
    if run.constraints.inequality.size < 2:
        return jnp.zeros_like(width)
    frequencies = np.arange(2.0, len(width) + 2) ** 1.5  # any that have no common period
    shares = jnp.sin(now.left.astype(width.dtype) * frequencies).astype(width.dtype)
    moves = SHAKE * epsilon(width) * abs(now.point) * shares
    gradient = moves * model.spans[0] / (first_step * width**2)
    return jnp.where(_has_twins(now) & (width > 0), gradient, 0)


def _has_twins(now: Iterate) -> Array:
    return jnp.any(now.survey.kinds == EQUALITY)
