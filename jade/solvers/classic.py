"""Classic differential evolution (Storn and Price, 1997), the paper's baseline."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from jax import Array
from jax.typing import ArrayLike

from jade.core.parts import Run
from jade.core.scores import Score
from jade.operators import crossover, mutation, repair, selection
from jade.operators.adaptation import Setting, scheduled
from jade.operators.draws import Draws
from jade.operators.population import Population
from jade.solvers.solver import Solver
from jade.support.checks import check_number, check_option, check_whole
from jade.support.streams import Stream
from jade.support.xla import Rows

# Equations 7 to 11: the number of parents, and the mutant from the member x, the best member, the
# parents r and the scale factor.
STRATEGIES: dict[str, tuple[int, Callable[[Array, Array, Array, Array], Array]]] = {
    "rand1bin": (3, lambda x, best, r, f: r[0] + f * (r[1] - r[2])),
    "best1bin": (2, lambda x, best, r, f: best + f * (r[0] - r[1])),
    "currenttobest1bin": (2, lambda x, best, r, f: x + f * (best - x) + f * (r[0] - r[1])),
    "best2bin": (4, lambda x, best, r, f: best + f * (r[0] - r[1]) + f * (r[2] - r[3])),
    "rand2bin": (5, lambda x, best, r, f: r[0] + f * (r[1] - r[2]) + f * (r[3] - r[4])),
}


@dataclass(frozen=True)
class DE(Solver[None]):
    """Classic differential evolution, with the paper's repair and feasibility rule.

    It starts from uniform points, and by default spends what `ADE.paper()` would with the same
    population: 300·N·(D + 1) evaluations after the first N. For a mutation of your own,
    override `mutate`.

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
    scale_factor: Setting = 0.5
    crossover_rate: Setting = 0.9
    violation_exponent: ArrayLike = 2.0
    constraint_weights: ArrayLike = 1.0

    def mutate(self, population: Population[None], scale: Array, key: Array) -> Array:
        """Return a mutant for each member, (D, N)."""
        count, mutant = STRATEGIES[self.strategy]
        return mutant(population.members, population.best, population.others(key, count), scale)

    def propose(self, run: Run, population: Population[None], key: Array) -> Array:
        box = run.box
        x = population.members
        draws = Draws.of(Stream.of(key), (len(x), 1, self.population_size))
        scale = scheduled(self.scale_factor, run.generation).astype(x.dtype)
        moves = mutation.in_widths(box, self.mutate(population, scale, key) - x)[:, None]
        rate = scheduled(self.crossover_rate, run.generation)
        moves = crossover.binomial(moves, rate, draws.crossover, draws.forced)
        moves = repair.three_way(box, x, moves, draws.repair)
        return repair.displace(box, x, moves)

    def score(self, run: Run, values: Rows) -> Score:
        weights = self.constraint_weights
        exponent = self.violation_exponent
        return selection.weighted_score(run.constraints, values, weights, exponent)

    def default_budget(self, dimension: int) -> int:
        return self.population_size * (1 + 300 * (dimension + 1))

    def __post_init__(self) -> None:
        weights = selection.check_weights(self.constraint_weights, self.violation_exponent)
        object.__setattr__(self, "constraint_weights", weights)
        check_option("strategy", self.strategy, STRATEGIES)
        least = STRATEGIES[self.strategy][0] + 1
        members = check_whole("population_size", self.population_size, least)
        object.__setattr__(self, "population_size", members)
        for name, most in (("scale_factor", 2), ("crossover_rate", 1)):
            if not callable(getattr(self, name)):
                check_number(name, getattr(self, name), 0, most)
