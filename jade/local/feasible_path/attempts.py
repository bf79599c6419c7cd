"""The steps of a round: try one, correct it until it is feasible, and keep it or refuse it.

With L the Lagrangian, a step to d = B z shows the curvature along itself, as a factor on H:

    τ = 2 (L(d) − L(0) − ∇Lᵀd) / ‖z‖².

The next step uses that factor, so a round is also a search for the best length.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jade.core.box import Box
from jade.core.parts import Part, Points, Run
from jade.local.feasible_path import round_end, secant
from jade.local.feasible_path.heading import Heading, next_heading, origin_of
from jade.local.feasible_path.path_state import STEPPING, Anchor, Attempted, PathState
from jade.support.trees import choose
from jade.support.xla import matvec

# Corrections.
MOST_CORRECTIONS = 10
CONTRACTION = 0.7  # of the violation. A correction that leaves more is a miss
MOST_MISSES = 2
MARGIN_SHARE = 0.2  # of a constraint's last error, by which the next correction aims inside it
HOPE = 0.5  # of the cost that the multipliers predict, which corrections are taken to have

# Steps.
SUFFICIENT = 0.1  # of the promised fall in the violation, which a step must bring
BACKTRACK = 0.5  # of a refused step's length, which becomes the move limit
MOST_SOFTENING = 0.4  # the least factor on τ after a step is kept
LEAST_STIFFENING, MOST_STIFFENING = 2, 4  # the factors on τ after one is refused

# The end of a round.
MOST_KEPT = 5
MOST_REFUSED = 2  # steps, once one has been kept
MOST_REFUSED_AT_FIRST = 10
MOST_EVALUATIONS = 25  # once a step has been kept
WORTHWHILE = 0.05  # of the round's gain, which a step must add for another to follow


@dataclass(frozen=True)
class Try(Part[PathState]):
    """Evaluate one step or correction."""

    def cost(self, box: Box) -> int:
        return 1

    def due(self, now: PathState) -> Array:
        return now.phase == STEPPING

    def ask(self, run: Run, now: PathState) -> Points:
        heading = next_heading(run, now)
        return Points(origin_of(now).moved(run.box, heading.move[None]), notes=heading)

    def tell(self, run: Run, now: PathState, request: Points, values: Array) -> PathState:
        attempt = _with_the_point(run, now, request.notes, request.points[:, 0], values)
        now = now._replace(
            attempt=attempt._replace(correcting=_needs_correction(run, now, attempt)),
            round=now.round._replace(evaluations=now.round.evaluations + 1),
            active=request.notes.active,
        )
        is_better = _is_better(run, now)
        judged = choose(is_better, _kept(now), _refused(now))
        is_last = _is_spent(judged) | (is_better & _has_added_little(run, now))
        judged = choose(is_last, round_end.close(run, judged), judged)
        return choose(now.attempt.correcting, now, judged)


def _with_the_point(
    run: Run, now: PathState, heading: Heading, point: Array, tried: Array
) -> Attempted:
    """The attempt after an evaluation. Where the model has failed, all values are NaN."""
    origin = origin_of(now)
    worked = origin.accepts(tried)[0]
    values = jnp.where(worked, tried[:, 0], jnp.nan)
    move = origin.move_to(run.box, point)
    predicted = origin.values + matvec(origin.jacobian, move)
    miss = jnp.where(worked, values - predicted, 0)
    from_the_centre = ~now.attempt.correcting & (now.round.kept == 0)
    jacobian = secant.updated(origin.jacobian, move, miss, now.noise, from_the_centre)
    reached = Anchor(point=point, values=values, jacobian=jacobian, z=heading.z)

    stepped = Attempted.none(reached)._replace(
        multipliers=heading.multipliers,
        elastic=heading.elastic,
        promise=now.violation(run, origin.values) - now.violation(run, predicted),
        length=abs(move).max(),
        stiffness=_stiffness_shown(run.box, now.centre, reached, heading.multipliers),
    )
    attempt = choose(now.attempt.correcting, _corrected(run, now, reached), stepped)
    error = jnp.minimum(abs(miss[1:]), now.violation(run, values) * now.units[1:])
    return attempt._replace(margin=jnp.where(worked, MARGIN_SHARE * error, 2 * now.attempt.margin))


def _stiffness_shown(box: Box, centre: Anchor, reached: Anchor, multipliers: Array) -> Array:
    move = centre.move_to(box, reached.point)
    beyond_linear = reached.values - centre.values - matvec(centre.jacobian, move)
    lagrangian = beyond_linear[0] + jnp.sum(multipliers * beyond_linear[1:])
    return jnp.nan_to_num(2 * lagrangian / jnp.sum(reached.z**2))


def _corrected(run: Run, now: PathState, reached: Anchor) -> Attempted:
    """A correction that does harm is taken back, but what it showed of the Jacobian is kept."""
    attempt = now.attempt
    before = now.violation(run, attempt.end.values)
    after = now.violation(run, reached.values)
    taken_back = attempt.end._replace(jacobian=reached.jacobian)
    return attempt._replace(
        end=choose(after <= before, reached, taken_back),
        corrections=attempt.corrections + 1,
        misses=attempt.misses + jnp.where(after < CONTRACTION * before, 0, 1),
    )


def _needs_correction(run: Run, now: PathState, attempt: Attempted) -> Array:
    """Whether the point is infeasible, and correcting it may yet give a better one."""
    values = attempt.end.values
    is_outside = jnp.any(run.constraints.excess(values) > 0)
    cost = HOPE * jnp.sum(abs(attempt.multipliers) * now.excess(run, values))
    may_win = (values[0] + cost < now.best.values[0]) | (now.violation(run, now.best.values) > 0)
    may_go_on = (attempt.misses < MOST_MISSES) & (attempt.corrections < MOST_CORRECTIONS)
    return is_outside & may_win & may_go_on


def _is_better(run: Run, now: PathState) -> Array:
    """The feasibility rule, with a sufficient decrease of the violation."""
    values = now.attempt.end.values
    before = now.violation(run, now.best.values)
    after = now.violation(run, values)
    less_violated = after < before - SUFFICIENT * jnp.maximum(now.attempt.promise, 0)
    return less_violated | ((after == 0) & (values[0] < now.best.values[0]))


def _kept(now: PathState) -> PathState:
    """The multipliers of an elastic step are only caps, and say nothing of the curvature."""
    attempt = now.attempt
    stiffness = now.round.stiffness
    fitted = jnp.clip(attempt.stiffness, MOST_SOFTENING * stiffness, MOST_STIFFENING * stiffness)
    forces = attempt.multipliers * attempt.end.spans[1:]
    return now._replace(
        best=attempt.end,
        round=now.round._replace(
            stiffness=jnp.where(attempt.elastic, stiffness, fitted), kept=now.round.kept + 1
        ),
        forces=jnp.where(attempt.elastic, now.forces, forces),
    )


def _refused(now: PathState) -> PathState:
    attempt = now.attempt
    stiffness = now.round.stiffness
    fitted = jnp.clip(attempt.stiffness, LEAST_STIFFENING * stiffness, MOST_STIFFENING * stiffness)
    return now._replace(
        round=now.round._replace(
            stiffness=jnp.where(attempt.elastic, stiffness, fitted),
            limits=jnp.minimum(now.round.limits, BACKTRACK * attempt.length),
            refused=now.round.refused + 1,
        )
    )


def _is_spent(now: PathState) -> Array:
    """Whether the Jacobian has served for as many steps as it is good for."""
    _, limits, kept, refused, evaluations = now.round
    used_up = (kept >= MOST_KEPT) | (refused >= MOST_REFUSED) | (evaluations >= MOST_EVALUATIONS)
    return jnp.where(kept > 0, used_up, refused >= MOST_REFUSED_AT_FIRST) | ~limits.any()


def _has_added_little(run: Run, now: PathState) -> Array:
    """Whether the attempt has gained little beside the earlier steps from a feasible centre."""
    reached = now.attempt.end.values[0]
    little = now.best.values[0] - reached < WORTHWHILE * (now.centre.values[0] - reached)
    return little & (now.violation(run, now.centre.values) == 0)
