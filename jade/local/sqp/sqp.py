"""Sequential quadratic programming, with discrete variables held.

Damped BFGS and an exact-penalty line search (Powell, 1978), with a second-order correction.
Steps are taken in coordinates z in which the BFGS matrix is the identity: a step is `basis @ z`.
A solve that would end outside its constraints drops the objective, and steps inside.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box, clamp
from jade.core.parts import Derivatives, Part, Points, Run
from jade.local.method import Method, Outcome, Profile, Start, Survey
from jade.local.quadratic import subproblem
from jade.local.quadratic.active_set import WARM_ENTRIES
from jade.local.quadratic.subproblem import Limits
from jade.local.twins import EQUALITY
from jade.models.differences import steps as difference_steps
from jade.support.trees import choose
from jade.support.xla import matvec, vecmat

FIRST_STEP = 0.3  # in widths of the box
BACKTRACK = 0.3
SHORTEST = 1e-5
HOPELESS = 3e-3  # of the way to the run's best point: a solve whose step promises less ends
RESTORING_STEPS = 8
TRIES_AT_ZERO = 60  # for a constraint that holds only at exactly 0
AFAR = 10  # tolerances of an equality
OVERSHOOT = 1.1
MOST_CORRECTIONS = 12

IDLE, LINEARISING, SEARCHING = range(3)


class Line(NamedTuple):
    """A search along `length * step + length² * correction`, and what it holds fixed."""

    step: Array
    correction: Array
    length: Array
    corrections: Array  # so far, at this length
    merit: Array  # at its start
    decrease: Array  # predicted for the full step
    noise: Array
    predicted: Array  # the constraints after the full step
    restoring: Array  # (constraints, D): the step in z that undoes a change in each
    margin: Array
    room: Array  # the part of the margin that keeps differences inside

    @property
    def move(self) -> Array:
        return self.length * (self.step + self.length * self.correction)


class Iterate(NamedTuple):
    phase: Array
    left: Array  # iterations
    survey: Survey
    point: Array
    values: Array
    basis: Array  # (D, D)
    slope: Array  # of the Lagrangian before the last step
    multipliers: Array
    held: Array  # the last active set
    penalties: Array
    clearance: Array  # how many rounding errors to stay inside each constraint
    restores: Array  # whether only the constraints count
    stationary: Array  # whether the last step promised next to nothing
    trusted: Array  # whether the basis was learnt near an optimum
    line: Line


@dataclass(frozen=True)
class Linearise(Part[Iterate]):
    """Learn from the last step, and choose the next by solving a quadratic programme."""

    wants_derivatives = True
    interior: bool

    def cost(self, box: Box) -> int:
        return box.dimension

    def due(self, now: Iterate) -> Array:
        return now.phase == LINEARISING

    def ask(self, run: Run, now: Iterate) -> Derivatives:
        return Derivatives(now.point, now.values, noise=now.survey.noise)

    def tell(self, run: Run, now: Iterate, request: Derivatives, jacobian: Array) -> Iterate:
        width, eps = run.box.scale_at(now.point), float(np.finfo(now.point.dtype).eps)
        values, moved = _counted(now, now.values), now.line.move
        sloped = jnp.isfinite(jacobian[0]).all() & (jnp.any(jacobian[0] != 0) | jnp.any(moved != 0))
        jacobian = jnp.where(jnp.isfinite(jacobian) & (width > 0)[None], jacobian, 0)
        slopes = subproblem.slopes_of(jacobian, width)
        change = jacobian[0] + vecmat(now.multipliers, jacobian[1:]) - now.slope
        first = jnp.diag(width) * jnp.sqrt(FIRST_STEP / slopes[0])
        # Multipliers that have collapsed were those of a far point, and so is what BFGS has learnt.
        pull = slopes[0] + jnp.sum(abs(now.multipliers) * slopes[1:])
        stale = (jnp.sum(now.penalties * slopes[1:]) > 100 * pull) & ~now.restores
        learns = jnp.any(moved != 0) & ~now.restores & ~stale
        nearly_inside = (now.left > RESTORING_STEPS - 2) & (now.left <= RESTORING_STEPS)
        keeps = now.trusted & jnp.where(now.restores, nearly_inside, jnp.all(moved == 0))
        basis = jnp.where(keeps & (not self.interior), now.basis, first)
        basis = jnp.where(learns, _bfgs(now.basis, moved, change), basis)

        # Aim a few rounding errors inside each constraint, so as to end feasible to the bit.
        rounding = eps * (matvec(abs(jacobian), abs(now.point)) + abs(values))
        rounding += now.survey.noise * (slopes + abs(values)) / 4
        room = self._room_for_differences(run, now, jacobian)
        margin = 2 * now.clearance * rounding[1:] + room
        # From afar, equalities are aimed at their middle, where a multiplier may change its sign.
        is_equality, tolerance = run.constraints.is_equality, run.constraints.tolerance
        afar = jnp.any(is_equality & (abs(values[1:]) > AFAR * tolerance))
        slight_miss, margin = _is_slight(run, now, margin), margin + afar * is_equality * tolerance
        limits = Limits.of(run.constraints, now.survey.kinds, margin)
        jacobian = jacobian.at[0].set(
            jnp.where(now.restores, _shake(run, now, slopes), jacobian[0])
        )
        found = subproblem.solve(
            jacobian,
            basis,
            Limits(*(limit - values[1:] for limit in limits)),
            Limits(run.box.lower - now.point, run.box.upper - now.point),
            subproblem.caps_of(slopes, width),
            self.due(now),
            now.held if now.held.size * len(width) > WARM_ENTRIES else None,
        )

        penalties = subproblem.next_penalties(jnp.where(stale, 0, now.penalties), found.multipliers)
        predicted = _counted(now, values + matvec(jacobian, matvec(basis, found.z)))
        merit = limits.merit(penalties, values)
        decrease = merit - limits.merit(penalties, predicted)
        noise = rounding[0] + jnp.sum(penalties * rounding[1:])
        stalled = ~(decrease > 4 * now.clearance * noise + eps**2 * slopes[0]) & ~now.restores
        slight = decrease <= eps**0.5 * (abs(values[0]) + eps**0.25 * slopes[0]) + 100 * noise
        hopeless = (decrease < HOPELESS * run.ledger.behind(values[0])) & learns
        course = (found.z, jnp.zeros_like(found.z), jnp.ones_like(merit), jnp.int32(0))
        now = now._replace(
            phase=jnp.int32(SEARCHING),
            left=jnp.where(stalled | hopeless, 0, now.left - 1),
            basis=basis,
            slope=jacobian[0] + vecmat(found.multipliers, jacobian[1:]),
            multipliers=jnp.where(now.restores, now.multipliers, found.multipliers),
            held=found.held,
            penalties=penalties,
            clearance=jnp.where(now.restores & slight_miss, 4, 1) * now.clearance,
            stationary=jnp.where(now.restores, now.stationary, slight & sloped),
            trusted=jnp.where(now.restores, keeps, (slight | hopeless) & (learns | keeps)),
            line=Line(
                *course, merit, decrease, noise, predicted[1:], found.restoring, margin, room
            ),
        )
        done = stalled & _feasible(run, now) & (not self.interior)
        return now._replace(phase=jnp.where(done, IDLE, now.phase))

    def _room_for_differences(self, run: Run, now: Iterate, jacobian: Array) -> Array:
        if not self.interior:
            return jnp.zeros_like(now.multipliers)
        reach = abs(jacobian[1:]) * difference_steps(run.box, now.point, 0.0)[None]
        return jnp.where(run.constraints.is_equality, 0, 1.5 * reach.max(axis=1))


@dataclass(frozen=True)
class LineSearch(Part[Iterate]):
    """Try the full step, then the corrected one, then shorter ones."""

    interior: bool

    def cost(self, box: Box) -> int:
        return 1

    def due(self, now: Iterate) -> Array:
        return now.phase == SEARCHING

    def ask(self, run: Run, now: Iterate) -> Points:
        """A point that is on a bound but for rounding is put on it."""
        box, move, eps = run.box, matvec(now.basis, now.line.move), np.finfo(now.point.dtype).eps
        held = now.held[run.constraints.count :] != 0
        near = eps * (
            8 * abs(move) + jnp.where(held | now.restores, 8 * box.scale_at(now.point), 0)
        )
        point = jnp.where(now.point + move - near <= box.lower, box.lower, now.point + move)
        point = jnp.where(point + near >= box.upper, box.upper, point)
        return Points(clamp(point, box.lower, box.upper)[:, None])

    def tell(self, run: Run, now: Iterate, request: Points, tried: Array) -> Iterate:
        line, values = now.line, tried[:, 0]
        first, exists = line.length == 0, jnp.isfinite(values[0])
        limits = Limits.of(run.constraints, now.survey.kinds, line.margin)
        merit = limits.merit(now.penalties, _counted(now, values))
        enough = line.merit - 1e-4 * line.length * line.decrease + 4 * line.noise
        accepted = jnp.where(first, exists | self.interior, (merit <= enough) & jnp.isfinite(merit))

        missed = line.length * line.predicted + (1 - line.length) * now.values[1:] - values[1:]
        may = (line.corrections == 0) & (line.length == 1)
        if self.interior:  # overshoot a little, and go on until the objective exists
            missed *= jnp.where(run.constraints.is_equality | (missed > 0), 1, OVERSHOOT)
            may |= ~exists & ~now.restores & (line.corrections < MOST_CORRECTIONS)
        correction = line.correction + vecmat(missed, line.restoring) / line.length**2
        size = jnp.sum((line.length * correction) ** 2)
        corrects = ~accepted & may & (size > 0) & (size < jnp.sum(line.step**2))
        length = jnp.where(accepted | corrects, line.length, BACKTRACK * line.length)
        now = now._replace(
            phase=jnp.where(accepted, LINEARISING, SEARCHING).astype(jnp.int32),
            point=jnp.where(accepted, request.points[:, 0], now.point),
            values=jnp.where(accepted, values, now.values),
            line=line._replace(
                correction=jnp.where(corrects, correction, line.correction),
                length=length,
                corrections=jnp.where(corrects, line.corrections + 1, 0),
            ),
        )
        over = jnp.where(accepted, now.left <= 0, length < SHORTEST)
        return self._next(run, now, over, first & ~accepted)

    def _next(self, run: Run, now: Iterate, over: Array, failed: Array) -> Iterate:
        feasible = _feasible(run, now)
        if self.interior:  # the objective leads wherever it exists
            outside = ~jnp.isfinite(now.values[0])
            line = now.line._replace(step=jnp.where(now.restores & ~outside, 0, now.line.step))
            after = now._replace(
                phase=jnp.where(over, IDLE, now.phase), restores=outside, line=line
            )
            return choose(over & now.line.room.any(), _last_step(after), after)
        begins = over & ~feasible & ~now.restores & ~failed
        exact = jnp.any(now.survey.kinds == EQUALITY)
        phase = jnp.where(over | (now.restores & feasible), IDLE, now.phase)
        return now._replace(
            phase=jnp.where(begins, LINEARISING, phase),
            left=jnp.where(begins, jnp.where(exact, TRIES_AT_ZERO, RESTORING_STEPS), now.left),
            penalties=jnp.where(begins, 0, now.penalties),
            restores=now.restores | begins,
        )


@dataclass(frozen=True)
class SQP(Method[Iterate]):
    """With `interior`, the objective is infinite wherever an inequality fails."""

    interior: bool = False

    @classmethod
    def for_model(cls, model: Profile) -> "SQP | None":
        return cls() if model.dense else None

    @property
    def parts(self) -> tuple[Part[Iterate], ...]:
        return LineSearch(self.interior), Linearise(self.interior)

    def start(self, run: Run, start: Start) -> Iterate:
        """Unless the point is known, a first search of length 0 evaluates it."""
        point = start.point
        size, count, no = len(point), run.constraints.count, jnp.array(False)
        zero, along, rows = jnp.zeros(()), jnp.zeros(size), jnp.zeros(count)
        course = (along, along, zero, jnp.int32(0))
        known = start.reuses_best and jnp.all(point == run.ledger.point)
        known &= jnp.isfinite(run.ledger.values[0])
        return Iterate(
            phase=jnp.where(known, LINEARISING, SEARCHING).astype(jnp.int32),
            left=jnp.int32(60 + 6 * size),
            survey=start.survey,
            point=point,
            values=jnp.where(known, run.ledger.values, jnp.nan),
            basis=jnp.zeros((size, size)),
            slope=along,
            multipliers=rows,
            held=jnp.pad(jnp.asarray(run.constraints.is_equality, point.dtype), (0, size)),
            penalties=rows,
            clearance=jnp.ones(()),
            restores=no,
            stationary=no,
            trusted=no,
            line=Line(*course, zero, zero, zero, rows, jnp.zeros((count, size)), rows, rows),
        )

    def restart(self, run: Run, before: Iterate, start: Start) -> Iterate:
        """Give a solve the curvature that the last has learnt, if that ended in an optimum."""
        now = self.start(run, start)
        if not start.warm:
            return now
        return now._replace(basis=before.basis, trusted=before.trusted, held=before.held)

    def stop(self, now: Iterate) -> Iterate:
        return now._replace(phase=jnp.zeros_like(now.phase))

    def outcome(self, now: Iterate) -> Outcome:
        return Outcome(now.point, now.values, now.multipliers, now.stationary, now.basis)


def _counted(now: Iterate, values: Array) -> Array:
    return values.at[0].set(jnp.where(now.restores, 0, values[0]))


def _feasible(run: Run, now: Iterate) -> Array:
    return jnp.all(run.constraints.excess(now.values) <= 0)


def _is_slight(run: Run, now: Iterate, margin: Array) -> Array:
    """Whether a constraint with some width is missed by little more than its margin."""
    excess = jnp.where(now.survey.kinds == 0, run.constraints.excess(now.values), 0)
    return jnp.any((excess > 0) & (excess < 100 * margin))


def _shake(run: Run, now: Iterate, slopes: Array) -> Array:
    """A slope that moves each variable by a few of its last bits, and so changes the rounding."""
    width = run.box.scale_at(now.point)
    if run.constraints.inequality.size < 2:
        return jnp.zeros_like(width)
    signs = jnp.sin(now.left.astype(width.dtype) * np.arange(2.0, len(width) + 2) ** 1.5).astype(
        width.dtype
    )
    moves = 30 * np.finfo(width.dtype).eps * abs(now.point) * signs
    exact = jnp.any(now.survey.kinds == EQUALITY) & (width > 0)
    return jnp.where(exact, moves * slopes[0] / (FIRST_STEP * width**2), 0)


def _last_step(now: Iterate) -> Iterate:
    """No more differences are needed, so the room that was left for them can be used."""
    line, predicted = now.line, now.line.room - now.line.margin
    step = vecmat(jnp.where(line.room > 0, predicted - now.values[1:], 0), line.restoring)
    line = line._replace(step=step, correction=jnp.zeros_like(step), length=jnp.ones(()))
    line = line._replace(predicted=predicted, margin=-predicted, room=jnp.zeros_like(predicted))
    return now._replace(phase=jnp.int32(SEARCHING), left=jnp.int32(0), line=line)


def _bfgs(basis: Array, step: Array, change: Array) -> Array:
    """Update the factor of the inverse Hessian, with Powell's damping to keep it definite."""
    change = vecmat(change, basis)
    length, curvature = jnp.sum(step * step), jnp.sum(step * change)
    trust = jnp.where(curvature < 0.2 * length, 0.8 * length / (length - curvature), 1)
    change, curvature = trust * change + (1 - trust) * step, jnp.maximum(curvature, 0.2 * length)
    row = step / (jnp.sqrt(length) * jnp.sqrt(curvature)) - change / curvature
    return basis + jnp.outer(matvec(basis, step), jnp.where(jnp.isfinite(row), row, 0))
