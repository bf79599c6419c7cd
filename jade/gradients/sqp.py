"""Sequential quadratic programming, one decision at a time: the caller evaluates.

Damped BFGS and an exact-penalty line search (Powell, 1978), with a second-order correction.
Steps are taken in coordinates z in which the BFGS matrix is the identity: a step is `basis @ z`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.gradients import quadratic
from jade.gradients.jacobian import lengths
from jade.models.box import Box, clamp
from jade.models.values import Constraints
from jade.xla import matvec, vecmat

FIRST_STEP = 0.3  # in widths of the box
ELASTIC = 1e6  # the largest multiplier, for gradients of length 1
BACKTRACK = 0.3
SHORTEST = 1e-5


class Iterate(NamedTuple):
    point: Array
    values: Array
    basis: Array  # (D, D)
    step: Array  # the last one, in z
    slope: Array  # of the Lagrangian before that step
    multipliers: Array
    penalties: Array
    caution: Array  # how many rounding errors to stay inside each constraint; 0 when done


class Line(NamedTuple):
    """A search along `length * step + length² * correction`."""

    step: Array
    correction: Array
    length: Array  # 0 when the search is over
    corrected: Array


class Direction(NamedTuple):
    """What a line search holds fixed."""

    merit: Array
    decrease: Array  # predicted for the full step
    noise: Array
    predicted: Array  # the constraints after the full step
    restoring: Array  # (constraints, D): the step in z that undoes a change in each
    margin: Array


def start(point: Array, values: Array, wanted: Array) -> Iterate:
    size, zeros = len(point), jnp.zeros_like(values[1:])
    caution = (wanted & jnp.isfinite(values[0])).astype(point.dtype)
    empty = jnp.zeros_like(point)
    return Iterate(point, values, jnp.zeros((size, size)), empty, empty, zeros, zeros, caution)


@jax.jit
def plan(
    box: Box, constraints: Constraints, now: Iterate, jacobian: Array, wanted: Array
) -> tuple[Iterate, Direction, Line]:
    """Learn from the last step, and choose the next by solving a quadratic programme."""
    eps = np.finfo(now.point.dtype).eps
    width = box.free_width
    jacobian = jnp.where(jnp.isfinite(jacobian) & (width > 0)[None], jacobian, 0)
    gradient, normals = jacobian[0], jacobian[1:]
    slopes = lengths(jacobian * width[None])
    steepness = jnp.where(slopes[0] > 0, slopes[0], 1)
    first = jnp.diag(width) * jnp.sqrt(FIRST_STEP / steepness)
    change = gradient + vecmat(now.multipliers, normals) - now.slope
    basis = jnp.where(jnp.any(now.step != 0), _bfgs(now.basis, now.step, change), first)

    # Aim a few rounding errors inside each constraint, so that the answer is feasible to the bit.
    rounding = eps * (matvec(abs(jacobian), abs(now.point)) + abs(now.values))
    margin = 2 * now.caution * rounding[1:]
    lower, upper = _limits(constraints, margin)
    rows = jnp.concatenate([jnp.matmul(normals, basis, precision="highest"), basis])
    scale = lengths(rows)
    per_unit = jnp.where(scale > 0, 1 / scale, 0)
    value = jnp.concatenate([now.values[1:], now.point])
    usable = (scale > 0) & jnp.isfinite(value)
    cap = ELASTIC * steepness / jnp.concatenate([slopes[1:], width / ELASTIC])
    found = quadratic.solve(
        vecmat(gradient, basis),
        rows * per_unit[:, None],
        jnp.where(usable, (jnp.concatenate([lower, box.lower]) - value) * per_unit, -jnp.inf),
        jnp.where(usable, (jnp.concatenate([upper, box.upper]) - value) * per_unit, jnp.inf),
        jnp.where(usable, cap * scale, 1),
        wanted,
    )

    count = constraints.count
    multipliers = (found.multipliers * per_unit)[:count]
    penalties = jnp.maximum(1.5 * abs(multipliers), (now.penalties + 1.5 * abs(multipliers)) / 2)
    predicted = now.values + matvec(jacobian, matvec(basis, found.z))
    merit = _merit(constraints, margin, penalties, now.values)
    decrease = merit - _merit(constraints, margin, penalties, predicted)
    noise = rounding[0] + jnp.sum(penalties * rounding[1:])
    stalled = ~(decrease > 4 * now.caution * noise + eps**2 * steepness)
    feasible = jnp.all(constraints.excess(now.values) <= 0)
    done = stalled & (feasible | (now.caution > 100)) | ~wanted
    now = now._replace(
        basis=basis,
        slope=gradient + vecmat(multipliers, normals),
        multipliers=multipliers,
        penalties=penalties,
        caution=jnp.where(done, 0, jnp.where(stalled, 4 * now.caution, now.caution)),
        step=jnp.zeros_like(now.step),
    )
    restoring = (found.dual_basis * per_unit[:, None])[:count]
    direction = Direction(merit, decrease, noise, predicted[1:], restoring, margin)
    line = Line(found.z, jnp.zeros_like(found.z), (~done).astype(merit.dtype), jnp.array(False))
    return now, direction, line


@jax.jit
def trial(box: Box, now: Iterate, line: Line) -> Array:
    """The point to evaluate next. One that is on a bound but for rounding is put on it."""
    move = matvec(now.basis, _step(line))
    point, near = now.point + move, 8 * np.finfo(move.dtype).eps * abs(move)
    point = jnp.where(point - near <= box.lower, box.lower, point)
    return clamp(jnp.where(point + near >= box.upper, box.upper, point), box.lower, box.upper)


@jax.jit
def judge(
    constraints: Constraints, now: Iterate, direction: Direction, line: Line, values: Array
) -> tuple[Array, Line]:
    """Return whether the trial is accepted, and the line on which to try again if not."""
    merit = _merit(constraints, direction.margin, now.penalties, values)
    enough = direction.merit - 1e-4 * line.length * direction.decrease + 4 * direction.noise
    accepted = (merit <= enough) & jnp.isfinite(merit)
    correction = vecmat(direction.predicted - values[1:], direction.restoring)
    size = jnp.sum(correction**2)
    corrects = ~line.corrected & (size > 0) & (size < jnp.sum(line.step**2))
    length = jnp.where(corrects, line.length, BACKTRACK * line.length)
    return accepted, Line(
        step=line.step,
        correction=jnp.where(corrects & ~accepted, correction, line.correction),
        length=jnp.where(accepted, line.length, jnp.where(length < SHORTEST, 0, length)),
        corrected=jnp.array(True),
    )


@jax.jit
def advance(now: Iterate, line: Line, accepted: Array, point: Array, values: Array) -> Iterate:
    """Move to the accepted trial. Without one, the solve is over."""
    return now._replace(
        point=jnp.where(accepted, point, now.point),
        values=jnp.where(accepted, values, now.values),
        step=_step(line),
        caution=jnp.where(accepted, now.caution, 0),
    )


def _step(line: Line) -> Array:
    return line.length * (line.step + line.length * line.correction)


def _bfgs(basis: Array, step: Array, change: Array) -> Array:
    """Update the factor of the inverse Hessian, with Powell's damping to keep it definite."""
    change = vecmat(change, basis)
    length, curvature = jnp.sum(step * step), jnp.sum(step * change)
    trust = jnp.where(curvature < 0.2 * length, 0.8 * length / (length - curvature), 1)
    change, curvature = trust * change + (1 - trust) * step, jnp.maximum(curvature, 0.2 * length)
    row = step / (jnp.sqrt(length) * jnp.sqrt(curvature)) - change / curvature
    return basis + jnp.outer(matvec(basis, step), jnp.where(jnp.isfinite(row), row, 0))


def _limits(constraints: Constraints, margin: Array) -> tuple[Array, Array]:
    band = jnp.maximum(constraints.tolerance - margin, 0)
    is_equality = constraints.is_equality
    return jnp.where(is_equality, -band, -jnp.inf), jnp.where(is_equality, band, -margin)


def _merit(constraints: Constraints, margin: Array, penalties: Array, values: Array) -> Array:
    rows = values[1:]
    return values[0] + jnp.sum(
        penalties * abs(rows - jnp.clip(rows, *_limits(constraints, margin)))
    )
