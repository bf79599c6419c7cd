"""How two points are compared."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jade.support.trees import choose
from jade.support.xla import UNROLLED, by_platform, materialise, over_rows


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


def largest_violation(excess: Array) -> Array:
    """The largest excess on the first axis, or 0."""
    return over_rows(lax.max, np.zeros((), excess.dtype), excess)


def augmented_violation(excess: Array) -> Array:
    """The largest excess, with a trace of their sum, so that a needless violation loses a tie.

    This is the augmented Chebyshev norm (Steuer and Choo, 1983). It is 0 exactly when feasible.
    """
    total = over_rows(lax.add, np.zeros((), excess.dtype), jnp.maximum(excess, 0))
    return largest_violation(excess) + weight_of_the_total(excess.dtype) * total


def weight_of_the_total(dtype: DTypeLike) -> float:
    """It leaves half of the digits to the largest violation, and half to the total."""
    return float(np.finfo(dtype).eps) ** 0.5


def best_of(scores: Score) -> Array:
    """The index of the best along the first axis; the first of equals."""
    if len(scores.fun) > UNROLLED:
        fun = jnp.minimum(scores.fun, np.finfo(scores.fun.dtype).max)

        def in_two_passes(violation: Array, fun: Array) -> Array:
            contenders = violation == _least(violation)[0][None]
            return _least(jnp.where(contenders, fun, np.inf))[-1]

        # On a CPU, two simple passes beat one that branches.
        return by_platform(in_two_passes, lambda *keys: _least(*keys)[-1], scores.violation, fun)
    best = (Score(scores.violation[0], scores.fun[0]), jnp.zeros(scores.fun.shape[1:], jnp.int32))
    for k in range(1, len(scores.fun)):
        rival = Score(scores.violation[k], scores.fun[k])
        best = choose(beats(rival, best[0]), (rival, jnp.int32(k)), best)
    return materialise(best[1])


def _least(*keys: Array) -> tuple[Array, ...]:
    """The keys that sort first along the first axis, and their index, with no care for NaN."""

    def lesser(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        first = a[-1] < b[-1]
        for left, right in zip(a[-2::-1], b[-2::-1], strict=True):
            first = (left < right) | ((left == right) & first)
        # Not `jnp.where`: sharded, JAX 0.10 aborts on an unused reduction that calls a function.
        rest = (lax.select(first, *pair) for pair in zip(a[1:], b[1:], strict=True))
        return lax.select(a[0] < b[0], a[0], b[0]), *rest

    index = lax.broadcasted_iota(jnp.int32, keys[0].shape, 0)
    start = (*(np.array(np.inf, key.dtype) for key in keys), np.int32(len(index) - 1))
    return lax.reduce((*keys, index), start, lesser, (0,))
