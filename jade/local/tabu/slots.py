"""How the single moves of a round are laid out in arrays.

The n discrete variables have P slots in all, and a slot holds one move: another position for one
variable. A position is the index of a value among those of its variable, and an assignment is a
position for each variable.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import MOST_SLOTS, Box


class Slots(NamedTuple):
    variables: np.ndarray  # (n,): the index of each discrete variable among all D
    owner: np.ndarray  # (P,): which of the n variables each slot moves
    rank: np.ndarray  # (P,): the index of each slot among those of its owner

    @staticmethod
    def of(box: Box) -> "Slots":
        counts = box.slots[box.discrete]
        return Slots(
            variables=np.flatnonzero(box.discrete),
            owner=np.repeat(np.arange(len(counts)), counts),
            rank=np.concatenate([np.arange(count) for count in counts]),
        )

    @property
    def many_valued(self) -> bool:
        """Whether some variable may have more values than its slots can try in one round."""
        return bool(self.rank.max() + 1 == MOST_SLOTS)

    def counts(self, box: Box) -> Array:
        """How many values each variable has, (n,)."""
        return jnp.asarray(box.width)[self.variables]

    def assignment(self, box: Box, point: Array) -> Array:
        """The position of each discrete variable at a point, (n,)."""
        return box.positions(point)[self.variables]

    def moved(self, box: Box, centre: Array, positions: Array, taken: Array) -> Array:
        """The point `centre`, after the moves to those `positions` (P,) that are `taken` (P,)."""
        here = self.assignment(box, centre)
        shifts = jnp.where(taken, positions - here[self.owner], 0)
        assignment = here.at[self.owner].add(shifts)
        placed = box.at_positions(jnp.zeros_like(centre).at[self.variables].set(assignment))
        return jnp.where(box.discrete, placed, centre)
