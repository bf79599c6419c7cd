"""The solvers behind the SciPy interface: Jade's own, held to SciPy's stopping rule."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jade.compat.interior import InteriorSQP
from jade.core.parts import Run, Schedule, Traits
from jade.local.lagrangian.lagrangian import AugmentedLagrangian
from jade.local.method import is_dense
from jade.local.one_solve import OneSolve
from jade.local.sqp.sqp import SQP
from jade.operators import crossover
from jade.operators.draws import Draws
from jade.operators.population import Population
from jade.solvers import classic
from jade.solvers.default import ADE, PATIENCE, Memory
from jade.solvers.local import Local
from jade.solvers.solver import Solver
from jade.support.streams import Stream

MUTATIONS: dict[str, tuple[int, Callable[..., Array]]] = {
    name.removesuffix("bin"): mutation for name, mutation in classic.STRATEGIES.items()
} | {"randtobest1": (3, lambda x, best, r, f: r[0] + f * (best - r[0]) + f * (r[1] - r[2]))}
STRATEGIES = [name + kind for name in MUTATIONS for kind in ("bin", "exp")]


@dataclass(frozen=True, kw_only=True)
class Adaptive(ADE):
    """The default search, with no local solves, and no restarts, which would defeat the rule."""

    derivatives: bool = False
    stop_early: bool = False
    tolerances: tuple[ArrayLike, ArrayLike]

    def propose(self, run: Run, population: Population[Memory], key: Array) -> Any:
        points, notes = super().propose(run, population, key)
        return _on_grid(run, points), notes

    def select(
        self, run: Run, population: Population[Memory], trials: Population[Any], key: Array
    ) -> Population[Memory]:
        after = super().select(run, population, trials, key)
        return after.replace(memory=after.memory._replace(patience=jnp.int32(PATIENCE)))

    def converged(self, run: Run, population: Population[Memory]) -> Array:
        return _agree(run, population, *self.tolerances)


@dataclass(frozen=True, kw_only=True)
class Classic(Solver[None]):
    """One of SciPy's named strategies, or with `trials` those that the user's own has made."""

    strategy: str
    scale_factors: tuple[ArrayLike, ArrayLike]  # each generation draws one between them
    crossover_rate: ArrayLike
    tolerances: tuple[ArrayLike, ArrayLike]
    trials: ArrayLike | None = None

    def propose(self, run: Run, population: Population[None], key: Array) -> Array:
        x = population.members
        stream = Stream.of(key)
        draws = Draws.of(stream, (len(x), 1, self.population_size))
        if self.trials is None:
            low, high = map(jnp.asarray, self.scale_factors)
            scale = low + (high - low) * stream.fork(3).uniform(()).astype(x.dtype)
            count, mutant = MUTATIONS[self.strategy[:-3]]
            moves = (mutant(x, population.best, population.others(key, count), scale) - x)[:, None]
            cross = crossover.binomial if self.strategy.endswith("bin") else crossover.exponential
            trials = x + cross(moves, self.crossover_rate, draws.crossover, draws.forced)[:, 0]
        else:
            trials = jnp.asarray(self.trials)
        anywhere = run.lower + stream.fork(4).uniform(x.shape).astype(x.dtype) * (
            run.upper - run.lower
        )
        inside = (run.lower <= trials) & (trials <= run.upper)
        return _on_grid(run, jnp.where(inside, trials, anywhere))

    def select(
        self, run: Run, population: Population[None], trials: Population[Any], key: Array
    ) -> Population[None]:
        return population.take(trials, ~population.beats(trials))  # a tie goes to the trial

    def converged(self, run: Run, population: Population[None]) -> Array:
        return _agree(run, population, *self.tolerances)


@dataclass(frozen=True, kw_only=True)
class Polish(Local):
    """One local solve from `x0`, which asks for the objective only inside the inequalities."""

    def schedule(self, model: Traits) -> Schedule:
        if is_dense(model):
            return OneSolve(InteriorSQP() if model.constraints.inequality.size else SQP())
        return OneSolve(AugmentedLagrangian())


def _agree(run: Run, population: Population[Any], tol: ArrayLike, atol: ArrayLike) -> Array:
    violation, fun = population.scores
    close = jnp.std(fun) <= atol + tol * abs(fun.mean())
    return (run.generation > 0) & (violation == 0).all() & close


def _on_grid(run: Run, points: Array) -> Array:
    """SciPy searches a unit box. On its coarser numbers members coincide, and so meet the rule."""
    middle = (run.lower + run.upper) / 2
    cell = (run.upper - run.lower) * 2.0**-53
    return jax.lax.select(
        jnp.broadcast_to(cell > 0, points.shape),
        middle + jnp.round((points - middle) / cell) * cell,
        points,
    )
