"""Edits of a traced program that reach the programs within it, and its rules for derivatives."""

from collections.abc import Callable
from functools import cache
from typing import Any

from jax.extend import linear_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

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


def has_a_rule(equation: JaxprEqn) -> bool:
    """Whether it has a derivative of its own, whose operations cannot be seen yet."""
    return any(name in equation.params for name in _RULES)


def open_edited(jaxpr: Jaxpr, edit: Edit) -> Jaxpr:
    """`edit` for a program whose constants are kept apart from it."""
    return edit(ClosedJaxpr(jaxpr, [None] * len(jaxpr.constvars))).jaxpr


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
