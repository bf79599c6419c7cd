"""The noise of each output, from its scatter about a polynomial along a short line.

With n points that worked, and the residuals r of a least-squares fit of degree k,

    ε² = Σ r² / (n − k − 1).

The idea is that of `local/noise.py`, but the points are spaced unevenly. An output that is linear
and rounded can rise by the same number of digits between evenly spaced points, and so look exact.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.parts import Part, Points, Run
from jade.local.feasible_path import columns
from jade.local.feasible_path.path_state import MEASURING_NOISE, STEPPING, PathState
from jade.local.noise import inward_direction
from jade.support.trees import choose

PLACES = np.sqrt([0, 2, 7, 17, 31, 53, 79, 113, 151]) / 151**0.5  # on the line, from its start
DEGREE = 3  # k

# Lengths of the line, in widths of the box.
FIRST_LINE = 0.004
LONG_LINE = 0.06  # for an objective with so few digits that the first shows no change


@dataclass(frozen=True)
class MeasureScatter(Part[PathState]):
    def cost(self, box: Box) -> int:
        return len(PLACES) - 1

    def due(self, now: PathState) -> Array:
        return now.phase == MEASURING_NOISE

    def ask(self, run: Run, now: PathState) -> Points:
        box = run.box
        direction = inward_direction(run, box.to_unit(now.best.point))
        direction = jnp.where(box.free_width > 0, direction, 0)
        distances = now.scatter.line * PLACES[1:].astype(direction.dtype)
        return Points(now.best.moved(box, jnp.outer(distances, direction)))

    def tell(self, run: Run, now: PathState, request: Points, values: Array) -> PathState:
        values = jnp.column_stack([now.best.values, values])
        worked = now.best.accepts(values)
        rises = jnp.where(worked[None], values - now.best.values[:, None], 0)
        scatter = now.scatter._replace(deviations=deviations(rises, worked))
        measured = now._replace(scatter=scatter)

        rates = jnp.ptp(rises, axis=1) / scatter.line
        first = columns.begin(run, measured, columns.first_steps(run, scatter.deviations, rates))
        after = choose(scatter.sizes.any(), measured.in_phase(STEPPING), first)

        sees_nothing = ~rises[0].any() & worked[1:].any() & (scatter.line < LONG_LINE)
        longer = now.scatter._replace(line=jnp.full_like(scatter.line, LONG_LINE))
        return choose(sees_nothing, now._replace(scatter=longer), after)


def deviations(rises: Array, worked: Array) -> Array:
    """ε for each row of `rises` (rows, P), from the points that `worked`. With too few, it is 0."""
    places = (2 * PLACES - 1).astype(rises.dtype)
    fitted: list[Array] = []
    for degree in range(DEGREE + 1):  # Gram and Schmidt's orthogonalisation of the powers
        power = jnp.where(worked, places**degree, 0)
        for earlier in fitted:
            power -= jnp.sum(power * earlier) * earlier
        fitted.append(power / jnp.linalg.norm(power))
        rises -= jnp.outer(jnp.sum(rises * fitted[-1][None], axis=1), fitted[-1])
    spare = jnp.sum(worked, dtype=rises.dtype) - DEGREE - 1
    return jnp.where(spare > 0, jnp.sqrt(jnp.sum(rises**2, axis=1) / spare), 0)
