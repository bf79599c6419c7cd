"""Classic differential evolution (Storn and Price, 1997), the paper's baseline."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from jax import Array

from jade.models.box import Box
from jade.operators import crossover, mutation, repair, start
from jade.operators.random import Stream
from jade.operators.selection import best_of
from jade.solvers.base import State, Trials, scheduled
from jade.solvers.checks import check_number, check_option, check_whole
from jade.solvers.elitist import Draws, Elitist

# Equations 7 to 11: the number of parents, and the mutant from parents r, the best member and the
# scale factor. All are moves from the member, which is therefore 0.
STRATEGIES: dict[str, tuple[int, Callable[[Array, Array, Array], Array]]] = {
    "rand1bin": (3, lambda r, best, f: r[0] + f * (r[1] - r[2])),
    "best1bin": (2, lambda r, best, f: best + f * (r[0] - r[1])),
    "currenttobest1bin": (2, lambda r, best, f: f * best + f * (r[0] - r[1])),
    "best2bin": (4, lambda r, best, f: best + f * (r[0] - r[1]) + f * (r[2] - r[3])),
    "rand2bin": (5, lambda r, best, f: r[0] + f * (r[1] - r[2]) + f * (r[3] - r[4])),
}


@dataclass(frozen=True)
class DE(Elitist):
    """Classic differential evolution, with the paper's repair and feasibility rule.

    It starts from uniform points, and by default spends what `ADE.paper()` would with the same
    population: 300·N·(D + 1) evaluations after the first N.

    Args:
        strategy: "rand1bin", "best1bin", "currenttobest1bin", "best2bin" or "rand2bin".
        population_size: N.
        scale_factor: F, a number or an optax schedule of the generation.
        crossover_rate: CR, a number or an optax schedule of the generation.
        violation_exponent: β of equation 16.
        constraint_weights: c of equation 16; one number, or one per constraint.
    """

    strategy: str = "rand1bin"
    _: KW_ONLY
    population_size: int = 50
    scale_factor: Any = 0.5
    crossover_rate: Any = 0.9

    _static = ("strategy", "population_size")

    def _propose(self, box: Box, state: State, stream: Stream) -> Trials:
        x = state.members
        count, mutant = STRATEGIES[self.strategy]
        draws = Draws.of(stream, count, (box.dimension, 1, self.population_size))
        parents = mutation.offsets(box, x, x, draws.parents).swapaxes(0, 1)
        best = mutation.in_widths(box, x[:, best_of(state.memory), None] - x)
        moves = mutant(parents, best, scheduled(self.scale_factor, state.generation))[:, None]
        rate = scheduled(self.crossover_rate, state.generation)
        moves = crossover.binomial(moves, rate, draws.crossover, draws.forced)
        moves = repair.three_way(box, x, moves, draws.repair)
        return Trials(repair.displace(box, x, moves))

    def _start(self, stream: Stream, dimension: int) -> Array:
        return start.uniform(stream, dimension, self.population_size)

    def _size(self, dimension: int) -> tuple[int, int]:
        return 1, self.population_size

    def _default_budget(self, dimension: int) -> int:
        return self.population_size * (1 + 300 * (dimension + 1))

    def __post_init__(self) -> None:
        super().__post_init__()
        check_option("strategy", self.strategy, STRATEGIES)
        least = STRATEGIES[self.strategy][0] + 1
        members = check_whole("population_size", self.population_size, least)
        object.__setattr__(self, "population_size", members)
        for name, most in (("scale_factor", 2), ("crossover_rate", 1)):
            if not callable(getattr(self, name)):
                check_number(name, getattr(self, name), 0, most)
