"""A way out of a local optimum: try far values for each variable alone, and take several.

A jump of variable j from the best point x to the value t is judged by the Lagrangian,

    gain = L(x) − L(x with xⱼ = t),   where L = f + λ·g,

with the multipliers λ of the local solve that ended at x. To first order, a jump that violates an
active constraint is then worth what is left once the other variables have mended it, which the next
local solve does. If L is separable, the gains of several jumps add up. The heuristic is Jade's.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.parts import Part, Points, Run
from jade.support.xla import vecmat

TRIES = 12  # values for each variable, in a sweep
MOST_POINTS = 200  # in a request
SWEEPS_IN_RESERVE = 4  # a sweep is made only while the budget holds so many
SHORTEST_JUMP = 0.05  # in widths of the box. Nearer values are left to the local solve
GOLDEN_STEP = 0.618  # its multiples, modulo 1, spread evenly

_STREAM = -6  # the label of the jumps' random numbers, among those of a run


class Sweep(NamedTuple):
    """The best jump of each variable, from some tries of each."""

    left: Array  # the requests that are still to be made
    ready: Array  # whether the sweep has ended, and no solve has yet begun from its jumps
    multipliers: Array  # (constraints,): λ, at the best point
    targets: Array  # (D,): the best value t that was found for each variable
    gains: Array  # (D,): the gain of that jump, which may be negative; 0 where there is none

    @staticmethod
    def idle(run: Run) -> "Sweep":
        zeros = jnp.zeros(run.box.dimension)
        return Sweep(
            left=jnp.int32(0),
            ready=jnp.array(False),
            multipliers=jnp.zeros(run.constraints.count),
            targets=zeros,
            gains=zeros,
        )

    def begun(self, box: Box) -> "Sweep":
        requests = -(-cost_of_a_sweep(box) // Jump().cost(box))  # rounded up
        return self._replace(left=jnp.int32(requests), gains=jnp.zeros_like(self.gains))

    def with_multipliers(self, multipliers: Array, at_the_best: Array) -> "Sweep":
        """Keep the multipliers of a solve, if it has ended at the best point."""
        kept = jnp.where(at_the_best, jnp.nan_to_num(multipliers), self.multipliers)
        return self._replace(multipliers=kept)

    def spend(self, run: Run, otherwise: Array, solves: Array) -> tuple[Array, "Sweep"]:
        """The origin of the next solve: if the sweep is ready, the best point after some jumps."""
        jumped = jnp.where(_worth_taking(self.gains, solves), self.targets, run.ledger.point)
        return jnp.where(self.ready, jumped, otherwise), self._replace(ready=jnp.array(False))


class _JumpNotes(NamedTuple):
    variables: Array  # (P,): the one that jumps at each point of a request
    targets: Array  # (D,): where each variable would jump to
    before: Array  # (1 + constraints,): the values at the best point


@dataclass(frozen=True)
class Jump(Part[Sweep]):
    """Try one jump of each continuous variable, or of as many as a request holds."""

    plain = True

    def cost(self, box: Box) -> int:
        return min(int(np.sum(~box.discrete)), MOST_POINTS)

    def due(self, now: Sweep) -> Array:
        return now.left > 0

    def ask(self, run: Run, now: Sweep) -> Points:
        variables = _next_variables(run.box, now.left, self.cost(run.box))
        targets = _far_values(run)
        jumps = jnp.arange(run.box.dimension)[:, None] == variables[None]
        points = jnp.where(jumps, targets[:, None], run.ledger.point[:, None])
        notes = _JumpNotes(variables=variables, targets=targets, before=run.ledger.values)
        return Points(points, notes)

    def tell(self, run: Run, now: Sweep, request: Points, values: Array) -> Sweep:
        variables, targets, before = request.notes
        gains = _gains(now.multipliers, before, values)
        usable = jnp.isfinite(gains) & ~_violates_inactive(run, now.multipliers, before, values)
        so_far = now.gains[variables]
        better = usable & (gains != 0) & ((gains > so_far) | (so_far == 0))
        best_targets = jnp.where(better, targets[variables], now.targets[variables])
        return now._replace(
            left=now.left - 1,
            ready=now.left == 1,
            targets=now.targets.at[variables].set(best_targets),
            gains=now.gains.at[variables].set(jnp.where(better, gains, so_far)),
        )


def cost_of_a_sweep(box: Box) -> int:
    return TRIES * box.dimension


def worth_a_sweep(run: Run) -> Array:
    """Whether there is a feasible point to jump from, and the budget to follow the jumps up."""
    affordable = run.ledger.affords(SWEEPS_IN_RESERVE * cost_of_a_sweep(run.box))
    return (run.generation > 0) & (run.ledger.best.violation == 0) & affordable


def _next_variables(box: Box, request: Array, count: int) -> Array:
    """The continuous variables take turns, `count` in each request."""
    continuous = np.flatnonzero(~box.discrete)
    return jnp.asarray(continuous)[(request * count + jnp.arange(count)) % len(continuous)]


def _far_values(run: Run) -> Array:
    """A random value of each variable, not near the best point's. The range wraps around."""
    here = run.box.to_unit(run.ledger.point)
    draws = run.stream.fork(_STREAM).fork(run.nfev).stored_uniform(here.shape)
    shift = SHORTEST_JUMP + (1 - 2 * SHORTEST_JUMP) * draws
    return run.box.clip(run.box.from_unit((here + shift.astype(here.dtype)) % 1))


def _gains(multipliers: Array, before: Array, values: Array) -> Array:
    """By how much the Lagrangian has fallen at each point."""
    return -vecmat(jnp.concatenate([jnp.ones(1), multipliers]), values - before[:, None])


def _violates_inactive(run: Run, multipliers: Array, before: Array, values: Array) -> Array:
    """Whether each point violates an inactive constraint, which the Lagrangian cannot see."""
    inactive = (multipliers == 0) & (before[1:] < 0) & ~run.constraints.is_equality
    return jnp.any(inactive[:, None] & (values[1:] > 0), axis=0)


def _worth_taking(gains: Array, solves: Array) -> Array:
    """The jumps whose gain is near the best, or if none gains the one that loses least.

    How near varies from solve to solve, between the best jump alone and all that gain.
    """
    gains = jnp.where(gains != 0, gains, -jnp.inf)
    best = gains.max()
    margin = solves.astype(gains.dtype) * GOLDEN_STEP % 1
    return jnp.isfinite(gains) & (gains >= best - margin * jnp.maximum(best, 0))
