"""Finite differences that stay in the box.

Every derivative here is one `quotient`, between two points a and b that differ in variable j:

    ∂f/∂xⱼ ≈ (f(a) − f(b)) / (aⱼ − bⱼ)

The points are clipped to the box first, and the divisor is the distance that is then left between
them. So neither a bound nor the rounding of x + h puts a wrong step into the quotient.

The schemes differ in their points. With ε the relative error of f, and h the step as a share of
the variable's size (Nocedal and Wright, Numerical Optimization, 2nd edition, section 8.1):

    one-sided   a = x ± h eⱼ,  b = x          error O(h + ε/h),   least near h = ε^(1/2)
    central     a = x + h eⱼ,  b = x − h eⱼ   error O(h² + ε/h),  least near h = ε^(1/3)

What counts as a variable's size, and which side is taken, are Jade's own rules.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.core.box import Box

SIZES_PER_SCALE = 100  # near 0, a variable's size is its scale in the box divided by this
LONGEST_STEP = 0.05  # as a share of that scale, however noisy the model is


def quotient(rise: Any, ahead: Any, behind: Any, zero_if_fixed: bool = False) -> Any:
    """(f(a) − f(b)) / (aⱼ − bⱼ), for rises (rows, P) between pairs of points (D, P).

    A fixed variable has a = b. Its quotient is not finite, unless `zero_if_fixed`.
    """
    span = (ahead - behind).sum(axis=0, keepdims=True)  # only variable j adds to the sum
    if zero_if_fixed:
        span = jnp.where(span == 0, jnp.inf, span)
    return rise / span


def _stepped(box: Box, point: Array, step: Array, which: Any = slice(None)) -> Array:
    """The points x + hⱼ eⱼ, clipped to the box: a column for each variable j in `which`."""
    return box.clip(point[:, None] + jnp.diag(step)[:, which])


def _epsilon(point: Array) -> float:
    return float(np.finfo(point.dtype).eps)


def steps(box: Box, point: Array, noise: Array | float) -> Array:
    """The length (D,) of a one-sided step: h = max(√ε · size, √noise · scale).

    It balances the curvature that the quotient ignores against the rounding of the model, or
    against its relative `noise` if that is larger.
    """
    scale = box.scale_at(point)
    size = jnp.maximum(abs(point), scale / SIZES_PER_SCALE)
    for_rounding = _epsilon(point) ** 0.5 * size
    for_noise = jnp.minimum(jnp.sqrt(noise), LONGEST_STEP) * scale
    return jnp.maximum(for_rounding, for_noise)


def inward_steps(box: Box, point: Array, noise: Array | float) -> Array:
    """`steps`, each with the sign that leads towards the middle of the box."""
    length = steps(box, point, noise)
    return jnp.where(point - box.lower <= box.upper - point, length, -length)


@jax.jit
def probes(box: Box, point: Array, noise: Array | float = 0.0, own: Array | None = None) -> Array:
    """For a search: a point per continuous variable, by the caller's `own` steps or the usual."""
    step = inward_steps(box, point, noise) if own is None else own
    return _stepped(box, point, step, ~box.discrete)


@jax.jit
def probes_of_an_answer(box: Box, point: Array) -> Array:
    """Like `probes`, with a step that does not grow with the box: h = √ε · max(|x|, min(width, 1)).

    The step is upwards, unless it does not fit there and there is more room below.
    """
    size = jnp.maximum(abs(point), jnp.minimum(box.width, 1))
    length = _epsilon(point) ** 0.5 * size
    upwards = box.upper - point >= jnp.minimum(length, point - box.lower)
    return _stepped(box, point, jnp.where(upwards, length, -length), ~box.discrete)


@jax.jit
def jacobian(box: Box, point: Array, values: Array, probes: Array, nearby: Array) -> Array:
    """The one-sided Jacobian (rows, D), from `values` at the point and `nearby` at its probes.

    The column of a discrete variable is 0.
    """
    columns = quotient(nearby - values[:, None], probes, point[:, None])
    return jnp.zeros((len(values), len(point))).at[:, np.flatnonzero(~box.discrete)].set(columns)


def gradient_from_either_side(
    evaluate: Callable[[np.ndarray], np.ndarray], box: Box, point: np.ndarray, fun: float
) -> np.ndarray:
    """On the host, the one-sided gradient (D,) of an objective that may fail beside the point.

    `evaluate` gives values (rows, P), the objective's first. Where that is not finite at a probe,
    the other side is tried, and if both fail the entry is NaN. Discrete and fixed variables get 0.
    """
    gradient = np.where(box.discrete | (box.width == 0), 0, np.nan)
    if not np.isfinite(fun):
        return gradient
    variables = np.flatnonzero(~box.discrete)
    here = point[:, None]
    inwards = np.asarray(probes(box, point)) - here
    for moves in (inwards, -inwards):
        ahead = np.clip(here + moves, box.lower[:, None], box.upper[:, None])
        wanted = np.isnan(gradient[variables]) & (ahead != here).any(axis=0)
        if wanted.any():
            rise = evaluate(ahead[:, wanted])[:1] - fun
            found = np.where(np.isfinite(rise), quotient(rise, ahead[:, wanted], here), np.nan)
            gradient[variables[wanted]] = found[0]
    return gradient


def central(function: Callable[[Array], Array], box: Box, point: Array, size: Array) -> Array:
    """What `jax.jacobian(function)(point)` gives, by central differences with h = ε^(1/3) · size.

    A variable that is fixed, or whose `size` is 0, gets 0. JAX can differentiate the result: the
    steps are constants then, and both ends move with the point.
    """
    box, centre, size = lax.stop_gradient((box, point, size))
    length = _epsilon(point) ** (1 / 3) * size
    ahead = _stepped(box, centre, length)
    behind = _stepped(box, centre, -length)
    shift = point - centre  # zero, but with the derivative of the point
    ends = jnp.concatenate([ahead, behind], axis=1) + shift[:, None]
    at_ahead, at_behind = jnp.split(jax.vmap(function, 1, -1)(ends), 2, axis=-1)
    rise = at_ahead - at_behind
    rows = quotient(rise.reshape(-1, len(point)), ahead, behind, zero_if_fixed=True)
    return rows.reshape(rise.shape)
