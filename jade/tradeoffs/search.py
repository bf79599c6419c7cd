"""The search for a whole front: an elitist (μ + λ) evolutionary algorithm, as a part.

A generation selects parents (`mating.py`) and makes trials (`variation.py`). Members and trials are
then ranked together (`ranking.py`), the best of them stay (`survival.py`), and the moves that made
good trials get the credit (`credit.py`). The first `points` members are the front.

A few helpers are selected from the same trials as if there were no constraints. So they cross
infeasible ground, to pieces of the front that the members cannot reach. This is the coevolution of
Tian and others (2021), but with one set of trials for both populations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.box import Box
from jade.core.parts import Points, Run, Search
from jade.operators.repair import into_box
from jade.support.streams import Stream
from jade.support.trees import Node
from jade.support.xla import replace_if
from jade.tradeoffs import groups, mating, survival, variation
from jade.tradeoffs.credit import OperatorCredit
from jade.tradeoffs.front_state import FrontState
from jade.tradeoffs.groups import Group, objectives
from jade.tradeoffs.ranking import Ranked

FEWEST_MEMBERS = 64  # however few points the front is to have
HELPERS = 24  # the size of the population that ignores the constraints
HELPER_LEAK = 0.03  # below `survival.LEAK`, so that helpers favour progress over spread
EVENING_START = 0.8  # the share of the search after which the front's points shift, to even out
MOVING_PROBABILITY = 0.5  # that one may shift in a generation: if all did, they would overshoot

# The labels of random streams, within that of a generation.
MATING = 0
VARIATION = 1
EVENING = 2


class Lineage(NamedTuple):
    """Where the trials of a request came from."""

    moves: Array  # (trials,): the move that made each
    bases: Group  # the point that each was made from


class Evolution(Node, Search[FrontState], static=("points", "trials")):
    """It finds a front of `points`, with so many `trials` in each generation."""

    def __init__(self, points: int, trials: int) -> None:
        self.points = points
        self.trials = trials

    def shape(self, dimension: int) -> tuple[int, int]:
        return 1, max(self.points, self.trials, FEWEST_MEMBERS)

    def cost(self, box: Box) -> int:
        return self.trials

    @property
    def opens_short(self) -> bool:
        return True

    def start(self, box: Box, stream: Stream) -> Array:
        unit = stream.uniform((box.dimension, self.shape(box.dimension)[1]))
        return box.clip(box.lower[:, None] + unit * box.width[:, None])

    def fittest(self, run: Run, points: Array, values: Array) -> Array:
        units = groups.typical_sizes(run.constraints, values)
        pool = groups.rank(run.constraints, Group(points=points, values=values), units)
        return survival.survivors(pool, self.shape(len(points))[1], incumbent=False)

    def open(self, run: Run, points: Array, values: Array) -> FrontState:
        first = Group(points=points, values=values)
        units = groups.typical_sizes(run.constraints, values)
        pool = groups.rank(run.constraints, first, units)
        members = first.at(survival.survivors(pool, first.size, incumbent=False))
        return FrontState(
            members=members,
            helpers=members.at(jnp.arange(HELPERS)),
            leaders=pool.front_size,
            units=units,
            extent=pool.extent,
            credit=OperatorCredit.none(points[:, 0], variation.count_moves(run.box)),
            earlier=objectives(run.constraints, members.values) + jnp.nan,
            until=jnp.asarray(run.max_evaluations),
        )

    def durable(self, state: FrontState) -> Group:
        return state.members

    def evaluated(self, run: Run, state: FrontState) -> tuple[Array, Array]:
        return state.members.points, state.members.values

    def ask(self, run: Run, state: FrontState) -> Points:
        stream = _generation_stream(run)
        mates, base_values = mating.select(run, state, stream.fork(MATING), self.trials)
        trials, moves = variation.vary(run.box, stream.fork(VARIATION), state.credit, mates)
        lineage = Lineage(moves=moves, bases=Group(points=mates.base, values=base_values))
        return Points(into_box(run.box, trials), notes=lineage)

    def tell(self, run: Run, state: FrontState, request: Points, values: Array) -> FrontState:
        trials = Group(points=request.points, values=values)
        everyone = state.members.join(trials)
        pool = groups.rank(run.constraints, everyone, state.units)
        evening = run.nfev > EVENING_START * state.until
        kept = survival.survivors(pool, state.members.size, self._incumbents(run, pool, evening))
        members = everyone.at(kept)
        front = _feasible_front(run, members, pool.rank[kept])
        return state._replace(
            members=members,
            helpers=_next_helpers(run, state, trials),
            leaders=pool.front_size,
            extent=pool.extent,
            credit=_next_credit(run, state, request.notes, trials, _good_trials(pool, kept)),
            earlier=jnp.where(evening, state.earlier, front),
        )

    def converged(self, run: Run, state: FrontState) -> Array:
        return state.until == 0

    def _incumbents(self, run: Run, pool: Ranked, evening: Array) -> Array:
        """The points that survival favours: none, until the front is `evening` out."""
        moving = _generation_stream(run).fork(EVENING).uniform((self.points,)) < MOVING_PROBABILITY
        nobody = jnp.zeros(len(pool.rank), bool)
        return replace_if(evening, lambda: survival.successors(pool, moving), nobody)


def _generation_stream(run: Run) -> Stream:
    """The label 0 is that of the first points, and the local solves have those below it."""
    return run.stream.fork(run.generation + 1)


def _feasible_front(run: Run, members: Group, rank: Array) -> Array:
    """The members' objectives, with NaN for those that are dominated or infeasible."""
    on_front = (rank == 0) & (run.ledger.best.violation == 0)
    return jnp.where(on_front[None], objectives(run.constraints, members.values), jnp.nan)


def _next_helpers(run: Run, state: FrontState, trials: Group) -> Group:
    if not groups.constrained(run.constraints):
        return state.helpers
    everyone = state.helpers.join(trials)
    pool = groups.rank_unconstrained(run.constraints, everyone, state.units)
    return everyone.at(survival.survivors(pool, HELPERS, incumbent=False, leak=HELPER_LEAK))


def _good_trials(pool: Ranked, kept: Array) -> Array:
    """Whether each trial survived, with a rank as good as the elite's. Trials end the pool."""
    count = len(kept)
    survived = survival.is_among(kept, len(pool.rank))
    elite_rank = pool.rank[kept[count // mating.ELITE_DIVISOR]]
    return (survived & (pool.rank <= elite_rank))[count:]


def _next_credit(
    run: Run, state: FrontState, lineage: Lineage, trials: Group, good: Array
) -> OperatorCredit:
    moves, bases = lineage
    decrease = objectives(run.constraints, (bases.values - trials.values) / state.units[:, None])
    return state.credit.updated(moves, bases.points, trials.points, decrease, good)
