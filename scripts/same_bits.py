"""Whether a change leaves every result the same, bit for bit, on a sample of solves.

The sample reaches every local method, every driver and `pareto`. Bits differ between machines and
between versions of JAX, so record them before the change and compare after it:

    .venv/bin/python scripts/same_bits.py --record before.json [CASE...]
    .venv/bin/python scripts/same_bits.py --compare before.json [CASE...]

A CASE selects the cases whose names contain it.
"""

import argparse
import hashlib
import json
import math
import sys
import time
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import NonlinearConstraint

import jade
from jade.compat import differential_evolution

built_in = cache(jade.problems.get)


def solve(name: str, dimension: int | None = None, **options: Any) -> Any:
    return jade.minimize(built_in(name, dimension), 1, **options)


def valley(x: np.ndarray) -> tuple[float, float]:
    """Rosenbrock's function in a ball."""
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), np.sum(x**2) - 2


def noisy_and_failing(x: np.ndarray) -> tuple[float, float]:
    fun, excess = valley(x)
    noise = 1e-3 * math.sin(zlib.crc32(x.tobytes()))
    return (math.nan if 0.2 < x[0] < 0.3 else fun * (1 + noise)), excess


def ridge(x: np.ndarray) -> tuple[float, float]:
    return abs(x[0] - x[1]) ** 0.5 + np.sum(abs(x - 0.3)), np.sum(x**2) - 2


def simulated(model: Callable[..., Any], workers: int = 1, **options: Any) -> Any:
    problem = jade.Problem.from_model(model, jade.Real([-2] * 3, 2))
    return jade.minimize(problem.on_host(workers=workers), 2, **options)


def stock(x: dict[str, Any]) -> tuple[Any, Any]:
    sizes = x["count"] * x["length"].sum()
    return sizes.sum() + ((x["length"] - 1) ** 2).sum(), 7.3 - sizes * np.arange(1, 7)


STOCK = jade.Problem.from_model(
    stock, {"count": jade.Integer([1] * 6, 9), "length": jade.Real([0.1, 0.1], 3)}
)
STAIRS = jade.Problem(
    lambda x: jnp.sum(jnp.round(20 * x) ** 2 / 400 + (x - 0.4) ** 2), jade.Real([-2] * 3, 2)
)
TWINS = jade.Problem(
    lambda x: jnp.sum((x - jnp.arange(3)) ** 2),
    jade.Real([-2] * 3, 2),
    lambda x: jnp.array([x[0] * x[1] - 0.3, 0.3 - x[0] * x[1]]),
)
LOADED = jade.Problem(
    lambda x, load: x[0] * x[1], jade.Real([1, 5], [5, 60]), lambda x, load: load - x[0] * x[1] ** 2
)
CIRCLE = jade.Problem(
    lambda x: x[:2] + x[2] ** 2, jade.Real([-2] * 3, 2), equality=lambda x: jnp.sum(x**2) - 1
)


def sweep() -> Any:
    def one(load: jax.Array) -> Any:
        return jade.minimize(LOADED, 0, args=(load,), max_evaluations=1500)

    return jax.vmap(one)(jnp.linspace(500, 5000, 8))


def gradient() -> Any:
    return jax.grad(lambda a: jade.minimize(LOADED, 0, args=(a,), max_evaluations=600).fun)(900.0)


def ask_and_tell() -> Any:
    problem = jade.Problem.external(jade.Real([-2] * 3, 2))
    solver = jade.ADE()

    def evaluate(points: Any) -> tuple[np.ndarray, ...]:
        return tuple(np.array([valley(x) for x in np.asarray(points)]).T)

    first = evaluate(solver.sample(problem, 0))
    state = solver.init(problem, 0, max_evaluations=500, values=first)
    while state.running:
        state = solver.tell(problem, state, *evaluate(solver.ask(problem, state)))
    return solver.result(problem, state)


