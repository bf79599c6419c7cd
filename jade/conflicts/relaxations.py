"""`relaxations`: a solve of the problem as it is, and one for each constraint (`relaxed.py`).

A traced model has them all in one batch. On the host they come one after another, share a budget,
and begin where the first has ended.
"""

import warnings
from typing import Any

import jax
import numpy as np

from jade.conflicts.amounts import Relaxations, least_amounts
from jade.conflicts.relaxed import NO_CONSTRAINT, excess_at, relaxed_problem
from jade.core.constraints import Constraints
from jade.models import Model, model_of
from jade.models.values import layouts_in
from jade.problem import Problem
from jade.result import Result
from jade.runtime.minimize import minimize
from jade.solvers.default import ADE
from jade.solvers.solver import check_solve
from jade.support import settings
from jade.support.checks import check_whole
from jade.support.trees import float_dtype, is_traced, stack

MOST_BUDGETS = 10  # of one solve, which a traced model's solves share by default
FEWEST_STEPS = 5  # of D + 2 evaluations each, without which a solve is not worth making

# On the host.
FIRST_SHARE = 1 / 4  # of the budget, for the problem as it is
SUSPECT_WEIGHT = 4  # how many shares a constraint gets if the first solve has left it violated


@settings.own()
def relaxations(
    problem: Problem,
    key: Any,
    *,
    args: tuple[Any, ...] = (),
    max_evaluations: int | None = None,
    x0: Any = None,
) -> Relaxations:
    """Find how far each constraint alone must give for the problem to be feasible.

    The amounts are the least that a search has found, and no proof. Composes with `jit` and `vmap`.

    Args:
        problem: as for `minimize`.
        key: an integer or a JAX key.
        args: further arguments of the problem's functions.
        max_evaluations: for all the solves together, and never exceeded. By default that of
            `minimize` on the host, and up to ten times as much for a traced model.
        x0: a known point, such as the answer of a solve that found nothing feasible.
    """
    model = model_of(problem, args)
    if max_evaluations is not None:
        max_evaluations = check_whole("max_evaluations", max_evaluations, 1)
    solve = _in_turn if model.on_host else _in_one_batch
    found = solve(problem, model, key, tuple(args), max_evaluations, x0)
    if model.box.has_words:  # JAX has no arrays of them
        return jax.device_put(found._replace(x=None))._replace(x=found.x)
    return jax.device_put(found)


def fewest_evaluations(dimension: int) -> int:
    """For one of the solves."""
    return FEWEST_STEPS * (dimension + 2)


def _in_one_batch(
    problem: Problem, model: Model, key: Any, args: tuple[Any, ...], budget: int | None, x0: Any
) -> Relaxations:
    dimension = model.box.dimension
    places = np.arange(NO_CONSTRAINT, model.constraints.count, dtype=np.int32)
    needed = len(places) * fewest_evaluations(dimension)
    if budget is None:
        budget = max(ADE().default_budget(dimension) * min(len(places), MOST_BUDGETS), needed)
    if budget < needed:
        raise ValueError(
            f"max_evaluations is {budget}, but the {len(places)} solves need {needed} together"
        )
    limits = np.finfo(float_dtype())
    # The first solve ends at any feasible point. The lowest number is no target at all.
    targets = np.where(places == NO_CONSTRAINT, limits.max, limits.min)
    options = {"max_evaluations": budget // len(places), "x0": x0}
    relaxed = relaxed_problem(problem)

    def solve(j: Any, target: Any) -> Result:
        return minimize(relaxed, key, args=(j, *args), target=target, **options)

    results = jax.vmap(solve)(places, targets)
    results = results if is_traced(results) else jax.device_get(results)
    constraints = Constraints(model.constraints.inequality, model.constraints.equality, problem)
    return least_amounts(constraints, excess_at(constraints, results, places), results)


def _in_turn(
    problem: Problem, model: Model, key: Any, args: tuple[Any, ...], budget: int | None, x0: Any
) -> Relaxations:
    budget = budget or ADE().default_budget(model.box.dimension)
    relaxed = relaxed_problem(problem)
    opening = int(check_solve(ADE(), relaxed, model.box, key, None, None, x0).opening)
    fewest = max(fewest_evaluations(model.box.dimension), opening)

    def solve(which: Problem, given: tuple[Any, ...], share: float, **options: Any) -> Result:
        most = min(max(int(share), fewest), budget - spent)
        return jax.device_get(minimize(which, key, args=given, max_evaluations=most, **options))

    spent = 0
    first = solve(problem, args, FIRST_SHARE * budget, target=np.finfo(float_dtype()).max, x0=x0)
    if first.failed == first.nfev:
        raise ValueError(f"all {int(first.nfev):,} evaluations failed; check the model, or give x0")
    spent += int(first.nfev)
    constraints = Constraints(*layouts_in(first), problem)
    results = [first]
    excess = [excess_at(constraints, first, NO_CONSTRAINT)]
    weights = np.where(excess[0] > 0, SUSPECT_WEIGHT, 1)
    waiting = np.argsort(-weights, kind="stable").tolist()
    while waiting and np.any(excess[-1] > 0):
        if budget - spent < opening:
            _warn_of_untried(len(waiting), constraints.count)
            break
        share = (budget - spent) * weights[waiting[0]] / weights[waiting].sum()
        j = waiting.pop(0)
        results.append(solve(relaxed, (j, *args), share, x0=first.x))
        excess.append(excess_at(constraints, results[-1], j))
        spent += int(results[-1].nfev)
    designs = stack(result._replace(inequality=None, equality=None) for result in results)
    return least_amounts(constraints, np.stack(excess), designs)


def _warn_of_untried(untried: int, count: int) -> None:
    warnings.warn(
        f"max_evaluations was spent before {untried} of the {count} constraints had a solve, so "
        "their amounts may be infinite for that reason alone",
        stacklevel=5,
    )
