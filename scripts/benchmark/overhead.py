"""What `paper` costs beyond its evaluations, called directly and inside a user's transformation."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

import jade
from benchmark.task import SIX, timed
from jade.models import TracedModel
from jade.runtime.devices import Sharding
from jade.support.xla import compiler_options

RUNS, GENERATIONS, ROUNDS = 30, 300, 15
FLOORS = ("alone", "alone with Jade's options")


def measure(transformed: bool) -> dict[str, float]:
    """ns per evaluation. The forms take turns, and each counts with its best round."""
    seconds: dict[str, float] = {}
    evaluations = 0
    for name in SIX:
        forms = _forms(jade.problems.get(name), transformed)
        rounds = [
            {form: timed(lambda f=f: jax.block_until_ready(f()))[1] for form, f in forms.items()}
            for _ in range(ROUNDS)
        ]
        best = {form: min(times[form] for times in rounds) for form in forms}
        for floor in FLOORS:
            best[floor] = min(best.pop(f"{floor}, points {place}") for place in ("first", "last"))
        seconds = {form: seconds.get(form, 0) + time for form, time in best.items()}
        evaluations += RUNS * GENERATIONS * _batch(jade.problems.get(name))
    return {form: 1e9 * time / evaluations for form, time in seconds.items()}


def _forms(problem: Any, transformed: bool) -> dict[str, Callable[[], Any]]:
    def solve(key: Any, runs: int | None = RUNS) -> Any:
        return jade.minimize(problem, key, solver=jade.ADE.paper(), runs=runs).fun

    def as_written(x: jax.Array) -> Any:
        return problem.evaluate(x)[:2]

    tuned = compiler_options(jax.devices())
    forms = {"direct": lambda: solve(0)}
    for floor, options in zip(FLOORS, ({}, tuned), strict=True):
        forms[f"{floor}, points first"] = _alone(problem, jax.vmap(as_written), options, True)
        forms[f"{floor}, points last"] = _alone(problem, jax.vmap(as_written, 1, -1), options)
    forms["as Jade evaluates"] = _alone(problem, TracedModel(problem, ()).evaluate_rows, tuned)
    if transformed:
        in_jit, in_vmap = jax.jit(solve), jax.vmap(lambda key: solve(key, None))
        forms |= {"in jit": lambda: in_jit(0), "in vmap": lambda: in_vmap(np.arange(RUNS))}
    return forms


def _alone(
    problem: Any, evaluate: Callable[..., Any], options: dict[str, Any], transpose: bool = False
) -> Callable[[], Any]:
    """As many evaluations as a solve has, in batches of the same size, and nothing else."""
    sharding, space = Sharding(tuple(jax.devices())), problem.space
    shape = (RUNS, _batch(problem), problem.dimension)
    points = sharding.pad(np.random.default_rng(0).uniform(space.lower, space.upper, shape))
    points = jax.device_put(points if transpose else points.swapaxes(1, 2), sharding.split)

    def generation(_: int, carry: Any) -> Any:
        # One point depends on the last values, so that none of the work leaves the loop.
        nudge = 1e-30 * sum(leaf.ravel()[0] for leaf in jax.tree.leaves(carry[1]))
        points = carry[0].at[0, 0, 0].add(nudge)
        return points, jax.vmap(evaluate)(points)

    def run(points: jax.Array) -> Any:
        return lax.fori_loop(1, GENERATIONS, generation, (points, jax.vmap(evaluate)(points)))

    program = jax.jit(lambda points: sharding.map(run, points), compiler_options=options)
    return lambda: program(points)


def _batch(problem: Any) -> int:
    return math.prod(jade.ADE.paper().shape(problem.dimension))
