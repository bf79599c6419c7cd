"""How noisy a model is, from the differences of its values along a short line.

Smooth terms die out in differences of high order, and noise does not. For independent noise of
standard deviation ε, at equally spaced points, the difference of order k has

    E[(Δᵏf)²] = C(2k, k) ε²

(Moré and Wild, 2011). Jade departs from their ECnoise in three ways. The order is fixed. It takes
the mean of |Δᵏf| and not the root mean square, so for normal noise it estimates √(2/π) ε. And since
ripples and kinks also look like noise, it measures again along a far shorter line, on which they
are gone and noise is not.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.parts import Part, Points, Run

POINTS = 8  # on a line
ORDER = 5  # k
SPACING = 4e-4  # of the points on the first line, in widths of the box
SHRINKING = 1e-4  # the second line's length over the first's
LEAST_PACE = 0.5  # each variable moves by between this and 1 more, in spacings a point
DIRECTION_STREAM = -3  # the label of the random stream that gives the line's direction

ROUNDING = 1e3  # machine epsilons of a value, within which its differences are only rounding
LEAST_LEVEL = 1e-11  # below which noise does no harm
VANISHED = 0.01  # the share of the first estimate, below which the second shows it was not noise


class Noise(NamedTuple):
    """What is known of a model's noise."""

    wanted: Array  # whether a line is to be measured now
    measured: Array  # whether the first line has been
    levels: Array  # (rows,): relative to each row's change across the box; 0 for mere rounding
    sizes: Array  # (rows,): the last line's estimate, in each row's own units
    first_sizes: Array  # (rows,): the first line's. Only that one shows a rounded model's steps

    @staticmethod
    def unknown(run: Run) -> "Noise":
        no = jnp.array(False)
        per_row = jnp.zeros(run.constraints.count + 1)
        return Noise(wanted=no, measured=no, levels=per_row, sizes=per_row, first_sizes=per_row)

    def requested(self, run: Run) -> tuple["Noise", Array]:
        """The state in which a measurement is due, and whether one is still to be made."""
        return self._replace(wanted=jnp.array(True)), ~self.measured & run.ledger.affords(POINTS)

    @property
    def level(self) -> Array:
        """The level of the noisiest row."""
        return self.levels.max()

    @property
    def spacing(self) -> Array:
        """The spacing of the next line's points, in widths of the box."""
        return jnp.where(self.measured, SHRINKING, 1).astype(self.levels.dtype) * SPACING


@dataclass(frozen=True)
class Measure(Part[Noise]):
    """Measure along a line from the best point. If that shows noise, do so again on a shorter."""

    def cost(self, box: Box) -> int:
        return POINTS

    def due(self, now: Noise) -> Array:
        return now.wanted

    def ask(self, run: Run, now: Noise) -> Points:
        box = run.box
        start = box.to_unit(run.ledger.point)
        distances = now.spacing * jnp.arange(1.0, POINTS + 1)[:, None]
        line = start[None] + distances * inward_direction(run, start)[None]
        free = box.free_width > 0
        points = jnp.where(free[None], box.from_unit(line), run.ledger.point[None])
        return Points(box.clip(points.T))

    def tell(self, run: Run, now: Noise, request: Points, values: Array) -> Noise:
        sizes = _sizes(values)
        first_levels = _levels(values, sizes, now.spacing)
        confirmed_levels = jnp.where(_vanished(values, sizes, now.sizes), 0, now.levels)
        levels = jnp.where(now.measured, confirmed_levels, first_levels)
        return Noise(
            wanted=~now.measured & levels.any(),
            measured=jnp.array(True),
            levels=levels,
            sizes=sizes,
            first_sizes=jnp.where(now.measured, now.first_sizes, sizes),
        )


def inward_direction(run: Run, start: Array) -> Array:
    """A random direction in the unit box, along which each variable moves towards its middle."""
    pace = LEAST_PACE + run.stream.fork(DIRECTION_STREAM).uniform(start.shape).astype(start.dtype)
    return jnp.where(start < 0.5, pace, -pace)


def _sizes(values: Array) -> Array:
    """The estimate for each row of values (rows, POINTS): the mean of |Δᵏf| / √C(2k, k)."""
    amplification = math.comb(2 * ORDER, ORDER) ** 0.5
    return abs(jnp.diff(values, ORDER, axis=1)).mean(axis=1) / amplification


def _levels(values: Array, sizes: Array, spacing: Array) -> Array:
    """Each size over its row's magnitude plus its change across the box, as the line shows it."""
    magnitude = abs(values).max(axis=1)
    change = jnp.ptp(values, axis=1) / (spacing * POINTS)
    rounding = ROUNDING * np.finfo(values.dtype).eps * magnitude
    levels = jnp.where(sizes > rounding, sizes / (change + magnitude), 0)
    # A model that does not move at all is rounded to fewer digits than the line shows.
    levels = jnp.where((change == 0).all(), SPACING, levels)
    return jnp.where(jnp.isfinite(values).all() & (levels > LEAST_LEVEL), levels, 0)


def _vanished(values: Array, sizes: Array, first_sizes: Array) -> Array:
    """Whether each row is smooth along the second line. One that stalls there is rounded."""
    always_moves = (jnp.diff(values, axis=1) != 0).all(axis=1)
    return always_moves & (sizes < VANISHED * first_sizes)
