"""The main uses of Jade, through its public interface alone, so that any commit can run them.

A process measures one use: the first call, which compiles, and then the median of some more.
"""

import json
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jade
from benchmark.families import BEAMS, TOLERANCE
from benchmark.task import timed

LOADS = np.linspace(1e4, 9e4, 1000)  # of the sweep in docs/pipelines.md
CEC_PROBLEMS = ("g01", "g07", "g10", "g13", "g17")
CEC_TOLERANCE = 1e-4  # the competition's, which is absolute


class Use(NamedTuple):
    call: Callable[[int], Any]  # takes a seed, unless the manual's example fixes it
    right: Callable[[Any], Any]  # whether each answer of a call is
    warm_calls: int = 5


def sweep(loads: np.ndarray = LOADS) -> Use:
    solve = jax.jit(jax.vmap(_area_by_jade()))
    return Use(lambda _: solve(loads), lambda areas: _close(areas, _least_areas(loads)))


def shuffled() -> Use:
    return sweep(np.random.default_rng(0).permutation(LOADS))


def runs() -> Use:
    return _built_in("welded_beam", runs=30)


def direct() -> Use:
    return _built_in("welded_beam")._replace(warm_calls=15)


def grad() -> Use:
    """At this load the width is above its bound, so the area is in proportion to the load."""
    load = 5e4
    slope = jax.jit(jax.grad(_area_by_jade()))
    exact = _least_areas(np.array([load])) / load
    return Use(lambda _: slope(load), lambda found: _close(found, exact), warm_calls=25)


def family() -> Use:
    problem = BEAMS.problem()
    solve = jax.jit(jax.vmap(lambda load: jade.minimize(problem, 0, args=(load,)).x))

    def right(answers: np.ndarray) -> list[bool]:
        return list(map(BEAMS.is_right, answers, BEAMS.cases, map(BEAMS.least, BEAMS.cases)))

    return Use(lambda _: solve(BEAMS.cases), right, warm_calls=1)


def paper() -> Use:
    return _built_in("welded_beam", runs=30, solver=jade.ADE.paper())


def simulator() -> Use:
    """One of the beams, in NumPy."""
    load = 6000.0

    def model(x: np.ndarray) -> tuple[float, np.ndarray]:
        return BEAMS.objective(x, load, np), np.array(BEAMS.inequality(x, load, np))

    problem = jade.Problem.from_model(model, jade.Real(BEAMS.lower, BEAMS.upper)).on_host()
    solve = partial(jade.minimize, problem, max_evaluations=2000)
    return Use(solve, lambda result: BEAMS.is_right(result.x, load, BEAMS.least(load)))


def catalogue() -> Use | None:
    if "truss10" not in jade.problems.names():
        return None
    return _built_in("truss10", runs=10, max_evaluations=10_000)._replace(warm_calls=3)


def front() -> Use | None:
    """The cantilever of docs/trade-offs.md. On its front the height is four times the width."""
    if not hasattr(jade, "pareto"):
        return None
    load = 5e3

    def beam(x: Any) -> tuple[Any, Any]:
        width, height = x
        objectives = jnp.stack([7850 * width * height, 4 * load / (210e9 * width * height**3)])
        stress = 6 * load / (width * height**2)
        return objectives, jnp.stack([stress / 200e6 - 1, height / (4 * width) - 1])

    def right(found: Any) -> np.ndarray:
        return found.mask & np.isclose(found.x[:, 1], 4 * found.x[:, 0], rtol=1e-3, atol=0)

    problem = jade.Problem.from_model(beam, jade.Real([0.005, 0.01], [0.1, 0.4]))
    return Use(partial(jade.pareto, problem, points=40), right, warm_calls=3)


def large() -> Use:
    """100 variables."""
    return _built_in("cantilever", 100, max_evaluations=20_000)._replace(warm_calls=3)


def cec2006() -> Use:
    problems = [jade.problems.get(name) for name in CEC_PROBLEMS]

    def right(results: list[Any]) -> list[np.ndarray]:
        return [
            result.feasible & (result.fun <= problem.best_value + CEC_TOLERANCE)
            for result, problem in zip(results, problems, strict=True)
        ]

    return Use(lambda seed: [jade.minimize(p, seed, runs=10) for p in problems], right, 1)


USES = {
    use.__name__: use
    for use in (
        *(sweep, shuffled, runs, direct, grad, family),
        *(paper, simulator, catalogue, front, large, cec2006),
    )
}


def measure(name: str, root: str) -> dict[str, float] | None:
    """`None` if the commit in the folder `root` lacks this use. Warm calls alone are judged."""
    for module in (jade, jade.problems):
        assert Path(module.__file__).is_relative_to(root), f"{module} is from another commit"
    use = USES[name]()
    if use is None:
        return None

    def call(seed: int) -> Any:
        return jax.block_until_ready(use.call(seed))

    _, first, first_used = timed(call, 0)
    answers, warm, used = zip(*(timed(call, 1 + n) for n in range(use.warm_calls)), strict=True)
    return {
        "first_seconds": first,
        "first_processor_seconds": first_used,
        "warm_seconds": float(np.median(warm)),
        "warm_processor_seconds": float(np.median(used)),
        "right": float(np.mean([use.right(jax.device_get(answer)) for answer in answers])),
    }


def _built_in(name: str, dimension: int | None = None, **options: Any) -> Use:
    problem = jade.problems.get(name, dimension)
    enough = problem.best_value + TOLERANCE * abs(problem.best_value)
    return Use(
        partial(jade.minimize, problem, **options),
        lambda result: result.feasible & (result.fun <= enough),
    )


def _area_by_jade() -> Callable[[Any], Any]:
    problem = jade.Problem(
        objective=lambda x, load: x["width"] * x["height"],
        space={"width": jade.Real(1.0, 5.0), "height": jade.Integer(5, 60)},
        inequality=lambda x, load: 6 * load / (x["width"] * x["height"] ** 2) - 140.0,
    )
    return lambda load: jade.minimize(problem, 0, args=(load,), max_evaluations=3000).fun


def _least_areas(loads: np.ndarray) -> np.ndarray:
    """For each height, the least width that carries the load has a closed form."""
    heights = np.arange(5.0, 61)
    widths = np.maximum(6 * loads[:, None] / (140 * heights**2), 1)
    return np.where(widths <= 5, widths * heights, np.inf).min(axis=1)


def _close(found: Any, exact: np.ndarray) -> np.ndarray:
    return np.isclose(found, exact, rtol=TOLERANCE, atol=0)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("\n" + json.dumps(measure(*json.loads(sys.argv[1]))))
