"""The coordinates of one iteration: offsets from the trust region's centre, in radii."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.box import Box, clamp
from jade.local.quadratic.subproblem import Limits


class Frame(NamedTuple):
    origin: Array  # (D,): the centre, in the unit box
    radii: Array  # (D,): the region's half-widths there
    free: Array  # (D,): whether a variable may move

    @staticmethod
    def of(box: Box, centre: Array, radii: Array) -> "Frame":
        return Frame(origin=box.to_unit(centre), radii=radii, free=box.free_width > 0)

    def room(self) -> Limits:
        """The offsets that lie in both the region and the box."""

        def towards(bound: int) -> Array:
            return jnp.where(self.free, clamp((bound - self.origin) / self.radii, -1, 1), 0)

        return Limits(lower=towards(0), upper=towards(1))

    def offsets(self, points: Array) -> Array:
        """Of points (M, D) of the unit box."""
        return (points - self.origin[None]) / self.radii[None]

    def points(self, box: Box, centre: Array, moves: Array) -> Array:
        """Moves (P, D) as points (D, P). A variable that does not move keeps its exact value."""
        points = box.from_unit(self.origin[None] + self.radii[None] * moves)
        return box.clip(jnp.where(moves != 0, points, centre[None]).T)
