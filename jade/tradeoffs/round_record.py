"""What the local solves of a front have done so far, round by round."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.support.trees import choose
from jade.tradeoffs.front_scales import Scales
from jade.tradeoffs.projection_state import Projection

SCOUTING_ROUNDS = 3  # they are followed by one more round, the finish


class RoundRecord(NamedTuple):
    """Checkpoints store these arrays by the names of their fields."""

    rounds: Array  # (): how many have ended
    solves: Array  # (): how many have begun in this round
    scouted: Array  # (): the evaluations of the solves that have ended
    anchors: Array  # (M, points): where the finish aimed each row's solve; NaN until it has
    normals: Array  # (M, points): the front's normal at each row, as that solve found it
    gaps: Array  # (points,): each row's duality gap, in the sum of objectives with those weights
    scales: Scales  # as they were when this round began; NaN before the first

    @staticmethod
    def empty(point: Array, fun: Array) -> "RoundRecord":
        """For a front of such points, whose objectives are shaped as `fun`."""
        zero = jnp.zeros((), int)
        return RoundRecord(
            rounds=zero,
            solves=zero,
            scouted=zero,
            anchors=fun + jnp.nan,
            normals=jnp.zeros_like(fun),
            gaps=jnp.full_like(fun[0], jnp.inf),
            scales=Scales(lengths=point + jnp.nan, units=fun[:, 0] + jnp.nan),
        )

    @property
    def finishing(self) -> Array:
        return self.rounds == SCOUTING_ROUNDS

    @property
    def latest_row(self) -> Array:
        """The member that the finish has solved last, or the best one at the start of a round."""
        return jnp.maximum(self.solves - 1, 0)

    def with_solve(self, solve: Projection, began: Array, ended: Array) -> "RoundRecord":
        """Enter the latest solve, which `began` and `ended` at these counts of evaluations."""
        its_row = (np.arange(self.anchors.shape[1]) == self.solves - 1)[None] & self.finishing
        return self._replace(
            scouted=self.scouted + ended - began,
            anchors=jnp.where(its_row, solve.aim.anchor[:, None], self.anchors),
            normals=jnp.where(its_row, solve.normal[:, None], self.normals),
            gaps=jnp.where(its_row[0], solve.gap, self.gaps),
        )

    def with_scales(self, scales: Scales) -> "RoundRecord":
        """Take them if a round is beginning. Later its answers put the members out of order."""
        begins = (self.solves == 0) | jnp.isnan(self.scales.units[0])
        return self._replace(scales=choose(begins, scales, self.scales))

    def advanced(self, goes_on: Array, probing: Array) -> "RoundRecord":
        """End the round unless it `goes_on`. If it does, count one more solve, but not a probe."""
        return self._replace(
            rounds=self.rounds + ~goes_on, solves=jnp.where(goes_on, self.solves + ~probing, 0)
        )
