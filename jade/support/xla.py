"""Tuning for XLA, on each platform. Nothing here changes what is computed.

A CPU wants short kernels over stored arrays. An accelerator wants few kernels, and no loop whose
end the host must be asked about.
"""

import functools
import gc
import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

try:
    from jax.experimental.xla_metadata import set_xla_metadata

    CAN_MARK = True
except ImportError:  # it is experimental. Without it, programs are slower
    CAN_MARK = False

Tree = TypeVar("Tree")
Rows = Array | list[Array]  # an array, or its first axis as a list

# Up to this length a loop over an axis is written out, and fuses into one kernel. Beyond it the
# loop stays a loop, so that compile time does not grow with the problem.
UNROLLED = 16

# Beyond this many variables or values, arrays are stored with that axis last: see `wide_last`.
WIDE = 48

SMALL_MATRIX = 2_000  # entries

WORTH_SHARING = 60_000  # entries. A smaller kernel is done before another core has woken

BLOCK = 8  # turns of a loop that an accelerator takes between two looks at its condition

optimisation_level: int | None = None  # lowered by a command whose time is mostly compilation

_OLD_COMPILER = jax.__version_info__ < (0, 12)
_barrier = jax.jit(lax.optimization_barrier)
_copy = jax.jit(jnp.copy)

# What is known, while tracing, of how the program will be compiled.
compiling_for = jax.make_user_context(None)  # the platform
without_options = jax.make_user_context(False)  # whether it will lack our `compiler_options`
in_one_kernel = jax.make_user_context(False)  # see `kernel.py`


@contextmanager
def inside_the_users_program(platform: str) -> Iterator[None]:
    with compiling_for(platform), without_options(True):
        yield


def marked(tree: Tree, **attributes: str) -> Tree:
    """Give attributes to the operation that has made `tree`, if this JAX can."""
    return set_xla_metadata(tree, **attributes) if CAN_MARK else tree


def by_platform(cpu: Callable[..., Tree], others: Callable[..., Tree], *operands: Any) -> Tree:
    """Inside the user's own `jit`, the platform is not known until that is lowered."""
    if compiling_for.value is None:
        return lax.platform_dependent(*operands, cpu=cpu, default=others)
    return (cpu if compiling_for.value == "cpu" else others)(*operands)


def materialise(tree: Tree) -> Tree:
    """Make a CPU store `tree` instead of computing it again inside each of its consumers.

    Without this a generation is about 30 times slower. Before JAX 0.12 the CPU compiler drops a
    barrier before it fuses, unless an option forbids it. Inside the user's own `jit`, which takes
    no options of ours, a call that must not be inlined does the same job a little more slowly.
    So it does within one kernel, which on that compiler may hold no barrier.
    """

    def barrier(stored: Tree) -> Tree:
        has_options = compiling_for.value and not without_options.value
        if not _OLD_COMPILER or (has_options and not in_one_kernel.value):
            return lax.optimization_barrier(stored)
        call = _copy if in_one_kernel.value else _barrier
        return jax.tree.map(lambda a: marked(call(a), inlineable="false"), stored)

    stored, restore = wide_last(tree)
    return restore(by_platform(barrier, lambda stored: stored, stored))


def in_blocks(
    going: Callable[[Tree], Array], step: Callable[[Tree], Tree], carry: Tree, guarded: bool
) -> Tree:
    """`lax.while_loop`, but an accelerator looks at the condition only after each block of steps.

    The steps beyond the end are undone if `guarded`, and must otherwise be harmless.
    """
    if compiling_for.value == "cpu":
        return lax.while_loop(going, step, carry)
    length = by_platform(lambda: 1, lambda: BLOCK)

    def turn(index: Array, carry: Tree) -> Tree:
        after = step(carry)
        goes = not guarded or (length == 1) | going(carry)
        return jax.tree.map(partial(jnp.where, goes), after, carry) if guarded else after

    return lax.while_loop(going, partial(lax.fori_loop, 0, length, turn), carry)


def wide_last(tree: Tree, axis: int = 0) -> tuple[Tree, Callable[[Tree], Tree]]:
    """Move a wide `axis` of each array to the end, and return the function that undoes it.

    Code is written with members last, which suits a few variables. With many, a parent is better
    fetched as one contiguous row. Transposes between stored arrays cancel, so they cost nothing.
    """
    wide = jax.tree.map(lambda a: a.ndim > axis + 1 and a.shape[axis] > WIDE, tree)

    def move(tree: Tree, source: int, place: int) -> Tree:
        return jax.tree.map(lambda a, w: jnp.moveaxis(a, source, place) if w else a, tree, wide)

    return move(tree, axis, -1), lambda stored: move(stored, -1, axis)


