"""Store the values of a program that XLA would otherwise compile many times.

XLA fuses a chain of cheap operations into each of its consumers. So the condition of a `where` over
a state of fifty arrays is compiled fifty times. With n consumers and a chain of w operations, the
waste is (n − 1)·w. From the end of a program backwards, each value with a large waste is stored.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import reduce
from operator import or_
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var, jaxprs_in_params

from jade.support import rewriting, xla

MOST_WASTE = 24  # operations. To store a value costs about as much

# The primitives whose results XLA stores in any case, and those that cost it nothing.
_STORED = frozenset(
    [
        "while",
        "scan",
        "cond",
        "optimization_barrier",
        "xla_metadata_value",
        "reduce",
        "reduce_sum",
        "reduce_prod",
        "reduce_max",
        "reduce_min",
        "reduce_and",
        "reduce_or",
        "argmax",
        "argmin",
    ]
)
_FREE = frozenset(["broadcast_in_dim", "reshape", "squeeze", "stop_gradient"])


def with_shared_values_stored(program: ClosedJaxpr) -> ClosedJaxpr:
    jaxpr = program.jaxpr
    wasteful = _wasteful_values(jaxpr)
    equations = []
    for equation in map(_with_inner_programs_edited, jaxpr.eqns):
        equations += _storing(equation, wasteful)
    return ClosedJaxpr(jaxpr.replace(eqns=equations), program.consts)


def _with_inner_programs_edited(equation: JaxprEqn) -> JaxprEqn:
    """A short program is left as it is, since JAX lowers it once for all of its calls."""
    if _operations(equation) <= 2 * MOST_WASTE:
        return equation
    edited = rewriting.inner_programs_edited(equation, with_shared_values_stored)
    return equation.replace(params=edited)


def _wasteful_values(jaxpr: Jaxpr) -> set[Var]:
    chains = _chains(jaxpr)
    wasteful = set()
    consumers: dict[Var, set[Any]] = defaultdict(set)  # what each value is fused into, in the end
    for variable in _variables(jaxpr.outvars):
        consumers[variable].add(variable)
    for equation in reversed(jaxpr.eqns):
        reached: set[Any] = set()
        for variable in equation.outvars:
            if (len(consumers[variable]) - 1) * chains[variable].bit_count() > MOST_WASTE:
                wasteful.add(variable)
            reached |= {variable} if variable in wasteful else consumers[variable]
        for variable in _variables(equation.invars):
            consumers[variable] |= {equation} if _is_stored(equation) else reached
    return wasteful


def _chains(jaxpr: Jaxpr) -> dict[Var, int]:
    """The set of operations that XLA would fuse into each value, with one bit for each."""
    chains: dict[Var, int] = defaultdict(int)
    first_bit = 0
    for equation in jaxpr.eqns:
        if _is_stored(equation):
            continue
        count = _operations(equation)
        own = (2**count - 1) << first_bit
        chain = reduce(or_, (chains[variable] for variable in _variables(equation.invars)), own)
        chains.update(dict.fromkeys(equation.outvars, chain))
        first_bit += count
    return chains


def _is_stored(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _STORED or any(map(_is_stored, _within(equation)))


def _operations(equation: JaxprEqn) -> int:
    return sum(map(_operations, _within(equation))) or int(equation.primitive.name not in _FREE)


def _storing(equation: JaxprEqn, wasteful: set[Var]) -> list[JaxprEqn]:
    """The equation, and after it one that stores each of its `wasteful` results."""
    sources = {
        variable: Var(variable.aval) for variable in equation.outvars if variable in wasteful
    }
    if not sources:
        return [equation]
    equations = [equation.replace(outvars=[sources.get(v, v) for v in equation.outvars])]
    for variable, source in sources.items():
        (call,) = jax.make_jaxpr(_stored)(variable.aval).eqns
        equations.append(call.replace(invars=[source], outvars=[variable]))
    return equations


@jax.jit
def _stored(value: Array) -> Array:
    return xla.materialise(value)


def _within(equation: JaxprEqn) -> list[JaxprEqn]:
    return [inner for program in jaxprs_in_params(equation.params) for inner in program.eqns]


def _variables(atoms: Iterable[Any]) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]
