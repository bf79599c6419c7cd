"""The trust-region subproblem: the best step on the surrogates, within the region and the box.

    minimise s₀(y)   subject to   lower ≤ sⱼ(y) ≤ upper,   y in the room.

A few iterations of SQP with the exact Hessian solve it, which is Newton's method on the optimality
conditions (Nocedal and Wright, 2006, chapter 18). Each moves y by the d that solves

    minimise ∇s₀ᵀd + ½ dᵀHd   subject to   lower ≤ sⱼ + ∇sⱼᵀd ≤ upper,   y + d in the room,

where H is the Hessian of the Lagrangian, made positive definite. There is no line search: the
iterate with the least exact penalty is proposed.

An edge (`edge.py`) is one more constraint. An inward step (`inward.py`) has tighter limits, and an
H so large that the step is about the shortest that meets them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jade.core.box import clamp
from jade.local.quadratic import subproblem
from jade.local.quadratic.subproblem import Limits
from jade.local.trust_region import inward
from jade.local.trust_region.edge import Edge
from jade.local.trust_region.surrogate import Surrogate
from jade.support import lapack
from jade.support.trees import choose
from jade.support.xla import matvec, vecmat

ITERATIONS = 4
ELASTIC = 1e3  # the cap on a multiplier, for gradients of length 1
EDGE_HARDNESS = 30  # times that cap, for an edge: a step beyond it would give no values at all
LEAST_CURVATURE = 1e-3  # of H, as a share of the objective's change across the region
INWARD_CURVATURE = 100  # the same, for an inward step
REFLECTED = 0.1  # the share of a negative eigenvalue of H that is kept, as a positive one
PENALTY_FACTOR = 1.5  # by which a penalty exceeds its multiplier, so that it is exact
LEAST_PENALTY = 1e-4  # as a share of the multiplier's cap
CURVATURE_WEIGHT = 4  # of a second derivative against a first, in a variable's sensitivity


class Terms(NamedTuple):
    """What a step must keep to."""

    centre: Array  # (rows,): the true values there, to which the surrogates are shifted
    limits: Limits  # of the constraints
    room: Limits  # of the step
    goes_inward: Array  # whether it is an inward step


class Proposal(NamedTuple):
    """A solution of the subproblem, and what the surrogates say of the region."""

    step: Array  # (D,): in radii
    change: Array  # (rows,): the change of the values that is predicted for the step
    multipliers: Array  # (constraints,)
    elastic: Array  # whether the region holds no feasible step, so that the multipliers are caps
    gradient_norms: Array  # (rows,): how much each row changes over one radius
    sensitivity: Array  # (D,): how much each variable changes the Lagrangian over one radius


class _NewtonIterate(NamedTuple):
    """What the surrogates give at one iterate."""

    step: Array  # (D,): y
    change: Array  # (rows,): s(y) − s(0)
    curvatures: Array  # (D,): the diagonal of the Lagrangian's Hessian


class _WithEdge(NamedTuple):
    """Surrogates whose last row is an edge."""

    model: Surrogate
    edge: Edge

    def at(self, point: Array) -> tuple[Array, Array]:
        values, jacobian = self.model.at(point)
        height, normal = self.edge.at(point)
        return jnp.append(values, height), jnp.vstack([jacobian, normal])

    def hessian(self, point: Array, factors: Array) -> Array:
        return self.model.hessian(point, factors[:-1]) + factors[-1] * self.edge.curvature


def minimise(
    model: Surrogate, edge: Edge | None, terms: Terms, guess: Array, wanted: Array
) -> Proposal:
    """Solve the subproblem.

    `guess` is the first estimate of the multipliers. Unless the step is `wanted`, the quadratic
    programmes are skipped.
    """
    if edge is None:
        return _minimise(model, terms, guess, wanted)
    lower, upper = terms.limits
    terms = terms._replace(
        centre=jnp.append(terms.centre, edge.offset),
        limits=Limits(lower=jnp.append(lower, -jnp.inf), upper=jnp.append(upper, 0)),
    )
    found = _minimise(_WithEdge(model, edge), terms, jnp.append(guess, 0), wanted)
    return found._replace(
        change=found.change[:-1],
        multipliers=found.multipliers[:-1],
        gradient_norms=found.gradient_norms[:-1],
    )


def _minimise(model: Surrogate | _WithEdge, terms: Terms, guess: Array, wanted: Array) -> Proposal:
    centre, limits, room, goes_inward = terms
    free = (room.upper > room.lower).astype(centre.dtype)
    origin = jnp.zeros_like(room.lower)
    at_origin, first_jacobian = model.at(origin)
    gradient_norms = subproblem.spans_of(first_jacobian, free)
    caps = subproblem.caps_of(gradient_norms, free, ELASTIC)
    if isinstance(model, _WithEdge):
        caps = caps.at[len(guess) - 1].multiply(EDGE_HARDNESS)
    limits = choose(goes_inward, inward.tightened(limits, centre, gradient_norms), limits)
    least_curvature = jnp.where(goes_inward, INWARD_CURVATURE, LEAST_CURVATURE) * gradient_norms[0]

    def iterate(now: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], _NewtonIterate]:
        step, multipliers = now
        values, jacobian = model.at(step)
        hessian = model.hessian(step, jnp.concatenate([jnp.ones(1), multipliers]))
        basis = _inverse_root(hessian, free, least_curvature)
        gaps = _relative_to(limits, (centre + values - at_origin)[1:])
        found = subproblem.solve(jacobian, basis, gaps, _relative_to(room, step), caps, wanted)
        next_step = clamp(step + matvec(basis, found.z), *room)
        seen = _NewtonIterate(step=step, change=values - at_origin, curvatures=jnp.diag(hessian))
        return (next_step, jnp.nan_to_num(found.multipliers)), seen

    # A pass evaluates the iterate that it begins with. So one more is made, and the first, which
    # evaluates the origin, is dropped.
    (_, multipliers), passes = lax.scan(iterate, (origin, guess), length=ITERATIONS + 1)
    path = _NewtonIterate._make(field[1:] for field in passes)
    constraint_caps = caps[: len(guess)]
    best = _least_merit(centre[None] + path.change, limits, multipliers, constraint_caps)
    return Proposal(
        step=path.step[best],
        change=path.change[best],
        multipliers=multipliers,
        elastic=jnp.any(abs(multipliers) > constraint_caps / 2),
        gradient_norms=gradient_norms,
        sensitivity=_sensitivity(first_jacobian, multipliers, path.curvatures[-1]),
    )


def _inverse_root(hessian: Array, free: Array, least_curvature: Array) -> Array:
    """B with B Bᵀ = H⁻¹ on the free variables, once the eigenvalues of H are made positive."""
    eigenvalues, eigenvectors = lapack.guarded(jnp.linalg.eigh)(hessian * jnp.outer(free, free))
    least = least_curvature - REFLECTED * jnp.minimum(eigenvalues, 0)
    return free[:, None] * eigenvectors / jnp.sqrt(jnp.maximum(eigenvalues, least))[None]


def _relative_to(limits: Limits, present: Array) -> Limits:
    """The limits on a change from the `present` values."""
    return Limits(lower=limits.lower - present, upper=limits.upper - present)


def _least_merit(values: Array, limits: Limits, multipliers: Array, caps: Array) -> Array:
    """The index of the iterate whose values (iterates, rows) have the least exact penalty."""
    # A constraint that is inactive at the last iterate has no multiplier, but an earlier iterate
    # may violate it.
    least = jnp.where(jnp.isfinite(caps), LEAST_PENALTY * caps, 0)  # a flat row's cap is infinite
    penalties = jnp.maximum(PENALTY_FACTOR * abs(multipliers), least)
    merits = jax.vmap(limits.merit, (None, 0))(penalties, values)
    return jnp.argmin(jnp.nan_to_num(merits, nan=jnp.inf))


def _sensitivity(jacobian: Array, multipliers: Array, curvatures: Array) -> Array:
    """The Lagrangian's terms are added in magnitude, since at an optimum they cancel."""
    first_order = abs(jacobian[0]) + vecmat(abs(multipliers), abs(jacobian[1:]))
    return first_order + CURVATURE_WEIGHT * abs(curvatures)
