"""A traced model compiled by itself: once for any number of values, and once for derivatives."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jade.core.parts import Points, Request
from jade.drivers.compiling import Compiled, forms_of, placed
from jade.models import TracedModel
from jade.support import settings

ROOM = 16_384  # numbers that go in and out in one call, unless one point has more
MOST_POINTS = 256
LIGHT = 64  # entries of the largest array, up to which the model is not worth optimising

# From the leaves of a request, and the runs that want an answer, or `None` without an axis of runs.
Answering = Callable[[list[Any], np.ndarray | None], Any]


class Evaluator:
    def __init__(self, model: TracedModel) -> None:
        self.model = placed(model)
        self._rows = model.constraints.count + 1
        self._leaves = jax.tree.leaves(self.model)
        self._debugging_nans = settings.debugging_nans()
        self._for_values: Compiled | None = None
        room = min(max(ROOM // (model.box.dimension + self._rows), 1), MOST_POINTS)
        self._points = np.zeros((room, model.box.dimension), model.box.lower.dtype)
        self._light = model.program.largest_value <= LIGHT and not model.program.loops

    def expect(self, request: Request, runs: tuple[int, ...]) -> jax.ShapeDtypeStruct:
        """The shape of the answer to requests of this form, with the leading axes `runs`.

        A model that is slow to compile begins at once.
        """
        if not self._light:
            self.answering(request)
        return jax.ShapeDtypeStruct(runs + self._shape(request, len(runs)), self._points.dtype)

    def answering(self, request: Request) -> Answering:
        """Begin to compile the function that answers requests of this form."""
        if isinstance(request, Points):
            self._code_for_values()
            return self.values if request.wanted is None else self._first_values
        weighted = request.weights is not None
        dtype = self._points.dtype
        weights = np.zeros(self._rows, dtype) if weighted else None
        code = self._compiled(TracedModel.derivatives, self._points[0], weights)

        def derivatives(request: list[Any], wanted: np.ndarray | None) -> Any:
            point, _, *weights = request[: 2 + weighted]
            if wanted is None:
                return code.flat([*self._leaves, point, *weights])[0]
            answer = np.zeros(wanted.shape + code.outputs.shape, dtype)
            for run in np.flatnonzero(wanted):
                answer[run] = code.flat(
                    [*self._leaves, *(np.asarray(a)[run] for a in (point, *weights))]
                )[0]
            return answer

        return derivatives

    def call(self, function: Callable[..., Any], *given: Any) -> Any:
        """`function(model, *given)`, compiled."""
        return self._compiled(function, *given)([*self._leaves, *jax.tree.leaves(given)])

    def evaluate(self, points: ArrayLike) -> np.ndarray:
        """Return values (rows, P) for points (D, ...), which are P in all."""
        return self._evaluate(np.asarray(points).reshape(self._points.shape[1], -1).T).T

    def _shape(self, request: Request, leading: int) -> tuple[int, ...]:
        if isinstance(request, Points):
            return self._rows, math.prod(request.points.shape[leading + 1 :])
        return (self._rows,) * (request.weights is None) + self._points.shape[1:]

    def values(self, request: list[Any], wanted: np.ndarray | None) -> np.ndarray:
        if wanted is None:
            return self.evaluate(request[0])
        points = np.asarray(request[0])
        dimension = self._points.shape[1]
        points = points.reshape(len(wanted), dimension, -1).swapaxes(1, 2)
        values = np.zeros((*points.shape[:2], self._rows), points.dtype)
        found = self._evaluate(points[wanted].reshape(-1, dimension))
        values[wanted] = found.reshape(-1, *values.shape[1:])
        return values.swapaxes(1, 2)

    def _first_values(self, request: list[Any], wanted: np.ndarray | None) -> np.ndarray:
        """`values` for a request whose last leaf says how many of its points are wanted."""
        counts = np.asarray(request[-1]) * (True if wanted is None else wanted)
        dimension = self._points.shape[1]
        points = np.asarray(request[0]).reshape(*counts.shape, dimension, -1).swapaxes(-2, -1)
        used = np.arange(points.shape[-2]) < counts[..., None]
        values = np.zeros((*used.shape, self._rows), points.dtype)
        values[used] = self._evaluate(points[used])
        return values.swapaxes(-2, -1)

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        if self._debugging_nans:  # only a plain `jit` can point at the line that made a NaN
            with settings.users():
                return np.asarray(self.model.compiled_evaluate(points.T)).T
        room = len(self._points)
        count = len(points)
        if count > room:
            return np.concatenate(
                [self._evaluate(points[k : k + room]) for k in range(0, count, room)]
            )
        self._points[:count] = points
        values = self._code_for_values().flat([*self._leaves, self._points, np.int32(count)])[0]
        return np.asarray(values)[:count]

    def _code_for_values(self) -> Compiled:
        if self._for_values is None:
            self._for_values = self._compiled(_values, self._points, np.int32(0))
        return self._for_values

    def _compiled(self, function: Callable[..., Any], *given: Any) -> Compiled:
        leaves, treedef = jax.tree.flatten((self.model, *given))
        forms = forms_of(leaves)
        key = function, treedef, forms, jax.default_device.value
        return self.model.program.own(key, lambda: Compiled(function, treedef, forms, self._light))


def _values(model: TracedModel, points: Array, count: Array) -> Array:
    """One point after another, so that a callback gets no others, and a loop takes its own time."""

    def enter(index: Array, values: Array) -> Array:
        point = lax.dynamic_index_in_dim(
            points, index, keepdims=False, allow_negative_indices=False
        )
        return lax.dynamic_update_index_in_dim(
            values, model.at(point), index, 0, allow_negative_indices=False
        )

    values = jnp.zeros((len(points), model.constraints.count + 1), points.dtype)
    return lax.fori_loop(np.int32(0), count, enter, values)
