"""The quadratic programme that gives the next point: a step, or a correction of one.

With B the basis, both move from an evaluated origin to a point at B z from the centre.

    step         minimise gᵀB z + ½ τ ‖z‖²,   g = ∇f − Σᵢ λᵢ (J̃ᵢ − Jᵢ)
    correction   minimise ½ ‖z − z_origin‖²

They are subject to the bounds, the move limits, and the constraints as J̃ linearises them at the
origin. H already accounts for how the constraints turn, so g takes out what J̃ would count again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.parts import Run
from jade.local.feasible_path.path_state import NOISE_MARGIN, STEPPING, Anchor, PathState
from jade.local.quadratic import subproblem
from jade.local.quadratic.subproblem import Limits
from jade.support.trees import choose
from jade.support.xla import lengths, matvec, vecmat

ELASTIC = 1e3  # the largest multiplier, for gradients of length 1
CAPPED = 0.99  # of its cap, from which a multiplier shows that its constraint was not met


class Heading(NamedTuple):
    move: Array  # (D,): from the origin
    z: Array  # (D,): of the point that it leads to
    multipliers: Array  # (constraints,)
    elastic: Array  # whether the linearised constraints could not all be met
    active: Array  # (constraints + D,)


def origin_of(now: PathState) -> Anchor:
    return choose(now.attempt.correcting, now.attempt.end, now.best)


def next_heading(run: Run, now: PathState) -> Heading:
    correcting = now.attempt.correcting
    origin = origin_of(now)
    basis = now.curvature.basis
    pole = jnp.where(correcting, origin.z, 0)  # the z at which the quadratic term is least
    offset = matvec(basis, origin.z - pole)
    softness = jnp.where(correcting, 1, now.round.stiffness**-0.5)

    jacobian = origin.jacobian.at[0].set(jnp.where(correcting, 0, _gradient(now)))
    at_the_pole = origin.values[1:] - matvec(jacobian[1:], offset)
    spans = lengths(jacobian).at[0].set(now.units[0])
    caps = subproblem.caps_of(spans, jnp.ones_like(offset), ELASTIC)
    step = subproblem.solve(
        jacobian,
        softness * basis,
        wanted=Limits(*(limit - at_the_pole for limit in _limits(run, now))),
        room=Limits(*(limit + offset for limit in _room(run, now, origin))),
        caps=caps,
        is_due=now.phase == STEPPING,
        guess=now.active,
    )
    move = matvec(basis, softness * step.z) - offset
    return Heading(
        move=_exactly_on_bounds(run, now, origin, jnp.nan_to_num(move), step.active),
        z=pole + softness * step.z,
        multipliers=step.multipliers,
        elastic=jnp.any(abs(step.multipliers) >= CAPPED * caps[: run.constraints.count]),
        active=step.active,
    )


def _gradient(now: PathState) -> Array:
    turned = now.best.jacobian[1:] - now.centre.jacobian[1:]
    return now.centre.jacobian[0] - vecmat(now.multipliers, turned)


def _limits(run: Run, now: PathState) -> Limits:
    """Inequalities are aimed inside by a margin, and equalities at the middle of their band."""
    constraints = run.constraints
    margin = NOISE_MARGIN * now.noise[1:] + jnp.where(now.attempt.correcting, now.attempt.margin, 0)
    margin = jnp.where(constraints.is_equality, constraints.tolerance, margin)
    return Limits.of(constraints, now.kinds, margin)


def _room(run: Run, now: PathState, origin: Anchor) -> Limits:
    """The moves that are allowed. A variable whose column is unknown stays where it is."""
    unit = run.box.to_unit(origin.point)
    limits = jnp.where(jnp.isfinite(now.columns.age), now.round.limits, 0)
    return Limits(lower=jnp.maximum(-unit, -limits), upper=jnp.minimum(1 - unit, limits))


def _exactly_on_bounds(
    run: Run, now: PathState, origin: Anchor, move: Array, active: Array
) -> Array:
    """Take out the rounding of the programme, so that a variable on a bound is seen to be so."""
    lower, upper = _room(run, now, origin)
    side = active[run.constraints.count :]
    return jnp.where(side < 0, lower, jnp.where(side > 0, upper, jnp.clip(move, lower, upper)))