def scipy_polish() -> Any:
    inside = NonlinearConstraint(lambda x: valley(x)[1], -np.inf, 0)
    found = differential_evolution(
        lambda x: valley(x)[0], [(-2, 2)] * 3, constraints=inside, maxiter=10, rng=0
    )
    return found.x, found.fun, found.nfev, found.get("jac")


def in_float32(case: Callable[[], Any]) -> Any:
    with jax.enable_x64(False):
        return jax.device_get(case())


def front(name: str, on_host: bool = False, **options: Any) -> Any:
    problem = built_in(name, None)
    return jade.pareto(problem.on_host() if on_host else problem, 1, **options)


CASES: dict[str, Callable[[], Any]] = {
    "sqp, apart": partial(solve, "welded_beam", max_evaluations=4000),
    "sqp, apart, runs": partial(solve, "g13", runs=3, max_evaluations=4000),
    "sqp, fused": partial(solve, "g17", runs=12, max_evaluations=6000),
    "sqp, float32": partial(in_float32, partial(solve, "spring", max_evaluations=3000)),
    "sqp, twin constraints": partial(jade.minimize, TWINS, 0, max_evaluations=2000),
    "sqp, under vmap": sweep,
    "sqp, under grad": gradient,
    "sqp, interior polish": scipy_polish,
    "jumps, warm quadratic programmes": partial(solve, "keane", 30, max_evaluations=30_000),
    "lagrangian": partial(
        solve, "cantilever", 180, solver=jade.ADE(population_size=8), max_evaluations=60_000
    ),
    "trust region, stepped": partial(simulated, valley, max_evaluations=1500),
    "trust region, noise, workers": partial(
        simulated, noisy_and_failing, workers=3, runs=2, max_evaluations=900
    ),
    "evolution strategy, stepped": partial(simulated, ridge, max_evaluations=3000),
    "evolution strategy, traced": partial(jade.minimize, STAIRS, 0, max_evaluations=4000),
    "trust region, ask and tell": ask_and_tell,
    "tabu, catalogue": partial(solve, "truss72", max_evaluations=3000),
    "tabu, mixed": partial(jade.minimize, STOCK, 0, max_evaluations=5000),
    "tabu, mixed, stepped": partial(jade.minimize, STOCK.on_host(), 0, max_evaluations=1200),
    "few integers": partial(solve, "speed_reducer", max_evaluations=4000),
    "paper": partial(solve, "spring", solver=jade.ADE.paper(generations=40), runs=12),
    "classic": partial(solve, "spring", solver=jade.DE(), max_evaluations=3000),
    "pareto, fused": partial(front, "welded_beam_tradeoff", points=30, max_evaluations=8000),
    "pareto, stepped": partial(front, "disc_brake", True, points=10, max_evaluations=1500),
    "pareto, equality": partial(jade.pareto, CIRCLE, 0, points=12, max_evaluations=5000),
}


def digest(tree: Any) -> str:
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        numbers = np.asarray(leaf, float)
        total.update(np.where(np.isnan(numbers), np.nan, numbers).tobytes())
    return total.hexdigest()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    action = parser.add_mutually_exclusive_group(required=True)
    action.add_argument("--record", type=Path)
    action.add_argument("--compare", type=Path)
    parser.add_argument("cases", nargs="*", default=[""])
    given = parser.parse_args()
    names = [name for name in CASES if any(part in name for part in given.cases)]
    if not names:
        parser.error(f"no case matches; they are: {'; '.join(CASES)}")

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    before = json.loads(given.compare.read_text()) if given.compare else {}
    found = {}
    for name in names:
        began = time.perf_counter()
        found[name] = digest(CASES[name]())
        verdict = "same" if before.get(name) == found[name] else "DIFFERENT"
        seconds = time.perf_counter() - began
        print(f"{name:36}{seconds:6.1f} s  {verdict if given.compare else 'recorded'}", flush=True)
    if given.record:
        given.record.write_text(json.dumps(found, indent=1))
        return 0
    return int(any(before.get(name) != found[name] for name in names))


if __name__ == "__main__":
    sys.exit(main())
