"""The Jacobian, by one-sided differences, a column for each worker at a time.

A difference with step h errs by about h μ / 2 for a curvature μ, and by √2 ε / h for noise ε. So

    hⱼ = 2 √(ε / μⱼ),

with the noise and the curvature of the Lagrangian. The rest are Jade's own rules. A column is not
measured in every round if its variable is idle, or is held firmly on a bound. A probe that fails is
tried on the other side. When the budget runs short, the remaining columns keep their estimates.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.core.box import Box
from jade.core.parts import Part, Points, Run
from jade.local.feasible_path import curvature, secant
from jade.local.feasible_path.path_state import (
    DIFFERENCING,
    MEASURING_NOISE,
    STEPPING,
    Columns,
    PathState,
    RoundOfSteps,
)
from jade.support.trees import choose
from jade.support.xla import lengths, vecmat

# The longest steps, in widths of the box.
LONGEST_FIRST_STEP = 0.05
LONGEST_STEP = 0.1

FIRM = 0.1  # of a variable's weight: the force on its bound that is taken to keep it there
OLDEST = 2  # rounds, for which a column may go unmeasured
MOST_TRIES = 2  # of a column whose probes fail
RESERVE = 10  # evaluations at the end of the budget, which are kept for steps
RESCALED = 10  # the factor on a row's size, after which the noise is measured again


@dataclass(frozen=True)
class Difference(Part[PathState]):
    """Workers that no wanted column needs measure the others, and then second sides."""

    workers: int

    def cost(self, box: Box) -> int:
        return min(self.workers, int(np.sum(~box.discrete)))

    def due(self, now: PathState) -> Array:
        return now.phase == DIFFERENCING

    def ask(self, run: Run, now: PathState) -> Points:
        box = run.box
        queue = now.columns
        priority = jnp.where(_pending(queue), 1 + queue.urgency, -queue.tries.astype(float))
        _, variables = lax.top_k(jnp.where(box.free_width > 0, priority, -jnp.inf), self.cost(box))
        chosen = (variables[:, None] == jnp.arange(box.dimension)[None]) & (box.free_width > 0)[
            None
        ]
        steps = _next_steps(box.to_unit(now.best.point), queue)
        return Points(now.best.moved(box, jnp.where(chosen, steps[None], 0)), notes=chosen)

    def tell(self, run: Run, now: PathState, request: Points, values: Array) -> PathState:
        now = _with_readings(run.box, now, request.points, request.notes, values)
        affordable = run.ledger.affords(self.cost(run.box) + RESERVE)
        return choose(_pending(now.columns).any() & affordable, now, _at_the_new_centre(run, now))


def first_steps(run: Run, noise: Array, rates: Array) -> Array:
    """The steps (D,), from the `rates` (rows,) at which the rows change as all variables move.

    A row's curvature along one variable is taken to be like its slope along one.
    """
    size = run.box.dimension
    curvatures = rates / size**0.5 / curvature.REACH
    steps = jnp.minimum(2 * jnp.sqrt(noise / curvatures), LONGEST_FIRST_STEP)
    steps = jnp.where(rates > 0, steps, jnp.nan)
    return jnp.full(size, jnp.fmax(steps[0], jnp.nanmean(steps)))


def later_steps(now: PathState) -> Array:
    """The steps (D,), with 1 / μⱼ from the diagonal of the inverse Hessian."""
    return 2 * jnp.sqrt(now.noise_of_lagrangian) * lengths(now.curvature.basis)


def begin(run: Run, now: PathState, steps: Array) -> PathState:
    """Set out to measure at the best point. Each variable steps the way that it last moved."""
    unit = run.box.to_unit(now.best.point)
    shortest = float(np.finfo(unit.dtype).eps) ** 0.5
    steps = jnp.clip(jnp.nan_to_num(steps, nan=LONGEST_FIRST_STEP), shortest, LONGEST_STEP)
    downwards = jnp.where(now.last_move.any(), now.last_move < 0, now.columns.steps > 0)
    steps = jnp.where(downwards, -steps, steps)
    age = now.columns.age + 1
    may_wait = _stays_put(now, unit) & (age <= OLDEST) & (now.stalls == 0)
    change = abs(now.last_move) * now.curvature.weights
    queue = Columns.none(len(unit))._replace(
        steps=jnp.where(_fits(unit + steps), steps, -steps),
        wanted=(run.box.free_width > 0) & ~may_wait,
        urgency=jnp.where(change > 0, change / change.max(), 0),
        age=age,
    )
    return now._replace(columns=queue).in_phase(DIFFERENCING)


def _stays_put(now: PathState, unit: Array) -> Array:
    """Whether each variable is without effect, or is pressed against the bound that it was on."""
    jacobian = now.best.jacobian
    gradient = jacobian[0] + vecmat(now.multipliers, jacobian[1:])
    outwards = jnp.where(unit <= 0, gradient, jnp.where(unit >= 1, -gradient, 0))
    firm = outwards > FIRM * curvature.weights_of(now)
    return (firm & (now.last_move == 0)) | ~jacobian.any(axis=0)


def _fits(unit: Array) -> Array:
    return (unit >= 0) & (unit <= 1)


def _pending(queue: Columns) -> Array:
    return queue.wanted & (queue.readings == 0) & (queue.tries < MOST_TRIES)


def _next_steps(unit: Array, queue: Columns) -> Array:
    """A second probe goes the other way, or half as far if a bound is there."""
    second = jnp.where(_fits(unit - queue.steps), -queue.steps, queue.steps / 2)
    return jnp.where(queue.tries == 0, queue.steps, second)


def _with_readings(
    box: Box, now: PathState, points: Array, chosen: Array, values: Array
) -> PathState:
    """Enter the quotients of some probes. Each row of `chosen` (P, D) marks the variable of one."""
    best = now.best
    steps = jnp.sum(jnp.where(chosen, box.to_unit(points.T) - box.to_unit(best.point)[None], 0), 1)
    worked = best.accepts(values) & (steps != 0)
    quotients = jnp.where(worked[None], (values - best.values[:, None]) / steps[None], 0)
    read = jnp.any(chosen & worked[:, None], axis=0)
    readings = now.columns.readings + read.astype(jnp.int32)
    share = jnp.where(read, 1 / readings.astype(float), 0)[None]  # two readings are averaged
    measured = quotients[:, jnp.argmax(chosen, axis=0)]
    queue = now.columns._replace(
        tries=now.columns.tries + chosen.any(axis=0).astype(jnp.int32),
        readings=readings,
        age=jnp.where(read, 0, now.columns.age),
    )
    jacobian = (1 - share) * best.jacobian + share * measured
    return now._replace(best=best._replace(jacobian=jacobian), columns=queue)


def _at_the_new_centre(run: Run, now: PathState) -> PathState:
    """The Jacobian is whole. Learn from it, and begin a round of steps."""
    jacobian = secant.smoothed(now.centre.jacobian, now.best.jacobian, now.noise, now.columns.steps)
    now = now._replace(best=now.best._replace(jacobian=jacobian))
    centre = now.best._replace(z=jnp.zeros_like(now.best.z))
    sizes = now.scatter.sizes
    rescaled = jnp.any((centre.sizes > RESCALED * sizes) | (RESCALED * centre.sizes < sizes))
    measures_again = rescaled & sizes.any() & run.ledger.affords(2 * RESERVE)
    now = now._replace(
        centre=centre,
        best=centre,
        round=RoundOfSteps.first(now.move_limits),
        scatter=now.scatter._replace(sizes=jnp.where(rescaled, centre.sizes, sizes)),
        curvature=curvature.learnt(run.box, now),
        borrowed=jnp.array(False),
    )
    return now.in_phase(jnp.where(measures_again, MEASURING_NOISE, STEPPING))
