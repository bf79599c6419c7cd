"""How noisy a model is, from the differences of its values along a short line.

Smooth terms die out in differences of high order, and noise does not (Moré and Wild, 2011).
Nor do ripples and kinks, but those are gone along a second line that is far shorter.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.parts import Part, Points, Run

POINTS = 8
SPACING = 4e-4  # in widths of the box
SHRINKING = 1e-4  # of the second line
ORDER = 5


class Noise(NamedTuple):
    wanted: Array
    measured: Array
    levels: Array  # relative to each row's change across the box; 0 when it is only rounding
    sizes: Array  # in each row's own units

    @staticmethod
    def unknown(run: Run) -> "Noise":
        no, rows = jnp.array(False), jnp.zeros(run.constraints.count + 1)
        return Noise(no, no, rows, rows)

    def requested(self, run: Run) -> tuple["Noise", Array]:
        """The state in which a measurement is due, and whether one is still to be made."""
        return self._replace(wanted=jnp.array(True)), ~self.measured & run.ledger.affords(POINTS)

    @property
    def level(self) -> Array:
        return self.levels.max()

    @property
    def spacing(self) -> Array:
        return jnp.where(self.measured, SHRINKING, 1).astype(self.levels.dtype) * SPACING


@dataclass(frozen=True)
class Measure(Part[Noise]):
    """Along a line from the best point, towards the middle of the box."""

    def cost(self, box: Box) -> int:
        return POINTS

    def due(self, now: Noise) -> Array:
        return now.wanted

    def ask(self, run: Run, now: Noise) -> Points:
        box, start = run.box, run.box.to_unit(run.ledger.point)
        direction = 0.5 + run.stream.fork(-3).uniform(start.shape).astype(start.dtype)
        direction = jnp.where(start < 0.5, direction, -direction)
        line = start[None] + now.spacing * jnp.arange(1.0, POINTS + 1)[:, None] * direction[None]
        points = jnp.where((box.free_width > 0)[None], box.from_unit(line), run.ledger.point[None])
        return Points(box.clip(points.T))

    def tell(self, run: Run, now: Noise, request: Points, values: Array) -> Noise:
        spread = math.comb(2 * ORDER, ORDER) ** 0.5  # of such a difference, for noise of size 1
        noise = abs(jnp.diff(values, ORDER, axis=1)).mean(axis=1) / spread
        rounding = 1e3 * np.finfo(values.dtype).eps * abs(values).max(axis=1)
        change = jnp.ptp(values, axis=1) / (now.spacing * POINTS)
        levels = jnp.where(noise > rounding, noise / (change + abs(values).max(axis=1)), 0)
        # A model that does not move at all is rounded to fewer digits than the line shows.
        levels = jnp.where((change == 0).all(), SPACING, levels)
        levels = jnp.where(jnp.isfinite(values).all() & (levels > 1e-11), levels, 0)
        smooth = (jnp.diff(values, axis=1) != 0).all(axis=1) & (noise < 0.01 * now.sizes)
        levels = jnp.where(now.measured, jnp.where(smooth, 0, now.levels), levels)
        return Noise(~now.measured & levels.any(), jnp.array(True), levels, noise)
