"""A local solve in linear time and memory: an augmented Lagrangian on optax's L-BFGS.

It needs gradients of one scalar, never a Jacobian. A value costs 1/D of a gradient, so values are
spent freely: on measuring the scale of each constraint, and on trying many step lengths at once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jade.ledger import Ledger
from jade.models import TracedModel
from jade.operators.random import Stream

ROUNDS = 40  # updates of the multipliers
STEPS = 50  # of L-BFGS, in each round
PROBES = 16
LENGTHS = 2.0 ** np.array([2, 1, 0, -1, -2, -4, -7, -11])
PENALTY = 100.0  # at first, for an objective whose slopes are about 1 per width of the box
MOST_PENALTY = 1e5

_lbfgs = optax.scale_by_lbfgs(memory_size=10)


class _Round(NamedTuple):
    point: Array
    values: Array
    multipliers: Array  # in the user's units
    margin: Array  # how far inside each constraint to aim, in widths of the box
    penalty: Array
    residual: Array
    left: Array
    ledger: Ledger


class _Merit(NamedTuple):
    """The augmented Lagrangian of one round (Powell, Hestenes and Rockafellar)."""

    units: Array  # of the objective and the constraints
    multipliers: Array
    lower: Array
    upper: Array
    penalty: Array

    def pull(self, values: Array) -> Array:
        """The multipliers that `values` call for."""
        shifted = values[1:] / self.units[1:] + self.multipliers / self.penalty
        return self.penalty * (shifted - jnp.clip(shifted, self.lower, self.upper))

    def at(self, values: Array) -> Array:
        merit = values[0] / self.units[0] + jnp.sum(self.pull(values) ** 2) / (2 * self.penalty)
        return jnp.where(jnp.isnan(merit), jnp.inf, merit)


def descend(
    model: TracedModel, ledger: Ledger, point: Array, values: Array, wanted: Array
) -> Ledger:
    constraints, eps = ledger.constraints, np.finfo(point.dtype).eps

    def going(now: _Round) -> Array:
        return (now.left > 0) & now.ledger.affords(PROBES + len(point) + len(LENGTHS))

    def round_(now: _Round) -> _Round:
        units, ledger = _measure_units(model, now)
        band = jnp.maximum(constraints.tolerance / units[1:] - now.margin, 0)
        merit = _Merit(
            units,
            now.multipliers * units[1:] / units[0],
            jnp.where(constraints.is_equality, -band, -jnp.inf),
            jnp.where(constraints.is_equality, band, -now.margin),
            now.penalty,
        )
        point, values, ledger = _minimise(model, merit, now.point, now.values, ledger, going(now))
        multipliers = merit.pull(values)
        # The next round is expected to miss its aim by less than this one did. Aiming that far
        # inside makes its end feasible, where an augmented Lagrangian alone ends just outside.
        miss = abs(multipliers - merit.multipliers) / now.penalty
        residual = jnp.sqrt(jnp.sum(miss**2) / jnp.maximum(jnp.sum(miss > 0), 1))
        slow = residual > now.residual / 2
        still = abs(values[0] - now.values[0]) <= eps ** (2 / 3) * abs(values[0])
        done = still & jnp.all(constraints.excess(values) <= 0) | ~jnp.isfinite(merit.at(values))
        return _Round(
            point,
            values,
            multipliers * units[0] / units[1:],
            jnp.minimum(miss + 2 * residual, 1e-2) + 4 * eps,
            jnp.where(slow, jnp.minimum(2 * now.penalty, MOST_PENALTY), now.penalty),
            residual,
            jnp.where(done, 0, now.left - 1),
            ledger,
        )

    zeros, number = jnp.zeros_like(values[1:]), lambda value: jnp.asarray(value, point.dtype)
    left = jnp.where(wanted, ROUNDS, 0)
    first = _Round(point, values, zeros, zeros, number(PENALTY), number(jnp.inf), left, ledger)
    return lax.while_loop(going, round_, first).ledger


def _measure_units(model: TracedModel, now: _Round) -> tuple[Array, Ledger]:
    """The length of each row of the Jacobian, from its slopes along a few random directions."""
    box, step = model.box, np.finfo(now.point.dtype).eps ** (1 / 3)
    stream = Stream(*jnp.zeros(2, jnp.uint32)).fork(now.left)
    directions = stream.normal((len(now.point), PROBES)).astype(now.point.dtype)
    probes = box.clip(now.point[:, None] + step * box.free_width[:, None] * directions)
    nearby = model.evaluate(probes)
    slopes = (nearby - now.values[:, None]) / step
    lengths = jnp.sqrt(jnp.nanmean(jnp.where(jnp.isfinite(slopes), slopes**2, jnp.nan), axis=1))
    units = jnp.where(lengths > 0, lengths, 1).at[0].divide(np.sqrt(len(now.point)).item())
    return units, now.ledger.enter(probes, nearby, PROBES)


def _minimise(
    model: TracedModel, merit: _Merit, point: Array, values: Array, ledger: Ledger, wanted: Array
) -> tuple[Array, Array, Ledger]:
    """Projected L-BFGS: variables that press on a bound are left out of each step."""
    box, cost = model.box, len(point) + len(LENGTHS)

    def going(carry: tuple[Any, ...]) -> Array:
        *_, ledger, left = carry
        return (left > 0) & ledger.affords(cost)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        point, values, memory, ledger, left = carry
        slope = jax.grad(lambda x: merit.at(model.at(x)))(box.just_inside(point)) * box.free_width
        pressed = jnp.where(slope > 0, point <= box.lower, point >= box.upper)
        slope = jnp.where(pressed | ~jnp.isfinite(slope), 0, slope)
        position = jnp.where(box.free_width > 0, point / box.free_width, 0)
        direction, memory = _lbfgs.update(slope, memory, position)
        direction = jnp.where(pressed, 0, direction)
        trusted = (memory.count > 1) & (jnp.sum(direction * slope) > 0)
        direction = jnp.where(trusted, direction, slope / merit.penalty)
        moves = jnp.outer(direction * box.free_width, jnp.asarray(LENGTHS, point.dtype))
        trials = box.clip(point[:, None] - moves)
        tried = model.evaluate(trials)
        merits = jax.vmap(merit.at, in_axes=1)(tried)
        best = jnp.argmin(merits)
        better = merits[best] < merit.at(values)
        return (
            jnp.where(better, trials[:, best], point),
            jnp.where(better, tried[:, best], values),
            memory,
            ledger.enter(trials, tried, cost),
            jnp.where(better, left - 1, 0),
        )

    first = (point, values, _lbfgs.init(point), ledger, jnp.where(wanted, STEPS, 0))
    point, values, _, ledger, _ = lax.while_loop(going, step, first)
    return point, values, ledger
