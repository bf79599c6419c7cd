"""The state of a tabu search.

Shapes: n of the D variables are discrete, and have P single moves. A vector of values has 1 + m
rows, for the objective and m constraints. A batch has K combinations of moves.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.parts import Run
from jade.core.scores import Score
from jade.local.method import Survey
from jade.local.tabu.neighbourhood import Neighbourhood
from jade.local.tabu.tabu_list import TabuList
from jade.operators.selection import total_score
from jade.support.streams import Stream

# The phases. In the last two, the search is about to ask for a solve of the continuous variables,
# and then waits for its end.
IDLE, PROBING, LINEARISING, COMBINING, HANDING_OVER, WAITING = range(6)

_STREAM = -5  # the label of the search's random numbers, among those of a run


class Visit(NamedTuple):
    """A point that has been evaluated."""

    point: Array  # (D,)
    values: Array  # (1 + m,)
    multipliers: Array  # (m,): from the solve of the continuous variables; 0 if there are none
    score: Score

    def forgotten(self) -> "Visit":
        """The same, with a score that every point beats."""
        return self._replace(score=Score._make(jnp.full_like(part, jnp.inf) for part in self.score))


class Incumbent(NamedTuple):
    """The best that this search has found. The ledger keeps the point."""

    score: Score
    stalls: Array  # the rounds that have ended since one improved on it


class AdditiveModel(NamedTuple):
    """The values near the current point x: F(x + moves + d) ≈ F(x) + Σ effects + J d."""

    positions: Array  # (P,): to which each move takes its variable
    effects: Array  # (P, 1 + m): the measured change of the values by each move alone
    jacobian: Array  # (1 + m, D − n): J, for a step d of the continuous variables

    def change(self, taken: Array) -> Array:
        """The sum of the effects of the moves that are `taken` (P,)."""
        return jnp.where(taken[:, None], self.effects, 0).sum(axis=0)


class Combinations(NamedTuple):
    """The last batch that was evaluated in this round."""

    taken: Array  # (K, P): the moves of each combination
    errors: Array  # (K, 1 + m): its true values, less those of the additive model


class Shortlist(NamedTuple):
    """The combinations of this round that may get a solve of the continuous variables."""

    points: Array  # (K, D): with the continuous variables after one predicted step
    merits: Array  # (K,): the predicted merit of each; infinite where there is none
    chosen: Array  # (D,): the point from which the next solve begins


class TabuState(NamedTuple):
    phase: Array
    round: Array  # counted through all the searches of a run
    left: Array  # the batches that this round may still try, and after them the solves
    survey: Survey
    units: Array  # (m,): in which violations are added up; 0 until the run's first probes
    incumbent: Incumbent
    current: Visit
    best_neighbour: Visit  # of those that are admissible, in this round so far
    tabu: TabuList
    neighbourhood: Neighbourhood
    model: AdditiveModel
    batch: Combinations
    shortlist: Shortlist

    def stream(self, run: Run) -> Stream:
        """The random numbers of this round."""
        return run.stream.fork(_STREAM).fork(self.round).stored()

    def score(self, run: Run, values: Array) -> Score:
        """The total violation and the objective, of one point's values."""
        units = jnp.where(self.units > 0, self.units, 1)
        scores = total_score(run.constraints, values[:, None], units)
        return Score._make(part[0] for part in scores)


def typical_sizes(effects: Array) -> Array:
    """For each column, the mean size of the finite entries that are not 0; or 1 if it has none."""
    counted = jnp.isfinite(effects) & (effects != 0)
    total = jnp.where(counted, abs(effects), 0).sum(axis=0)
    return jnp.where(total > 0, total / counted.sum(axis=0).astype(total.dtype), 1)
