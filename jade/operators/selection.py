"""Selection: how points are scored and compared."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jade.trees import choose
from jade.xla import UNROLLED, Rows, each_row, materialise, over_rows, replace_if


class Score(NamedTuple):
    """What points are compared by. `violation` is 0 exactly when feasible. Neither is ever NaN."""

    violation: Array
    fun: Array


def beats(a: Score, b: Score) -> Array:
    """The feasibility rule (Deb, 2000): less violation wins, then a lower objective."""
    return (a.violation < b.violation) | ((a.violation == b.violation) & (a.fun < b.fun))


def score(fun: Array, violation: Array) -> Score:
    """Pair values so that a point with a NaN loses to every point without one."""
    largest = np.finfo(fun.dtype).max
    broken = jnp.isnan(fun) | jnp.isnan(violation)
    violation = jnp.where(violation < largest, violation, largest)
    return Score(jnp.where(broken, jnp.inf, violation), jnp.where(jnp.isnan(fun), jnp.inf, fun))


def weighted_violation(excess: Rows, weights: ArrayLike, exponent: ArrayLike) -> Array:
    """Equation 16: G = Σ_j c_j·max(0, excess_j)^β, over the first axis."""
    weights = jnp.broadcast_to(jnp.asarray(weights, float), len(excess))
    tiny = np.finfo(weights.dtype).tiny  # a power that underflows must not look feasible

    def total(power: Callable[[Array], Array]) -> Array:
        terms = each_row(lambda e, c: jnp.where(e <= 0, 0, c * power(e) + tiny), excess, weights)
        return over_rows(lax.add, np.zeros((), weights.dtype), terms)

    # A general power costs more than all the rest of a generation.
    general = jnp.asarray(exponent) != 2
    return replace_if(general, lambda: total(lambda e: abs(e) ** exponent), total(jnp.square))


def total_violation(excess: Array) -> Array:
    """Equation 16 with weights and exponent 1."""
    return over_rows(lax.add, np.zeros((), excess.dtype), jnp.where(excess <= 0, 0, excess))


def relaxed(scores: Score, level: Array) -> Score:
    """The ε comparison (Takahama and Sakai, 2006): a violation within `level` counts as none."""
    return scores._replace(violation=jnp.where(scores.violation <= level, 0, scores.violation))


def tournament(scores: Score, entrants: Array) -> Array:
    """For each member, the index of the best of its `entrants`, (K, N). No sort is needed."""
    entered = materialise(Score(scores.violation[entrants], scores.fun[entrants]))
    return take_trial(entrants, best_of(entered))


def largest_violation(excess: Array) -> Array:
    """The largest excess on the first axis, or 0."""
    return over_rows(lax.max, np.zeros((), excess.dtype), excess)


def best_of(scores: Score) -> Array:
    """The index of the best along the first axis; the first of equals."""
    if len(scores.fun) > UNROLLED:  # two simple passes beat one that branches
        contenders = scores.violation == _least(scores.violation)[0][None]
        fun = jnp.minimum(scores.fun, np.finfo(scores.fun.dtype).max)
        return _least(jnp.where(contenders, fun, np.inf))[1]
    best = (Score(scores.violation[0], scores.fun[0]), jnp.zeros(scores.fun.shape[1:], jnp.int32))
    for k in range(1, len(scores.fun)):
        rival = Score(scores.violation[k], scores.fun[k])
        best = choose(beats(rival, best[0]), (rival, np.int32(k)), best)
    return materialise(best[1])


def take_trial(trials: Array, index: Array) -> Array:
    """From (..., K, N) take for each member the trial `index`, (N,)."""
    index = jnp.expand_dims(index, range(trials.ndim - 2))
    if trials.shape[-2] > UNROLLED:
        return jnp.take_along_axis(trials, index[..., None, :], axis=-2)[..., 0, :]
    taken = trials[..., 0, :]
    for k in range(1, trials.shape[-2]):  # K vector selects beat one scalar gather
        taken = jnp.where(index == k, trials[..., k, :], taken)
    return taken


def _least(values: Array) -> tuple[Array, Array]:
    """`min` and `argmin` along the first axis, without their costly care for NaN."""

    def lesser(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        first = (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        # Not `jnp.where`: sharded, JAX 0.10 aborts on an unused reduction that calls a function.
        return lax.select(a[0] < b[0], a[0], b[0]), lax.select(first, a[1], b[1])

    index = lax.broadcasted_iota(jnp.int32, values.shape, 0)
    start = (np.array(np.inf, values.dtype), np.int32(len(values) - 1))
    return lax.reduce((values, index), start, lesser, (0,))
