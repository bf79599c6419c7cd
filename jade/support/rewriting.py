"""Edits of a traced program that reach the programs within it, and its rules for derivatives."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
from jax import Array
from jax.extend import linear_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun

Edit = Callable[[ClosedJaxpr], ClosedJaxpr]

# The parameters of `custom_jvp` and `custom_vjp` that trace a rule when it is first needed. Each is
# a function that returns a program, its constants, and perhaps more.
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk")


def inner_programs_edited(equation: JaxprEqn, edit: Edit) -> dict[str, Any]:
    """The parameters of an equation, with `edit` applied to each program among them."""
    return {
        name: _edited_rule(value, equation, edit) if name in _RULES else _edited(value, edit)
        for name, value in equation.params.items()
    }


def backward_wrapped(equation: JaxprEqn, wrap: Callable[[Any], Any]) -> dict[str, Any]:
    """The backward rule of a `custom_vjp`, as a parameter. It is a function, and not a program."""
    if (rule := equation.params.get("bwd")) is None:
        return {}
    return {"bwd": linear_util.wrap_init(wrap(rule.call_wrapped), debug_info=rule.debug_info)}


def has_a_rule(equation: JaxprEqn) -> bool:
    """Whether it has a derivative of its own, whose operations cannot be seen yet."""
    return any(name in equation.params for name in _RULES)


def open_edited(jaxpr: Jaxpr, edit: Edit) -> Jaxpr:
    """`edit` for a program whose constants are kept apart from it."""
    return edit(ClosedJaxpr(jaxpr, [None] * len(jaxpr.constvars))).jaxpr


def through(trace: Callable[..., ClosedJaxpr], function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, run as the program that `trace(flat, *arrays)` makes of it.

    `flat` takes and returns arrays alone. All other arguments and results pass by the program.
    """

    def call(*arguments: Any, **options: Any) -> Any:
        results = []

        def flat(*arrays: Array) -> list[Array]:
            results.append(function(*_with_arrays(arguments, arrays), **options))
            return _arrays(results[-1])

        given = _arrays(arguments)
        made = jaxpr_as_fun(trace(flat, *given))(*given)
        return _with_arrays(results[-1], made)

    return call


def _arrays(tree: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array)]


def _with_arrays(tree: Any, arrays: Sequence[Array]) -> Any:
    supply = iter(arrays)
    return jax.tree.map(lambda leaf: next(supply) if isinstance(leaf, Array) else leaf, tree)


def _edited(value: Any, edit: Edit) -> Any:
    if isinstance(value, ClosedJaxpr):
        return edit(value)
    if isinstance(value, Jaxpr):
        return open_edited(value, edit)
    if isinstance(value, tuple) and any(isinstance(item, ClosedJaxpr) for item in value):
        items = [_edited(item, edit) for item in value]
        return value._make(items) if hasattr(value, "_make") else tuple(items)
    return value


def _edited_rule(rule: Any, equation: JaxprEqn, edit: Edit) -> Any:
    @cache
    def traced(*flags: bool) -> tuple[Any, ...]:
        with equation.ctx.manager:  # the rule keeps its trace, so it must be made as it was meant
            jaxpr, constants, *rest = rule.call_wrapped(*flags)
        edited = edit(ClosedJaxpr(jaxpr, constants))
        return edited.jaxpr, edited.consts, *rest

    return linear_util.wrap_init(traced, debug_info=rule.debug_info)
