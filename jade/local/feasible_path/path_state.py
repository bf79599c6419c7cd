"""The state of a feasible-path solve. Moves and derivatives are those of the unit box."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.parts import Run
from jade.local.quadratic.subproblem import Limits
from jade.local.twins import EQUALITY
from jade.support.xla import lengths

IDLE, EVALUATING, MEASURING_NOISE, DIFFERENCING, STEPPING = range(5)  # the phases

NOISE_MARGIN = 2  # standard deviations of its noise, within which a value cannot be placed
ROUNDINGS = 8  # machine epsilons of a row's size, which are the least noise that it has
SNAP = 100  # machine epsilons from a bound, within which a variable is on it
SENTINEL = 1e6  # an objective that rises by so many times its size is a model's way of failing


class Anchor(NamedTuple):
    """An evaluated point, with the model to first order there. Row 0 is the objective."""

    point: Array  # (D,), in search coordinates
    values: Array  # (rows,)
    jacobian: Array  # (rows, D): measured at the centre, and estimated elsewhere
    z: Array  # (D,): the move from the centre is `basis @ z`

    @property
    def spans(self) -> Array:
        """(rows,): the length of each row's gradient."""
        return lengths(self.jacobian)

    @property
    def sizes(self) -> Array:
        """(rows,): how large each row is about here."""
        return abs(self.values) + self.spans

    def moved(self, box: Box, moves: Array) -> Array:
        """Moves (P, D) as points (D, P). A variable that does not move keeps its exact value."""
        unit = box.to_unit(self.point)[None] + moves
        near = SNAP * np.finfo(unit.dtype).eps
        unit = jnp.where(unit < near, 0, jnp.where(unit > 1 - near, 1, unit))
        return box.clip(jnp.where(moves != 0, box.from_unit(unit), self.point[None]).T)

    def move_to(self, box: Box, point: Array) -> Array:
        return box.to_unit(point) - box.to_unit(self.point)

    def accepts(self, values: Array) -> Array:
        """For each column of values (rows, P) at points near this one, whether the model worked."""
        is_sentinel = values[0] - self.values[0] > SENTINEL * (1 + self.sizes[0])
        return jnp.isfinite(values).all(axis=0) & ~is_sentinel


class Attempted(NamedTuple):
    """A step, and its corrections so far."""

    end: Anchor  # the least violated of their points
    correcting: Array  # whether the next point is a correction, and not a new step
    corrections: Array  # how many have been made
    misses: Array  # how many of those did little good
    margin: Array  # (constraints,): how far inside each limit the next one aims
    multipliers: Array  # (constraints,): of the step
    elastic: Array  # whether the step could not meet its linearised constraints
    promise: Array  # by how much it was to lower the violation
    length: Array  # its largest move of a variable
    stiffness: Array  # the τ that its values have shown

    @staticmethod
    def none(here: Anchor) -> "Attempted":
        per_constraint = jnp.zeros_like(here.values[1:])
        return Attempted(
            end=here,
            correcting=jnp.array(False),
            corrections=jnp.int32(0),
            misses=jnp.int32(0),
            margin=per_constraint,
            multipliers=per_constraint,
            elastic=jnp.array(False),
            promise=jnp.zeros(()),
            length=jnp.zeros(()),
            stiffness=jnp.ones(()),
        )


class RoundOfSteps(NamedTuple):
    """The steps that one Jacobian has served."""

    stiffness: Array  # τ, the factor on the Hessian
    limits: Array  # (D,): on each variable's move in the next step
    kept: Array  # how many steps have been kept
    refused: Array  # and how many not
    evaluations: Array  # of steps and corrections

    @staticmethod
    def first(limits: Array) -> "RoundOfSteps":
        zero = jnp.int32(0)
        return RoundOfSteps(jnp.ones(()), limits, kept=zero, refused=zero, evaluations=zero)


