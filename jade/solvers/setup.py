"""A solve's key, budget, target and first points, checked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jade.core.box import Box
from jade.core.encoding import encode
from jade.drivers.steps import Setup
from jade.problem import Problem
from jade.solvers.generation import Algorithm
from jade.support.checks import check_number, check_whole
from jade.support.streams import key_words
from jade.support.trees import float_dtype, is_traced, namespace

# With fewer generations than this in its budget, a solver that can opens with a few points.
FEW_GENERATIONS = 8

# A model with its own Jacobian fits no surrogate, so it opens as one of so many variables does.
AS_FEW_VARIABLES = 6


def setup_of(
    solver: Algorithm, problem: Problem, box: Box, key: Any, budget: Any, target: Any, x0: Any
) -> Setup:
    members = solver.shape(box.dimension)[1]
    dtype = float_dtype()
    if target is not None:
        check_number("target", target, -np.inf, np.inf)
    target = np.finfo(dtype).min if target is None else target
    target = target if is_traced(target) else np.asarray(target, dtype)
    x0 = checked_x0(box, x0)
    given = 0 if x0 is None else x0.shape[1]
    members = max(members, given)  # all of `x0` are evaluated, and the best of them stay
    fewest = _opening(solver, problem, box.dimension) or members
    fewest = min(max(fewest, given), members)

    budget = checked_budget(budget, solver.default_budget(box.dimension), 1)
    if not is_traced(budget) and budget < fewest:
        remedy = ""
        if solver.makes_generations and fewest == given:
            remedy = ", or give fewer points in x0"
        elif solver.makes_generations and fewest == members:
            remedy = ", or lower the solver's population_size"
        raise ValueError(
            f"max_evaluations is {budget}, but the first population needs {fewest}; "
            f"raise it{remedy}"
        )
    thrifty = (problem.host is not None) | (budget < FEW_GENERATIONS * members)
    opening = (
        namespace(budget).where(thrifty, fewest, members).astype(jax.dtypes.canonicalize_dtype(int))
    )
    return Setup(key_words(key), budget, target, x0, opening)


def _opening(solver: Algorithm, problem: Problem, dimension: int) -> int | None:
    host = problem.host
    if host is not None and host.jacobian is not None:
        dimension = min(dimension, AS_FEW_VARIABLES)
    return solver.opening(dimension, host.workers if host else 1)


def checked_x0(box: Box, x0: Any) -> Any:
    """In search coordinates, (D, P), or `None`."""
    return None if x0 is None else encode(box, x0, "x0")


def checked_budget(budget: Any, default: int, least: int) -> Any:
    if is_traced(budget):
        return jnp.asarray(budget, int)
    most = np.iinfo(jax.dtypes.canonicalize_dtype(int)).max
    return check_whole(
        "max_evaluations", min(default, most) if budget is None else budget, least, most
    )
