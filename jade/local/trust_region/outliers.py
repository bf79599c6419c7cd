"""Tests for values that are far out of scale with the rest of their row. They are Jade's own."""

import jax.numpy as jnp
from jax import Array

from jade.local.trust_region.interpolation import InterpolationSet

HUGE = 20  # times the usual size of a row's values
WIDE = 1e6  # a ratio of the largest size to the least, which shows that most may be huge

# A model may stand in for a failure with a penalty, such as 1e20. That is a value which recurs, to
# within a share, and which exceeds all others of its row by a factor.
PENALTY_SHARE = 1e-3
PENALTY_FACTOR = 1e3


def are_among(known: InterpolationSet) -> Array:
    """Whether a run's first points have huge values, or may all have a penalty."""
    usable = known.usable[:, None]
    sizes = jnp.where(usable, abs(known.values), 0)
    largest = sizes.max(axis=0)
    least = jnp.where(sizes > 0, sizes, jnp.inf).min(axis=0)
    usual = jnp.exp(jnp.mean(jnp.log(sizes), axis=0, where=sizes > 0))
    all_alike = jnp.all(known.values == largest, axis=0, where=usable) & (largest > 0)
    return jnp.any((largest > HUGE * usual) | (largest > WIDE * least) | all_alike)


def are_new(known: InterpolationSet, tried: Array) -> Array:
    """Whether any of the values `tried` (rows, P) is finite, and huge beside all that are known."""
    largest = jnp.where(known.usable[:, None], abs(known.values), 0).max(axis=0)
    return jnp.any(jnp.isfinite(tried) & (abs(tried) > HUGE * largest[:, None]))


def lowered_ceilings(ceilings: Array, known: InterpolationSet, tried: Array) -> Array:
    """For each row, the level from which a value is a penalty, or infinity if it has none."""
    values = jnp.concatenate([known.values, tried.T])
    usable = jnp.concatenate([known.usable, are_below(ceilings, tried)])[:, None]
    level = (1 - PENALTY_SHARE) * jnp.where(usable, values, 0).max(axis=0)
    high = usable & (values >= level)
    others = jnp.where(usable & ~high, abs(values), 0).max(axis=0)
    found = (high.sum(axis=0) > 1) & (others > 0) & (level > PENALTY_FACTOR * others)
    return jnp.where(found, level, ceilings)


def are_below(ceilings: Array, values: Array) -> Array:
    """Whether all values (rows, P) of each point are finite, and none is a penalty."""
    return (jnp.isfinite(values) & (values < ceilings[:, None])).all(axis=0)
