"""A `Solver`'s generation as a part: what is clipped, scored and checked around its methods."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.core.box import Box
from jade.core.parts import Points, Reading, Run, Schedule, Search, Traits
from jade.core.scores import Score
from jade.drivers.program_cache import is_jades
from jade.operators.population import Population, best_trials
from jade.operators.repair import into_box
from jade.solvers import narrowing, shrinking
from jade.support import lapack
from jade.support.streams import Stream
from jade.support.trees import Node, namespace
from jade.support.xla import Rows, columns, gather, over_rows


class Algorithm(Protocol):
    """The methods of `Solver` that a subclass writes."""

    @property
    def makes_generations(self) -> bool: ...
    @property
    def narrows(self) -> bool: ...
    def shape(self, dimension: int) -> tuple[int, int]: ...
    def start(self, dimension: int, key: Array) -> Array: ...
    def prepare(self, run: Run, first: Population[None]) -> Population[Any]: ...
    def propose(self, run: Run, population: Population[Any], key: Array) -> Any: ...
    def score(self, run: Run, values: Rows) -> Score: ...
    def select(
        self, run: Run, population: Population[Any], trials: Population[Any], key: Array
    ) -> Population[Any]: ...
    def converged(self, run: Run, population: Population[Any]) -> Array | bool: ...
    def schedule(self, model: Traits) -> Schedule: ...
    def default_budget(self, dimension: int) -> int: ...
    def opening(self, dimension: int, workers: int) -> int | None: ...


class Generation(Node, Search[Population[Any]], static=("code",)):
    """`code` is a digest of what the user's part of the solver computes, to compile anew by."""

    plain = True

    def __init__(self, solver: Algorithm, code: str | None = None) -> None:
        self.solver = solver
        self.code = code

    def shape(self, dimension: int) -> tuple[int, int]:
        return self.solver.shape(dimension)

    def next_cost(self, box: Box, population: Population[Any]) -> Array | int:
        if population.size is None:
            return self.cost(box)
        return namespace(population.size).asarray(population.size) * self.shape(box.dimension)[0]

    @property
    def makes_generations(self) -> bool:
        return self.solver.makes_generations

    @property
    def opens_short(self) -> bool:
        return self.solver.opening(1, 1) is not None

    def start(self, box: Box, stream: Stream) -> Array:
        unit = jnp.asarray(self.solver.start(box.dimension, stream.key)).astype(box.lower.dtype)
        self._check_shape("start", unit, (box.dimension, self.shape(box.dimension)[1]))
        return box.clip(box.lower[:, None] * (1 - unit) + box.upper[:, None] * unit)

    def fittest(self, run: Run, points: Array, values: Array) -> Array:
        violation, fun = self.solver.score(run, values)
        return jnp.lexsort((fun, violation))[: self.shape(len(points))[1]]

    def open(self, run: Run, points: Array, values: Array) -> Population[Any]:
        first = Population(points, self.solver.score(run, values), None, values)
        population = self._stored("prepare", self._guarded(self.solver.prepare)(run, first))
        population = shrinking.with_the_gone_last(shrinking.with_a_whole_size(population))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), population)

    def durable(self, population: Population[Any]) -> tuple[Array, Score]:
        return population.members, population.scores

    def evaluated(self, run: Run, population: Population[Any]) -> tuple[Array, Array]:
        """A population keeps the scores of its members, but not their values."""
        shape = run.constraints.count + 1, population.members.shape[1]
        return population.members, jnp.full(shape, jnp.nan, population.members.dtype)

    def ask(self, run: Run, population: Population[Any]) -> Points:
        if population.size is None:
            return Points(*self._proposed(run, population))
        if self.solver.narrows:
            points, notes = narrowing.trials_of(partial(self._proposed, run), population)
        else:
            points, notes = self._proposed(run, population)
        wanted = population.size * points.shape[1]
        return Points(shrinking.to_the_front(points, population.size), notes, wanted)

    def _proposed(self, run: Run, population: Population[Any]) -> tuple[Array, Any]:
        proposed = self._guarded(self.solver.propose)(run, population, _stream(run).key)
        points, notes = proposed if isinstance(proposed, tuple) else (proposed, None)
        dimension, members = population.members.shape
        trials = self.shape(dimension)[0]
        if trials == 1 and jnp.shape(points) == (dimension, members):
            points = points[:, None]
        self._check_shape("propose", points, (dimension, trials, members))
        return into_box(run.box, points), notes

    def read(self, run: Run, population: Population[Any], request: Points, values: Rows) -> Reading:
        if population.size is None:
            return self._reading(run, request, values)
        points, values = shrinking.by_member(request.points, jnp.asarray(values), population.size)
        reading = self._reading(run, request._replace(points=points), values)
        not_evaluated = self.cost(run.box) - self.next_cost(run.box, population)
        return reading._replace(
            answer=shrinking.with_the_gone_last(reading.answer.replace(size=population.size)),
            failed=jnp.isnan(values).any(axis=0).sum() - not_evaluated,
        )

    def _reading(self, run: Run, request: Points, values: Rows) -> Reading:
        points = request.points
        scores = self.solver.score(run, values)
        flat = points.reshape(len(points), -1)
        if points.shape[1] == 1:
            values = jnp.asarray(values)
            return Reading(Population(flat, scores, request.notes, values), flat, values)
        # Of many trials the ledger sees only the best, which saves scoring them all twice.
        trials, best = best_trials(points, scores, values, request.notes)
        broken = jnp.isinf(scores.violation).reshape(points.shape[1:]).astype(jnp.int32)
        failed = over_rows(lax.add, np.int32(0), broken).sum()
        return Reading(trials, gather(flat.T, best).T, columns(values, best), failed)

    def tell(
        self, run: Run, population: Population[Any], request: Points, trials: Population[Any]
    ) -> Population[Any]:
        if population.size is not None and self.solver.narrows:
            after = narrowing.selected(partial(self._selected, run), population, trials)
        else:
            after = self._selected(run, population, trials)
        return shrinking.with_the_gone_last(after)

    def _selected(
        self, run: Run, population: Population[Any], trials: Population[Any]
    ) -> Population[Any]:
        key = _stream(run).fork(-1).key
        selected = self._guarded(self.solver.select)(run, population, trials, key)
        after = shrinking.with_a_whole_size(self._stored("select", selected))
        if (after.size is None) != (population.size is None):
            raise TypeError(
                f"{self._name}.prepare and select must both give a size, or neither; "
                "to let it shrink, return first.replace(size=N) from prepare"
            )
        if len({*map(jax.tree.structure, (after, population))}) > 1:
            raise TypeError(
                f"{self._name}.select must keep the form that `prepare` gave its memory"
            )
        return jax.tree.map_with_path(self._as_before, after, population)

    def converged(self, run: Run, population: Population[Any]) -> Array | bool:
        return self._guarded(self.solver.converged)(run, population)

    def schedule(self, model: Traits) -> Schedule:
        return self.solver.schedule(model)

    @property
    def _name(self) -> str:
        return type(self.solver).__name__

    def _guarded(self, method: Callable[..., Any]) -> Callable[..., Any]:
        """A user's solver may factorise matrices, which `runs` would batch."""
        return method if is_jades(self.solver) else lapack.guarded(method)

    def _check_shape(self, method: str, points: Array, shape: tuple[int, ...]) -> None:
        if jnp.shape(points) != shape:
            wanted = shape[::2] if len(shape) == 3 and shape[1] == 1 else shape
            raise ValueError(
                f"{self._name}.{method} must return points of shape {wanted}, variables by "
                f"members; got {jnp.shape(points)}"
            )

    def _stored(self, method: str, population: Population[Any]) -> Population[Any]:
        if not isinstance(population, Population):
            kind = type(population).__name__
            raise TypeError(f"{self._name}.{method} must return a Population, got {kind}")
        return population.replace(values=None)

    def _as_before(self, path: tuple[Any, ...], new: Any, old: Array) -> Array:
        new = jnp.asarray(new)
        truncates = jnp.issubdtype(new.dtype, jnp.inexact) > jnp.issubdtype(old.dtype, jnp.inexact)
        if new.shape != old.shape or truncates:
            raise TypeError(
                f"{self._name}.select changed population{jax.tree_util.keystr(path)} from "
                f"{old.dtype}{list(old.shape)} to {new.dtype}{list(new.shape)}"
            )
        return new.astype(old.dtype)


def _stream(run: Run) -> Stream:
    return run.stream.fork(run.generation + 1)
