"""When the default solver has enough evidence to end a run. The rule is Jade's own heuristic.

A run that has a target, or no feasible point, does not stop early. Any other has a tally of its
searches (`tally.py`): h hits on the best point from independent starts, r returns to it from starts
nearby, and f failures. It has spent n of its budget of B evaluations, and found that point at n*.
There are three ways out, and in each a larger budget asks for more evidence.

1. All agree. No solve has ended at another optimum, the best point is a confirmed one, four
   challengers have been tried (`challengers.py`), and

       h ≥ clip(√(B / 2,500), 4, 16) + 3 f   and   n ≥ B / 200.

2. The search has stalled, and keeps coming back to the best point:

       n ≥ max(B / 8, 3 n*),   h ≥ 2   and   h + ⌊r / 4⌋ ≥ 3.

   The first miss raises the bar so much since it shows that there are several optima. The next
   one may have a small basin, and only more search can find it. So after a miss among continuous
   variables, the population also gets the time that it needs to gather, n ≥ min(B / 4, 2,500·D).
   If most searches have ended elsewhere, there are many optima, and it asks for n ≥ 10,000·D.
   One hit is never enough, since it may be the population that led a local solve to the point.

3. With k = 1 or 2 discrete variables that local solves hold, few starts can be hits, since few
   have the right values. If the search has stalled and h ≥ ⌊B / (2,500·D)⌋, it is then enough
   that the population's leader is near the best point, and that 8 (3ᵏ − 1) solves have ended since
   n*. Most of those begin at one of its 3ᵏ − 1 neighbours.

No rule can exclude a narrow valley that no search has entered.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jade.core.box import Box
from jade.core.parts import Run
from jade.local.portfolio.challengers import FIRST_CHALLENGERS, MOST_CHALLENGERS, Challengers
from jade.local.portfolio.origins import distances_from_the_best
from jade.local.portfolio.tally import Tally

BUDGET_UNIT = 2_500  # evaluations, in which a budget is measured when it asks for hits

# If all agree.
LEAST_SHARE_IF_ALL_AGREE = 1 / 200  # of the budget
HITS_PER_FAILURE = 3

# If the search has stalled.
LEAST_SHARE_IF_STALLED = 1 / 8
LEAST_SHARE_AFTER_A_MISS = 1 / 4
EVALUATIONS_IF_RUGGED = 10_000  # per variable, which is the whole of the default budget
STALL = 3  # a run has stalled once it has spent so many times what its best point took
HITS = 3
FEWEST_HITS = 2  # returns can stand in for the others
RETURNS_PER_HIT = 4

# If the neighbours have been tried.
MOST_STEPPED = 2  # discrete variables, whose neighbours can all be tried
SOLVES_PER_NEIGHBOUR = 8
NEAR = 0.05  # in widths of the box


@dataclass(frozen=True)
class StoppingRule:
    steps_integers: bool = False  # whether the origins of local solves vary the discrete variables

    def is_worth_a_look(self, run: Run, tally: Tally) -> Array:
        """Whether a run that has stalled may be able to stop. Every generation asks."""
        enough = _has_enough_hits(tally)
        if self._has_few_neighbours(run.box):
            enough |= tally.hits >= _hits_for_neighbours(run)
        return _has_stalled(run, tally) & enough

    def holds(self, run: Run, tally: Tally, leader: Array) -> Array:
        """The second and third ways out. `leader` (D,) is the population's best member."""
        if not self._has_few_neighbours(run.box):
            return keeps_coming_back(run, tally)
        tried = tally.since >= SOLVES_PER_NEIGHBOUR * (3 ** int(run.box.discrete.sum()) - 1)
        by_neighbours = self.rests_on_neighbours(run, tally, leader) & tried
        return keeps_coming_back(run, tally) | by_neighbours

    def rests_on_neighbours(self, run: Run, tally: Tally, leader: Array) -> Array | bool:
        """Whether the third way out needs nothing more than local solves."""
        if not self._has_few_neighbours(run.box):
            return False
        is_near = jnp.all(distances_from_the_best(run, leader) <= NEAR)
        return self.is_worth_a_look(run, tally) & is_near

    def _has_few_neighbours(self, box: Box) -> bool:
        return self.steps_integers and int(box.discrete.sum()) <= MOST_STEPPED


def all_agree(run: Run, tally: Tally, challengers: Challengers) -> Array:
    """The first way out, for a best point that is a confirmed optimum."""
    hits = jnp.clip(jnp.sqrt(_in_units(run)), FIRST_CHALLENGERS, MOST_CHALLENGERS)
    enough = (tally.hits - HITS_PER_FAILURE * tally.failures).astype(float) >= hits
    challenged = tally.unanimous & (challengers.begun >= FIRST_CHALLENGERS)
    return _may_stop(run, LEAST_SHARE_IF_ALL_AGREE) & challenged & enough


def keeps_coming_back(run: Run, tally: Tally) -> Array:
    """The second way out."""
    return _has_stalled(run, tally) & _has_enough_hits(tally)


def _has_enough_hits(tally: Tally) -> Array:
    returns = tally.arrivals - tally.hits - 1
    return (tally.hits >= FEWEST_HITS) & (tally.hits + returns // RETURNS_PER_HIT >= HITS)


def _has_stalled(run: Run, tally: Tally) -> Array:
    long_ago = run.nfev.astype(float) >= STALL * tally.found_at.astype(float)
    stalled = _may_stop(run, LEAST_SHARE_IF_STALLED) & long_ago
    if run.box.discrete.any():
        return stalled
    gathered = run.nfev >= BUDGET_UNIT * run.box.dimension
    gathered |= _may_stop(run, LEAST_SHARE_AFTER_A_MISS)
    is_rugged = tally.misses + tally.failures > tally.arrivals
    searched = run.nfev >= EVALUATIONS_IF_RUGGED * run.box.dimension
    return stalled & ((tally.misses == 0) | jnp.where(is_rugged, searched, gathered))


def _may_stop(run: Run, least_share: float) -> Array:
    spent_enough = run.nfev.astype(float) >= least_share * run.max_evaluations.astype(float)
    return spent_enough & (run.ledger.best.violation == 0) & ~run.ledger.has_target


def _in_units(run: Run) -> Array:
    return run.max_evaluations.astype(float) / BUDGET_UNIT


def _hits_for_neighbours(run: Run) -> Array:
    return jnp.minimum(_in_units(run) / run.box.dimension, HITS).astype(int)
