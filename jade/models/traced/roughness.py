"""Whether a traced model moves in steps, as rounding and table look-ups make it."""

from typing import Any

import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from jade.core.box import Box

_STEPS = ("floor", "ceil", "round", "reduce_precision")
_LOOK_UPS = ("searchsorted", "digitize", "floor_divide")


def has_steps(jaxpr: Jaxpr, box: Box) -> bool:
    """Whether a continuous variable reaches an operation whose slope is 0 wherever it has one."""
    leaves = zip(box.layout.split(~box.discrete), box.legend.entries, strict=True)
    continuous = [bool(flags.any()) for flags, entry in leaves for _ in range(entry.leaves)]
    inputs = zip(jaxpr.invars[-len(continuous) :], continuous, strict=True)
    return _reaches_a_step(jaxpr, [variable for variable, varies in inputs if varies])


def _reaches_a_step(jaxpr: Jaxpr, sources: Any) -> bool:
    varying = set(map(id, sources))
    for equation in jaxpr.eqns:
        reached = [id(variable) in varying for variable in equation.invars]
        if not any(reached):
            continue
        varying.update(map(id, equation.outvars))
        if _is_a_step(equation):
            return True
        # An interpolation has slopes. Loops are not entered: an integrator counts for its own ends.
        if equation.primitive.name == "jit" and equation.params["name"] in ("interp", "_interp"):
            continue
        for inner in jaxprs_in_params(equation.params) if equation.primitive.name == "jit" else ():
            given = [variable for variable, flag in zip(inner.invars, reached, strict=True) if flag]
            if equation.params["name"] in _LOOK_UPS or _reaches_a_step(inner, given):
                return True
    return False


def _is_a_step(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "convert_element_type":
        kinds = (v.aval.dtype for v in (equation.invars[0], equation.outvars[0]))  # type: ignore[attr-defined]
        before, after = kinds
        return jnp.issubdtype(before, jnp.floating) and jnp.issubdtype(after, jnp.integer)
    return name in _STEPS
