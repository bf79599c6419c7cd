"""The state of the search for a front, and all that the schedule of local solves may do to it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.tradeoffs.credit import OperatorCredit
from jade.tradeoffs.groups import Group


class FrontState(NamedTuple):
    """Checkpoints store these arrays by the names of their fields."""

    members: Group  # the N best points so far, best first; the first of them are the front's rows
    helpers: Group  # the best few points if the constraints are ignored
    leaders: Array  # (): how many points had rank 0 at the last selection
    units: Array  # (rows,): the typical size of each row of values, among the first points
    extent: Array  # (M,): of the front, in the objectives' own units
    credit: OperatorCredit  # of the moves that make trials
    earlier: Array  # (M, N): the front's objectives when it began to even out, padded with NaN
    until: Array  # (): the `nfev` at which the search is to end; 0 once it has ended

    @property
    def searching(self) -> Array:
        return self.until > 0

    def with_answer(self, row: Array, point: Array, values: Array, wanted: Array) -> "FrontState":
        """If `wanted`, a local solve's answer takes this row of the members and of the helpers."""
        return self._replace(
            members=self.members.put(row, point, values, wanted),
            helpers=self.helpers.put(row, point, values, wanted),
        )

    def ending_at(self, nfev: Array, wanted: Array) -> "FrontState":
        """If `wanted`, the search is to end when the run has spent `nfev` evaluations."""
        return self._replace(until=jnp.where(wanted, nfev, self.until))

    def ended_if(self, wanted: Array) -> "FrontState":
        return self._replace(until=jnp.where(wanted, 0, self.until))
