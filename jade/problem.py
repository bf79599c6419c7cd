"""What is to be minimised, as the user states it."""

import inspect
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jade.space import check_space
from jade.support.checks import check_number, check_whole
from jade.support.executors import capacity_of
from jade.support.trees import Node, is_traced

Function = Callable[..., Any]


@dataclass(frozen=True)
class Host:
    """How to call functions that JAX cannot trace."""

    vectorized: bool
    executor: Executor | None
    workers: int
    failures: tuple[type[BaseException], ...]
    timeout: float | None
    jacobian: Function | None = None


class Problem(Node, static=("objective", "inequality", "equality", "joint", "host")):
    """Minimise `objective` over `space` with every `inequality <= 0` and every `equality = 0`.

    Args:
        objective: `f(x, *args)` for one point; returns a scalar.
        space: a `Real`, `Integer` or `Choice`, or any pytree of them. `x` has its structure.
        inequality: `g(x, *args)`; returns a scalar, an array or any pytree of them. Dict keys
            name the constraints in reports.
        equality: `h(x, *args)`, in the same form.
        equality_tolerance: an equality holds when `abs(h)` is at most this. By default 1e-6 in
            float64 and 1e-4 in float32.
    """

    def __init__(
        self,
        objective: Function,
        space: Any,
        inequality: Function | None = None,
        equality: Function | None = None,
        equality_tolerance: ArrayLike | None = None,
    ) -> None:
        _check_function("objective", objective)
        for name, function in (("inequality", inequality), ("equality", equality)):
            if function is not None:
                _check_function(name, function)
        check_space(space)
        _check_tolerance(equality_tolerance)
        self.objective = objective
        self.space = space
        self.inequality = inequality
        self.equality = equality
        self.equality_tolerance = equality_tolerance
        self.joint: Function | None = None
        self.host: Host | None = None

    @staticmethod
    def from_model(
        model: Function, space: Any, equality_tolerance: ArrayLike | None = None
    ) -> "Problem":
        """Make a problem of one function that is run once per point.

        `model(x, *args)` returns `(objective, inequality)` or `(objective, inequality, equality)`.
        Either kind of constraint may be `None`.
        """
        _check_function("model", model)
        objective, inequality, equality = (_Output(model, position) for position in range(3))
        problem = Problem(objective, space, inequality, equality, equality_tolerance)
        return problem._replace(joint=model)

    @staticmethod
    def external(
        space: Any, equality_tolerance: ArrayLike | None = None, *, workers: int = 1
    ) -> "Problem":
        """Make a problem with no functions, for `ask` and `tell`: you evaluate every point.

        `workers` is how many points you can evaluate at once. Local steps then ask for that many.
        """
        problem = Problem.from_model(_evaluated_elsewhere, space, equality_tolerance)
        return problem.on_host(workers=workers)

    def on_host(
        self,
        *,
        vectorized: bool = False,
        executor: Executor | Any = None,
        workers: int | None = None,
        failures: type[Exception] | tuple[type[Exception], ...] = (),
        timeout: float | None = None,
        jacobian: Function | None = None,
    ) -> Self:
        """Return this problem with its functions called from Python, on NumPy values.

        This is for models that JAX cannot trace: NumPy, SciPy, an external program. A point fails,
        and loses to every other, if a function returns NaN.

        Args:
            vectorized: call each function once per batch. Every leaf of `x`, and of what the
                function returns, then has a leading axis of points.
            executor: a `concurrent.futures` executor or a `dask.distributed` client, over which
                the points of a batch are spread.
            workers: how many points are evaluated at once. By default the executor's number.
            failures: exceptions that mark a point as failed, in place of ending the solve. With
                `BrokenProcessPool`, or dask's `KilledWorker`, so does the death of its process.
            timeout: seconds after which a call is given up, and its point has failed.
            jacobian: `f(x, *args)` for one point; returns what `jax.jacobian` of the model would:
                the derivatives of the objective, then those of the constraints.
        """
        if executor is not None and not callable(getattr(executor, "map", None)):
            raise TypeError(f"executor must be a concurrent.futures executor, got {executor!r}")
        if vectorized and executor is not None:
            raise ValueError("an executor spreads single points: leave out it or vectorized=True")
        if workers is None and (workers := capacity_of(executor)) == 0:
            workers = 1
            warnings.warn(
                "the cluster has no workers yet, so local steps will ask for one point at a time; "
                "call client.wait_for_workers first, or pass on_host(workers=...)",
                stacklevel=2,
            )
        kinds = tuple(failures) if isinstance(failures, tuple | list) else (failures,)
        if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
            raise TypeError(f"failures must be classes of exceptions, got {failures!r}")
        if timeout is not None:
            check_number("timeout", timeout, 1e-9, threading.TIMEOUT_MAX)
        if jacobian is not None:
            _check_function("jacobian", jacobian)
        workers = check_whole("workers", workers, 1)
        return self._replace(host=Host(vectorized, executor, workers, kinds, timeout, jacobian))

    def evaluate(self, x: Any, *args: Any) -> tuple[Any, Any, Any]:
        """Return the objective, the inequalities and the equalities at `x`; `None` where absent."""
        if self.joint is not None:
            return _three_outputs(self.joint(x, *args))
        return (
            self.objective(x, *args),
            None if self.inequality is None else self.inequality(x, *args),
            None if self.equality is None else self.equality(x, *args),
        )

    def __repr__(self) -> str:
        return f"Problem(space={self.space!r})"


