"""Mating selection: the parents of each trial. The rules are Jade's own heuristics.

Parents are drawn from the first members, the breeders. Their number grows from a few to the whole
front with the maturity of the search,

    maturity = min(nfev / youth, 1)²

so that a small budget converges before it spreads. A variable with only a few values would soon
have the same one in all breeders, and never regain the others. So only the *fine* variables, which
are continuous or have many values, count towards the youth, and towards breeding from helpers.

Members are in the order in which survival took them, which has the ends first and then the points
with the most room. So bases, whose draws lean to the first, fill the gaps.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import MOST_SLOTS, Box
from jade.core.parts import Run
from jade.support.streams import Stream
from jade.support.xla import gather, materialise, rows_of
from jade.tradeoffs.front_state import FrontState
from jade.tradeoffs.groups import constrained, objectives
from jade.tradeoffs.variation import Mates

YOUTH = 18  # times (fine variables)²: the evaluations until maturity, or the search's if fewer
FIRST_BREEDERS = 6  # at a maturity of 0
ELITE_DIVISOR = 4  # the first N / 4 members are the elite: mature, they breed even off the front
BASE_BIAS = 2  # the power of a base's uniform draw; the higher, the more it leans to the first
END_PROBABILITY = 0.12  # that a base is an end of the front
HELPER_PROBABILITY = 0.7  # that a parent is a helper, at a maturity of 0
HELPER_DECLINE = 0.35  # by how much that has fallen at full maturity
CANDIDATES = 8  # how many are drawn for a base's neighbour, which is the nearest of them

# The rows of the indices that are drawn for each trial. The candidates are the last rows.
BASE, FIRST, SECOND, FIRST_CANDIDATE = range(4)


def select(run: Run, state: FrontState, stream: Stream, trials: int) -> tuple[Mates, Array]:
    """Return the parents of so many trials, and the values (rows, trials) of their bases."""
    everyone = state.members.join(state.helpers)
    drawn = _draw_indices(run, state, stream, trials)
    neighbour = _nearest_candidate(objectives(run.constraints, everyone.values), state, drawn)
    base = drawn[BASE]
    mates = Mates(
        base=everyone.points[:, base],
        neighbour=everyone.points[:, neighbour],
        first=everyone.points[:, drawn[FIRST]],
        second=everyone.points[:, drawn[SECOND]],
    )
    return materialise(mates), everyone.values[:, base]


def _draw_indices(run: Run, state: FrontState, stream: Stream, trials: int) -> Array:
    """Indices into the members followed by the helpers, with a column for each trial."""
    count = state.members.size
    rows = FIRST_CANDIDATE + CANDIDATES
    is_base = (np.arange(rows) == BASE)[:, None]
    maturity = _maturity(run, state)
    place, source = stream.uniform((2, rows, trials))

    breeders = jnp.clip(state.leaders, count // ELITE_DIVISOR, count)
    drawn = _among_first(breeders, maturity, jnp.where(is_base, place**BASE_BIAS, place))
    an_end = (place * len(state.extent)).astype(jnp.int32)
    drawn = jnp.where(is_base & (source > 1 - END_PROBABILITY), an_end, drawn)
    if constrained(run.constraints):
        a_helper = count + _among_first(state.helpers.size, maturity, place)
        probability = (HELPER_PROBABILITY - HELPER_DECLINE * maturity) * _share_of_fine(run.box)
        drawn = jnp.where(source < probability, a_helper, drawn)
    return materialise(drawn)


def _share_of_fine(box: Box) -> float:
    return float(np.mean(~box.discrete | (box.slots == MOST_SLOTS)))


def _maturity(run: Run, state: FrontState) -> Array:
    fine = _share_of_fine(run.box) * run.box.dimension
    youth = jnp.minimum(max(YOUTH * fine**2, 1.0), state.until)
    return jnp.minimum(run.nfev / youth, 1) ** 2


def _among_first(most: Array | int, maturity: Array, place: Array) -> Array:
    """The index at `place`, from 0 to 1, among breeders that are `most` at full maturity."""
    return (place * (FIRST_BREEDERS + maturity * (most - FIRST_BREEDERS))).astype(jnp.int32)


def _nearest_candidate(fun: Array, state: FrontState, drawn: Array) -> Array:
    """The candidate whose normalised objectives are nearest the base's, but not the same."""
    z = materialise(fun / jnp.where(state.extent > 0, state.extent, 1)[:, None])
    base = drawn[BASE : BASE + 1]
    candidates = drawn[FIRST_CANDIDATE:]
    distance = sum(abs(gather(row, candidates) - gather(row, base)) for row in rows_of(z))
    nearest = jnp.argmin(jnp.where(distance > 0, distance, jnp.inf), axis=0)
    return jnp.take_along_axis(candidates, nearest[None], axis=0)[0]
