"""A problem whose functions are called from Python, on NumPy values."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jade.models.box import Box
from jade.models.values import Constraints, check_layouts, pack
from jade.problem import Problem
from jade.trees import float_dtype, is_traced

Carry = TypeVar("Carry")


class HostModel:
    """The counterpart of `TracedModel`, with Python loops where that has compiled ones.

    It keeps its own count and its own best point, so that a batch which ends in an exception
    still leaves the points that were evaluated before it.
    """

    def __init__(self, problem: Problem, args: tuple[Any, ...]) -> None:
        assert problem._host is not None
        if is_traced((problem, args)):
            raise TypeError(NOT_IN_A_TRANSFORMATION)
        self.box = Box(problem.space)
        self.calls = 0
        self.best: tuple[np.ndarray, np.ndarray] | None = None
        self._score = (np.inf, np.inf)
        self._host = problem._host
        self.problem, self.args = problem, args
        self._call = _Call(problem._replace(_host=None), args)
        self._exact = Box(problem.space, np.dtype(np.float64))
        self._constraints: Constraints | None = None

    @property
    def constraints(self) -> Constraints:
        """Known from the first evaluation on."""
        assert self._constraints is not None
        return self._constraints

    def resume(self, constraints: Constraints, point: Any, values: Any, calls: int) -> None:
        """Go on from a run's best point and count."""
        self._constraints = constraints
        self._remember(point[None], values[:, None])
        self.calls = calls

    def evaluate(self, points: Any) -> Any:
        """Return values (rows, P) for points (D, ...), which are P in all."""
        if is_traced(points):
            raise TypeError(NOT_IN_A_TRANSFORMATION)
        flat = np.asarray(points).reshape(len(points), -1).T
        rows: list[np.ndarray] = []
        try:
            rows.extend(self._rows(flat))
        finally:
            if rows:
                self._remember(flat, np.stack(rows, axis=1))
        return np.stack(rows, axis=1)

    evaluate_rows = evaluate

    @staticmethod
    def supports(mode: str) -> bool:
        return False

    @staticmethod
    def repeat(
        going: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        while going(carry):
            carry = body(carry)
        return carry

    def _rows(self, points: np.ndarray) -> Iterator[np.ndarray]:
        # The model gets float64 in either precision, within the bounds as the user wrote them.
        x = self._exact.decode(np.clip(points, self._exact.lower, self._exact.upper), np)
        if self._host.vectorized:
            yield from self._pack(self._call(x), (len(points),))
            return
        leaves, treedef = jax.tree.flatten(x)
        each = (jax.tree.unflatten(treedef, point) for point in zip(*leaves, strict=True))
        spread = map if self._host.executor is None else self._host.executor.map
        for outputs in spread(self._call, each):
            yield self._pack(outputs, ())

    def _pack(self, outputs: tuple[Any, Any, Any], points: tuple[int, ...]) -> np.ndarray:
        values, inequality, equality = pack(outputs, points)
        if self._constraints is None:
            self._constraints = Constraints(inequality, equality, self.problem)
        check_layouts(self._constraints, inequality, equality)
        return values

    def _remember(self, points: np.ndarray, values: np.ndarray) -> None:
        self.calls += values.shape[1]
        violation = self.constraints.excess(values, np).max(axis=0, initial=0)
        violation = np.minimum(violation, np.finfo(float_dtype()).max)
        broken = np.isnan(values).any(axis=0)
        violation, fun = np.where(broken, np.inf, violation), np.where(broken, np.inf, values[0])
        best = np.lexsort((fun, violation))[0]
        if self.best is None or (violation[best], fun[best]) < self._score:
            self.best, self._score = (points[best], values[:, best]), (violation[best], fun[best])


NOT_IN_A_TRANSFORMATION = (
    "a problem made with on_host() is run from Python, so it cannot be used under jax.jit, vmap, "
    "scan or grad; call it outside them, or write its functions with jax.numpy"
)


class _Call:
    """One evaluation, as an object that a process pool can pickle."""

    def __init__(self, problem: Problem, args: tuple[Any, ...]) -> None:
        self.problem, self.args = problem, args

    def __call__(self, x: Any) -> tuple[Any, Any, Any]:
        if self.problem._joint is not None:
            return self.problem.evaluate(x, *self.args)
        # Each function gets its own copy, in case one of them writes into x.
        fun, inequality, equality = (
            None if f is None else f(jax.tree.map(lambda leaf: leaf.copy(), x), *self.args)
            for f in (self.problem.objective, self.problem.inequality, self.problem.equality)
        )
        return fun, inequality, equality
