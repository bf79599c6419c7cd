"""Damped BFGS (Powell, 1978), on a factor B of the inverse Hessian.

In the coordinates z of B the Hessian is the identity. With s the last step in z, and y = Bᵀ Δ∇L
the change of the Lagrangian's gradient in z, the update is

    θ = 1 if sᵀy ≥ 0.2 sᵀs, and otherwise 0.8 sᵀs / (sᵀs − sᵀy)
    ŷ = θ y + (1 − θ) s
    B ← B + B s (s / √(sᵀs · sᵀŷ) − ŷ / sᵀŷ)ᵀ

The damping keeps sᵀŷ positive, and so the Hessian definite, where the Lagrangian is not convex.

BFGS is quick to mend a Hessian that is too small, and slow to mend one that is too large. So before
an update, a Hessian that overrated the curvature along the step is scaled down by sᵀs / sᵀy. That
is the self-scaling of Oren and Luenberger (1974), in one direction only as in Al-Baali (1998).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.local.sqp import restoration
from jade.local.sqp.iterate import Iterate
from jade.local.sqp.linearisation import Linearisation
from jade.support.xla import matvec, vecmat

FIRST_STEP = 0.3  # down the gradient, in widths of the box
LEAST_CURVATURE = 0.2  # Powell's: along a step, as a share of what the metric had there
MOST_SCALING = 3  # by which one step may divide the Hessian
COLLAPSE = 100  # penalties so many times the present forces mean that the metric is stale


class Learnt(NamedTuple):
    basis: Array
    updated: Array  # whether it comes from an update
    kept: Array  # whether it is a trusted one, as it was
    stale: Array  # whether the metric and the penalties were those of a far point


def learn(now: Iterate, model: Linearisation) -> Learnt:
    """The basis for the next step: updated by the last one, kept, or else a first guess."""
    moved = now.line.move
    stale = _is_stale(now, model)
    updated = jnp.any(moved != 0) & ~now.restoring & ~stale
    may_keep = jnp.where(now.restoring, restoration.has_just_begun(now), jnp.all(moved == 0))
    kept = now.metric.trusted & may_keep
    change = model.gradient_of_lagrangian(now.multipliers) - now.metric.gradient
    basis = jnp.where(kept, now.metric.basis, first_basis(model))
    basis = jnp.where(updated, update(*scaled(now.metric.basis, moved, change), change), basis)
    return Learnt(basis, updated, kept, stale)


def first_basis(model: Linearisation) -> Array:
    """Diagonal, and such that a step with no constraints is `FIRST_STEP` long."""
    return jnp.diag(model.width) * jnp.sqrt(FIRST_STEP / model.spans[0])


def scaled(basis: Array, step: Array, change: Array) -> tuple[Array, Array]:
    """The basis after self-scaling, and the same step in its coordinates."""
    overrated = jnp.sum(step * step) / jnp.sum(step * vecmat(change, basis))
    stretch = jnp.sqrt(jnp.where(overrated > 1, jnp.minimum(overrated, MOST_SCALING), 1))
    return stretch * basis, step / stretch


def update(basis: Array, step: Array, change: Array) -> Array:
    """For a `step` in z, and the `change` of the gradient by the point's own coordinates."""
    y = vecmat(change, basis)
    ss = jnp.sum(step * step)
    sy = jnp.sum(step * y)
    theta = jnp.where(sy < LEAST_CURVATURE * ss, (1 - LEAST_CURVATURE) * ss / (ss - sy), 1)
    damped = theta * y + (1 - theta) * step
    curvature = jnp.maximum(sy, LEAST_CURVATURE * ss)  # sᵀŷ
    row = step / (jnp.sqrt(ss) * jnp.sqrt(curvature)) - damped / curvature
    return basis + jnp.outer(matvec(basis, step), jnp.where(jnp.isfinite(row), row, 0))


def _is_stale(now: Iterate, model: Linearisation) -> Array:
    """Multipliers that have collapsed were those of a far point, and so is what was learnt."""
    forces = model.spans[0] + jnp.sum(abs(now.multipliers) * model.spans[1:])
    return (jnp.sum(now.penalties * model.spans[1:]) > COLLAPSE * forces) & ~now.restoring
