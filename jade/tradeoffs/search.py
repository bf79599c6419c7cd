"""The search for a whole front, as a part.

Its members are the best points so far, and the first `points` of them are the front. A few helpers
ignore the constraints, and so cross infeasible ground to pieces that the members cannot reach
(Tian and others, 2021).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.constraints import Constraints
from jade.core.parts import Points, Run, Search
from jade.operators.repair import into_box
from jade.support.streams import Stream
from jade.support.trees import Node
from jade.support.xla import gather, materialise, replace_if, rows_of
from jade.tradeoffs import survival, variation

FEWEST_MEMBERS = 64
HELPERS = 24
EVEN = 0.8  # the share of the search after which the front's points shift, to even out
NEIGHBOURS = 8  # candidates, of which a member's neighbour is the nearest
YOUTH = 18  # times D², the evaluations over which breeding widens from the best few to all
FIRST_BREEDERS = 6


class Group(NamedTuple):
    points: Array  # (D, N)
    values: Array  # (rows, N), NaN in an empty place

    def join(self, other: "Group") -> "Group":
        return Group(*(jnp.concatenate(pair, axis=1) for pair in zip(self, other, strict=True)))

    def at(self, index: Array) -> "Group":
        return Group(self.points[:, index], self.values[:, index])


class Memory(NamedTuple):
    members: Group  # best first
    helpers: Group
    leaders: Array  # how many members are on the front
    units: Array  # of each row of values, from the first points
    extent: Array  # of the front
    credit: variation.Lore
    earlier: Array  # the front's objectives when it began to even out, and NaN
    until: Array  # the `nfev` at which the search is to end; 0 once it has


class Evolution(Node, Search[Memory], static=("points", "trials")):
    """It finds a front of `points`, with so many `trials` in each generation."""

    def __init__(self, points: int, trials: int) -> None:
        self.points, self.trials = points, trials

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

    def open(self, run: Run, points: Array, values: Array) -> Memory:
        first, units = Group(points, values), _units(run.constraints, values)
        pool, count = rank(run.constraints, first, units), points.shape[1]
        members = first.at(survival.survivors(pool, count, jnp.array(False)))
        return Memory(
            members=members,
            helpers=members.at(jnp.arange(HELPERS)),
            leaders=(pool.rank == 0).sum(dtype=jnp.int32),
            units=units,
            extent=pool.extent,
            credit=variation.Lore.none(points[:, 0]),
            earlier=objectives(run.constraints, members.values) + jnp.nan,
            until=jnp.asarray(run.max_evaluations),
        )

    def durable(self, memory: Memory) -> Group:
        return memory.members

    def evaluated(self, run: Run, memory: Memory) -> tuple[Array, Array]:
        return memory.members.points, memory.members.values

    def ask(self, run: Run, memory: Memory) -> Points:
        stream, parents = run.stream.fork(run.generation + 1), memory.members.join(memory.helpers)
        drawn = self._draw_parents(run, memory, stream.fork(0))
        fun = objectives(run.constraints, parents.values)
        z = materialise(fun / jnp.where(memory.extent > 0, memory.extent, 1)[:, None])
        apart = sum(abs(gather(row, drawn[3:]) - gather(row, drawn[:1])) for row in rows_of(z))
        nearest = jnp.argmin(jnp.where(apart > 0, apart, jnp.inf), axis=0)
        near = jnp.take_along_axis(drawn[3:], nearest[None], axis=0)[0]
        chosen = materialise([parents.points[:, k] for k in (drawn[0], near, drawn[1], drawn[2])])
        trials, moves = variation.vary(run.box, stream.fork(1), memory.credit, *chosen)
        return Points(
            into_box(run.box, trials), (moves, Group(chosen[0], parents.values[:, drawn[0]]))
        )

    def tell(self, run: Run, memory: Memory, request: Points, values: Array) -> Memory:
        constraints, trials = run.constraints, Group(request.points, values)
        everyone, count = memory.members.join(trials), memory.members.points.shape[1]
        pool, late = rank(constraints, everyone, memory.units), run.nfev > EVEN * memory.until
        moving = run.stream.fork(run.generation + 1).fork(2).uniform((self.points,)) < 0.5
        nobody = jnp.zeros(count + self.trials, bool)
        held = replace_if(late, lambda: survival.evened(pool, self.points, moving), nobody)
        kept = survival.survivors(pool, count, held)
        won = nobody.at[kept].set(True) & (pool.rank <= pool.rank[kept[count // 4]])
        members, (moves, bases) = everyone.at(kept), request.notes
        leads = (pool.rank[kept] == 0) & (run.ledger.best.violation == 0)
        front = jnp.where(leads[None], objectives(constraints, members.values), jnp.nan)
        fall = objectives(constraints, (bases.values - values) / memory.units[:, None])
        return memory._replace(
            members=members,
            helpers=_helpers(run, memory, trials) if constrained(constraints) else memory.helpers,
            leaders=(pool.rank == 0).sum(dtype=jnp.int32),
            extent=pool.extent,
            credit=variation.learn(
                memory.credit, moves, bases.points, trials.points, fall, won[count:]
            ),
            earlier=jnp.where(late, memory.earlier, front),
        )

    def converged(self, run: Run, memory: Memory) -> Array:
        return memory.until == 0

    def _draw_parents(self, run: Run, memory: Memory, stream: Stream) -> Array:
        """For each trial a base, two others and the candidates for its neighbour.

        Members are in the order of their room, so leaning to the first fills the gaps.
        """
        count, shape = memory.members.points.shape[1], (3 + NEIGHBOURS, self.trials)
        youth = jnp.minimum(float(YOUTH * run.box.dimension**2), memory.until)
        grown = jnp.minimum(run.nfev / youth, 1) ** 2
        place, luck = stream.uniform((2, *shape))

        def among(most: Array | int, place: Array) -> Array:
            return (place * (FIRST_BREEDERS + grown * (most - FIRST_BREEDERS))).astype(jnp.int32)

        is_base = (np.arange(shape[0]) == 0)[:, None]
        drawn = among(jnp.clip(memory.leaders, count // 4, count), place ** np.where(is_base, 2, 1))
        an_end = (place * len(memory.extent)).astype(jnp.int32)
        drawn = jnp.where(is_base & (luck > 0.88), an_end, drawn)
        if constrained(run.constraints):
            drawn = jnp.where(luck < 0.7 - 0.35 * grown, count + among(HELPERS, place), drawn)
        return materialise(drawn)


def objectives(constraints: Constraints, values: Array) -> Array:
    return values[: constraints.further + 1]


def violation(constraints: Constraints, values: Array, units: Array) -> Array:
    """For values (rows, P): 0 exactly when feasible, and infinite where a point is of no use."""
    excess, limits = constraints.excess(values), np.finfo(values.dtype)
    total = (jnp.maximum(excess, 0) / units[1:, None]).sum(axis=0)
    total = jnp.where((excess > 0).any(axis=0), jnp.clip(total, limits.tiny, limits.max), total)
    usable = jnp.isfinite(objectives(constraints, values)).all(axis=0) & ~jnp.isnan(total)
    return jnp.where(usable, total, jnp.inf)


def rank(constraints: Constraints, group: Group, units: Array) -> survival.Ranked:
    scores = objectives(constraints, group.values), violation(constraints, group.values, units)
    return survival.ranked(*materialise(scores), objectives(constraints, units))


def _helpers(run: Run, memory: Memory, trials: Group) -> Group:
    everyone = memory.helpers.join(trials)
    fun, units = (objectives(run.constraints, a) for a in (everyone.values, memory.units))
    useless = jnp.where(jnp.isfinite(fun).all(axis=0), 0, jnp.inf)
    pool = survival.ranked(*materialise((fun, useless)), units)
    return everyone.at(survival.survivors(pool, HELPERS, jnp.array(False), leak=0.03))


def constrained(constraints: Constraints) -> bool:
    return constraints.count > constraints.further


def _units(constraints: Constraints, values: Array) -> Array:
    """How far each objective usually lies from its median, and each constraint from 0."""
    values = jnp.where(jnp.isfinite(values), values, jnp.nan)
    is_objective = (np.arange(len(values)) <= constraints.further)[:, None]
    centre = jnp.where(is_objective, jnp.nanmedian(values, axis=1, keepdims=True), 0)
    sizes = jnp.nanmedian(jnp.where(values != centre, abs(values - centre), jnp.nan), axis=1)
    return jnp.where(sizes > 0, sizes, 1)
