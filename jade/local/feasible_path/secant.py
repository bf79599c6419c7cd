"""Estimates of the Jacobian that cost no evaluations.

After a move p, row i has missed its prediction by rᵢ = Δcᵢ − Jᵢ p. Broyden's update (1965) makes
the least change that explains the miss, and Schubert's (1970) keeps the zeros of a sparse row. Jade
weights each entry by its size, as large derivatives are those that change most:

    Jᵢⱼ ← Jᵢⱼ + rᵢ wᵢⱼ pⱼ / Σₖ wᵢₖ pₖ²,   wᵢⱼ ≈ |Jᵢⱼ|.

That gives the mean slope along the move. If J was exact where the move began, twice that change
gives the slope where it ends, as it does for a parabola.
"""

import jax.numpy as jnp
from jax import Array

from jade.support.xla import lengths, matvec

LEAST_WEIGHT = 0.01  # of a row's mean weight, which is added to each entry that is not 0
UNEXPLAINED = 3  # standard deviations of its noise, by which a row may miss with no update
LARGEST_CHANGE = 10  # of a row, in its own lengths
LEAST_TRUST = 1 / 3  # the weight of a new Jacobian that differs from the last only by noise


def updated(jacobian: Array, move: Array, miss: Array, noise: Array, was_exact: Array) -> Array:
    """The Jacobian (rows, D) at the end of a `move`, by whose `miss` (rows,) it was wrong."""
    weights = abs(jacobian)
    weights += jnp.where(jacobian != 0, LEAST_WEIGHT * weights.mean(axis=1, keepdims=True), 0)
    directions = weights * move[None]
    along = matvec(directions, move)
    significant = jnp.sign(miss) * jnp.maximum(abs(miss) - UNEXPLAINED * noise, 0)
    amounts = jnp.where(was_exact, 2, 1) * significant / along
    largest = LARGEST_CHANGE * lengths(jacobian) / lengths(directions)
    amounts = jnp.where(along > 0, jnp.clip(amounts, -largest, largest), 0)
    return jacobian + jnp.nan_to_num(amounts)[:, None] * directions


def smoothed(last: Array, new: Array, noise: Array, steps: Array) -> Array:
    """Average each row with the last one, as far as the noise explains their difference.

    So the gradient of a linear output, such as a mass, gets better from round to round.
    """
    variance = 2 * noise**2 * jnp.sum(jnp.where(new.any(axis=0), 1 / steps**2, 0))
    explained = variance / jnp.sum((new - last) ** 2, axis=1)
    doubt = jnp.where(last.any(axis=1), jnp.fmin(explained, 1 - LEAST_TRUST), 0)
    return new + doubt[:, None] * (last - new)
