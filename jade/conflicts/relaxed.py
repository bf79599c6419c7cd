"""The problem of how little one constraint must give, which is any one of them by an argument.

    minimise e_j(x)   subject to   e_i(x) ≤ 0 for every i ≠ j,

where the excess e is g for an inequality, and |h| − tolerance for an equality. No two constraints
are ever added or compared, so the least excess does not depend on the units of the others.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jade.core.constraints import Constraints
from jade.models.host.calls import Call
from jade.models.values import pack, unmasked
from jade.problem import Problem, is_nan
from jade.result import Result
from jade.support.trees import flatten, namespace

NO_CONSTRAINT = -1  # as j, which leaves the problem as it is
SLACK = -1.0  # what an inequality gives once it is dropped


def relaxed_problem(problem: Problem) -> Problem:
    """Its functions take `(x, j, *args)`. Constraint j is dropped, and its excess minimised."""
    host = problem.host
    model = _Relaxed(problem._replace(host=None), host is not None, bool(host and host.vectorized))
    relaxed = Problem.from_model(model, problem.space, problem.equality_tolerance)
    return relaxed._replace(host=host and replace(host, jacobian=None))


def excess_at(constraints: Constraints, result: Result, j: Any) -> Any:
    """Of each constraint (..., M) at the answer for `j` (...); infinite at a failed point."""
    xp = namespace((result, j, constraints))
    leading = np.ndim(result.fun)
    leaves = flatten((result.fun, result.inequality, result.equality), leading)[1]
    excess = constraints.excess(xp.concatenate(leaves, axis=-1).T, xp).T
    dropped = _marks(constraints, xp.asarray(j)[..., None], leading)
    excess = xp.where(dropped, result.fun[..., None], excess)
    return xp.where(xp.isinf(result.violation)[..., None], np.inf, excess)


@dataclass(frozen=True)
class _Relaxed:
    """It is an object, so that a process pool can pickle it."""

    problem: Problem
    on_host: bool
    vectorized: bool

    def __call__(self, x: Any, j: Any, *args: Any) -> Any:
        outputs = Call(self.problem, args, failures=(), timeout=None)(x)
        assert outputs is not None
        if self.on_host and any(is_nan(unmasked(output)) for output in outputs):
            return np.nan
        points = (len(jax.tree.leaves(x)[0]),) if self.vectorized else ()
        values, inequality, equality = pack(outputs, points)
        constraints = Constraints(inequality, equality, self.problem)
        xp = namespace((values, j, constraints))
        fun = values[..., 0]
        dropped = _marks(constraints, j, len(points))
        excess = xp.where(dropped, constraints.excess(values.T, xp).T, 0).sum(axis=-1)
        objective = xp.where((j == NO_CONSTRAINT) | xp.isnan(fun), fun, excess)
        satisfied = np.where(constraints.is_equality, 0, SLACK).astype(values.dtype)
        rows = xp.where(dropped, satisfied.reshape(dropped.shape), values[..., 1:])
        return objective, *constraints.unflatten(rows)


def _marks(constraints: Constraints, j: Any, leading: int) -> Any:
    """Which constraint is the `j`th, on a last axis behind so many `leading` ones."""
    return j == np.arange(constraints.count).reshape((1,) * leading + (constraints.count,))
