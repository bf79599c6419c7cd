"""The other options of a local solve's answer: the same design, with one discrete variable changed.

A variable whose options have names tries them all, since their order means nothing. Any other
discrete variable tries its nearest few values. If one of these alternatives dominates the answer,
or is better in the view of `scalarisation.py`, the solve begins again from there. It ends at a
point that none of them improves, so this is local search with the one-change neighbourhood.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.parts import Part, Points, Run
from jade.core.scores import Score, beats, best_of
from jade.support.trees import choose
from jade.tradeoffs import projection, scalarisation
from jade.tradeoffs.groups import Group, objectives
from jade.tradeoffs.projection_state import OptionSweep, Projection
from jade.tradeoffs.scalarisation import Aim

WIDEST_BATCH = 32  # alternatives in one request


class Alternatives(NamedTuple):
    """How those of a point are laid out in batches. The last batch is filled with repeats."""

    variable: np.ndarray  # (batches, width): which one each alternative changes
    shift: np.ndarray  # (batches, width): by how many positions, cyclically within a window
    window: np.ndarray  # (D,): how many values each variable tries, with its own; 1 if continuous

    @staticmethod
    def of(box: Box) -> "Alternatives":
        named = np.array([len(options) for options in box.legend.options])
        others = np.where(named > 1, named - 1, box.slots)
        variable = np.repeat(np.arange(box.dimension), others)
        shift = np.concatenate([1 + np.arange(count) for count in others])
        batches = math.ceil(len(variable) / WIDEST_BATCH)
        shape = batches, math.ceil(len(variable) / batches)
        return Alternatives(
            variable=np.resize(variable, shape), shift=np.resize(shift, shape), window=others + 1
        )

    def points(self, box: Box, centre: Array, batch: Array) -> Array:
        """(D, width). The window has the centre in its middle, unless an end is near."""
        here = box.positions(centre)
        window = self.window.astype(here.dtype)
        first = jnp.maximum(jnp.minimum(here - window // 2, box.width - window), 0)
        shift = jnp.asarray(self.shift, here.dtype)[batch]
        positions = first[None] + ((here - first)[None] + shift[:, None]) % window[None]
        changes = jnp.asarray(self.variable)[batch][None] == np.arange(box.dimension)[:, None]
        return box.clip(jnp.where(changes, box.at_positions(positions).T, centre[:, None]))


def cost_of_a_sweep(box: Box) -> int:
    """The evaluations that all alternatives of one point take."""
    if not box.discrete.any():
        return 0
    batches, width = Alternatives.of(box).variable.shape
    return batches * (1 + width)


@dataclass(frozen=True)
class Substitute(Part[Projection]):
    """It has its turn when the other parts have ended, and tries a batch of alternatives.

    The point itself is evaluated with them, so that values which should be equal are rounded alike.
    """

    exact: bool  # whether the model has derivatives

    def cost(self, box: Box) -> int:
        return 1 + Alternatives.of(box).variable.shape[1]

    def due(self, now: Projection) -> Array:
        assert now.sweep is not None
        return ~now.sweep.has_cleared(now.point) & (now.sweep.left > 0)

    def ask(self, run: Run, now: Projection) -> Points:
        alternatives = Alternatives.of(run.box).points(run.box, now.point, _batches_done(now))
        return Points(jnp.concatenate([now.point[:, None], alternatives], axis=1))

    def tell(self, run: Run, now: Projection, request: Points, values: Array) -> Projection:
        assert now.sweep is not None
        done = _batches_done(now) + 1
        sweep = OptionSweep(
            centre=now.point,
            batches=done,
            complete=done == len(Alternatives.of(run.box).variable),
            left=now.sweep.left - self.cost(run.box),
        )
        scores = scalarisation.scores_in_view(run, now.aim, values)
        index = _improvement(run, scores, values)
        found = Group(points=request.points, values=values).at(index)
        aim = now.aim._replace(origin=found.points)
        again = self._begun_at(run, aim, now.left, found, Score._make(s[index] for s in scores))
        is_unevaluated = now.best.violation == jnp.inf
        return choose((index > 0) | is_unevaluated, again, now)._replace(sweep=sweep)

    def _begun_at(self, run: Run, aim: Aim, left: Array, origin: Group, score: Score) -> Projection:
        begun = projection.start(run, aim, left, jnp.zeros_like(left), self.exact)
        return begun._replace(values=origin.values, best=score)


def _batches_done(now: Projection) -> Array:
    """Those around an earlier point do not count."""
    assert now.sweep is not None
    return jnp.where((now.sweep.centre == now.point).all(), now.sweep.batches, 0)


def _improvement(run: Run, scores: Score, values: Array) -> Array:
    """The index of the best point that improves on the first, or 0 if none does.

    A point that dominates has the better score too, unless rounding hides that.
    """
    own = Score._make(part[:1] for part in scores)
    fun = objectives(run.constraints, values)
    dominates = (fun <= fun[:, :1]).all(axis=0) & (fun < fun[:, :1]).any(axis=0)
    improves = beats(scores, own) | (dominates & (scores.violation <= own.violation))
    return best_of(Score._make(jnp.where(improves, part, jnp.inf) for part in scores))
