"""The size and the shape of the trust region, which is a box about its centre.

Its half-width along variable i is Δ·shapeᵢ widths of the search box. The radius Δ follows the usual
ratio test (Conn, Gould and Toint, 2000), on

    ρ = actual decrease of the merit / decrease that the surrogates predicted.

The factors, and the rule for the shape, are Jade's own.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box

# Radii, in widths of the box.
FIRST = 0.25
FIRST_AT_BEST = FIRST / 8  # at the best point of a search that has been under way
AFTER_A_LEAP = FIRST / 8  # at a better point beyond an edge
LARGEST = 0.5
SMALLEST = 1e-7  # at which a solve ends
SMALLEST_BEHIND = 2e-3  # the same, for a solve that has not found the run's best point
SMALLEST_ROUNDINGS = 20  # machine epsilons, below which a radius means nothing

SUCCESSFUL = 0.1  # the least ρ of a successful step
VERY_SUCCESSFUL = 0.7

# Factors on the radius. It shrinks slowly while the interpolation set is not poised, since the
# fault may then lie with the points and not with the radius.
EXPANSION = 2  # times the step's length, after a very successful step
LEAST_AFTER_SUCCESS = 0.5  # however short the step was
POOR_POISED, POOR_UNPOISED = 0.6, 0.85  # after a step that was not successful
CRITICAL_POISED, CRITICAL_UNPOISED = 0.1, 0.5  # when the surrogates offer no step
RETREAT = 0.6  # after a point at which the model failed
LEAP = 2  # after a step at which it failed again
EDGE_RETREAT = 0.9  # after a failure at a known edge, where about every other step fails

# The shape, whose logarithm is what is updated.
SHAPE_MEMORY = 0.97  # the share that is kept at each step
SHAPE_RATE = 0.1  # the share of a variable's imbalance that a step corrects
MOST_IMBALANCE = 1.5  # the largest logarithm of a sensitivity over their geometric mean
LEAST_SENSITIVITY = 1e-3  # as a share of the largest
LOG_NARROWEST, LOG_WIDEST = -3, 2


def after_step(ratio: Array, length: Array, poised: Array) -> Array:
    """The factor on the radius after a step of this `length`, in radii."""
    reach = jnp.where(ratio > VERY_SUCCESSFUL, EXPANSION, 1) * length
    shrunk = jnp.where(poised, POOR_POISED, POOR_UNPOISED)
    return jnp.where(ratio >= SUCCESSFUL, jnp.maximum(reach, LEAST_AFTER_SUCCESS), shrunk)


def at_critical_point(poised: Array) -> Array:
    """The factor when the centre is optimal for the surrogates. Only a closer look can say more."""
    return jnp.where(poised, CRITICAL_POISED, CRITICAL_UNPOISED)


def after_failure(repeated: Array) -> Array:
    """A first failure of the model shortens the step. A second tries to leap over what failed."""
    return jnp.where(repeated, LEAP, RETREAT)


def beyond_an_edge(length: Array) -> Array:
    """The factor after a move of this `length` has failed at an edge that the steps follow."""
    return jnp.clip(EXPANSION * length, LEAST_AFTER_SUCCESS, EDGE_RETREAT)


def smallest(leading: Array, dtype: np.dtype) -> Array:
    """The radius at which a solve ends. It is `leading` if it has found the run's best point."""
    finest = max(SMALLEST, SMALLEST_ROUNDINGS * np.finfo(dtype).eps)
    return jnp.where(leading, finest, SMALLEST_BEHIND)


def reshaped(box: Box, shape: Array, sensitivity: Array) -> Array:
    """Narrow the region along the variables that matter most, until all matter alike."""
    free = box.free_width > 0
    tiny = np.finfo(shape.dtype).tiny
    logs = jnp.log(sensitivity + LEAST_SENSITIVITY * sensitivity.max() + tiny)
    imbalance = jnp.nan_to_num(logs - jnp.mean(logs, where=free))
    correction = SHAPE_RATE * free * jnp.clip(imbalance, -MOST_IMBALANCE, MOST_IMBALANCE)
    return jnp.exp(jnp.clip(SHAPE_MEMORY * jnp.log(shape) - correction, LOG_NARROWEST, LOG_WIDEST))
