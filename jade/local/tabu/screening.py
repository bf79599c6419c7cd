"""Which constraints the inner search keeps, when there are too many for its steps to be cheap."""

import jax.numpy as jnp
from jax import Array, lax

from jade.core.constraints import Constraints
from jade.support.xla import vecmat

MOST_CONSTRAINTS = 64
ALIKE_POWER = 0.6  # constraints whose fingerprints agree to ε to this power count as one
BLOCKING_BONUS = 0.8  # of urgency, which otherwise lies between −π/2 and π/2


def distinct_constraints(values: Array, effects: Array) -> Array:
    """A mask (m,) with one of each set of constraints that behave alike, as by a symmetry.

    A constraint's fingerprint is its value plus an irregular combination of its `effects` (P, m).
    """
    if len(values) <= MOST_CONSTRAINTS:
        return jnp.ones(len(values), bool)
    irregular = jnp.cos(jnp.arange(len(effects), dtype=values.dtype))
    fingerprints = values + vecmat(irregular, effects)
    order = jnp.argsort(fingerprints)
    ordered = fingerprints[order]
    repeats = jnp.diff(ordered) <= jnp.finfo(ordered.dtype).eps ** ALIKE_POWER * abs(ordered[1:])
    return jnp.ones(len(values), bool).at[order[1:]].set(~repeats)


def critical_constraints(constraints: Constraints, values: Array, effects: Array) -> Array:
    """The indices of the equalities, and of the inequalities that a move comes nearest to crossing.

    This is a ratio test: gᵢ / aₚᵢ is minus the number of moves p that reach the limit of i. The
    nearest constraints are often alike, so the one that blocks each move first has a bonus.
    """
    if constraints.count <= MOST_CONSTRAINTS:
        return jnp.arange(constraints.count)
    # A constraint that holds matters only to the moves that raise it.
    rates = jnp.where(values[None] > 0, abs(effects), jnp.maximum(effects, 0))
    ratios = jnp.where(rates > 0, values[None] / rates, -jnp.inf)
    blocks_a_move = jnp.zeros(len(values), bool).at[jnp.argmax(ratios, axis=1)].set(True)
    urgency = jnp.arctan(ratios.max(axis=0)) + BLOCKING_BONUS * blocks_a_move
    _, kept = lax.top_k(jnp.where(constraints.is_equality, jnp.inf, urgency), MOST_CONSTRAINTS)
    return kept
