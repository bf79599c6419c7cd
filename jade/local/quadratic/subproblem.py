"""The quadratic programme of one step, and the merit function that judges the step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.constraints import Constraints
from jade.local.quadratic import active_set
from jade.local.twins import EQUALITY, TWIN
from jade.support.xla import lengths, vecmat

ELASTIC = 1e6  # the largest multiplier, for gradients of length 1


class Limits(NamedTuple):
    """What a step aims to keep each constraint between."""

    lower: Array
    upper: Array

    @staticmethod
    def of(constraints: Constraints, kinds: Array, margin: Array) -> "Limits":
        band = jnp.where(kinds == EQUALITY, 0, jnp.maximum(constraints.tolerance - margin, 0))
        both = constraints.is_equality | (kinds == EQUALITY)
        upper = jnp.where(both, band, jnp.where(kinds == TWIN, jnp.inf, -margin))
        return Limits(jnp.where(both, -band, -jnp.inf), upper)

    def merit(self, penalties: Array, values: Array) -> Array:
        """The exact penalty function."""
        rows = values[1:]
        return values[0] + jnp.sum(penalties * abs(rows - jnp.clip(rows, self.lower, self.upper)))


class Step(NamedTuple):
    z: Array  # the move is `basis @ z`
    multipliers: Array
    restoring: Array  # (constraints, D): the step in z that undoes a change in each
    solution: active_set.Solution

    @property
    def held(self) -> Array:
        """The side of each constraint, and of each bound, that holds the step."""
        return self.solution.side


def solve(
    jacobian: Array,
    basis: Array,
    wanted: Limits,
    room: Limits,
    caps: Array,
    active: Array,
    guess: Array | active_set.Solution | None = None,
) -> Step:
    """Minimise the slope plus ½‖z‖², with changes of constraints and of variables in their limits.

    No constraint's multiplier passes its cap. Nothing is done unless `active`.
    """
    count = len(jacobian) - 1
    rows = jnp.concatenate([jnp.matmul(jacobian[1:], basis, precision="highest"), basis])
    lower, upper = (jnp.concatenate(pair) for pair in zip(wanted, room, strict=True))
    scale = lengths(rows)
    per_unit = jnp.where(scale > 0, 1 / scale, 0)
    usable = (scale > 0) & (lower < jnp.inf) & (upper > -jnp.inf)
    found = active_set.solve(
        vecmat(jacobian[0], basis),
        rows * per_unit[:, None],
        jnp.where(usable, lower * per_unit, -jnp.inf),
        jnp.where(usable, upper * per_unit, jnp.inf),
        jnp.where(usable, caps * scale, 1),
        active,
        jnp.where(usable, guess, 0) if isinstance(guess, Array) else guess,
    )
    restoring = found.dual_basis * per_unit[:, None]
    return Step(found.z, (found.multipliers * per_unit)[:count], restoring[:count], found)


def caps_of(slopes: Array, width: Array, elastic: float = ELASTIC) -> Array:
    """For the constraints and then the bounds, from how much each row changes across `width`."""
    return elastic * slopes[0] / jnp.concatenate([slopes[1:], width / ELASTIC])


def slopes_of(jacobian: Array, width: Array) -> Array:
    slopes = lengths(jacobian * width[None])
    return slopes.at[0].set(jnp.where(slopes[0] > 0, slopes[0], 1))


def next_penalties(penalties: Array, multipliers: Array) -> Array:
    """Powell's rule: up at once, and down by halves."""
    wanted = 1.5 * abs(multipliers)
    return jnp.maximum(wanted, (penalties + wanted) / 2)
