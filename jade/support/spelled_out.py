"""Matrix products, scatters and long reductions, in terms of simpler operations.

Before JAX 0.12, XLA hands these to libraries or to other emitters, which one kernel cannot call.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

LARGEST_REDUCTION = 4095  # entries. A larger one is handed to a library too


def dot_general(
    lhs: Array, rhs: Array, *, dimension_numbers: Any, preferred_element_type: Any, **_: Any
) -> Array:
    """As a sum of outer products: one reduction if that is small, and otherwise a loop."""
    (lhs_summed, rhs_summed), (lhs_batch, rhs_batch) = dimension_numbers
    dtype = preferred_element_type or jnp.result_type(lhs, rhs)
    left, left_shape = _as_stack(lhs.astype(dtype), lhs_summed, lhs_batch)
    right, right_shape = _as_stack(rhs.astype(dtype), rhs_summed, rhs_batch)
    terms, batch, rows = left.shape
    if left.size * right.shape[2] <= LARGEST_REDUCTION:
        product = (left[..., None] * right[:, :, None]).sum(axis=0, dtype=dtype)
    else:

        def add_term(k: Array, total: Array) -> Array:
            return total + left[k][:, :, None] * right[k][:, None]

        product = lax.fori_loop(0, terms, add_term, jnp.zeros((batch, rows, right.shape[2]), dtype))
    return product.reshape([lhs.shape[axis] for axis in lhs_batch] + left_shape + right_shape)


def scatter(
    combine: Any,
    operand: Array,
    indices: Array,
    updates: Array,
    *,
    dimension_numbers: Any,
    mode: Any,
    **_: Any,
) -> Array:
    """One update after another. Each entry becomes `combine(entry, update)`."""
    targets = _targets(operand, indices, updates, dimension_numbers, mode).ravel()
    values = updates.ravel()
    if len(values) == 1:  # as a selection, it fuses with its neighbours
        here = jnp.arange(operand.size, dtype=jnp.int32).reshape(operand.shape) == targets[0]
        return jnp.where(here, combine(operand, values[0]), operand)

    def update(k: Array, flat: Array) -> Array:
        place = jnp.maximum(targets[k], 0)
        new = jnp.where(targets[k] < 0, flat[place], combine(flat[place], values[k]))
        return lax.dynamic_update_index_in_dim(flat, new, place, 0)

    return lax.fori_loop(0, len(values), update, operand.ravel()).reshape(operand.shape)


def reduction(
    reduce: Callable[..., Array],
    combine: Callable[..., Array],
    operand: Array,
    *,
    axes: Any,
    **_: Any,
) -> Array:
    """By halves of the longest axis, until each is short enough. `combine` reduces two arrays."""
    if operand.size <= LARGEST_REDUCTION:
        return reduce(operand, axes)
    longest = max(range(operand.ndim), key=operand.shape.__getitem__)
    halves = jnp.array_split(operand, 2, longest)
    reduced = [reduction(reduce, combine, half, axes=axes) for half in halves]
    if longest in axes:
        return combine(*reduced)
    return jnp.concatenate(reduced, longest - sum(axis < longest for axis in axes))


def _as_stack(array: Array, summed: Any, batch: Any) -> tuple[Array, list[int]]:
    """With the axes (summed, batch, others), each flattened; and the shape of the others."""
    others = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
    sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (summed, batch, others)]
    stack = array.transpose(*summed, *batch, *others).reshape(sizes)
    return stack, [array.shape[axis] for axis in others]


def _targets(operand: Array, indices: Array, updates: Array, numbers: Any, mode: Any) -> Array:
    """The flat place of each update, or -1 if it is dropped: what the matching gather reads."""
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    windows = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    matching = lax.GatherDimensionNumbers(
        offset_dims=numbers.update_window_dims,
        collapsed_slice_dims=numbers.inserted_window_dims,
        start_index_map=numbers.scatter_dims_to_operand_dims,
        operand_batching_dims=numbers.operand_batching_dims,
        start_indices_batching_dims=numbers.scatter_indices_batching_dims,
    )
    return lax.gather(
        jnp.arange(operand.size, dtype=jnp.int32).reshape(operand.shape),
        indices,
        matching,
        slice_sizes=[1 if axis in single else next(windows) for axis in range(operand.ndim)],
        mode="clip" if mode == lax.GatherScatterMode.CLIP else "fill",
        fill_value=-1,
    )
