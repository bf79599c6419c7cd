"""Linear algebra that cannot deadlock on a CPU, however it is batched.

Before JAX 0.12, a LAPACK call on a large batch of matrices hands them to XLA's pool of threads, and
waits. It runs on one of those threads itself. So as many such calls at once as there are cores wait
for ever. A call on one matrix, or on a batch with little work, does not use the pool.

`guarded` replaces each LAPACK primitive in a function by a twin. The twin has the same rules for
batching and derivatives. By the time that it is lowered its whole batch is known, and on a CPU it
goes through that in pieces too small for the pool.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from jade.support import rewriting
from jade.support.kernel import equations

Function = TypeVar("Function", bound=Callable[..., Any])

USES_THE_POOL = jax.__version_info__ < (0, 12)
POOL_WORK = 200_000  # operations, by jaxlib's estimate, from which a batch goes to the pool

# For each primitive, a bound on that estimate for a real m × n matrix, in units of m n min(m, n).
_OTHERS = """eig eigh svd schur hessenberg tridiagonal tridiagonal_solve qr geqrf geqp3 ormqr
    householder_product"""
_WORK = {"cholesky": 1, "lu": 1, "triangular_solve": 1} | dict.fromkeys(_OTHERS.split(), 10)
COMPLEX_WORK = 3  # times that of a real matrix


def guarded(function: Function) -> Function:
    """`function`, with twins in place of its LAPACK calls. It may take and return anything."""

    def trace(flat: Callable[..., Any], *arrays: Array) -> ClosedJaxpr:
        return with_twins(jax.make_jaxpr(flat)(*arrays))

    return cast(Function, rewriting.through(trace, function)) if USES_THE_POOL else function


def with_twins(program: ClosedJaxpr) -> ClosedJaxpr:
    """A program with twins in place of its LAPACK calls, and of those of its derivatives."""
    if not USES_THE_POOL or not any(map(_may_call_lapack, equations(program.jaxpr))):
        return program
    jaxpr = program.jaxpr.replace(eqns=list(map(_with_twins, program.eqns)))
    return ClosedJaxpr(jaxpr, program.consts)


def _may_call_lapack(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _WORK or rewriting.has_a_rule(equation)


def _with_twins(equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive.name in _WORK:
        return equation.replace(primitive=_twin(equation.primitive))
    params = rewriting.inner_programs_edited(equation, with_twins)
    return equation.replace(params=params | rewriting.backward_wrapped(equation, guarded))


@cache
def _twin(primitive: Primitive) -> Primitive:
    twin = Primitive(f"jade_{primitive.name}")
    twin.multiple_results = primitive.multiple_results
    twin.def_impl(primitive.impl)
    twin.def_effectful_abstract_eval(primitive.abstract_eval)
    tables: Any = ad.primitive_jvps, ad.primitive_transposes, batching.fancy_primitive_batchers
    for rules in tables:
        if primitive in rules:
            rules[twin] = guarded(rules[primitive])
    lowering = partial(mlir.lower_fun, multiple_results=twin.multiple_results)
    mlir.register_lowering(twin, lowering(partial(_in_pieces, primitive)), platform="cpu")
    mlir.register_lowering(twin, lowering(primitive.bind))
    return twin


def _in_pieces(primitive: Primitive, *operands: Array, **params: Any) -> Any:
    """All operands lead with the axes of the batch, and at least one of them holds matrices."""
    rank = max(operand.ndim for operand in operands)
    batch = operands[0].shape[: rank - 2]
    count = math.prod(batch)
    work = max(_work(primitive, operand) for operand in operands if operand.ndim == rank)
    most = max((POOL_WORK - 1) // max(work, 1), 1)
    is_concrete = isinstance(count, int)  # in an exported program it may be a symbol
    if is_concrete and count <= most:
        return primitive.bind(*operands, **params)
    flat = [operand.reshape(count, *operand.shape[len(batch) :]) for operand in operands]
    piece = most if is_concrete and most > 1 else None
    results = lax.map(lambda one: primitive.bind(*one, **params), flat, batch_size=piece)
    return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)


def _work(primitive: Primitive, matrices: Array) -> int:
    rows, columns = matrices.shape[-2:]
    factor = _WORK[primitive.name] * (COMPLEX_WORK if jnp.iscomplexobj(matrices) else 1)
    return factor * rows * columns * min(rows, columns)
