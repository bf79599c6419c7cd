"""The state of a solve by SQP."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.parts import Run
from jade.local.method import Survey

IDLE, LINEARISING, SEARCHING = range(3)  # the phases


class Metric(NamedTuple):
    """What BFGS has learnt. A step z in its coordinates moves the point by `basis @ z`."""

    basis: Array  # (D, D): B, where B Bᵀ estimates the inverse Hessian of the Lagrangian
    gradient: Array  # (D,): of the Lagrangian at the last iterate, with the new multipliers
    trusted: Array  # whether it was learnt near an optimum, and so may serve again


class Line(NamedTuple):
    """A search along the arc z(α) = α·step + α²·correction, and what it holds fixed."""

    step: Array  # (D,): the solution of the quadratic programme
    correction: Array  # (D,): the second-order correction; 0 at first
    length: Array  # α. It is 0 while the start of the solve is being evaluated
    corrections: Array  # how many have been made at this length
    merit: Array  # φ(0)
    decrease: Array  # of the merit, as the linearisation predicts it for the full step
    noise: Array  # the rounding error of the merit
    predicted: Array  # (constraints,): their values after the full step, by the linearisation
    pseudoinverse: Array  # (constraints, D): the least z that raises one active constraint by 1
    margin: Array  # (constraints,): how far inside its limit each is aimed

    @staticmethod
    def of_no_length(size: int, count: int) -> "Line":
        """For `size` variables and `count` constraints."""
        zero = jnp.zeros(())
        return Line(
            step=jnp.zeros(size),
            correction=jnp.zeros(size),
            length=zero,
            corrections=jnp.int32(0),
            merit=zero,
            decrease=zero,
            noise=zero,
            predicted=jnp.zeros(count),
            pseudoinverse=jnp.zeros((count, size)),
            margin=jnp.zeros(count),
        )

    @property
    def move(self) -> Array:
        """z(α)."""
        return self.length * (self.step + self.length * self.correction)


class Iterate(NamedTuple):
    phase: Array
    left: Array  # iterations that are still allowed
    survey: Survey
    point: Array  # (D,)
    values: Array  # (1 + constraints,): at the point; NaN until they are known
    metric: Metric
    multipliers: Array  # (constraints,): λ
    active: Array  # (constraints + D,): ±1 for each constraint and bound in the last active set
    penalties: Array  # (constraints,): μ, the weights of the merit function
    clearance: Array  # the margins, in units of twice the rounding error
    restoring: Array  # whether this is feasibility restoration, which ignores the objective
    stationary: Array  # whether the last step promised next to nothing
    challenged: Array  # the objective at the known optimum that the solve puts to the test, or NaN
    line: Line

    def counted(self, values: Array) -> Array:
        """The values as the merit function sees them: in restoration, the objective is 0."""
        return values.at[0].set(jnp.where(self.restoring, 0, values[0]))

    def is_feasible(self, run: Run) -> Array:
        return jnp.all(run.constraints.excess(self.values) <= 0)

    def idle_if(self, condition: Array) -> "Iterate":
        return self._replace(phase=jnp.where(condition, IDLE, self.phase))
