"""The user's functions, called as SciPy calls them: the objective only where the limits hold."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse import issparse

from jade.compat.witness import Witness
from jade.core.box import Box
from jade.models import TracedModel
from jade.models.values import unmasked
from jade.problem import Problem
from jade.space import Real
from jade.support.trees import namespace

Map = Callable[[Callable[..., Any], np.ndarray], Iterable[Any]]


@dataclass(frozen=True)
class Limit:
    """lower <= function(x) <= upper"""

    function: Any  # or a matrix, or None for x itself
    lower: np.ndarray
    upper: np.ndarray

    @staticmethod
    def of(constraint: Any) -> "Limit":
        if isinstance(constraint, NonlinearConstraint):
            function = constraint.fun
        elif isinstance(constraint, LinearConstraint):
            function = constraint.A.toarray() if issparse(constraint.A) else np.array(constraint.A)
        elif isinstance(constraint, Bounds):
            function = None
        else:
            raise TypeError(
                "constraints must be NonlinearConstraint, LinearConstraint or Bounds, "
                f"got {type(constraint).__name__}"
            )
        return Limit(function, np.array(constraint.lb, float), np.array(constraint.ub, float))

    def __call__(self, x: Any) -> Any:
        """For one point (D,) the values (M,), and for several (D, S) the values (M, S)."""
        if callable(self.function):
            values = unmasked(self.function(x.copy()))
        else:
            values = x if self.function is None else self.function @ x
        xp = np if isinstance(x, np.ndarray) else namespace(values)
        values = xp.asarray(values, float)
        if values.size % (count := x[0].size):
            raise RuntimeError(
                f"a vectorized constraint must return shape (M, {count}), got {values.shape}"
            )
        return values.reshape(-1, *x.shape[1:])

    def sides(self, count: int) -> np.ndarray:
        if {self.lower.size, self.upper.size} - {1, count}:
            raise ValueError(f"a constraint gives {count} values, which its lb or ub do not fit")
        return np.stack([np.resize(self.lower, count), np.resize(self.upper, count)])


@dataclass(frozen=True)
class _WithArgs:
    """What the workers get. A process pool can pickle it."""

    function: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: np.ndarray) -> Any:
        return self.function(x, *self.args)


class Functions:
    """A vectorized model for Jade. Where an inequality fails, its objective is infinity.

    Attributes:
        nfev: SciPy's count: the calls of the objective.
        forgiving: whether an arithmetic error of the objective only marks its point as failed.
        forgiven: the first such error, if any.
    """

    def __init__(
        self,
        objective: Callable[..., Any],
        args: tuple[Any, ...],
        limits: list[Limit],
        vectorized: bool,
        workers: Map | None,
    ) -> None:
        self.objective: Callable[..., Any] = _WithArgs(objective, args) if args else objective
        self.limits = limits
        self.nfev = 0
        self.forgiving = False
        self.forgiven: list[Exception] = []
        self._raw = objective
        self._args = args
        self._vectorized = vectorized
        self._workers = workers
        self._sides = np.zeros((2, 0))
        self._compiled: Callable[[np.ndarray], np.ndarray] | None = None
        self._after_a_call: Callable[[], None] | None = None

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For points (S, D): the objective, the inequalities and the equalities."""
        batches = []
        while self._after_a_call is not None and not self._vectorized and len(points) > 1:
            batches.append(self._evaluate(points[:1]))  # after which the others may be compiled
            points = points[1:]
        batches.append(self._evaluate(points))
        fun, inequality, equality = map(np.concatenate, zip(*batches, strict=True))
        return fun, inequality, equality

    def _evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self._compiled is not None:
            fun, rows = np.split(self._compiled(points), [1], axis=1)
            inside = self._inside(rows)
            fun = np.where(inside, fun[:, 0], np.inf)
            self.nfev += int(inside.any() if self._vectorized else inside.sum())
        elif self._vectorized or self._workers is not None:
            rows = self._rows_of_all(points)
            fun = np.full(len(points), np.inf)
            inside = self._inside(rows)
            if inside.any():
                fun[inside] = self._objective_of_all(points[inside])
        else:
            fun, rows = self._one_by_one(points)
        if self._after_a_call is not None:
            self._after_a_call()
        lower, upper = self._sides
        equal = lower == upper
        gaps = (
            (lower - rows)[:, ~equal & (lower > -np.inf)],
            (rows - upper)[:, ~equal & (upper < np.inf)],
        )
        return fun, np.concatenate(gaps, axis=1), (rows - upper)[:, equal]

    def excess(self, x: np.ndarray) -> list[np.ndarray]:
        """By how much each of SciPy's constraints is missed at one point."""
        missed = []
        for limit in self.limits:
            values = limit(x[:, None] if self._vectorized else x).ravel()
            lower, upper = limit.sides(len(values))
            missed.append(np.maximum(np.maximum(lower - values, values - upper), 0))
        return missed

    def compile_if_unnoticed(self, space: Real, batch: int) -> None:
        """Watch the first call of each function, and compile them if all only compute with JAX."""
        if self._workers is not None:
            return
        objective = self.objective
        limits = self.limits
        self.objective = Witness(objective)
        self.limits = [
            replace(limit, function=Witness(limit.function)) if callable(limit.function) else limit
            for limit in limits
        ]
        functions = [self.objective, *(limit.function for limit in self.limits)]
        witnesses = [function for function in functions if isinstance(function, Witness)]

        def decide() -> None:
            if any(witness.only_computes is None for witness in witnesses):
                return
            self.objective = objective
            self.limits = limits
            self._after_a_call = None
            uses_jax = any(witness.gave_a_jax_array for witness in witnesses)
            if uses_jax and all(witness.only_computes for witness in witnesses):
                self._compile(space, batch)

        self._after_a_call = decide

    def _compile(self, space: Real, batch: int) -> None:
        traced = _Traced(self._raw, tuple(self.limits), self._vectorized)
        try:
            model = TracedModel(Problem.from_model(traced, space), self._args)
        except Exception:  # a real fault shows again, as itself, when the host calls the function
            return
        if model.program.repeats and not model.program.calls_out:
            self._compiled = _CompiledFunctions(model, Box(space), batch)

    def _one_by_one(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.limits and not self.forgiving:
            self.nfev += len(points)
            return np.array([_scalar(self.objective(x.copy())) for x in points]), points[:, :0]
        fun = np.full(len(points), np.inf)
        rows = []
        for index, x in enumerate(points):
            rows.append(self._rows(x))
            if not self.limits or self._inside(rows[-1]):
                self.nfev += 1
                fun[index] = _scalar(self._guarded(self.objective, x.copy(), np.nan))
        return fun, np.array(rows)

    def _objective_of_all(self, points: np.ndarray) -> np.ndarray:
        self.nfev += 1 if self._vectorized else len(points)
        failed = np.full(len(points), np.nan)
        workers = self._workers
        if workers is None:
            found = np.ravel(unmasked(self._guarded(self.objective, points.T.copy(), failed)))
        else:
            outputs = self._guarded(lambda x: list(workers(self.objective, x)), points, failed)
            found = np.array(list(map(_scalar, outputs)))
        if len(found) != len(points):
            raise RuntimeError(
                f"The {'vectorized' if workers is None else 'map-like'} function must return one "
                f"value for each of its {len(points)} points, got {len(found)}"
            )
        return found.astype(float)

    def _guarded(self, function: Callable[[Any], Any], x: np.ndarray, failed: Any) -> Any:
        try:
            return function(x)
        except (ArithmeticError, ValueError) as error:
            if not self.forgiving:
                raise
            self.forgiven = self.forgiven or [error]
            return failed

    def _rows_of_all(self, points: np.ndarray) -> np.ndarray:
        if self._vectorized:
            return self._rows(points.T).T
        return np.array([self._rows(x) for x in points])

    def _rows(self, x: np.ndarray) -> np.ndarray:
        if not self.limits:
            return x[:0]
        parts = [limit(x) for limit in self.limits]
        if not self._sides.size:
            pairs = zip(self.limits, parts, strict=True)
            self._sides = np.concatenate([limit.sides(len(part)) for limit, part in pairs], axis=1)
        return np.concatenate(parts)

    def _inside(self, rows: np.ndarray) -> np.ndarray:
        lower, upper = self._sides
        return (((lower <= rows) & (rows <= upper)) | (lower == upper)).all(axis=-1)


@dataclass(frozen=True, eq=False)
class _Traced:
    """The objective and the constraints' values at one point."""

    objective: Callable[..., Any]
    limits: tuple[Limit, ...]
    vectorized: bool

    def __call__(self, x: Any, *args: Any) -> tuple[Any, list[Any]]:
        x = x[:, None] if self.vectorized else x
        return self.objective(x, *args), [limit(x) for limit in self.limits]


@dataclass(frozen=True)
class _CompiledFunctions:
    """Values (S, rows) for points (S, D). Small batches are filled up, so one program serves."""

    model: TracedModel
    box: Box
    size: int

    def __call__(self, points: np.ndarray) -> np.ndarray:
        filled = np.resize(points, (max(self.size, len(points)), points.shape[1]))
        positions = np.where(self.box.discrete, filled - self.box.first, filled)
        return np.asarray(self.model.compiled_evaluate(positions.T)).T[: len(points)]


def _scalar(value: Any) -> float:
    if isinstance(value, float | int):
        return float(value)
    if np.size(value) != 1 or value is None:
        raise RuntimeError(f"func(x, *args) must return a scalar value, got {value!r}")
    return float(np.ravel(unmasked(value))[0])
