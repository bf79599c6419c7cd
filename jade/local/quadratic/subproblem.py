"""The quadratic programme of one step, and the merit function that judges the step.

With J the Jacobian, and B a factor of the inverse Hessian, the step is B z for the z that solves

    minimise J₀ B z + ½‖z‖²   subject to   wanted.lower ≤ J₁.. B z ≤ wanted.upper
                                            room.lower ≤ B z ≤ room.upper

The programme is elastic: no multiplier passes its cap, so it always has a solution.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.constraints import Constraints
from jade.local.quadratic import active_set
from jade.local.twins import EQUALITY, TWIN
from jade.support.xla import lengths, vecmat

ELASTIC = 1e6  # the largest multiplier, for gradients of length 1
PENALTY_MARGIN = 1.5  # a penalty is exact if it exceeds its multiplier


class Limits(NamedTuple):
    """What a step aims to keep each constraint between."""

    lower: Array
    upper: Array

    @staticmethod
    def of(constraints: Constraints, kinds: Array, margin: Array) -> "Limits":
        """Each limit lies `margin` inside the true one. An equality has a band."""
        band = jnp.where(kinds == EQUALITY, 0, jnp.maximum(constraints.tolerance - margin, 0))
        two_sided = constraints.is_equality | (kinds == EQUALITY)
        upper = jnp.where(two_sided, band, jnp.where(kinds == TWIN, jnp.inf, -margin))
        return Limits(jnp.where(two_sided, -band, -jnp.inf), upper)

    def merit(self, penalties: Array, values: Array) -> Array:
        """The exact penalty function: f + Σ μᵢ · (the distance of cᵢ from its limits)."""
        rows = values[1:]
        return values[0] + jnp.sum(penalties * abs(rows - jnp.clip(rows, self.lower, self.upper)))


class Step(NamedTuple):
    z: Array  # (D,): the move is `basis @ z`
    multipliers: Array  # (constraints,)
    pseudoinverse: Array  # (constraints, D): the least z that raises one active constraint by 1
    solution: active_set.Solution

    @property
    def active(self) -> Array:
        """±1 for each constraint, and then each bound, that holds the step; otherwise 0."""
        return self.solution.side


def solve(
    jacobian: Array,
    basis: Array,
    wanted: Limits,
    room: Limits,
    caps: Array,
    is_due: Array,
    guess: Array | active_set.Solution | None = None,
) -> Step:
    """Scale each row to length 1, and solve. Nothing is done unless the step `is_due`."""
    count = len(jacobian) - 1
    rows = jnp.concatenate([jnp.matmul(jacobian[1:], basis, precision="highest"), basis])
    lower, upper = (jnp.concatenate(pair) for pair in zip(wanted, room, strict=True))
    scale = lengths(rows)
    per_unit = jnp.where(scale > 0, 1 / scale, 0)
    usable = (scale > 0) & (lower < jnp.inf) & (upper > -jnp.inf)
    found = active_set.solve(
        q=vecmat(jacobian[0], basis),
        rows=rows * per_unit[:, None],
        lower=jnp.where(usable, lower * per_unit, -jnp.inf),
        upper=jnp.where(usable, upper * per_unit, jnp.inf),
        cap=jnp.where(usable, caps * scale, 1),
        wanted=is_due,
        guess=jnp.where(usable, guess, 0) if isinstance(guess, Array) else guess,
    )
    multipliers = found.multipliers * per_unit
    pseudoinverse = found.dual_basis * per_unit[:, None]
    return Step(found.z, multipliers[:count], pseudoinverse[:count], found)


def spans_of(jacobian: Array, width: Array) -> Array:
    """By how much each row changes across `width`. For a flat objective it is taken as 1."""
    spans = lengths(jacobian * width[None])
    return spans.at[0].set(jnp.where(spans[0] > 0, spans[0], 1))


def caps_of(spans: Array, width: Array, elastic: float = ELASTIC) -> Array:
    """For the constraints and then the bounds, which are far harder."""
    return elastic * spans[0] / jnp.concatenate([spans[1:], width / ELASTIC])


def next_penalties(penalties: Array, multipliers: Array) -> Array:
    """Powell's rule (1978): up at once, and down by halves."""
    wanted = PENALTY_MARGIN * abs(multipliers)
    return jnp.maximum(wanted, (penalties + wanted) / 2)
