"""Starts that put the best point to the test, for as long as all local solves end there.

A few random starts cannot tell one valley from two. So three of the first four challengers are the
members that are best for their distance from all that has been tried:

    minimise (f(x) − f*) / d(x)²,   or violation(x) / d(x)² if no member is feasible,

where d(x) is the distance in the unit box to the best point or to an earlier start, whichever is
nearest. Around a single minimum that ratio is a curvature, and it is far lower in another valley.
The second challenger lies in the corner of the box that is furthest from the best point, in case
the population has no member in the other valley. Later ones are uniform in the box, since the
population has gathered by then. The heuristic is Jade's own.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.parts import Run
from jade.core.scores import Score, best_of
from jade.local.portfolio.tally import Tally
from jade.operators.population import Population

FIRST_CHALLENGERS = 4  # so many are chosen with care, and so many starts are remembered
MOST_CHALLENGERS = 16  # in a run
CORNER = 1 / 3  # the width of a corner, as a share of the box's


class Challengers(NamedTuple):
    begun: Array  # how many have set off
    starts: Array  # (`FIRST_CHALLENGERS`, D): the latest, in the unit box; at first infinite

    @staticmethod
    def none(run: Run) -> "Challengers":
        starts = jnp.full((FIRST_CHALLENGERS, run.box.dimension), jnp.inf, float)
        return Challengers(begun=jnp.zeros((), int), starts=starts)

    def wanted(self, run: Run, tally: Tally) -> Array:
        """Whether the next start is to be a challenger."""
        return tally.unanimous & (run.generation > 0) & (self.begun < MOST_CHALLENGERS)

    def fit_in(self, turn: Array) -> Array:
        """Whether this turn has room for another. The first are spread over three turns."""
        return self.begun <= jnp.where(self.begun < FIRST_CHALLENGERS, turn, 2 * turn + 1)

    def next_origin(self, run: Run, population: Population[Any], draws: Array) -> Array:
        """`draws` (D,) are uniform on (0, 1)."""
        is_second = self.begun == 1
        drawn = run.box.from_unit(jnp.where(is_second, _in_the_far_corner(run, draws), draws))
        member = _likeliest_elsewhere(run, population, self.starts)
        is_member = (self.begun < FIRST_CHALLENGERS) & ~is_second
        return run.box.clip(jnp.where(is_member, member, drawn))

    def after_start(self, run: Run, origin: Array, is_challenger: Array) -> "Challengers":
        starts = jnp.concatenate([run.box.to_unit(origin)[None], self.starts[:-1]])
        return Challengers(begun=self.begun + is_challenger, starts=starts)


def _in_the_far_corner(run: Run, draws: Array) -> Array:
    return jnp.where(run.box.to_unit(run.ledger.point) < 0.5, 1 - CORNER * draws, CORNER * draws)


def _likeliest_elsewhere(run: Run, population: Population[Any], starts: Array) -> Array:
    """The member (D,) that is likeliest to lie in another valley than the best point."""
    members = run.box.to_unit(population.members.T).T
    tried = jnp.concatenate([run.box.to_unit(run.ledger.point)[None], starts])
    squared_distances = ((members[None] - tried[:, :, None]) ** 2).sum(axis=1).min(axis=0)
    violation, fun = population.scores
    excess = Score(violation, jnp.maximum(run.ledger.behind(fun), 0))
    is_new = squared_distances > 0
    ratios = Score._make(jnp.where(is_new, part / squared_distances, jnp.inf) for part in excess)
    return population.members[:, best_of(ratios)]
