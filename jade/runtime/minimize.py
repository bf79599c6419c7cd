"""`minimize`: it checks a request, and chooses the driver that will run it."""

import math
import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

from jade.drivers import apart, batches, program_cache
from jade.drivers.driver import Driver
from jade.drivers.solver_trace import digest_of_search
from jade.drivers.steps import Setup
from jade.models import TracedModel, model_of
from jade.problem import Problem
from jade.result import Result
from jade.runtime import direct, memory
from jade.runtime.devices import Processes, Sharding, check_devices
from jade.sensitivity.derivatives import with_derivatives
from jade.solvers.default import ADE
from jade.solvers.generation import Generation
from jade.solvers.solver import Solver, check_solve
from jade.support import meshes, settings
from jade.support.checks import check_number, check_whole
from jade.support.trees import in_a_transformation


@settings.own()
def minimize(
    problem: Problem,
    key: Any,
    *,
    args: tuple[Any, ...] = (),
    solver: Solver[Any] | None = None,
    runs: int | None = None,
    max_evaluations: Any = None,
    target: Any = None,
    x0: Any = None,
    devices: Sequence[Any] | None = None,
    max_memory: float | None = None,
    progress: bool | Callable[[Result], object] = False,
    time_limit: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 10.0,
    journal: str | os.PathLike[str] | None = None,
) -> Result:
    """Search for the best feasible point. Composes with `jit`, `vmap`, `scan` and `grad`.

    An exception during a direct call, Ctrl-C included, has the best so far as its `result`.

    Args:
        problem: what to minimise.
        key: an integer or a JAX key.
        args: further arguments of the problem's functions. Numbers and arrays are traced.
        solver: `ADE()` if left out.
        runs: how many independent runs. Every field of the result then has a leading axis.
        max_evaluations: per run, and never exceeded. By default the solver's own budget.
        target: a run ends once it is feasible with `fun <= target`.
        x0: a known point, or several along a leading axis. It is evaluated first, and the first
            local solve begins at the best of them.
        devices: to share the runs among. By default a direct call takes all local ones.
        max_memory: in bytes. By default what the devices have.
        progress: `True` for a bar, or a function to call now and then with the result so far.
        time_limit: in seconds, compilation included.
        checkpoint: a file that is written as the solve goes on, and from which it resumes.
        checkpoint_every: seconds between two checkpoints.
        journal: for a model on the host, a CSV file that gets a row as each evaluation ends.
            A point that is in it is not evaluated again.
    """
    oversight = direct.Oversight(progress, time_limit, checkpoint, checkpoint_every, journal)
    solver = ADE() if solver is None else solver
    _check_options(solver, max_memory)
    runs = None if runs is None else check_whole("runs", runs, 1, 2**31 - 1)
    model = model_of(problem, args, remembers=True)
    oversight.check_journal(model)
    setup = check_solve(solver, problem, model.box, key, max_evaluations, target, x0)
    traced = in_a_transformation(solver, model, setup)

    left_to_us = devices is None and max_memory is None
    if devices is None:
        devices = direct.default_devices(1 if traced else runs or 1)
    processes = Processes.of(devices := check_devices(devices))
    count = -(-(runs or 1) // processes.size)
    local = tuple(d for d in devices if d.process_index == jax.process_index())[:count]
    sharding = Sharding(local, memory.batches_needed(solver, model, count, local, max_memory))

    if traced:
        oversight.check_traceable(model, processes)
        assert isinstance(model, TracedModel)
        compiled = model.program.jit(_in_a_transformation, static_argnums=(3, 4))
        return compiled(solver, model, setup, sharding, runs)

    where = (processes, sharding)
    present = partial(_shaped, runs)
    search = Generation(solver)
    if search.makes_generations and not program_cache.is_jades(search):
        search = Generation(solver, digest_of_search(search, model.box, model.constraints, setup))
    small = (
        left_to_us
        and local[0].platform == "cpu"
        and isinstance(model, TracedModel)
        and apart.suits(search, model, setup, runs or 1)
    )
    return direct.solve(search, model, setup, runs, where, oversight, present, small)


def _shaped(runs: int | None, driver: Driver, result: Result) -> Result:
    index = 0 if runs is None else slice(runs)
    return jax.tree.map(lambda leaf: leaf[index], result)._replace(has_runs=runs is not None)


def _in_a_transformation(
    solver: Solver[Any], model: TracedModel, setup: Setup, sharding: Sharding, runs: int | None
) -> Result:
    """The whole solve as one computation. Derivatives come from its answer, not its path."""
    solve = partial(batches.solve, batches.solved, memory.working_bytes(solver, model))

    @meshes.untyped
    def solved(*held: Any) -> batches.Solved:
        done = sharding.map(solve, *held, sharding.pad_numbers(np.arange(runs or 1)))
        return jax.tree.map(lambda leaf: leaf[: runs or 1], done)

    @meshes.untyped
    def differentiable(model: TracedModel, settings: Any, done: batches.Solved) -> Result:
        results = batches.over_runs(lambda run: with_derivatives(model, settings, *run), done)
        if runs is None:
            return jax.tree.map(lambda leaf: leaf[0], results)
        return results._replace(has_runs=True)

    done = solved(*lax.stop_gradient((Generation(solver), model, setup)))
    return differentiable(model, (solver, setup), done)


def _check_options(solver: Any, limit: Any) -> None:
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be such as jade.ADE() or jade.DE(), got {solver!r}")
    if limit is not None:
        check_number("max_memory", limit, 1, math.inf)
