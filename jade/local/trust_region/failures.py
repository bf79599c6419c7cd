"""What a solve remembers of the model's failures, and how it answers them.

The answer grows with the trouble, and the rules are Jade's own.

1. A few failures may be chance. The next point is perturbed at random.
2. More are taken for an edge, which the steps then follow (`edge.py`). If the failures were only
   scattered, most of those steps work, and the edge is dropped again.
3. Once the region has closed in on an edge, a few points leap across it, each farther than the
   last. The failures may be only a band or a patch, with better points beyond.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

SIMPLICES = 4  # there is room for so many times D + 1 failed points
MOST_PLACES = 64  # since the fit of an edge takes time as the cube of its points

FAILURE = 3  # what a failed point adds to the trouble
RECOVERY = 1  # what any other takes away
EDGE_RECOVERY = 2  # the same at an edge, where more than half of the steps fail
EDGE_TROUBLE = 10  # from which the failures are taken for an edge
MOST_TROUBLE = 17

LEAPS = (0.05, 0.15, 0.4)  # their lengths, in widths of the box
LEAPING_RADIUS = 0.02  # below which they are made


class Setbacks(NamedTuple):
    """The last N points of a run at which the model failed, and how often it has failed lately."""

    points: Array  # (N, D): in the unit box. The places are filled in turn, round and round
    total: Array  # of the failed points so far
    trouble: Array  # of the solve under way; see `FAILURE`
    leaps: Array  # how many that solve has made

    @staticmethod
    def none(dimension: int) -> "Setbacks":
        places = min(SIMPLICES * (dimension + 1), MOST_PLACES)
        zero = jnp.int32(0)
        return Setbacks(points=jnp.zeros((places, dimension)), total=zero, trouble=zero, leaps=zero)

    @property
    def filled(self) -> Array:
        """Whether each place holds a point, (N,)."""
        return jnp.arange(len(self.points)) < self.total

    @property
    def troubled(self) -> Array:
        """Whether the model has failed lately, but too seldom to show an edge."""
        return (self.trouble >= FAILURE) & ~self.at_an_edge

    @property
    def at_an_edge(self) -> Array:
        return self.trouble >= EDGE_TROUBLE

    def calmed(self) -> "Setbacks":
        """For a new solve."""
        return self._replace(trouble=jnp.int32(0), leaps=jnp.int32(0))

    def next_leap(self, radius: Array) -> Array:
        """The length of the leap that is due, in radii, or 0 if none is."""
        lengths = jnp.asarray([*LEAPS, 0], radius.dtype)
        due = self.at_an_edge & (radius < LEAPING_RADIUS)
        return jnp.where(due, lengths[self.leaps] / radius, 0)

    def after_a_leap(self, worked: Array, landed: Array) -> "Setbacks":
        """One that has worked was long enough. If the solve has moved there, it may leap anew."""
        made = jnp.where(worked, len(LEAPS), self.leaps + 1)
        return self._replace(leaps=jnp.where(landed, 0, made))

    def after(self, points: Array, failed: Array) -> "Setbacks":
        """Note the points (P, D) of a request. Only the first counts towards the trouble."""
        size = len(self.points)
        counts = self.total + jnp.cumsum(failed, dtype=jnp.int32)
        places = jnp.where(failed, (counts - 1) % size, size)  # past the end, and so dropped
        recovery = jnp.where(self.at_an_edge, EDGE_RECOVERY, RECOVERY)
        trouble = self.trouble + jnp.where(failed[0], FAILURE, -recovery)
        return self._replace(
            points=self.points.at[places].set(points, mode="drop"),
            total=counts[-1],
            trouble=jnp.clip(trouble, 0, MOST_TROUBLE),
        )
