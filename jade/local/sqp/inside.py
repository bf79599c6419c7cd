"""Feasible points beside the iterates of SQP, so that a solve that is cut short keeps its gain.

SQP nears curved limits from outside. When an iterate holds much gain that the run's best feasible
point has not, a few evaluations go to the chord method, with the Jacobian of the last step:

    z ← z − A⁺ · max(c + margin, 0),

where A⁺ is the pseudoinverse of that step's active constraints. If that fails, the last trial lies
on the way from the best feasible point to the iterate, where a linear interpolation of the
constraints meets their limits. For convex constraints, that point is feasible.

The points go to the ledger alone, so the path of SQP does not change.

In few variables a solve is soon over, and all this would cost it much of its time. Such a solve
only keeps enough of the budget for its restoration. The rules are Jade's own.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.parts import Run
from jade.local.sqp.iterate import Iterate
from jade.support.trees import choose
from jade.support.xla import lengths, matvec, vecmat

AT_STAKE = 0.05  # the share of a solve's gain that may rest on infeasible points
TRIALS = 8  # at one iterate
FIRST_CREDIT = 16  # trials, which a solve may spend before it has earned any
CREDIT_PER_STEP = 0.25  # since with an adjoint, a value is as dear as a Jacobian
PROGRESS = 0.8  # each must leave at most this share of the violation
OVERSHOOT = 0.2  # the margin, as a share of the iterate's largest violation
ALMOST = 0.99  # of the way to the interpolated limit

FEW_VARIABLES = 12
RESERVE = 4  # iterations at the end of the budget, in which a feasible point comes first


def suits(run: Run) -> bool:
    return run.constraints.count > 0 and run.box.dimension > FEW_VARIABLES


def ending_in_time(run: Run, iterate: Iterate) -> Iterate:
    """Make this iteration the last, if it is outside the limits and the budget is nearly spent."""
    ends = _is_late(run) & ~iterate.is_feasible(run) & ~iterate.restoring
    return iterate._replace(left=jnp.where(ends, 0, iterate.left))


class Inside(NamedTuple):
    left: Array  # trials; 0 if none is due
    credit: Array  # trials that the solve has earned and not spent
    point: Array  # (D,): the next
    margin: Array  # (constraints,): how far inside each limit it is aimed
    violation: Array  # at the last, as the length of a step z; 0 once the chord method has ended
    first_fun: Array  # at the first best point of the solve that was feasible; until then NaN

    @staticmethod
    def idle(run: Run) -> "Inside":
        return Inside(
            left=jnp.int32(0),
            credit=jnp.full((), FIRST_CREDIT, float),
            point=run.ledger.point,
            margin=jnp.zeros(run.constraints.count),
            violation=jnp.zeros(()),
            first_fun=jnp.where(run.ledger.best.violation == 0, run.ledger.best.fun, jnp.nan),
        )

    def after_step(self, run: Run, iterate: Iterate, moved: Array) -> "Inside":
        """Begin, if SQP has `moved` to an iterate that is worth it."""
        first_fun = jnp.where(jnp.isnan(self.first_fun), Inside.idle(run).first_fun, self.first_fun)
        violation = _violation(run, iterate, iterate.values)
        reach = lengths(iterate.line.pseudoinverse)
        margin = jnp.where(reach > 0, OVERSHOOT * violation / reach, 0)
        may_spend = (self.credit > 0) | _is_late(run)
        begins = moved & may_spend & _is_worth_it(run, iterate, first_fun)
        return Inside(
            left=jnp.where(begins, TRIALS, 0).astype(jnp.int32),
            credit=self.credit + jnp.where(moved, CREDIT_PER_STEP, 0),
            point=_corrected(run, iterate, iterate.point, iterate.values, margin),
            margin=margin,
            violation=jnp.maximum(violation, np.finfo(violation.dtype).tiny),
            first_fun=first_fun,
        )

    def after_trial(self, run: Run, iterate: Iterate, values: Array) -> "Inside":
        violation = _violation(run, iterate, values)
        progress = (violation > 0) & (violation < PROGRESS * self.violation) & (self.left > 2)
        corrected = self._replace(
            left=self.left - 1,
            point=_corrected(run, iterate, self.point, values, self.margin),
            violation=violation,
        )
        failed = ~jnp.all(run.constraints.excess(values) <= 0) & (self.violation > 0)
        interpolated = self._replace(
            left=(failed & (run.ledger.best.violation == 0)).astype(jnp.int32),
            point=_interpolated(run, iterate),
            violation=jnp.zeros_like(violation),
        )
        return choose(progress, corrected, interpolated)._replace(credit=self.credit - 1)


def _is_late(run: Run) -> Array:
    return ~run.ledger.affords(RESERVE * (run.box.dimension + 1))


def _is_worth_it(run: Run, iterate: Iterate, first_fun: Array) -> Array:
    excess = jnp.maximum(run.constraints.excess(iterate.values), 0)
    hoped = iterate.values[0] + jnp.sum(abs(iterate.multipliers) * excess)
    at_stake = run.ledger.best.fun - hoped
    matters = (run.ledger.best.violation > 0) | (at_stake > AT_STAKE * abs(first_fun - hoped))
    return matters & ~iterate.is_feasible(run) & ~iterate.restoring


def _violation(run: Run, iterate: Iterate, values: Array) -> Array:
    """Of the constraints that a correction can reach."""
    excess = jnp.maximum(run.constraints.excess(values), 0)
    return jnp.max(excess * lengths(iterate.line.pseudoinverse))


def _corrected(run: Run, iterate: Iterate, point: Array, values: Array, margin: Array) -> Array:
    rows = values[1:]
    beyond = jnp.where(run.constraints.is_equality, rows, jnp.maximum(rows + margin, 0))
    step = vecmat(beyond, iterate.line.pseudoinverse)
    return run.box.clip(point - matvec(iterate.metric.basis, step))


def _interpolated(run: Run, iterate: Iterate) -> Array:
    slack = -run.constraints.excess(run.ledger.values)
    excess = run.constraints.excess(iterate.values)
    share = ALMOST * jnp.min(jnp.where(excess > 0, slack / (slack + excess), 1))
    between = run.ledger.point + share * (iterate.point - run.ledger.point)
    return run.box.clip(jnp.where(run.box.discrete, iterate.point, between))