class Columns(NamedTuple):
    """The measurement of a Jacobian. Each field has an entry for each variable."""

    steps: Array  # of the differences, with their signs
    wanted: Array  # whether the column is to be measured in this round
    urgency: Array  # from 0 to 1; the most urgent is measured first
    tries: Array  # probes in this round
    readings: Array  # those of them at which the model worked
    age: Array  # rounds since the column was measured, or infinity if it never was

    @staticmethod
    def none(size: int) -> "Columns":
        counts = jnp.zeros(size, jnp.int32)
        return Columns(
            steps=jnp.zeros(size),
            wanted=jnp.zeros(size, bool),
            urgency=jnp.zeros(size),
            tries=counts,
            readings=counts,
            age=jnp.full(size, jnp.inf, float),
        )


class Scatter(NamedTuple):
    """The model's noise, as last measured."""

    deviations: Array  # (rows,): the standard deviation of each
    sizes: Array  # (rows,): of the rows at that time; 0 until there is a Jacobian
    line: Array  # the length of the line along which to measure, in widths of the box

    @staticmethod
    def unknown(count: int, line: float) -> "Scatter":
        per_row = jnp.zeros(1 + count)
        return Scatter(deviations=per_row, sizes=per_row, line=jnp.full((), line, float))


class Curvature(NamedTuple):
    basis: Array  # (D, D): B, where B Bᵀ estimates the inverse Hessian; 0 before the first round
    weights: Array  # (D,): of the variables in the Lagrangian, with a mean of 1
    learns: Array  # whether the last round's move is fit to update it

    @staticmethod
    def unknown(size: int) -> "Curvature":
        return Curvature(jnp.zeros((size, size)), jnp.ones(size), learns=jnp.array(False))


class PathState(NamedTuple):
    phase: Array  # which part is due, if any
    kinds: Array  # (constraints,): as in `Survey`
    centre: Anchor  # where the last whole Jacobian was measured
    best: Anchor  # of the solve. The next Jacobian is measured into it, column by column
    attempt: Attempted  # the step under way, or the last
    round: RoundOfSteps  # the steps on the present Jacobian
    columns: Columns  # the differences under way, or the last
    scatter: Scatter  # the model's noise
    curvature: Curvature  # the Lagrangian's Hessian
    forces: Array  # (constraints,): the multipliers, times the lengths of their gradients
    active: Array  # (constraints + D,): ±1 for each constraint and bound in the last active set
    move_limits: Array  # (D,): with which a round begins
    last_move: Array  # (D,): that of the last round
    stalls: Array  # rounds in a row that have gained next to nothing
    borrowed: Array  # whether the Jacobian is that of an earlier solve

    def in_phase(self, phase: Array | int) -> "PathState":
        return self._replace(phase=jnp.asarray(phase, jnp.int32))

    @property
    def multipliers(self) -> Array:
        """λ at the best point. Forces keep their meaning when a constraint changes its scale."""
        spans = self.best.spans[1:]
        return jnp.where(spans > 0, self.forces / spans, 0)

    @property
    def noise(self) -> Array:
        """(rows,): the standard deviation of each value near the centre."""
        rounding = ROUNDINGS * np.finfo(self.forces.dtype).eps * self.centre.sizes
        return jnp.maximum(self.scatter.deviations, rounding)

    @property
    def noise_of_lagrangian(self) -> Array:
        return jnp.hypot(self.noise[0], jnp.linalg.norm(self.multipliers * self.noise[1:]))

    @property
    def units(self) -> Array:
        """(rows,): the spans at the centre. A row that is flat there has its size, or else 1."""
        spans = self.centre.spans
        otherwise = abs(self.centre.values)
        return jnp.where(spans > 0, spans, jnp.where(otherwise > 0, otherwise, 1))

    def excess(self, run: Run, values: Array) -> Array:
        """(constraints,): by how much each is violated. An equality is forgiven its noise."""
        limits = Limits.of(run.constraints, self.kinds, jnp.zeros_like(self.forces))
        is_equality = run.constraints.is_equality | (self.kinds == EQUALITY)
        forgiven = jnp.where(is_equality, NOISE_MARGIN * self.noise[1:], 0)
        return jnp.maximum(abs(values[1:] - jnp.clip(values[1:], *limits)) - forgiven, 0)

    def violation(self, run: Run, values: Array) -> Array:
        """θ, the sum of the distances to the violated constraints."""
        return jnp.sum(self.excess(run, values) / self.units[1:])