def check_problem(problem: Any, args: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"expected a jade.Problem, got {type(problem).__name__}; "
            "make one with jade.Problem(objective, space)"
        )
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, got {type(args).__name__}; write args=(value,)")
    check_space(problem.space)  # the precision may have changed since the problem was made


def check_signatures(problem: Problem, count: int) -> None:
    """Say what is wrong if a function cannot take `x` and `count` further arguments."""
    roles = ("objective", "inequality", "equality")
    functions = (
        {"model": problem.joint} if problem.joint else {r: getattr(problem, r) for r in roles}
    )
    if problem.host is not None and problem.host.jacobian is not None:
        functions["jacobian"] = problem.host.jacobian
    for role, function in functions.items():
        try:
            signature = inspect.signature(function, follow_wrapped=hasattr(function, "lower"))
        except (TypeError, ValueError):  # there is none, or it does not say
            continue
        try:
            signature.bind(*range(count + 1))
        except TypeError as error:
            names = list(signature.parameters)
            advice = "Pass the others as args=(...), or with --arg on the command line"
            if isinstance(problem.space, dict) and names and names[0] in problem.space:
                advice = (
                    f"x is one dict of all the variables: write (x), and x[{names[0]!r}] inside"
                )
            elif "too many" in str(error):
                advice = "Every function gets all of args"
            raise TypeError(
                f"the {role} function takes ({', '.join(names)}), but is called with x and {count} "
                f"further argument(s). {advice}"
            ) from None


@dataclass(frozen=True)
class _Output:
    """One of a model's three outputs, as a function of its own."""

    model: Function
    position: int

    def __call__(self, x: Any, *args: Any) -> Any:
        return _three_outputs(self.model(x, *args))[self.position]


def is_nan(output: Any) -> bool:
    """Whether it is one bare NaN, by which a model marks a failed point."""
    concrete = isinstance(output, float | np.floating | np.ndarray | Array) and not is_traced(
        output
    )
    return concrete and np.ndim(output) == 0 and bool(output != output)


def _three_outputs(outputs: Any) -> tuple[Any, Any, Any]:
    if is_nan(outputs):
        return outputs, None, None
    if not isinstance(outputs, tuple) or len(outputs) not in (2, 3):
        raise TypeError(
            "the model must return the tuple (objective, inequality) or "
            f"(objective, inequality, equality), got {type(outputs).__name__}"
        )
    return outputs[0], outputs[1], outputs[2] if len(outputs) == 3 else None


def is_external(problem: Problem) -> bool:
    return problem.joint is _evaluated_elsewhere


def _evaluated_elsewhere(x: Any, *args: Any) -> Any:
    raise TypeError(
        "a Problem.external has no functions: evaluate solver.sample(problem, key) yourself, "
        "pass that to solver.init(..., values=...), and go on with ask and tell"
    )


def _check_function(name: str, function: Any) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be one function of (x, *args), got {type(function).__name__}")


def _check_tolerance(tolerance: Any) -> None:
    if tolerance is None or is_traced(tolerance):
        return
    value = np.asarray(tolerance)
    if value.ndim or value.dtype.kind not in "iuf" or not 0 <= value < np.inf:
        raise ValueError(f"equality_tolerance must be one number, 0 or more, got {tolerance!r}")
