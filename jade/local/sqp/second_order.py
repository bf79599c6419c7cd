"""Finite differences of the second order, for the end of a solve that has no exact derivatives.

A one-sided quotient vanishes half a step away from the optimum, and a short one is lost in the
rounding of a large objective. Two quotients Qa and Qb, over steps a and b, give

    the derivative (b·Qa − a·Qb) / (b − a),   and the curvature H = 2 (Qa − Qb) / (a − b).

The steps are a = −b where there is room, and b = 2a beside a bound. With ε the rounding error of a
value and L the variable's size, the derivative errs by about ε/a + H·a²/L. That is least near
a = (ε·L / H)^(1/3), which is the next step (Gill, Murray and Wright, Practical Optimization, 1981).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.box import Box
from jade.local.sqp.gap import STIFFNESS, Estimate, Residual
from jade.local.sqp.iterate import Iterate
from jade.local.sqp.linearisation import epsilon
from jade.support.xla import vecmat

ERROR_MARGIN = 3  # times its rounding error, within which a derivative is taken for 0
SEEN = 10  # rounding errors, by which a step must change the values to have shown anything
GROWTH = 100  # of a step that has shown nothing
SETTLED = 3  # a step is trusted if the next is no more than so many times as long, or as short
LONGEST = 0.05  # of a step that has shown something, as a share of the variable's size


class Quotients(NamedTuple):
    lengths: Array  # (D,): |a|
    first: Array  # (rows, D): Qa
    has_first: Array  # whether Qa is known at this point, so that Qb is due

    @staticmethod
    def blank(rows: int, size: int) -> "Quotients":
        return Quotients(jnp.zeros(size), jnp.zeros((rows, size)), has_first=jnp.array(False))

    def steps(self, box: Box, point: Array) -> tuple[Array, Array]:
        """a and b, each (D,), as they are after the rounding of x + a and x + b."""
        below = point - box.lower
        above = box.upper - point
        inwards = jnp.where(below <= above, self.lengths, -self.lengths)
        fits = self.lengths <= jnp.minimum(below, above)
        other = jnp.where(fits, -inwards, 2 * inwards)
        return box.clip(point + inwards) - point, box.clip(point + other) - point

    def jacobian(self, box: Box, point: Array, second: Array) -> Array:
        """From Qb, which is `second` (rows, D)."""
        a, b = (step[None] for step in self.steps(box, point))
        return jnp.where(a == b, 0, (b * self.first - a * second) / (b - a))

    def measured(self, box: Box, now: Iterate, here: Residual, second: Array) -> "Measurement":
        a, b = self.steps(box, now.point)
        weights = jnp.concatenate([jnp.ones(1), now.multipliers])
        errors = jnp.where(a != 0, here.noise / abs(a), 0)
        curvature = 2 * (abs(vecmat(weights, self.first - second)) + errors) / abs(a - b)
        steepness = vecmat(abs(weights), abs(self.first) + abs(second))
        longer = jnp.minimum(GROWTH * self.lengths, box.free_width / 2)
        best = _best_lengths(box, now.point, here, curvature)
        lengths = jnp.where(steepness > SEEN * errors, best, longer)

        sharp = errors <= epsilon(a) ** (1 / 3) * steepness  # so that no longer step is needed
        long_enough = (SETTLED * self.lengths >= lengths) | sharp
        estimate = Estimate(
            distances=abs(now.metric.gradient) / curvature * here.rates,
            errors=ERROR_MARGIN * errors / here.rates,
            least_gain=here.tolerance / STIFFNESS,
        )
        trusted = jnp.all(long_enough & (self.lengths <= SETTLED * lengths))
        return Measurement(estimate, lengths, trusted)


class Measurement(NamedTuple):
    """What a pair of quotients shows of the Lagrangian."""

    estimate: Estimate
    lengths: Array  # (D,): of the next steps
    trusted: Array  # whether these steps were near enough to those


def first_lengths(box: Box, now: Iterate, here: Residual) -> Array:
    """The steps that suit the curvature in the metric."""
    return _best_lengths(box, now.point, here, 1 / jnp.sum(now.metric.basis**2, axis=1))


def _best_lengths(box: Box, point: Array, here: Residual, curvature: Array) -> Array:
    size = box.size_at(point)
    extent = jnp.minimum(size, box.free_width)
    lengths = jnp.fmin(jnp.cbrt(here.noise * extent / curvature), LONGEST * extent)
    shortest = epsilon(size) ** 0.5 * size
    return jnp.minimum(jnp.maximum(lengths, shortest), box.free_width / 2)
