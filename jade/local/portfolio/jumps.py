"""A way out of a local optimum: try far values for each variable alone, and take several.

A jump is judged by the Lagrangian. One that breaks an active constraint is then worth what is left
after the other variables have mended it, which the next local solve does.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.parts import Part, Points, Run
from jade.support.xla import vecmat

TRIES = 12  # values for each variable
MOST_POINTS = 200  # in a request
SWEEPS_IN_RESERVE = 4  # a sweep is made only while the budget holds so many


class Sweep(NamedTuple):
    left: Array  # requests
    ready: Array
    prices: Array  # the multipliers at the best point
    values: Array  # (D,): the best found for each variable
    gains: Array

    @staticmethod
    def idle(run: Run) -> "Sweep":
        along = jnp.zeros(run.box.dimension)
        return Sweep(jnp.int32(0), jnp.array(False), jnp.zeros(run.constraints.count), along, along)

    def begun(self, box: Box) -> "Sweep":
        requests = -(-TRIES * box.dimension // Jump().cost(box))
        return self._replace(left=jnp.int32(requests), gains=jnp.zeros_like(self.gains))

    def priced(self, multipliers: Array, at_the_best: Array) -> "Sweep":
        return self._replace(
            prices=jnp.where(at_the_best, jnp.nan_to_num(multipliers), self.prices)
        )

    def spend(self, run: Run, otherwise: Array, count: Array) -> tuple[Array, "Sweep"]:
        """If ready, the best point after the jumps that gain most, or the one that loses least."""
        gains = jnp.where(self.gains != 0, self.gains, -jnp.inf)
        best, boldness = gains.max(), count.astype(gains.dtype) * 0.618 % 1
        taken = jnp.isfinite(gains) & (gains >= best - boldness * jnp.maximum(best, 0))
        origin = jnp.where(self.ready, jnp.where(taken, self.values, run.ledger.point), otherwise)
        return origin, self._replace(ready=jnp.array(False))


@dataclass(frozen=True)
class Jump(Part[Sweep]):
    def cost(self, box: Box) -> int:
        return min(int(np.sum(~box.discrete)), MOST_POINTS)

    def due(self, now: Sweep) -> Array:
        return now.left > 0

    def ask(self, run: Run, now: Sweep) -> Points:
        box, free, count = run.box, np.flatnonzero(~run.box.discrete), self.cost(run.box)
        chosen = jnp.asarray(free)[(now.left * count + jnp.arange(count)) % len(free)]
        here = box.to_unit(run.ledger.point)
        # At least a twentieth of the range away, since nearer values are the local solve's.
        shift = 0.05 + 0.9 * run.stream.fork(-6).fork(run.nfev).stored_uniform(here.shape)
        far = box.clip(box.from_unit((here + shift.astype(here.dtype)) % 1))
        moved = jnp.arange(box.dimension)[:, None] == chosen[None]
        return Points(
            jnp.where(moved, far[:, None], run.ledger.point[:, None]),
            (chosen, far, run.ledger.values),
        )

    def tell(self, run: Run, now: Sweep, request: Points, values: Array) -> Sweep:
        chosen, far, before = request.notes
        gains = -vecmat(jnp.concatenate([jnp.ones(1), now.prices]), values - before[:, None])
        # A constraint without a price is slack, and must stay so.
        slack = (now.prices == 0) & (before[1:] < 0) & ~run.constraints.is_equality
        fit = jnp.isfinite(gains) & ~jnp.any(slack[:, None] & (values[1:] > 0), axis=0)
        better = fit & (gains != 0) & ((gains > now.gains[chosen]) | (now.gains[chosen] == 0))
        return now._replace(
            left=now.left - 1,
            ready=now.left == 1,
            values=now.values.at[chosen].set(jnp.where(better, far[chosen], now.values[chosen])),
            gains=now.gains.at[chosen].set(jnp.where(better, gains, now.gains[chosen])),
        )


def cost_of_a_sweep(box: Box) -> int:
    return TRIES * box.dimension


def worth_a_sweep(run: Run) -> Array:
    """Whether there is a feasible point to jump from, and the budget to follow the jumps up."""
    affordable = run.ledger.affords(SWEEPS_IN_RESERVE * cost_of_a_sweep(run.box))
    return (run.generation > 0) & (run.ledger.best.violation == 0) & affordable
