"""The one way to call the user's model: points in, values or derivatives out.

Batches hold variables or values on the first axis and points on the last, so that every
operation on them is a long contiguous loop.
"""

from typing import Any

from jade.models.host.host_model import HostModel
from jade.models.traced.traced_model import TracedModel
from jade.problem import Problem, check_problem

Model = TracedModel | HostModel


def model_of(problem: Problem, args: Any = (), remembers: bool = False) -> Model:
    check_problem(problem, args)
    if problem.host is None:
        return TracedModel(problem, tuple(args))
    return HostModel(problem, tuple(args), remembers)