def materialise_apart(tree: Tree) -> Tree:
    """`materialise` into a buffer that no operand has: a CPU kernel that works in place is scalar.

    XLA reuses an operand's buffer only for a result of the same shape.
    """
    return jax.tree.map(lambda a: a[0], materialise(jax.tree.map(lambda a: a[None], tree)))


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compiler_options(
    devices: Sequence[Any], light: bool = False, entries: float = math.inf
) -> dict[str, Any]:
    """Options for an outermost `jit`, whose largest array has about so many `entries`.

    `light` code compiles in a third of the time, and is slow.
    """
    if devices[0].platform != "cpu":
        return {}
    # The first pass drops barriers, and the second fails on a loop that still has one.
    skipped = ["cse_barrier_expander", "small-while-loop-hoisting"] if _OLD_COMPILER else []
    if len(devices) >= cores() or light or entries < WORTH_SHARING:
        skipped.append("cpu-parallel-task-assigner")
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}  # where the processor has it
    if light or optimisation_level is not None:
        options["xla_backend_optimization_level"] = 0 if light else optimisation_level
    if skipped:
        options["xla_disable_hlo_passes"] = ",".join(skipped)
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False  # the older ones compile twice as fast
    return options


@contextmanager
def quick_tracing() -> Iterator[None]:
    """Tracing makes many objects and little garbage, so looking for that is time lost."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.enable()


def compiled(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Compile with `options`, but for those that this XLA turns out not to have."""
    try:
        return lowered.compile(options)
    except (jax.errors.JaxRuntimeError, ValueError, TypeError) as error:
        kept = {name: value for name, value in options.items() if name not in str(error)}
        if kept == options:
            raise
    return compiled(lowered, kept)


def fold(step: Callable[[Any, Tree], Tree], carry: Tree, count: int) -> Tree:
    """Return `carry` after `carry = step(k, carry)` for k = 0, ..., count - 1."""
    if count > UNROLLED:
        return lax.fori_loop(0, count, step, carry)
    for k in range(count):
        carry = step(k, carry)
    return carry


def fold_fused(step: Callable[[Array, Array], Array], row: Array, count: int, fused: int) -> Array:
    """`fold` for a step that reduces a row and then updates it, with so many `fused` in a kernel.

    XLA's GPU compiler fuses a chain of such steps if they are written out, and have no gather and
    no shift. The time that it takes to do so grows with the square of the chain's length.
    """
    loop = partial(lax.fori_loop, 0, count, step)
    return by_platform(loop, partial(loop, unroll=fused), row)


def replace_if(condition: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """On a CPU, a `cond` that copies no operands, and under `vmap` works only if it is needed."""

    def if_needed() -> Tree:
        start = condition, otherwise
        return lax.while_loop(lambda c: c[0], lambda _: (jnp.array(False), compute()), start)[1]

    return by_platform(
        if_needed, lambda: jax.tree.map(partial(jnp.where, condition), compute(), otherwise)
    )


def updated_if(condition: Array, update: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`update(tree)` or `tree`. A CPU skips the work; an accelerator would wait on the host."""
    return by_platform(
        lambda tree: lax.cond(condition, update, lambda same: same, tree),
        lambda tree: jax.tree.map(partial(jnp.where, condition), update(tree), tree),
        tree,
    )


def over_rows(combine: Callable[[Array, Array], Array], start: Any, rows: Rows) -> Array:
    """Reduce the first axis as elementwise work, which XLA vectorises across the other axes."""
    if isinstance(rows, list):
        return functools.reduce(combine, rows, start)
    if len(rows) > UNROLLED:
        stored = wide_last(rows)[0]
        return lax.reduce(stored, start, combine, (0 if stored is rows else rows.ndim - 1,))
    return functools.reduce(combine, rows_of(rows), lax.broadcast(start, rows.shape[1:]))


def each_row(function: Callable[..., Array], rows: Rows, *per_row: Any) -> Rows:
    """Apply an elementwise function of a row and of that row's entry in each of `per_row`."""
    if isinstance(rows, list):
        return [function(row, *(entry[k] for entry in per_row)) for k, row in enumerate(rows)]
    return function(rows, *(entry.reshape(-1, *[1] * (rows.ndim - 1)) for entry in per_row))


def columns(rows: Rows, index: Array) -> Array:
    if isinstance(rows, list):  # stored, they take one kernel in place of one for each row
        return materialise(jnp.stack([gather(row, index) for row in rows]))
    return rows[:, index]


def gather(array: Array, index: Any) -> Array:
    """`array[index]` for indices that are known to be in range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def rows_of(array: Array) -> list[Array]:
    """Static slices, which XLA traces back to the arrays that were stacked."""
    return [lax.index_in_dim(array, k, keepdims=False) for k in range(len(array))]


def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector` as a reduction, which fuses. Batched, a tiny dot is a library call each."""
    if matrix.size > SMALL_MATRIX:
        return jnp.matmul(matrix, vector, precision="highest")
    return (matrix * vector[None]).sum(axis=1)


def vecmat(vector: Array, matrix: Array) -> Array:
    """`vector @ matrix`, in the same way."""
    if matrix.size > SMALL_MATRIX:
        return jnp.matmul(vector, matrix, precision="highest")
    return (vector[:, None] * matrix).sum(axis=0)


def lengths(rows: Array) -> Array:
    return jnp.sqrt(jnp.sum(rows * rows, axis=1))
