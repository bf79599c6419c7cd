"""The test of a row: a bound on how much any point near it can improve on it.

In the view of `scalarisation.py`, take multipliers λ ≥ 0 and the Lagrangian L = f + Σ λ c. If the
problem is convex, then by weak duality no feasible point within the neighbourhood of x is below

    f(x) - gap,   where   gap = ‖∂L/∂x · reach‖ + Σ |λ c|

A variable's reach is its length (`front_scales.py`), or the room to its bound downhill if that is
less. The bound holds for any λ, so it does not rest on how a solve went. Nor does a constant in an
objective enter it. Where the gap is 0, x is a stationary point of the objectives' sum with weights

    normal = (λ of z <= t, plus TILT) / scale

So those weights are the front's normal there, and their ratios are its rates of exchange.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.parts import Derivatives, Run
from jade.support.xla import vecmat
from jade.tradeoffs.scalarisation import Aim

COMPLEMENTARITY_POWER = 1.5  # of the aim's tolerance, which gives that of complementarity

# The gap up to which a row is converged, as a share of the front's extent.
ALLOWED_GAP = {np.dtype("float32"): 5e-3, np.dtype("float64"): 1e-3}
SAFE_SHARE = 0.5  # of that, which a row's solve aims below, as the extent may yet shrink


class DualityGap(NamedTuple):
    """The test at one point."""

    size: Array  # (): the gap, in the view's objective
    objective: Array  # (): the view's at the point, with the best t
    multipliers: Array  # (rows,): λ of z <= t, and then of the problem's constraints

    @staticmethod
    def unknown(values: Array) -> "DualityGap":
        """For a model with such values."""
        return DualityGap(
            size=jnp.full((), jnp.inf, float),
            objective=jnp.zeros(()),
            multipliers=jnp.zeros_like(values),
        )

    def at(self, objective: Array) -> Array:
        """The gap of another point, which has this objective."""
        return self.size + abs(objective - self.objective)


class Gradient(NamedTuple):
    """That of the Lagrangian, by the view's variables. Each field is (D + 1,)."""

    slope: Array  # NaN if a row that counts has no finite derivative
    error: Array  # by how much finite differences may have missed it
    terms: Array  # the sum of the sizes of its terms, which cancel at a stationary point

    @staticmethod
    def of(jacobian: Array, errors: Array, multipliers: Array) -> "Gradient":
        """From the view's Jacobian, and the errors of its entries."""
        weights = jnp.append(1, multipliers)
        finite = jnp.isfinite(jacobian)
        unknown = (~finite[1:] & (multipliers != 0)[:, None]).any(axis=0)
        jacobian = jnp.where(finite, jacobian, 0)
        return Gradient(
            slope=jnp.where(unknown, jnp.nan, vecmat(weights, jacobian)),
            error=vecmat(abs(weights), jnp.where(finite, errors, 0)),
            terms=vecmat(abs(weights), abs(jacobian)),
        )


def measure(
    view: Run, aim: Aim, at: Derivatives, gradient: Gradient, multipliers: Array
) -> tuple[DualityGap, Array]:
    """Return the gap at a point of the view, and whether a solve has met its tolerance there."""
    count = aim.objective_count
    excess = view.constraints.excess(at.values)
    shortfall_of_t = excess[:count].max()  # max z - t
    slack = _complementarity(view, multipliers, excess) + jnp.maximum(shortfall_of_t, 0)
    gains = _gains(view, at.point, gradient)
    gap = DualityGap(
        size=jnp.sqrt(jnp.sum(gains**2)) + slack,
        objective=at.values[0] + shortfall_of_t,
        multipliers=multipliers,
    )
    blur = 2 * gradient.error * view.box.scale_at(at.point)  # below this, no solve can see a gain
    stationary = (gains <= aim.tolerance + blur).all()
    feasible = (excess[count:] <= 0).all()
    tight = slack <= aim.tolerance**COMPLEMENTARITY_POWER
    safe = ~aim.final | (gap.size <= safe_gap(gap.size))
    return gap, stationary & feasible & tight & safe


def safe_gap(like: Array) -> float:
    return SAFE_SHARE * ALLOWED_GAP[np.dtype(like.dtype)]


def _gains(view: Run, point: Array, gradient: Gradient) -> Array:
    """By how much the Lagrangian may fall within the reach of each variable.

    The bounds of t are not the problem's, so they never limit its reach. A slope that is unknown
    is excused only on a bound, where a root has no finite one.
    """
    lengths = view.box.scale_at(point)
    is_t = np.arange(len(point)) == len(point) - 1
    below = jnp.where(is_t, lengths, jnp.minimum(point - view.box.lower, lengths))
    above = jnp.where(is_t, lengths, jnp.minimum(view.box.upper - point, lengths))
    downwards = (gradient.error + gradient.slope) * below
    upwards = (gradient.error - gradient.slope) * above
    if_unknown = jnp.where((below == 0) | (above == 0), 0, jnp.inf)
    return jnp.where(jnp.isnan(gradient.slope), if_unknown, jnp.maximum(downwards, upwards))


def _complementarity(view: Run, multipliers: Array, excess: Array) -> Array:
    """Σ |λ c| over the inequalities."""
    return jnp.where(view.constraints.is_equality, 0, abs(multipliers * excess)).sum()
