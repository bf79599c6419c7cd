"""What a solver is asked to do, and the problems in plain NumPy for solvers outside JAX."""

import ast
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

SIX = ["three_bar_truss", "spring", "pressure_vessel", "welded_beam", "speed_reducer", "himmelblau"]
MEMBERS = 50


class Outcome(NamedTuple):
    """Of some runs. `values` holds each run's best feasible objective, or infinity."""

    values: list[float]
    evaluations: int


@dataclass
class Task:
    """The functions take one point (D,) or several (D, S)."""

    name: str
    objective: Callable[..., Any]
    inequality: Callable[..., Any]
    lower: np.ndarray
    upper: np.ndarray
    best_value: float
    budget: int
    target: float = -np.inf
    members: int = MEMBERS  # of a peer's population

    @property
    def bounds(self) -> list[tuple[float, float]]:
        return list(zip(self.lower, self.upper, strict=True))

    def value(self, x: Any) -> float:
        x = np.asarray(x, float)
        return float(self.objective(x)) if np.all(self.inequality(x) <= 0) else np.inf

    def penalised(self, x: Any, xp: Any = np) -> Any:
        """For solvers without constraints: the feasibility rule as one number (Deb, 2000)."""
        violation = xp.maximum(self.inequality(x), 0).sum(axis=0)
        value = xp.where(violation > 0, 1e7 + violation, self.objective(x))
        return xp.where(xp.isnan(value + violation), 1e300, value)


def task_of(name: str, dimension: int | None = None, xp: Any = np) -> Task:
    """Run the problem's own file with `xp` in place of jax.numpy, so that none is typed twice."""
    tree = ast.parse((Path(__file__).parents[2] / "problems" / f"{name}.py").read_text())
    imports = (ast.Import, ast.ImportFrom)
    tree.body = [n for n in tree.body if not isinstance(n, imports) or "ja" not in ast.unparse(n)]
    jade = SimpleNamespace(Real=np.broadcast_arrays, Problem=lambda *parts: parts)
    found: dict[str, Any] = {"jnp": xp, "Array": Any, "jade": jade}
    exec(compile(tree, name, "exec"), found)
    objective, (lower, upper), inequality = (
        found["make"](dimension) if dimension else found["problem"]
    )
    best = found["best_value"](dimension) if dimension else found["BEST_VALUE"]
    if dimension:  # these files' functions take one point only
        objective, inequality = _for_batches(name, objective, inequality)
    budget = MEMBERS * (1 + 300 * (len(lower) + 1))
    return Task(name, objective, inequality, lower.astype(float), upper.astype(float), best, budget)


def _for_batches(name: str, objective: Any, inequality: Any) -> tuple[Any, Any]:
    """The cantilever over (D, S), checked against its file."""
    assert name == "cantilever"

    def volume(x: np.ndarray) -> Any:
        width, height = np.split(x, 2)
        return 500 / len(width) * np.sum(width * height, axis=0)

    def limits(x: np.ndarray) -> np.ndarray:
        width, height = np.split(x, 2)
        arm = np.linspace(500, 0, len(width) + 1).reshape(-1, *[1] * (x.ndim - 1))
        section = width * height * height
        tip = np.sum(0.01 * (arm[:-1] ** 3 - arm[1:] ** 3) / (section * height), 0, keepdims=True)
        return np.concatenate([3e5 * arm[:-1] / section - 14_000, height - 20 * width, tip - 2.5])

    x = np.arange(1.0, 7)
    np.testing.assert_allclose([volume(x), *limits(x)], [objective(x), *inequality(x)])
    return volume, limits


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    """The result, the seconds on the clock, and the seconds of processor time."""
    start, used = time.perf_counter(), time.process_time()
    result = function(*arguments)
    return result, time.perf_counter() - start, time.process_time() - used
