"""Models on the host that fail beyond an edge, or whose values are huge in places.

Usage: .venv/bin/python scripts/awkward_models.py [--runs N] {edges,strut,huge} [VARIABLES...]

edges: the evaluations until a feasible point within 1 % of the optimum, in at most 75·D.
strut: the same for the manual's strut and 7.86 kg, with four workers, in at most 120.
huge:  from a feasible start, the evaluations until a feasible point closes 99.9 % of the gap to
       the optimum, in at most 15·D; and the mean share that is closed after 3·D and 5·D.
"""

import argparse
import math
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from scipy.optimize import minimize

import jade
from jade.cli.output import show
from jade.reports import tables

Function = Callable[[np.ndarray], Any]
Row = list[str]


def bowl(x: np.ndarray) -> float:
    return 1 + 2 * np.mean((x - 2.5) ** 2)


def two_means(x: np.ndarray) -> np.ndarray:
    return np.array([x[: len(x) // 2].mean(), x[len(x) // 2 :].mean()])


def unlimited(x: np.ndarray) -> float:
    return -1.0


# On [0, 4]ᴰ: the objective, where the model fails, and a constraint. Each optimum is 1.5.
EDGES: dict[str, tuple[Function, Function, Function]] = {
    "flat": (bowl, lambda x: x.mean() > 2, unlimited),
    "convex": (lambda x: 4 - x.mean(), lambda x: np.mean((x - 1) ** 2) > 1.5**2, unlimited),
    "concave": (bowl, lambda x: np.mean((x - 3) ** 2) < 1, unlimited),
    "exponential": (
        lambda x: np.mean(3 / (x + 0.1)),
        lambda x: np.exp(x - 1.9).mean() > 1,
        unlimited,
    ),
    "two edges": (bowl, lambda x: two_means(x).max() > 2, unlimited),
    "edge and limit": (bowl, lambda x: two_means(x)[0] > 2, lambda x: two_means(x)[1] - 2),
    "30 % at random": (bowl, lambda x: zlib.crc32(x.tobytes()) % 10 < 3, lambda x: x.mean() - 2),
}

# How a smooth limit q ≤ 0 is reported.
LIMITS: dict[str, Function] = {
    "as it is": lambda q: q,
    "exponential": lambda q: np.expm1(20 * q),
    "1 − capacity": lambda q: -np.expm1(-15 * q),
    "pole": lambda q: 0.1 / np.maximum(0.1 - q, 1e-9) - 1,
    "penalty of 1e20": lambda q: np.where(q > 0.15, 1e20, q),
}


def spent(model: Function, space: Any, seed: int, workers: int = 1, **options: Any) -> float:
    """The evaluations until the target, or infinity."""
    problem = jade.Problem.from_model(model, space).on_host(workers=workers)
    result = jade.minimize(problem, seed, **options)
    return int(result.nfev) if result.status == jade.Status.TARGET_REACHED else math.inf


def summary(costs: list[float]) -> Row:
    return [f"{np.isfinite(costs).sum()} of {len(costs)}", f"{np.median(costs):.0f}"]


def edges(size: int, runs: int) -> Iterator[Row]:
    space = jade.Real([0] * size, 4)
    options: dict[str, Any] = {"target": 1.01 * 1.5, "max_evaluations": 75 * size}
    for name, functions in EDGES.items():

        def model(x: np.ndarray, functions: Any = functions) -> tuple[float, float]:
            objective, fails, limit = functions
            return math.nan if fails(x) else objective(x), limit(x)

        yield [name, *summary([spent(model, space, seed, **options) for seed in range(runs)])]


def strut(size: int, runs: int) -> Iterator[Row]:
    def model(x: np.ndarray) -> tuple[float, np.ndarray]:
        diameter, wall = x
        if wall > 0.4 * diameter or 55 < diameter < 57:
            return math.nan, np.full(2, math.nan)
        area = math.pi * wall * (diameter - wall)
        inertia = math.pi / 64 * (diameter**4 - (diameter - 2 * wall) ** 4)
        outputs = area * 0.0157, 8e4 / area, math.pi**2 * 2.1e5 * inertia / 2000**2
        mass, stress, buckling = (float(f"{output:.4e}") for output in outputs)
        return mass, np.array([1 - buckling / 8e4, stress / 160 - 1])

    space = jade.Real([20, 3], [100, 12])
    costs = [spent(model, space, seed, 4, target=7.86, max_evaluations=120) for seed in range(runs)]
    yield ["strut", *summary(costs)]


def sizing(size: int, seed: int, reported: Function) -> tuple[float, np.ndarray]:
    """A linear cost against D random convex quadratics. The gap is scaled to run from 1 to 0."""
    rng = np.random.default_rng([seed, size])
    prices = rng.uniform(0.5, 2, size)
    slopes = rng.normal(size=(size, size)) / size**0.5
    curvatures = rng.uniform(0, 4, (size, size)) / size
    start = rng.uniform(0.75, 0.95, size)
    slack = rng.uniform(0.25, 0.5, size)

    def limits(x: np.ndarray) -> np.ndarray:
        return slopes @ (x - start) + curvatures @ (x - start) ** 2 - slack

    inside = {"type": "ineq", "fun": lambda x: -limits(x)}
    least = minimize(prices.dot, start, bounds=[(0, 1)] * size, constraints=inside, tol=1e-10).fun
    gaps = []

    def model(x: np.ndarray) -> tuple[float, np.ndarray]:
        gap = (prices @ x - least) / (prices @ start - least)
        gaps.append(gap if limits(x).max() <= 0 else 1)
        return gap, reported(limits(x))

    space = jade.Real([0] * size, 1)
    cost = spent(model, space, seed, x0=start, target=1e-3, max_evaluations=15 * size)
    return cost, 1 - np.array([min(gaps[: 3 * size]), min(gaps[: 5 * size])])


def huge(size: int, runs: int) -> Iterator[Row]:
    for name, reported in LIMITS.items():
        costs, closed = zip(*(sizing(size, seed, reported) for seed in range(runs)), strict=True)
        yield [name, *summary(list(costs)), *(f"{share:.1%}" for share in np.mean(closed, axis=0))]


def main() -> None:
    studies = {study.__name__: study for study in (edges, strut, huge)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("variables", nargs="*", type=int, default=[2])
    parser.add_argument("--runs", type=int, default=20)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for size in options.variables:
        rows = list(studies[options.study](size, options.runs))
        header = ["", "solved", "median evaluations", "after 3·D", "after 5·D"][: len(rows[0])]
        show(tables.heading(f"{size} variables"), tables.table(header, rows))


if __name__ == "__main__":
    main()
