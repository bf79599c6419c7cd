"""Inward steps, which turn progress outside the constraints into a feasible point.

With many active constraints nearly every step misses one of them, so a solve can come close to the
optimum while the run's best point stays where it was. Now and then a step therefore ignores the
objective. It is the shortest y with

    cⱼ + ∇cⱼᵀy ≤ −DEPTH · v · ‖∇cⱼ‖,    v = maxⱼ violation(cⱼ) / ‖∇cⱼ‖,

on the surrogates. Being short, it is predicted well. The rule is Jade's own. It takes no notice of
the budget, so that a solve can go on from its journal with a larger one.
"""

import jax.numpy as jnp
from jax import Array

from jade.core.parts import Run
from jade.local.quadratic.subproblem import Limits

PATIENCE = 6  # requests without a new best feasible point, after which inward steps are made
TRIES = 2  # inward steps in a row, before the solve goes on
DEPTH = 0.5  # how far inside the step aims, as a share of how far outside it begins


def is_due(run: Run, values: Array, penalties: Array, in_vain: Array) -> Array:
    """Whether a centre with these `values` holds a gain that the run's best point lacks.

    So many requests in a row have been `in_vain`: they gave no new best feasible point.
    """
    excess = jnp.maximum(run.constraints.excess(values), 0)
    best = run.ledger.best
    ahead = (best.violation > 0) | (values[0] + jnp.sum(penalties * excess) < best.fun)
    its_turn = in_vain % (PATIENCE + TRIES) >= PATIENCE
    return (excess > 0).any() & ahead & its_turn


def tightened(limits: Limits, values: Array, gradient_norms: Array) -> Limits:
    """The limits of an inward step. A constraint with two sides is aimed at its middle."""
    rows, norms = values[1:], gradient_norms[1:]
    violations = abs(rows - jnp.clip(rows, *limits))
    distance = jnp.max(violations / norms, where=norms > 0, initial=0)
    two_sided = jnp.isfinite(limits.lower)
    return Limits(
        lower=jnp.where(two_sided, 0, limits.lower),
        upper=jnp.where(two_sided, 0, limits.upper - DEPTH * distance * norms),
    )
