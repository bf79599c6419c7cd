"""Ao and Chi's adaptive differential evolution (2010), as the paper has it."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jade.core.parts import Run
from jade.core.scores import Score
from jade.operators import crossover, mutation, repair, selection, start
from jade.operators.adaptation import Setting, scheduled
from jade.operators.draws import Draws, distinct_others
from jade.operators.population import Population
from jade.solvers.solver import Solver
from jade.support.checks import check_number, check_option, check_whole
from jade.support.streams import Stream
from jade.support.xla import Rows


@dataclass(frozen=True, kw_only=True)
class PaperADE(Solver[None]):
    """The solver behind `ADE.paper()` and `ADE.printed()`, which documents its settings."""

    base: str = "parent"
    population_size: int | None = None  # type: ignore[assignment]
    generations: int = 300
    levels: int | None = None
    parents: int | None = None
    trials: int | None = None
    crossover_rate: Setting = 0.8
    decay: ArrayLike = 2.0
    decay_power: ArrayLike = 3.0
    violation_exponent: ArrayLike = 2.0
    constraint_weights: ArrayLike = 1.0

    def propose(self, run: Run, population: Population[None], key: Array) -> Array:
        """The paper's Figure 3, up to the evaluation. The default `select` is the rest."""
        box = run.box
        x = population.members
        stream = Stream.of(key)
        count = self._parents(len(x))
        draws, normals = Draws.with_normals(stream, count, (len(x), *self.shape(len(x))))
        parents = mutation.offsets(box, x, x, distinct_others(stream, count, x.shape[1]))
        base = parents[:, 0] if self.base == "parent" else jnp.zeros_like(parents[:, 0])
        moves = mutation.multi_parent(base, parents, mutation.unit_sum(normals))  # [12], [13]
        moves = crossover.binomial(moves, self._rate(run), draws.crossover, draws.forced)  # [3]
        moves = repair.three_way(box, x, moves, draws.repair)  # [15]
        return repair.displace(box, x, moves)

    def score(self, run: Run, values: Rows) -> Score:
        weights = self.constraint_weights
        exponent = self.violation_exponent
        return selection.weighted_score(run.constraints, values, weights, exponent)  # [16]

    def start(self, dimension: int, key: Array) -> Array:
        members = self.shape(dimension)[1]
        levels = self.levels or start.most_levels(dimension, members)
        assert levels is not None
        return jnp.asarray(start.orthogonal_array(dimension, members, levels) / (levels - 1))  # [6]

    def _rate(self, run: Run) -> Array:
        if callable(self.crossover_rate):
            return scheduled(self.crossover_rate, run.generation)
        trials, members = self.shape(run.box.dimension)
        last = jnp.maximum((run.max_evaluations - members) // (trials * members), 1)
        settings = self.crossover_rate, self.decay, self.decay_power
        return crossover.decaying_rate(*settings, run.generation / last)  # [14]

    def _parents(self, dimension: int) -> int:
        return self.parents or dimension + 1

    def shape(self, dimension: int) -> tuple[int, int]:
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

    def default_budget(self, dimension: int) -> int:
        trials, members = self.shape(dimension)
        return members + self.generations * trials * members

    def __post_init__(self) -> None:
        weights = selection.check_weights(self.constraint_weights, self.violation_exponent)
        object.__setattr__(self, "constraint_weights", weights)
        check_option("base", self.base, ("parent", "member"))
        least = {"population_size": 4, "generations": 0, "levels": 2, "parents": 2, "trials": 1}
        for name, smallest in least.items():
            if getattr(self, name) is not None or name == "generations":
                object.__setattr__(self, name, check_whole(name, getattr(self, name), smallest))
        if not callable(self.crossover_rate):
            check_number("crossover_rate", self.crossover_rate, 0, 1)
        check_number("decay", self.decay, 0, 1e3)
        check_number("decay_power", self.decay_power, 0, 1e3)
