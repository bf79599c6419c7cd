"""The interpolation set: the points that the surrogates are fitted to, and their geometry.

A surrogate is only good if the points near the centre span every direction. The set is then called
poised (Conn, Scheinberg and Vicente, 2009). Jade measures that by the least eigenvalue of

    S = Σ ωᵢ² yᵢyᵢᵀ,    ωᵢ = min(1, NEAR / ‖yᵢ‖)²,

where yᵢ is a point's offset from the centre, in radii. A geometry step goes along its eigenvector.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.core.box import Box, clamp
from jade.local.quadratic.subproblem import Limits
from jade.local.trust_region.surrogate import NEAR
from jade.support.xla import lengths, matvec

SIMPLICES = 4  # the set has room for so many times the D + 1 points of a linear fit
POISED = 0.05  # the least eigenvalue of S in a poised set, in radii squared
COVERED = 1e3  # the entry of S for a fixed variable, so large that no step is made along it
GEOMETRY_LENGTH = 0.85  # of a geometry step, in radii
DOWNHILL_BIAS = 0.2  # the share by which a downhill move counts as longer, and an uphill as shorter


class InterpolationSet(NamedTuple):
    """M places for evaluated points."""

    points: Array  # (M, D): in the unit box
    values: Array  # (M, rows)
    usable: Array  # (M,): whether the place holds a point, whose values are then finite

    @staticmethod
    def of(box: Box, points: Array, values: Array, width: int) -> "InterpolationSet":
        """The first of points (D, P) that have finite values, for requests of `width` points."""
        places = SIMPLICES * (box.dimension + 1) + width
        order = jnp.argsort(~jnp.isfinite(values).all(axis=0), stable=True)[:places]
        empty = ((0, places - len(order)), (0, 0))
        values = jnp.pad(values.T[order], empty, constant_values=jnp.nan)
        return InterpolationSet(
            points=jnp.pad(box.to_unit(points.T[order]), empty),
            values=jnp.nan_to_num(values),
            usable=jnp.isfinite(values).all(axis=1),
        )

    def add(self, box: Box, centre: Array, points: Array, values: Array) -> "InterpolationSet":
        """Take in those of points (D, P) that are new and have finite values (rows, P)."""
        new = box.to_unit(points.T)
        places = self._most_dispensable(box, centre, len(new))
        accepted = jnp.isfinite(values).all(axis=0) & ~self._holds(new)
        places = jnp.where(accepted, places, len(self.points))  # past the end, and so dropped
        return InterpolationSet(
            points=self.points.at[places].set(new, mode="drop"),
            values=self.values.at[places].set(values.T, mode="drop"),
            usable=self.usable.at[places].set(True, mode="drop"),
        )

    def _most_dispensable(self, box: Box, centre: Array, count: int) -> Array:
        """The empty places, and then those of the points farthest from the centre.

        The first D + 1 points stay. They span the box, which serves the next solve.
        """
        distance = lengths(self.points - box.to_unit(centre)[None])
        distance = jnp.where(self.usable, distance, jnp.inf)
        stays = self.usable & (np.arange(len(distance)) <= box.dimension)
        return lax.top_k(jnp.where(stays, -1, distance), count)[1]

    def _holds(self, points: Array) -> Array:
        """Whether each of points (P, D) is in the set already."""
        same = (points[:, None] == self.points[None]).all(axis=2)
        return (same & self.usable[None]).any(axis=1)


def spread_of(offsets: Array, usable: Array, free: Array) -> Array:
    """S, (D, D): how well the near points cover each direction."""
    weights = jnp.where(usable, 1 / jnp.maximum(lengths(offsets) / NEAR, 1) ** 2, 0)
    near = jnp.where(free[None], offsets, 0) * weights[:, None]
    return jnp.matmul(near.T, near, precision="highest") + jnp.diag(jnp.where(free, 0, COVERED))


def geometry_step(direction: Array, room: Limits, gradient: Array) -> Array:
    """A move along `direction` or against it: the longer within the room, or else the downhill."""
    both = GEOMETRY_LENGTH * jnp.stack([direction, -direction])
    both = clamp(both, room.lower[None], room.upper[None])
    bias = 1 - DOWNHILL_BIAS * jnp.sign(matvec(both, gradient))
    return both[jnp.argmax(abs(matvec(both, direction)) * bias)]
