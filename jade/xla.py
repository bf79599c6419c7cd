"""Tuning for XLA. Nothing here changes what is computed."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

Tree = TypeVar("Tree")

# Up to this length a loop over an axis is written out, and fuses into one kernel. Beyond it the
# loop stays a loop, so that compile time does not grow with the problem.
UNROLLED = 16

_barrier = jax.jit(lax.optimization_barrier)


def materialise(tree: Tree) -> Tree:
    """Make XLA store `tree` instead of computing it again inside each of its consumers.

    Without this a generation is about 30 times slower. Before JAX 0.12 the CPU compiler drops a
    barrier before it fuses, but it never fuses across a call that it was told not to inline.
    Unlike a compiler option, that also holds inside the user's own `jit`.
    """
    if jax.__version_info__ >= (0, 12) or jax.default_backend() != "cpu":
        return lax.optimization_barrier(tree)
    return jax.tree.map(lambda leaf: set_xla_metadata(_barrier(leaf), inlineable="false"), tree)


def compiler_options(platform: str) -> dict[str, Any]:
    """Options for an outermost `jit`. JAX 0.10's older CPU emitters compile twice as fast."""
    if platform == "cpu" and jax.__version_info__ < (0, 11):
        return {"xla_cpu_use_fusion_emitters": False}
    return {}


def fold(step: Callable[[Any, Tree], Tree], carry: Tree, count: int) -> Tree:
    """Return `carry` after `carry = step(k, carry)` for k = 0, ..., count - 1."""
    if count > UNROLLED:
        return lax.fori_loop(0, count, step, carry)
    for k in range(count):
        carry = step(k, carry)
    return carry


def over_rows(combine: Callable[[Array, Array], Array], start: Array, rows: Array) -> Array:
    """Reduce the first axis as elementwise work, which XLA vectorises across the other axes."""
    if len(rows) > UNROLLED:
        return lax.reduce(rows, start, combine, (0,))
    total = lax.broadcast(start, rows.shape[1:])
    for k in range(len(rows)):
        total = combine(total, lax.index_in_dim(rows, k, keepdims=False))
    return total


def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector` as a reduction, which fuses. Batched, a tiny dot is a library call each."""
    return (matrix * vector[None]).sum(axis=1)


def vecmat(vector: Array, matrix: Array) -> Array:
    """`vector @ matrix`, in the same way."""
    return (vector[:, None] * matrix).sum(axis=0)
