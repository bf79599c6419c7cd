"""Which neighbour a tabu search moves to, and when it gives up.

A neighbour is admissible if it is not tabu, or if it beats the incumbent, which is the usual
aspiration criterion. The search moves to the best admissible neighbour. Unlike the textbook's, it
takes a worse one only when a finer neighbourhood has nothing left to offer, and only such a move
makes variables tabu.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jade.core.box import Box
from jade.core.parts import Run
from jade.core.scores import Score, beats, best_of
from jade.local.tabu.slots import Slots
from jade.local.tabu.tabu_list import TabuList, end_of_tenure
from jade.local.tabu.tabu_state import IDLE, PROBING, Incumbent, TabuState, Visit
from jade.operators.selection import total_score
from jade.support.trees import choose

# The rounds without a new incumbent that a search puts up with. It is fewer where they cost more.
PATIENCE = 25
MANY_VALUED_PATIENCE = 3
MIXED_PATIENCE = 7

MIXED_STAY = 4  # rounds at one point before a worse one is taken, where each costs a solve
VARIABLES_PER_TENURE = 4  # each so many variables add a round to the longest tenure

_TENURES = 9  # the label of their random stream


def consider(run: Run, now: TabuState, points: Array, values: Array, is_tabu: Array) -> TabuState:
    """Keep the best admissible one of some points (D, ...), if it is this round's best so far."""
    scores = total_score(run.constraints, values, now.units)
    tried = now.tabu.tried[jax.vmap(partial(now.tabu.entry, run.box), 1)(points)]
    aspires = beats(scores, now.incumbent.score)
    barred = (tried | is_tabu) & ~aspires
    scores = Score._make(jnp.where(barred, jnp.inf, part) for part in scores)
    best = best_of(scores)
    found = Visit(
        point=points[:, best],
        values=values[:, best],
        multipliers=now.current.multipliers,
        score=Score._make(part[best] for part in scores),
    )
    better = beats(found.score, now.best_neighbour.score)
    return now._replace(best_neighbour=choose(better, found, now.best_neighbour))


def end_round(run: Run, now: TabuState) -> TabuState:
    """Move to the best neighbour or stay, and begin the next round or stop."""
    improved = beats(now.best_neighbour.score, now.current.score)
    incumbent = _next_incumbent(now.incumbent, now.best_neighbour.score)
    moves = improved | _accepts_worse(run.box, now, incumbent.stalls)
    distances = _distances(run.box, now.best_neighbour.point, now.current.point)
    return now._replace(
        phase=jnp.where(_gives_up(run.box, now, incumbent.stalls), IDLE, PROBING).astype(jnp.int32),
        round=now.round + 1,
        incumbent=incumbent,
        current=choose(moves, now.best_neighbour, now.current),
        neighbourhood=now.neighbourhood.adapted(run.box, improved, distances),
        tabu=_made_tabu(run, now, moves & ~improved & (distances > 0)),
    )


def _next_incumbent(incumbent: Incumbent, found: Score) -> Incumbent:
    better = beats(found, incumbent.score)
    return Incumbent(
        score=choose(better, found, incumbent.score),
        stalls=jnp.where(better, 0, incumbent.stalls + 1),
    )


def _accepts_worse(box: Box, now: TabuState, stalls: Array) -> Array:
    has_stayed = box.discrete.all() | (stalls % MIXED_STAY == 0)
    near = now.neighbourhood
    return near.is_finest & _has_neighbour(now) & has_stayed & ~near.by_effect


def _gives_up(box: Box, now: TabuState, stalls: Array) -> Array:
    """Whether patience has run out, or no neighbour is admissible and there are no others."""
    few_valued = not Slots.of(box).many_valued
    cornered = now.neighbourhood.is_finest & ~_has_neighbour(now) & few_valued
    return (stalls > _patience(box)) | cornered


def _patience(box: Box) -> int:
    if not box.discrete.all():
        return MIXED_PATIENCE
    return MANY_VALUED_PATIENCE if Slots.of(box).many_valued else PATIENCE


def _has_neighbour(now: TabuState) -> Array:
    return jnp.isfinite(now.best_neighbour.score.violation)


def _distances(box: Box, point: Array, other: Array) -> Array:
    """By how many positions each discrete variable differs, (n,)."""
    slots = Slots.of(box)
    return abs(slots.assignment(box, point) - slots.assignment(box, other))


def _made_tabu(run: Run, now: TabuState, variables: Array) -> TabuList:
    """Give each of the `variables` (n,) a random tenure (Taillard, 1991)."""
    longest_extra = 1 + len(variables) // VARIABLES_PER_TENURE
    extra = now.stream(run).fork(_TENURES).below(longest_extra + 1, variables.shape)
    until = jnp.where(variables, end_of_tenure(now.round, extra), now.tabu.until)
    return now.tabu._replace(until=until)
