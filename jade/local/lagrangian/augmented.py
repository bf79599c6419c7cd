"""The augmented Lagrangian of Powell, Hestenes and Rockafellar, and its outer iteration.

For an objective f and constraints lower ≤ c ≤ upper, each in its own unit, a round minimises

    L(x) = f(x) + ‖λ̂(x)‖² / 2ρ,    λ̂ = ρ (t − clip(t, lower, upper)),    t = c(x) + λ/ρ,

whose gradient is ∇f + Σ λ̂ⱼ ∇cⱼ. Then λ ← λ̂, and the penalty ρ is raised unless the residual
|λ̂ − λ| / ρ has fallen enough (Birgin and Martínez, 2014).

The plain method ends just outside the constraints. Jade's own remedy is a margin: a round is
expected to miss its aim by less than the last one did, so it aims that far inside.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.constraints import Constraints

ROUNDS = 40  # the most in a solve
FIRST_PENALTY = 40.0  # for an objective whose derivatives are about 1 per width of the box
MOST_PENALTY = 1e5
PENALTY_GROWTH = 2
RESIDUAL_FALL = 2  # the factor by which a round must cut the residual, or the penalty grows

MARGIN_RESIDUALS = 2  # typical residuals, which a margin adds to its constraint's own
WIDEST_MARGIN = 2e-2  # in widths of the box
MARGIN_ROUNDINGS = 4  # machine epsilons, which every margin has besides


class Round(NamedTuple):
    """The state of the outer iteration."""

    left: Array  # how many rounds may still be made, with this one
    multipliers: Array  # (constraints,): in the user's units
    margin: Array  # (constraints,): how far inside each to aim, in widths of the box
    penalty: Array  # ρ
    residual: Array  # of the last round: the root mean square of those that were not 0

    @staticmethod
    def first(constraints: Constraints) -> "Round":
        zero = jnp.zeros(())
        per_constraint = jnp.zeros(constraints.count)
        return Round(
            left=jnp.int32(ROUNDS),
            multipliers=per_constraint,
            margin=per_constraint,
            penalty=zero + FIRST_PENALTY,
            residual=zero + jnp.inf,
        )


class Augmented(NamedTuple):
    """L, the function that one round minimises. All but `units` are in those units."""

    units: Array  # (rows,): of the objective and each constraint
    multipliers: Array  # (constraints,): λ
    lower: Array  # (constraints,): the least value that each aims at
    upper: Array  # (constraints,): the greatest
    penalty: Array  # ρ

    @staticmethod
    def of(constraints: Constraints, outer: Round, units: Array) -> "Augmented":
        band = jnp.maximum(constraints.tolerance / units[1:] - outer.margin, 0)
        return Augmented(
            units=units,
            multipliers=outer.multipliers * units[1:] / units[0],
            lower=jnp.where(constraints.is_equality, -band, -jnp.inf),
            upper=jnp.where(constraints.is_equality, band, -outer.margin),
            penalty=outer.penalty,
        )

    @staticmethod
    def blank(constraints: Constraints) -> "Augmented":
        """What a state holds until its first round has measured the units."""
        per_constraint = jnp.zeros(constraints.count)
        return Augmented(
            units=jnp.zeros(constraints.count + 1),
            multipliers=per_constraint,
            lower=per_constraint,
            upper=per_constraint,
            penalty=jnp.zeros(()),
        )

    def estimate(self, values: Array) -> Array:
        """λ̂, the first-order estimate of the multipliers at a point with these values."""
        shifted = values[1:] / self.units[1:] + self.multipliers / self.penalty
        return self.penalty * (shifted - jnp.clip(shifted, self.lower, self.upper))

    def at(self, values: Array) -> Array:
        """L at a point with these values; infinity if the model failed there."""
        objective = values[0] / self.units[0]
        merit = objective + jnp.sum(self.estimate(values) ** 2) / (2 * self.penalty)
        return jnp.where(jnp.isnan(merit), jnp.inf, merit)

    def gradient_weights(self, values: Array) -> Array:
        """The weights (rows,) with which the rows of the model's Jacobian add up to ∇L."""
        return jnp.concatenate([jnp.ones(1), self.estimate(values)]) / self.units


def next_round(before: Round, merit: Augmented, values: Array) -> Round:
    """The outer update, after a round that has minimised `merit` to a point with these values."""
    multipliers = merit.estimate(values)
    residuals = abs(multipliers - merit.multipliers) / before.penalty
    residual = _typical(residuals)
    return Round(
        left=before.left - 1,
        multipliers=multipliers * merit.units[0] / merit.units[1:],
        margin=_margin(residuals, residual),
        penalty=_next_penalty(before, residual),
        residual=residual,
    )


def _typical(residuals: Array) -> Array:
    """The root mean square of those that are not 0, so that inactive constraints do not count."""
    count = jnp.maximum(jnp.sum(residuals > 0), 1).astype(residuals.dtype)
    return jnp.sqrt(jnp.sum(residuals**2) / count)


def _margin(residuals: Array, typical: Array) -> Array:
    rounding = MARGIN_ROUNDINGS * np.finfo(residuals.dtype).eps
    return jnp.minimum(residuals + MARGIN_RESIDUALS * typical, WIDEST_MARGIN) + rounding


def _next_penalty(before: Round, residual: Array) -> Array:
    slow = residual > before.residual / RESIDUAL_FALL
    raised = jnp.minimum(PENALTY_GROWTH * before.penalty, MOST_PENALTY)
    return jnp.where(slow, raised, before.penalty)
