"""The second half of an iteration of SQP: try the full step, the corrected one, then shorter ones.

Curved constraints can make the merit refuse a good step, which is the Maratos effect. The
second-order correction undoes what the active constraints did beyond their linearisation
(Nocedal and Wright, Numerical Optimization, 2nd edition, section 15.6).
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jade.core.box import Box, clamp
from jade.core.parts import Part, Points, Run
from jade.local.quadratic.subproblem import Limits
from jade.local.sqp import restoration
from jade.local.sqp.iterate import LINEARISING, SEARCHING, Iterate, Line
from jade.local.sqp.linearisation import epsilon
from jade.support.xla import matvec, vecmat

ARMIJO = 1e-4  # the share of its predicted decrease that a step must bring
NOISE_MARGIN = 4  # rounding errors by which the merit may rise
BACKTRACK = 0.3  # of the length, after a step is refused
SHORTEST = 1e-5  # length, below which the search has failed
SNAP = 8  # rounding errors from a bound, within which a point is put on it


@dataclass(frozen=True)
class LineSearch(Part[Iterate]):
    plain = True

    def cost(self, box: Box) -> int:
        return 1

    def due(self, now: Iterate) -> Array:
        return now.phase == SEARCHING

    def ask(self, run: Run, now: Iterate) -> Points:
        move = matvec(now.metric.basis, now.line.move)
        return Points(_snapped_to_bounds(run, now, move)[:, None])

    def tell(self, run: Run, now: Iterate, request: Points, tried: Array) -> Iterate:
        return after_trial(run, now, request, tried)


def after_trial(
    run: Run, now: Iterate, request: Points, tried: Array, unjudged: Array | bool = False
) -> Iterate:
    """The start is taken if the model has a value there, and so is a step that is `unjudged`."""
    values = tried[:, 0]
    is_the_start = now.line.length == 0
    decreases = sufficient_decrease(run, now, values)
    accepted = jnp.where(is_the_start | unjudged, jnp.isfinite(values[0]), decreases)
    line = next_trial(now.line, accepted, is_full_step(now.line), shortfall(now, values))
    after = moved_if(accepted, now._replace(line=line), request.points[:, 0], values)
    return _ended_or_restoring(run, after, accepted, unusable=is_the_start & ~accepted)


def sufficient_decrease(run: Run, now: Iterate, values: Array) -> Array:
    """Armijo's condition, with room for rounding: φ(α) ≤ φ(0) − c·α·decrease + noise."""
    line = now.line
    limits = Limits.of(run.constraints, now.survey.kinds, line.margin)
    merit = limits.merit(now.penalties, now.counted(values))
    bound = line.merit - ARMIJO * line.length * line.decrease + NOISE_MARGIN * line.noise
    return (merit <= bound) & jnp.isfinite(merit)


def is_full_step(line: Line) -> Array:
    return (line.corrections == 0) & (line.length == 1)


def shortfall(now: Iterate, values: Array) -> Array:
    """By how much each constraint lies below its linear prediction."""
    line = now.line
    return line.length * line.predicted + (1 - line.length) * now.values[1:] - values[1:]


def next_trial(line: Line, accepted: Array, may_correct: Array, missed: Array) -> Line:
    """After a refusal, correct the step if that is the smaller change, or else backtrack."""
    correction = line.correction + vecmat(missed, line.pseudoinverse) / line.length**2
    size = jnp.sum((line.length * correction) ** 2)
    corrects = ~accepted & may_correct & (size > 0) & (size < jnp.sum(line.step**2))
    return line._replace(
        correction=jnp.where(corrects, correction, line.correction),
        length=jnp.where(accepted | corrects, line.length, BACKTRACK * line.length),
        corrections=jnp.where(corrects, line.corrections + 1, 0),
    )


def moved_if(accepted: Array, now: Iterate, point: Array, values: Array) -> Iterate:
    return now._replace(
        phase=jnp.where(accepted, LINEARISING, SEARCHING).astype(jnp.int32),
        point=jnp.where(accepted, point, now.point),
        values=jnp.where(accepted, values, now.values),
    )


def is_over(now: Iterate, accepted: Array) -> Array:
    """Whether the last iteration is done, or the search has failed."""
    return jnp.where(accepted, now.left <= 0, now.line.length < SHORTEST)


def _ended_or_restoring(run: Run, now: Iterate, accepted: Array, unusable: Array) -> Iterate:
    """A solve that is over and outside its constraints is restored, unless its start failed."""
    over = is_over(now, accepted)
    feasible = now.is_feasible(run)
    restored = now.restoring & feasible
    needs_restoring = over & ~feasible & ~now.restoring & ~unusable
    return restoration.begin_if(needs_restoring, now.idle_if(over | restored))


def _snapped_to_bounds(run: Run, now: Iterate, move: Array) -> Array:
    """The point after a move. A variable that is on a bound but for rounding is put on it."""
    box = run.box
    is_held = (now.active[run.constraints.count :] != 0) | now.restoring
    rounding = SNAP * abs(move) + jnp.where(is_held, SNAP * box.extent_at(now.point), 0)
    near = epsilon(move) * rounding
    point = now.point + move
    point = jnp.where(point - near <= box.lower, box.lower, point)
    point = jnp.where(point + near >= box.upper, box.upper, point)
    return clamp(point, box.lower, box.upper)
