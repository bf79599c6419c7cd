"""`pareto`: it checks its arguments, sets up the search for a front, and has a driver run it."""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jade.core.parts import Schedule, Traits
from jade.drivers import batches
from jade.drivers.fused import Task
from jade.drivers.history import Runs
from jade.drivers.steps import Setup
from jade.front import Front
from jade.models import Model, TracedModel, model_of
from jade.models.values import Several
from jade.problem import Problem, check_problem, is_external
from jade.runtime import direct
from jade.runtime.devices import Processes, Sharding
from jade.solvers.setup import checked_budget, checked_x0
from jade.support import meshes, settings
from jade.support.checks import check_whole
from jade.support.streams import key_words
from jade.support.trees import float_dtype, in_a_transformation, namespace
from jade.tradeoffs import lifting, outcome, recollection, substitution
from jade.tradeoffs.rounds import Projections
from jade.tradeoffs.search import Evolution

PAIR_BYTES = 32  # of memory, roughly, for each pair of points that a generation compares
MOST_POINTS = 2_000  # every generation compares all pairs
MOST_GIVEN = 2 * MOST_POINTS  # in `x0`, whose pairs are all compared once
TRIALS = 64  # in a generation
HOST_TRIALS = 32  # the same for a model on the host, whose evaluations are dear
LARGEST_JACOBIAN = 60_000  # (constraints + D) × D, beyond which a front gets no local solves

# The default budget.
EVALUATIONS_PER_POINT = 30  # times D + 1
SWEEPS_PER_POINT = 6  # of its other options, if those are more
LEAST_BUDGET = 20_000


class Pareto(Evolution):
    """The search, with local solves unless the problem is too large or too small for them."""

    def schedule(self, model: Traits) -> Schedule:
        box = model.box
        entries = (model.constraints.count + box.dimension) * box.dimension
        if entries > LARGEST_JACOBIAN or recollection.is_enumerable(model):
            return Schedule()
        return Projections(
            points=self.points,
            exact=model.supports("forward") or model.supports("reverse"),
            logarithmic=bool(lifting.liftable(box).any()),
            continuous=not box.discrete.all(),
            discrete=bool(box.discrete.any()),
        )


@settings.own()
def pareto(
    problem: Problem,
    key: Any,
    *,
    points: int = 100,
    args: tuple[Any, ...] = (),
    max_evaluations: Any = None,
    x0: Any = None,
    progress: bool | Callable[[Front], object] = False,
    time_limit: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 10.0,
    journal: str | os.PathLike[str] | None = None,
) -> Front:
    """Search for the best trade-offs between several objectives. Composes with `jit` and `vmap`.

    An exception during a direct call, Ctrl-C included, has the front so far as its `result`.

    Args:
        problem: its objective returns an array or a dict of two or more values, all minimised.
        key: an integer or a JAX key.
        points: how many rows the front has.
        args: further arguments of the problem's functions. Numbers and arrays are traced.
        max_evaluations: for the whole front, and never exceeded. By default 30 (D + 1) a point,
            or more with long tables of options, and at least 20,000.
        x0: a known point, or several along a leading axis.
        progress: `True` for a bar, or a function to call now and then with the front so far.
        time_limit: in seconds, compilation included.
        checkpoint: a file that is written as the solve goes on, and from which it resumes.
        checkpoint_every: seconds between two checkpoints.
        journal: for a model on the host, a CSV file that gets a row as each evaluation ends.
            A point that is in it is not evaluated again.
    """
    oversight = direct.Oversight(progress, time_limit, checkpoint, checkpoint_every, journal)
    points = check_whole("points", points, 1)
    if points > MOST_POINTS:
        raise ValueError(f"points must be at most {MOST_POINTS:,}, got {points:,}")
    check_problem(problem, args)
    if is_external(problem):
        raise TypeError(
            "pareto calls the model itself, and has no ask and tell, so it cannot take a "
            "Problem.external. Write a function that evaluates a point, or that submits it and "
            "waits, and pass jade.Problem(function, space).on_host(). With vectorized=True it gets "
            "a whole batch, and with pareto(..., journal=path) the solve can stop and resume"
        )
    model = model_of(Several(problem), args, remembers=True)
    oversight.check_journal(model)
    search = Pareto(points, _trials(model))
    setup = _setup(search, model, key, max_evaluations, x0)
    alone = Processes(1, 0)
    if in_a_transformation(model, setup):
        oversight.check_traceable(model, alone)
        assert isinstance(model, TracedModel)
        return model.program.jit(_in_a_transformation)(search, model, setup)
    where = alone, Sharding(tuple(direct.default_devices(1)))
    present = partial(outcome.presented, points, model)
    return direct.solve(search, model, setup, None, where, oversight, present)


def _trials(model: Model) -> int:
    """On the host, a generation keeps every worker busy to its end."""
    return math.ceil(HOST_TRIALS / model.workers) * model.workers if model.on_host else TRIALS


def _setup(search: Pareto, model: Model, key: Any, budget: Any, x0: Any) -> Setup:
    dimension = model.box.dimension
    members = search.shape(dimension)[1]
    x0 = checked_x0(model.box, x0)
    given = 0 if x0 is None else x0.shape[1]
    if given > MOST_GIVEN:
        raise ValueError(f"x0 may hold at most {MOST_GIVEN:,} points for a front, got {given:,}")
    for_sweeps = SWEEPS_PER_POINT * substitution.cost_of_a_sweep(model.box)
    for_a_point = max(EVALUATIONS_PER_POINT * (dimension + 1), for_sweeps)
    usual = max(LEAST_BUDGET, search.points * for_a_point)
    budget = checked_budget(budget, usual, max(given, 1))
    first = max(search.trials if model.on_host else members, given)
    opening = namespace(budget).minimum(first, budget).astype(jax.dtypes.canonicalize_dtype(int))
    no_target = np.finfo(float_dtype()).min
    return Setup(key_words(key), budget, no_target, x0, opening)


@meshes.untyped
def _in_a_transformation(search: Pareto, model: TracedModel, setup: Setup) -> Front:
    """The whole solve as one traced computation, for the user's `jit` or `vmap`."""

    def finish(task: Task, run: Runs) -> Front:
        return outcome.front_of(search.points, task.model.box, run.states)[0]

    pool = search.shape(model.box.dimension)[1] + search.trials
    working = PAIR_BYTES * pool**2
    model, setup = _not_differentiable((model, setup))
    fronts = batches.solve(finish, working, search, model, setup, np.zeros(1, int))
    return jax.tree.map(lambda leaf: leaf[0], fronts)


@jax.custom_jvp
def _not_differentiable(tree: Any) -> Any:
    return tree


@_not_differentiable.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "a front has no derivative, as its points may slide along it. Differentiate jade.minimize "
        "with the other objectives as limits, or read the slope of the front from `exchange`"
    )
