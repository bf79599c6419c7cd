"""Two ways to move runs forward: compiled on devices, or from Python for a model on the host."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jade import xla
from jade.ledger import Ledger
from jade.models import HostModel, TracedModel
from jade.models.values import Constraints
from jade.result import Result
from jade.runtime import loop, shelf
from jade.runtime.devices import Spread
from jade.runtime.loop import Runs
from jade.runtime.parcel import Parcel
from jade.solvers.base import Plan, Solver
from jade.trees import flatten, float_dtype

Tree = TypeVar("Tree")


class Stage(NamedTuple):
    """Where a solve stands. The result is on the host."""

    generation: int
    runs: Runs
    result: Result
    running: bool


@dataclass
class Pace:
    """What a generation took when it was last timed."""

    seconds: float | None = None


class Compiled:
    def __init__(
        self, solver: Solver, model: TracedModel, plan: Plan, numbers: np.ndarray, spread: Spread
    ) -> None:
        self._count, self._spread, self._numbers = len(numbers), spread, spread.pad(numbers)
        self._begin, self._advance = _programs(spread, shelf.folder is not None)
        solver = jax.tree.map(lambda setting: np.asarray(setting, float), solver)
        ends = loop.block_ends(solver, model.box, plan.budget)
        self._shared = Parcel(jax.tree.map(spread.place, (solver, model, plan, ends)))
        self.pace = _pace_of(self._shared.treedef, self._shared.places, self._count, spread)

    def begin(self) -> Runs:
        return self._begin(self._shared, self._numbers)

    def resume(self, restore: Callable[[Runs], Runs], result: Result) -> Runs:
        like = self._begin.eval_shape(self._shared, self._numbers)
        return jax.device_put(self._spread.pad(restore(like)), self._spread.split)

    def advance(self, runs: Runs, start: int, stop: int) -> Stage:
        runs, outcome = self._advance(self._shared, np.array([start, stop]), runs)
        generations, result, running = self.fetch(outcome).open()
        return Stage(int(generations.max()), runs, result, running.any())

    def fetch(self, tree: Tree) -> Tree:
        """Bring arrays with an axis of runs to the host, without the padding."""
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: self._count], tree)

    def salvage(self, result: Result | None) -> Result | None:
        return result


@lru_cache
def _pace_of(*computation: Any) -> Pace:
    return Pace()


@cache
def _programs(spread: Spread, shelved: bool) -> tuple[Any, Any]:
    def begin(shared: Parcel, numbers: Any) -> Runs:
        solver, model, plan, _ = shared.open()
        with xla.with_options(True):
            return spread.map(loop.begin, solver, model, plan, numbers)

    def advance(shared: Parcel, span: Any, runs: Runs) -> tuple[Runs, Parcel]:
        solver, model, _, ends = shared.open()
        with xla.with_options(True):
            runs = spread.map(loop.advance, solver, model, ends, span, runs)
        outcome = (runs.states.generation, loop.finish(model.box, runs), runs.states.running)
        return runs, Parcel(outcome, leading=1)

    options = xla.compiler_options(spread.devices)
    make: Any = partial(shelf.shelved, spread=spread) if shelved else jax.jit
    jit = partial(make, compiler_options=options, out_shardings=spread.split)
    return jit(begin), jit(advance)


class Hosted:
    """Each run has a model of its own, which knows that run's best point at every moment."""

    def __init__(self, solver: Solver, model: HostModel, plan: Plan, numbers: np.ndarray) -> None:
        self._solver, self._plan, self._numbers, self._box = solver, plan, numbers, model.box
        self._models = [HostModel(model.problem, model.args) for _ in numbers]
        self._ends, self.pace = loop.block_ends(solver, model.box, plan.budget), Pace()

    def begin(self) -> Runs:
        pairs = zip(self._models, self._numbers, strict=True)
        states = _stack([self._solver._begin(model, self._plan, n) for model, n in pairs])
        return Runs(states, loop.first_history(states.ledger))

    def resume(self, restore: Callable[[Runs], Runs], result: Result) -> Runs:
        leading = np.ndim(result.fun)
        layouts = (flatten(part, leading)[0] for part in (result.inequality, result.equality))
        constraints = Constraints(next(layouts), next(layouts), self._models[0].problem)
        states = self._solver._blank(self._box, self._plan, constraints)
        runs = restore(Runs(states, result.history))
        for model, ledger in zip(self._models, _unstack(runs.states.ledger), strict=True):
            model.resume(constraints, ledger.point, ledger.values, int(ledger.nfev))
        return runs

    def advance(self, runs: Runs, start: int, stop: int) -> Stage:
        states, history = _unstack(runs.states), jax.tree.map(np.array, runs.history)
        for run, model in enumerate(self._models):
            for generation in range(start + 1, stop + 1):
                if not states[run].running:
                    break
                states[run] = self._solver._step(model, states[run])
                moment = jax.device_get(states[run].ledger).moment()
                for rows, value in zip(history, moment, strict=True):
                    rows[run, self._ends >= generation] = value
        runs = Runs(_stack(states), history)
        result = self.fetch(_finish(self._box, runs))
        return Stage(stop, runs, result, bool(runs.states.running.any()))

    def fetch(self, tree: Tree) -> Tree:
        return jax.device_get(tree)

    def salvage(self, result: Result | None) -> Result | None:
        """The best of each run that has begun, with the points of a generation that broke off."""
        results = []
        for run, model in enumerate(self._models):
            if model.best is None:
                break
            point, values = (np.asarray(part, float_dtype())[:, None] for part in model.best)
            ledger = _open(point, values, self._plan.budget, self._plan.target, model.constraints)
            ledger = jax.device_get(ledger)._replace(
                nfev=np.asarray(model.calls, ledger.nfev.dtype)
            )
            history = loop.first_history(ledger)
            if result is not None:
                known = result.history.nfev[run] < result.nfev[run]
                for rows, old in zip(history, result.history, strict=True):
                    rows[known] = old[run, known]
            results.append(_result(ledger, self._box, history, True))
        return _stack(results) if results else None


Engine = Compiled | Hosted

_finish, _open, _result = jax.jit(loop.finish), jax.jit(Ledger.open), jax.jit(Ledger.result)


def _stack(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _unstack(tree: Tree) -> list[Tree]:
    leaves, treedef = jax.tree.flatten(jax.device_get(tree))
    return [jax.tree.unflatten(treedef, row) for row in zip(*leaves, strict=True)]
