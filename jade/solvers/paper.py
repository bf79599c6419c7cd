"""Ao and Chi's adaptive differential evolution (2010), as the paper has it."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jade.models.box import Box
from jade.operators import crossover, mutation, repair, start
from jade.operators.random import Stream, dice_of, distinct_others, normals_of
from jade.solvers.base import State, Trials, scheduled
from jade.solvers.checks import check_number, check_option, check_whole
from jade.solvers.elitist import Draws, Elitist
from jade.xla import materialise


@dataclass(frozen=True, kw_only=True)
class PaperADE(Elitist):
    """The solver behind `ADE.paper()` and `ADE.printed()`, which documents its settings."""

    base: str = "parent"
    population_size: int | None = None
    generations: int = 300
    levels: int | None = None
    parents: int | None = None
    trials: int | None = None
    crossover_rate: Any = 0.8
    decay: Any = 2.0
    decay_power: Any = 3.0

    _static = ("base", "population_size", "generations", "levels", "parents", "trials")

    def _propose(self, box: Box, state: State, stream: Stream) -> Trials:
        """The paper's Figure 3, up to the evaluation. `Elitist._select` is the rest."""
        x = state.members
        draws, normals = self._draw(stream, box.dimension)
        parents = mutation.offsets(box, x, x, draws.parents)
        base = parents[:, 0] if self.base == "parent" else jnp.zeros_like(parents[:, 0])
        moves = mutation.multi_parent(base, parents, mutation.unit_sum(normals))  # [12], [13]
        moves = crossover.binomial(moves, self._rate(state), draws.crossover, draws.forced)  # [3]
        moves = repair.three_way(box, x, moves, draws.repair)  # [15]
        return Trials(repair.displace(box, x, moves))

    def _rate(self, state: State) -> Array:
        if callable(self.crossover_rate):
            return materialise(scheduled(self.crossover_rate, state.generation))
        last = self._generations(len(state.members), state.ledger.budget)
        progress = state.generation / jnp.maximum(last, 1)
        rate = crossover.decaying_rate(self.crossover_rate, self.decay, self.decay_power, progress)
        return materialise(rate.astype(jnp.float32))  # [14]

    def _draw(self, stream: Stream, dimension: int) -> tuple[Draws, Array]:
        """Each trial takes a column of one table: its normals, its dice, its forced variable."""
        count, size = self._parents(dimension), self._size(dimension)
        bits = stream.fork(1).table(count + dimension + 1, math.prod(size))
        draws = Draws(
            distinct_others(stream.fork(0), count, size[1]),
            dice_of(bits[-1].reshape(size))[0].pick(dimension),
            *dice_of(bits[count:-1].reshape(dimension, *size)),
        )
        return draws, normals_of(bits[:count]).reshape(count, *size)

    def _start(self, stream: Stream, dimension: int) -> Array:
        members = self._size(dimension)[1]
        levels = self.levels or start.most_levels(dimension, members)
        assert levels is not None
        return jnp.asarray(start.orthogonal_array(dimension, members, levels) / (levels - 1))  # [6]

    def _parents(self, dimension: int) -> int:
        return self.parents or dimension + 1

    def _size(self, dimension: int) -> tuple[int, int]:
        parents = self._parents(dimension)
        # Left to itself, the population takes three levels or more, so that some lie inside.
        choices = (
            [self.levels] if self.levels else [3, 5, 7] if not self.population_size else [2, 3]
        )
        rows = min(start.orthogonal_rows(dimension, levels) or math.inf for levels in choices)
        if rows == math.inf:
            raise ValueError(
                f"{dimension} variables need a prime number of levels, not {self.levels}"
            )
        needed = max(int(rows), parents + 1)
        members = self.population_size or max(50, needed)
        if members < needed:
            raise ValueError(
                f"population_size is {members}, but {dimension} variables with {parents} parents "
                f"need at least {needed}: {rows} for an orthogonal array, and one more than parents"
            )
        return self.trials or parents, members

    def _default_budget(self, dimension: int) -> int:
        return self._size(dimension)[1] + self.generations * self._batch(dimension)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_option("base", self.base, ("parent", "member"))
        least = {"population_size": 4, "generations": 0, "levels": 2, "parents": 2, "trials": 1}
        for name, smallest in least.items():
            if getattr(self, name) is not None or name == "generations":
                object.__setattr__(self, name, check_whole(name, getattr(self, name), smallest))
        if not callable(self.crossover_rate):
            check_number("crossover_rate", self.crossover_rate, 0, 1)
        check_number("decay", self.decay, 0, 1e3)
        check_number("decay_power", self.decay_power, 0, 1e3)
