"""`jade.Local`: a solver with no population."""

from dataclasses import dataclass, field

from jax import Array

from jade.core.parts import Run, Schedule, Traits
from jade.local.portfolio.methods import one_solve_for
from jade.operators.population import Population
from jade.solvers.solver import Solver


@dataclass(frozen=True, kw_only=True)
class Local(Solver[None]):
    """One local solve from `x0`, or from a random point, so that `runs` is a multistart.

    Of several points in `x0` it begins at the best. It ends when it has converged, or when it
    can gain no more. It is for controllers, warm starts and polishing, and it has no settings.
    """

    population_size: int = field(default=1, init=False, repr=False)  # the point where it begins

    @property
    def makes_generations(self) -> bool:
        return False

    def schedule(self, model: Traits) -> Schedule:
        return one_solve_for(model)

    def converged(self, run: Run, population: Population[None]) -> bool:
        """The run ends as soon as its local solve does."""
        return True

    def propose(self, run: Run, population: Population[None], key: Array) -> Array:
        """Only `ask` comes here, once the run has ended."""
        return population.members
