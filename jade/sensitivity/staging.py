"""How the steps of a derivative are traced and compiled. Nothing here changes what they compute."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial, wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax

from jade.models import TracedModel
from jade.support import kernel, xla
from jade.support.cases import Cases, as_a_case

Function = TypeVar("Function", bound=Callable[..., Any])
Tree = TypeVar("Tree")

MOST_UNKNOWNS = 16  # in one kernel. With more, a library finds the eigenvalues much sooner


def traced_once(function: Function) -> Function:
    """For a function of a model and arrays: its later calls reuse the trace of the first."""

    @wraps(function)
    def call(model: TracedModel, *arrays: Any) -> Any:
        return model.program.jit(function)(model, *arrays)

    return cast(Function, call)


def as_a_constant(
    function: Callable[..., Tree], form: Tree, model: TracedModel, *arrays: Any
) -> Tree:
    """`function(model, *arrays)`, which has this `form`, with no derivative.

    For a small model it is traced only when the program is lowered, so that no transformation goes
    through it. On a CPU its cases are then taken one by one, in one kernel.
    """
    arguments = lax.stop_gradient((model, *arrays))
    unknowns = 2 * model.box.dimension + model.constraints.count
    if unknowns > MOST_UNKNOWNS or not kernel.fits(model.program.jaxpr):
        return function(*arguments)
    return as_a_case(partial(_of_all_cases, function), form, *arguments)


def _of_all_cases(function: Callable[..., Tree], cases: Cases, used: Any) -> Tree:
    def one_by_one(leaves: Any) -> Tree:
        given = cases.with_leaves(leaves)
        if cases.size == 1:
            return function(*given.at(0))
        return lax.map(lambda index: function(*given.at(index)), jnp.arange(cases.size))

    if cases.may_be_a_kernel and xla.compiling_for.value == "cpu":
        with suppress(kernel.UnfitError):
            return kernel.as_one_kernel(one_by_one, cases.leaves)
    if cases.size == 1:
        return one_by_one(cases.leaves)
    return jax.vmap(function, cases.in_axes)(*cases.at(jnp.arange(cases.size)))
