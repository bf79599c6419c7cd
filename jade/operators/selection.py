"""Selection: how violations add up, and which of several points wins."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jade.core.constraints import Constraints
from jade.core.scores import Score, best_of, score
from jade.support.checks import check_number
from jade.support.streams import Stream
from jade.support.trees import is_traced, namespace
from jade.support.xla import UNROLLED, Rows, each_row, materialise, over_rows, replace_if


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


def weighted_score(
    constraints: Constraints, values: Rows, weights: ArrayLike, exponent: ArrayLike
) -> Score:
    if np.shape(weights) not in ((), (constraints.count,)):
        raise ValueError(
            f"constraint_weights has {np.size(weights)} entries, but the problem has "
            f"{constraints.count} constraints"
        )
    violation = weighted_violation(constraints.excess(values), weights, exponent)
    return score(values[0], jnp.broadcast_to(violation, values[0].shape))


def check_weights(weights: ArrayLike, exponent: ArrayLike) -> Array:
    """Check the settings of equation 16, and return the weights as an array."""
    check_number("violation_exponent", exponent, 1e-3, 1e3)
    array = namespace(weights).asarray(weights, float)
    if array.ndim > 1 or not (is_traced(array) or np.all((array > 0) & (array < np.inf))):
        raise ValueError("constraint_weights must be one positive number, or one per constraint")
    return array


def total_score(constraints: Constraints, values: Rows, units: Array | None = None) -> Score:
    """Equation 16 with exponent 1, and each constraint in its `units`."""
    excess = constraints.excess(values)
    if units is not None:
        excess = each_row(jnp.divide, excess, units)
    positive = each_row(lambda row: jnp.where(row <= 0, 0, row), excess)
    violation = over_rows(lax.add, np.zeros((), values[0].dtype), positive)
    return materialise(score(values[0], jnp.broadcast_to(violation, values[0].shape)))


def relaxed(scores: Score, level: Array) -> Score:
    """The ε comparison (Takahama and Sakai, 2006): a violation within `level` counts as none."""
    return scores._replace(violation=jnp.where(scores.violation <= level, 0, scores.violation))


def tournament(stream: Stream, scores: Score, size: int) -> Array:
    """For each member, the index of the best of `size` random entrants. No sort is needed."""
    members = len(scores.fun)
    entrants = materialise(stream.below(members, (size, members)))
    entered = materialise(Score(scores.violation[entrants], scores.fun[entrants]))
    return materialise(take_trial(entrants, best_of(entered)))


def take_trial(trials: Array, index: Array) -> Array:
    """From (..., K, N) take for each member the trial `index`, (N,)."""
    index = jnp.expand_dims(index, range(trials.ndim - 2))
    if trials.shape[-2] > UNROLLED:
        return jnp.take_along_axis(trials, index[..., None, :], axis=-2)[..., 0, :]
    taken = trials[..., 0, :]
    for k in range(1, trials.shape[-2]):  # K vector selects beat one scalar gather
        taken = jnp.where(index == k, trials[..., k, :], taken)
    return taken
