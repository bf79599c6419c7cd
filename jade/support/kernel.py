"""A whole function, loops included, as one kernel on a CPU.

XLA's runtime spends tens of nanoseconds on starting each kernel, which is more than the arithmetic
of a small solve takes. A call that is marked `xla_cpu_small_call` becomes one native function
instead. XLA marks its own small loops so, but does not document it, and before JAX 0.12 such a call
cannot hold every operation. So it is used only on the versions that it was tested on, and only for
a function whose every operation is known to fit.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params

from jade.support import sharing, spelled_out, xla
from jade.support.spelled_out import LARGEST_REDUCTION

Tree = TypeVar("Tree")

TESTED = xla.CAN_MARK and (0, 10) <= jax.__version_info__[:2] <= (0, 12)

# The names of the primitives that a kernel can hold as they are.
_CONTROL = "jit closed_call custom_jvp_call custom_vjp_call remat2 while scan cond"
_MARKS = """optimization_barrier xla_metadata_value stop_gradient copy reshard random_wrap
    random_unwrap"""
_SHAPES = """broadcast_in_dim reshape squeeze transpose rev slice dynamic_slice dynamic_update_slice
    gather concatenate stack unstack split pad iota convert_element_type bitcast_convert_type"""
_ARITHMETIC = """add add_any sub mul div rem neg abs sign max min clamp select_n floor ceil round
    pow integer_pow square sqrt rsqrt cbrt exp exp2 expm1 log log1p logistic sin cos tan asin acos
    atan atan2 sinh cosh tanh asinh acosh atanh erf erfc erf_inv is_finite eq ne lt le gt ge
    lt_to le_to and or xor not shift_left shift_right_logical shift_right_arithmetic"""
_REDUCTIONS = """reduce reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or argmax
    argmin cumsum cumprod cummax cummin"""
_ALWAYS_FIT = frozenset(f"{_CONTROL} {_MARKS} {_SHAPES} {_ARITHMETIC}".split())

# Primitives that it can hold once they are written in terms of those, and reductions that it can
# hold in pieces.
_SPELLED_OUT: dict[str, Callable[..., Any]] = {
    "dot_general": spelled_out.dot_general,
    "scatter": partial(spelled_out.scatter, lambda entry, update: update),
    "scatter-add": partial(spelled_out.scatter, jnp.add),
}
_IN_PIECES: dict[str, Callable[..., Any]] = {
    "reduce_sum": partial(spelled_out.reduction, lax.reduce_sum, lax.add),
    "reduce_max": partial(spelled_out.reduction, lax.reduce_max, lax.max),
    "reduce_min": partial(spelled_out.reduction, lax.reduce_min, lax.min),
}
MOST_PIECES = 8  # of a reduction. For a longer one, the library is worth its call


class UnfitError(Exception):
    """A function has an operation that one kernel may not hold."""


def as_one_kernel(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """`function(*arguments)`, or `UnfitError`. Nothing may differentiate or batch the call."""
    with xla.in_one_kernel(True):
        traced, form = jax.make_jaxpr(function, return_shape=True)(*arguments)
        if not fits(traced.jaxpr):
            raise UnfitError
        body = jax.jit(jaxpr_as_fun(sharing.with_shared_values_stored(_rewritten(traced))))

    @jax.jit
    def kernel(*leaves: Any) -> Any:
        """XLA aborts if a kernel has an argument that nothing reads. This call reads them all."""
        return xla.marked(body(*leaves), inlineable="false")

    results = kernel(*jax.tree.leaves(arguments))
    results = xla.marked(results, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(form), results)


def fits(jaxpr: Jaxpr) -> bool:
    return TESTED and all(map(_fits, equations(jaxpr)))


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Those of a program, and of all the programs within it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def _fits(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in _REDUCTIONS.split():
        return _entries(equation) <= LARGEST_REDUCTION * (MOST_PIECES if name in _IN_PIECES else 1)
    if name == "dot_general":
        return max(_entries(equation, 0), _entries(equation, 1)) <= LARGEST_REDUCTION * MOST_PIECES
    return name in _ALWAYS_FIT or name in _SPELLED_OUT


def _replacement(equation: JaxprEqn) -> Callable[..., Any] | None:
    name = equation.primitive.name
    if name in _IN_PIECES and _entries(equation) > LARGEST_REDUCTION:
        return _IN_PIECES[name]
    return _SPELLED_OUT.get(name)


def _entries(equation: JaxprEqn, operand: int = 0) -> int:
    return equation.invars[operand].aval.size  # type: ignore[attr-defined]


def _rewritten(value: Any) -> Any:
    """A program, or a parameter of one, with each operation spelled out that must be."""
    if isinstance(value, Jaxpr):
        if not any(map(_replacement, equations(value))):
            return value
        return value.replace(eqns=list(map(_rewritten_equation, value.eqns)))
    if isinstance(value, ClosedJaxpr):
        inner = _rewritten(value.jaxpr)
        return value if inner is value.jaxpr else ClosedJaxpr(inner, value.consts)
    return tuple(map(_rewritten, value)) if type(value) is tuple else value


def _rewritten_equation(equation: JaxprEqn) -> JaxprEqn:
    if (replacement := _replacement(equation)) is None:
        return equation.replace(params={k: _rewritten(v) for k, v in equation.params.items()})
    function = jax.jit(partial(replacement, **equation.params))
    (call,) = jax.make_jaxpr(function)(*(variable.aval for variable in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
