"""The first half of an iteration of SQP: from the Jacobian to the line that is searched next."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jade.core.box import Box
from jade.core.parts import Derivatives, Part, Run
from jade.local.quadratic import subproblem
from jade.local.quadratic.active_set import WARM_ENTRIES
from jade.local.quadratic.subproblem import Limits, Step
from jade.local.sqp import bfgs, restoration
from jade.local.sqp.iterate import LINEARISING, SEARCHING, Iterate, Line, Metric
from jade.local.sqp.linearisation import Linearisation, epsilon
from jade.support.xla import matvec

MARGIN = 2  # rounding errors inside each limit, so as to end feasible to the bit
AFAR = 10  # tolerances, beyond which an equality is aimed at the middle of its band
STALLED = 4  # rounding errors of the merit. A step that promises no more is the last
NEGLIGIBLE = 100  # rounding errors of the merit, which a step from an optimum may still promise
HOPELESS = 3e-3  # of the way to the run's best point: a solve whose step promises less ends

# A challenger ends when its step leads this near to the known optimum.
SAME_POINT = 1e-3  # of the scale of each variable
SAME_VALUE = 1e-4  # of the objective


@dataclass(frozen=True)
class Linearise(Part[Iterate]):
    """Learn from the last step, and choose the next by solving a quadratic programme."""

    wants_derivatives = True
    plain = True

    def cost(self, box: Box) -> int:
        return box.dimension

    def due(self, now: Iterate) -> Array:
        return now.phase == LINEARISING

    def ask(self, run: Run, now: Iterate) -> Derivatives:
        return Derivatives(now.point, now.values, noise=now.survey.noise)

    def tell(self, run: Run, now: Iterate, request: Derivatives, jacobian: Array) -> Iterate:
        return after_jacobian(run, now, Linearisation.at(run, now, jacobian))


def after_jacobian(run: Run, now: Iterate, model: Linearisation) -> Iterate:
    after, stalled = with_next_line(run, now, model, margin_for_rounding(now, model))
    after = after.idle_if(stalled & now.is_feasible(run))
    return _joined_if(run, after, _lands_on_the_optimum(run, after, model))


def margin_for_rounding(now: Iterate, model: Linearisation) -> Array:
    return MARGIN * now.clearance * model.errors[1:]


def with_next_line(
    run: Run, now: Iterate, model: Linearisation, margin: Array
) -> tuple[Iterate, Array]:
    """Return the iterate at the start of its line search, and whether the solve has stalled."""
    learnt = bfgs.learn(now, model)
    clearance = restoration.next_clearance(run, now, margin)
    margin = _with_equalities_centred(run, model, margin)
    margin = restoration.with_the_conflict_allowed(run, now, model, margin)
    model = restoration.without_objective(run, now, model, bfgs.FIRST_STEP)
    step = _quadratic_step(run, now, model, learnt.basis, margin)
    penalties = jnp.where(learnt.stale, 0, now.penalties)
    penalties = subproblem.next_penalties(penalties, step.multipliers)
    line = _line_along(run, now, model, learnt.basis, step, penalties, margin)

    stalled = _has_stalled(now, model, line)
    negligible = _is_negligible(model, line)
    hopeless = _is_hopeless(run, model, line) & learnt.updated & jnp.isnan(now.challenged)
    trusted = (negligible | hopeless) & (learnt.updated | learnt.kept)
    after = now._replace(
        phase=jnp.int32(SEARCHING),
        left=jnp.where(stalled | hopeless, 0, now.left - 1),
        metric=Metric(
            basis=learnt.basis,
            gradient=model.gradient_of_lagrangian(step.multipliers),
            trusted=jnp.where(now.restoring, learnt.kept, trusted),
        ),
        multipliers=jnp.where(now.restoring, now.multipliers, step.multipliers),
        active=step.active,
        penalties=penalties,
        clearance=clearance,
        stationary=jnp.where(now.restoring, now.stationary, negligible & model.informative),
        line=line,
    )
    return after, stalled


def _with_equalities_centred(run: Run, model: Linearisation, margin: Array) -> Array:
    """From afar the band of an equality is shut, since its multiplier may yet change its sign."""
    is_equality = run.constraints.is_equality
    tolerance = run.constraints.tolerance
    afar = jnp.any(is_equality & (abs(model.values[1:]) > AFAR * tolerance))
    return margin + afar * is_equality * tolerance


def _quadratic_step(
    run: Run, now: Iterate, model: Linearisation, basis: Array, margin: Array
) -> Step:
    limits = Limits.of(run.constraints, now.survey.kinds, margin)
    is_large = now.active.size * len(basis) > WARM_ENTRIES
    return subproblem.solve(
        model.jacobian,
        basis,
        wanted=Limits(*(limit - model.values[1:] for limit in limits)),
        room=Limits(run.box.lower - now.point, run.box.upper - now.point),
        caps=subproblem.caps_of(model.spans, model.width),
        is_due=now.phase == LINEARISING,
        guess=now.active if is_large else None,
    )


def _line_along(
    run: Run,
    now: Iterate,
    model: Linearisation,
    basis: Array,
    step: Step,
    penalties: Array,
    margin: Array,
) -> Line:
    limits = Limits.of(run.constraints, now.survey.kinds, margin)
    predicted = now.counted(model.after(matvec(basis, step.z)))
    merit = limits.merit(penalties, model.values)
    return Line(
        step=step.z,
        correction=jnp.zeros_like(step.z),
        length=jnp.ones_like(merit),
        corrections=jnp.int32(0),
        merit=merit,
        decrease=merit - limits.merit(penalties, predicted),
        noise=model.errors[0] + jnp.sum(penalties * model.errors[1:]),
        predicted=predicted[1:],
        pseudoinverse=step.pseudoinverse,
        margin=margin,
    )


def _has_stalled(now: Iterate, model: Linearisation, line: Line) -> Array:
    """Whether the step promises no more than rounding would hide, or is NaN."""
    floor = epsilon(line.merit) ** 2 * model.spans[0]  # for an optimum at 0, with no rounding
    return ~(line.decrease > STALLED * now.clearance * line.noise + floor) & ~now.restoring


def _is_negligible(model: Linearisation, line: Line) -> Array:
    """Whether the step promises a change only in the later half of the objective's digits."""
    eps = epsilon(line.merit)
    size = abs(model.values[0]) + eps**0.25 * model.spans[0]
    return line.decrease <= eps**0.5 * size + NEGLIGIBLE * line.noise


def _is_hopeless(run: Run, model: Linearisation, line: Line) -> Array:
    """Whether the solve is settling into a worse optimum than the run already has."""
    return line.decrease < HOPELESS * run.ledger.behind(model.values[0])


def _lands_on_the_optimum(run: Run, now: Iterate, model: Linearisation) -> Array:
    """Whether a challenger's step leads to the known optimum, so that the rest is known too."""
    best = run.ledger.best.fun
    end = now.point + matvec(now.metric.basis, now.line.step)
    same_point = jnp.all(abs(end - run.ledger.point) <= SAME_POINT * model.width)
    same_value = abs(now.line.merit - now.line.decrease - best) <= SAME_VALUE * abs(best)
    return (best == now.challenged) & same_point & same_value


def _joined_if(run: Run, now: Iterate, joins: Array) -> Iterate:
    """End the solve at the best point."""
    return now.idle_if(joins)._replace(
        point=jnp.where(joins, run.ledger.point, now.point),
        values=jnp.where(joins, run.ledger.values, now.values),
        stationary=now.stationary | joins,
    )
