"""The test behind `converged`: how much is still to be gained near a point.

With multipliers λ, the residual is r = ∇f + Σ λᵢ ∇cᵢ. The gain that is left is about ½ rᵀ H⁻¹ r,
but the Hessian H is not known. So the gain is estimated in two ways, and a point must pass both.

1. By the metric of BFGS, it is ½‖z‖² for the step z of the quadratic programme. That metric may be
   too stiff in a direction that no step has explored, so this estimate must lie far below the
   rounding error of the objective. Derivatives can show that, where values no longer can.

2. For each variable by itself, it is ½ |rⱼ| dⱼ, where dⱼ = |rⱼ| / Hⱼⱼ, or twice the way down to the
   bound if that is less. This owes nothing to the metric: Hⱼⱼ comes from a secant (`secants.py`),
   or from second differences (`second_order.py`). It is taken in the user's own variables, since a
   logarithm flattens any slope near a small lower bound.

Both are compared with rounding errors alone. So a constant in the objective counts only by the
digits that it costs, and the size of the box does not count at all. The test is Jade's own.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.local.sqp.iterate import Iterate
from jade.local.sqp.linearisation import Linearisation, epsilon
from jade.support.xla import matvec, vecmat

# Rounding errors of the objective, which a converged point may leave to be gained.
GAIN = {np.dtype("float32"): 100, np.dtype("float64"): 10_000}
STIFFNESS = 1e6  # by which a curvature may be overrated, without hiding such a gain
LAST_BITS = 4  # rounding errors of a variable, within which a step is no step


class Residual(NamedTuple):
    """How far a point is from the conditions of Karush, Kuhn and Tucker."""

    x: Array  # (D,): the point, in the user's own units
    rates: Array  # (D,): the derivative of each of those by its coordinate
    slopes: Array  # (D,): r, by those variables
    forces: Array  # (D,): the sizes of the terms of r, added up
    complementarity: Array  # Σ |λᵢ| · (the distance of cᵢ from its limit)
    noise: Array  # the rounding error of the Lagrangian

    @staticmethod
    def at(box: Box, now: Iterate, model: Linearisation) -> "Residual":
        x = _in_own_units(box, now.point)
        rates = jnp.where(box.log & ~box.discrete, x, 1) if box.log.any() else jnp.ones_like(x)
        weights = abs(now.multipliers)
        return Residual(
            x=x,
            rates=rates,
            slopes=now.metric.gradient / rates,
            forces=(abs(model.jacobian[0]) + vecmat(weights, abs(model.jacobian[1:]))) / rates,
            complementarity=jnp.sum(weights * abs(now.line.predicted - model.values[1:])),
            noise=model.errors[0] + jnp.sum(weights * model.errors[1:]),
        )

    @property
    def tolerance(self) -> Array:
        """The gain that a converged point may leave."""
        return GAIN[np.dtype(self.noise.dtype)] * self.noise


class Estimate(NamedTuple):
    """What is known of each variable by itself, in the user's own units."""

    distances: Array  # (D,): dⱼ; infinite or NaN if the curvature is not known
    errors: Array  # (D,): of r, if it comes from finite differences
    least_gain: Array  # that counts against the point


def relative_step(box: Box, now: Iterate) -> Array:
    """The largest share of its size by which the full step moves a variable."""
    size = box.size_at(now.point)
    return jnp.max(abs(matvec(now.metric.basis, now.line.step)) / jnp.where(size > 0, size, 1))


def metric_promises_nothing(now: Iterate, residual: Residual, errors: Array, step: Array) -> Array:
    """The first test, for a residual with these `errors` (D,), and that `relative_step`."""
    uncertain = jnp.sum(((errors * residual.rates)[:, None] * now.metric.basis) ** 2)
    no_gain = jnp.sum(now.line.step**2) / 2 <= residual.tolerance / STIFFNESS + uncertain
    no_step = step <= LAST_BITS * epsilon(step)
    return (no_gain & (residual.complementarity <= residual.tolerance)) | no_step


def moves_that_promise(box: Box, point: Array, residual: Residual, estimate: Estimate) -> Array:
    """The second test. Return the length (D,) of each coordinate's move that would gain, or 0."""
    eps = epsilon(point)
    slope = abs(residual.slopes)
    size = box.size_at(point) * residual.rates
    bound = _in_own_units(box, jnp.where(residual.slopes > 0, box.lower, box.upper))
    distance = jnp.fmin(estimate.distances, 2 * abs(bound - residual.x))

    gains = slope * distance / 2 > estimate.least_gain
    is_a_step = distance > LAST_BITS * eps * size
    unbalanced = slope > eps**0.5 * residual.forces + estimate.errors

    # The move need only be long enough for the values to show a gain.
    visible = jnp.maximum(2 * residual.tolerance / slope, eps**0.5 * size)
    move = jnp.minimum(distance, visible) / residual.rates
    if box.log.any():
        move = jnp.where(box.log, jnp.log1p(move), move)
    return jnp.where(gains & is_a_step & unbalanced, move, 0)


def _in_own_units(box: Box, point: Array) -> Array:
    return jnp.where(box.log & ~box.discrete, jnp.exp(point), point) if box.log.any() else point
