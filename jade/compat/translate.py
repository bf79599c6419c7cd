"""SciPy's arguments in Jade's terms."""

import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse import issparse

from jade.models.box import Box
from jade.models.traced import Program
from jade.problem import Problem
from jade.solvers.checks import check_option, check_whole
from jade.space import Real, check_space
from jade.trees import Static, namespace


def space_of(bounds: Any, integrality: Any) -> Real:
    if isinstance(bounds, Bounds):
        bounds = np.stack(np.broadcast_arrays(np.atleast_1d(bounds.lb), bounds.ub), axis=1)
    pairs = np.array(bounds, float)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"bounds must be (min, max) pairs or a Bounds, got shape {pairs.shape}")
    lower, upper = pairs.T
    check_space(Real(lower, upper))
    whole = np.broadcast_to(False if integrality is None else integrality, lower.shape).astype(bool)
    lower, upper = np.where(whole, np.ceil(lower), lower), np.where(whole, np.floor(upper), upper)
    for index in np.flatnonzero(lower > upper):
        raise ValueError(f"variable x[{index}]: the range {pairs[index]} holds no whole number")
    return Real(lower, upper, step=whole.astype(float))


def first_population(space: Real, init: Any, popsize: Any, x0: Any, rng: Any) -> np.ndarray:
    dimension, whole = space.shape[0], np.array(space.step) > 0
    if isinstance(init, str):
        from scipy.stats import qmc

        samplers = {"latinhypercube": qmc.LatinHypercube, "sobol": qmc.Sobol, "halton": qmc.Halton}
        check_option("init", init, [*samplers, "random"])
        free = max(1, int(np.sum(space.lower < space.upper)))
        members = max(5, check_whole("popsize", popsize, 1) * free)
        members = 2 ** math.ceil(math.log2(members)) if init == "sobol" else members
        if init == "random":
            unit = rng.random((members, dimension))
        else:
            unit = samplers[init](dimension, rng=rng).random(members)
        box = Box(space)
        points = box.decode(box.lower + unit * box.width, np)
    else:
        points = np.array(init, float)
        if points.ndim != 2 or len(points) < 5 or points.shape[1] != dimension:
            raise ValueError(
                f"init must have shape (S, {dimension}) with S > 4, got {points.shape}"
            )
    points = np.clip(points, space.lower, space.upper)
    if x0 is not None:
        Box(Real(space.lower - whole / 2, space.upper + whole / 2)).encode(x0, "x0")
        points[0] = x0
    return np.clip(np.where(whole, np.round(points), points), space.lower, space.upper)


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

    def rows(self, x: Any) -> tuple[Any, Any, Any]:
        """The values and both limits, each with one row per constraint and a column per point."""
        if callable(self.function):
            values = self.function(x)
        else:
            values = x if self.function is None else self.function @ x
        values = namespace(values).asarray(values).reshape(-1, *x.shape[1:] or (1,))
        if {self.lower.size, self.upper.size} - {1, len(values)}:
            raise ValueError(
                f"a constraint gives {len(values)} values, which its lb or ub do not fit"
            )
        column = (len(values), 1)
        return values, np.resize(self.lower, column), np.resize(self.upper, column)


@dataclass(frozen=True, eq=False)
class Model:
    """The objective and all constraints as one function, which a process pool can pickle."""

    objective: Callable[..., Any]
    limits: list[Limit]
    args: tuple[Any, ...]
    vectorized: bool

    def __call__(self, x: Any, *floats: Any) -> tuple[Any, Any, Any]:
        """For one point (D,) or several (S, D). Any `floats` stand in for those of `args`."""
        supply = iter(floats)
        args = [next(supply, a) if _is_float(a) else a for a in self.args]
        given = x.reshape(-1, x.shape[-1]).T if self.vectorized else x
        fun = self.objective(given.copy(), *args)
        fun = namespace(fun).asarray(fun)
        inequality: list[Any] = []
        equality: list[Any] = []
        for limit in self.limits:
            values, lower, upper = limit.rows(given.copy())
            for target, gaps, wanted in (
                (inequality, lower - values, (lower != upper) & (lower > -np.inf)),
                (inequality, values - upper, (lower != upper) & (upper < np.inf)),
                (equality, values - upper, lower == upper),
            ):
                target.append(gaps[wanted[:, 0]].T.reshape(*x.shape[:-1], wanted.sum()))
        return fun, inequality, equality

    def excess(self, x: np.ndarray) -> list[np.ndarray]:
        """By how much each of SciPy's constraints is missed at one point."""
        rows = (limit.rows(x[:, None] if self.vectorized else x.copy()) for limit in self.limits)
        return [np.ravel(np.maximum(np.maximum(lo - v, v - up), 0)) for v, lo, up in rows]


_compiled: OrderedDict[Any, Model] = OrderedDict()


def problem_of(model: Model, space: Real, executor: Any) -> tuple[Problem, tuple[Any, ...]]:
    """Return a problem to compile and its `args` if the model traces, else one for the host."""
    floats = tuple(filter(_is_float, model.args))
    text = _trace(model, space, floats) if executor is None else None
    # Tracing would freeze a function that draws NumPy's random numbers: two traces must agree.
    if text is None or text != _trace(model, space, floats):
        problem = Problem.from_model(model, space)
        return problem.on_host(vectorized=model.vectorized, executor=executor), ()
    functions = [model.objective, *(c.function for c in model.limits if callable(c.function))]
    key = (text, *map(Static, functions))
    _compiled[key] = model = _compiled.pop(key, model)  # the same model, the same program
    if len(_compiled) > 32:
        _compiled.popitem(last=False)
    return Problem.from_model(model, space), floats


def _trace(model: Model, space: Real, floats: tuple[Any, ...]) -> str | None:
    try:
        return Program(Problem.from_model(model, space), Box(space).layout, floats).text
    except Exception:  # a real fault shows again, as itself, when the host calls the function
        return None


def _is_float(value: Any) -> bool:
    return isinstance(value, float) or (
        isinstance(value, np.ndarray | jax.Array) and value.dtype.kind == "f"
    )
