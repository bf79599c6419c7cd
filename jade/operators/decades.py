"""Variables whose bounds span decades, seen by their logarithms within the same box."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.box import Box


class View(NamedTuple):
    box: Box
    wanted: Array

    def of(self, members: Array) -> Array:
        box = self.box
        if not box.spans_decades.any():
            return members
        even = box.lower[:, None] + box.to_unit(members.T).T * box.width[:, None]
        return jnp.where(self.wanted & box.spans_decades[:, None], even, members)

    def back(self, trials: Array, seen: Array, members: Array) -> Array:
        """A variable that has not moved from where it was `seen` stays the same to the bit."""
        box = self.box
        if not box.spans_decades.any():
            return trials
        points = box.from_unit(((trials - box.lower[:, None]) / box.width[:, None]).T).T
        points = jnp.where(trials == seen, members, points)
        return jnp.where(self.wanted & box.spans_decades[:, None], points, trials)
