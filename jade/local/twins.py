"""Equalities that are written as two inequalities, g ≤ 0 and −c·g ≤ 0 with c > 0.

Such twins leave no inside to step into, and their gradients are dependent. So a local solve takes
the first of them as an equality, and leaves the second out.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.parts import Run
from jade.support.xla import lengths

PLAIN, EQUALITY, TWIN = range(3)  # the kinds of constraint

MOST_COMPARED = 1500  # inequalities, each with each
SKETCH = 3  # random projections by which two rows of values are compared
ROUNDING = 100  # machine epsilons, by which the sketches of twins may fail to cancel
FEWEST_SEEN = 3  # points at which a row is not 0. With fewer, rows can be opposite by chance


def kinds_of(run: Run, values: Array) -> Array:
    """Find the inequalities whose values (rows, P) are negative multiples of each other."""
    count = run.constraints.inequality.size
    kinds = jnp.zeros(run.constraints.count, jnp.int32)
    if not 2 <= count <= MOST_COMPARED or run.box.discrete.all():
        return kinds
    rows = jnp.where(jnp.isfinite(values).all(axis=0)[None], values[1 : 1 + count], 0)
    opposite = _opposite(rows) & _informative(rows)[:, None]
    comes_first = jnp.argmax(opposite, axis=1) > jnp.arange(count)
    found = jnp.where(opposite.any(axis=1), jnp.where(comes_first, EQUALITY, TWIN), PLAIN)
    return kinds.at[:count].set(found.astype(jnp.int32))


def _opposite(rows: Array) -> Array:
    """For each pair of rows, whether they cancel once each has length 1."""
    directions = np.random.default_rng(0).normal(size=(rows.shape[1], SKETCH)).astype(rows.dtype)
    sketches = jnp.matmul(rows / lengths(rows)[:, None], directions, precision="highest")
    left_over = abs(sketches[:, None] + sketches[None]).max(axis=2)
    return left_over < ROUNDING * jnp.finfo(rows.dtype).eps


def _informative(rows: Array) -> Array:
    return (jnp.ptp(rows, axis=1) > 0) & ((rows != 0).sum(axis=1) >= FEWEST_SEEN)
