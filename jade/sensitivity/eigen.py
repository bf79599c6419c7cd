"""The eigenvalues and eigenvectors of a symmetric matrix, A = V diag(λ) Vᵀ, in no special order.

Within one kernel no library can be called, so there they come from the cyclic Jacobi method (see
Golub and Van Loan, Matrix Computations). It goes round the entries above the diagonal, and makes
each 0 by a rotation of its plane (p, q) through the angle θ:

    t = tan θ = sign(τ) / (|τ| + √(1 + τ²)),   where τ = (a_qq - a_pp) / (2 a_pq)

    a_pp ← a_pp - t a_pq        a_qq ← a_qq + t a_pq
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.support import lapack, xla
from jade.support.xla import gather, materialise

MOST_SWEEPS = 40  # through all the entries. Fewer than ten are usual


class _Rotating(NamedTuple):
    rows: Array  # (N, 2N): Vᵀ A V, and beside it Vᵀ
    visit: Array  # (): counts the visits to entries, up to the next that is to be made 0
    end: Array  # (): the visit by which a whole sweep will have found none


def eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """λ, and V with an eigenvector in each column."""
    if xla.in_one_kernel.value:
        return _by_rotations(matrix)
    eigh = lapack.guarded(lax.linalg.eigh)
    vectors, values = eigh(matrix, symmetrize_input=False, sort_eigenvalues=False)
    return values, vectors


def _by_rotations(matrix: Array) -> tuple[Array, Array]:
    size = len(matrix)
    planes = np.transpose(np.triu_indices(size, 1)).astype(np.int32)
    sweep = np.int32(len(planes))
    rounding = np.finfo(matrix.dtype).eps * abs(matrix).max() / size

    def plane(visit: Array) -> tuple[Array, Array]:
        p, q = gather(jnp.asarray(planes), lax.rem(visit, sweep))
        return p, q

    def at_a_large_entry(rows: Array, visit: Array) -> _Rotating:
        end = jnp.minimum(visit + sweep, MOST_SWEEPS * sweep)

        def passes(visit: Array) -> Array:
            return (visit < end) & (abs(gather(rows, plane(visit))) <= rounding)

        return _Rotating(rows=rows, visit=lax.while_loop(passes, lambda v: v + 1, visit), end=end)

    def rotate(now: _Rotating) -> _Rotating:
        return at_a_large_entry(_rotated(now.rows, *plane(now.visit)), now.visit + 1)

    identity = np.eye(size, dtype=matrix.dtype)
    start = at_a_large_entry(jnp.hstack([matrix, identity]), jnp.int32(0))
    rows = lax.while_loop(lambda now: now.visit < now.end, rotate, start).rows
    return (rows[:, :size] * identity).sum(axis=0), rows[:, size:].T


def _rotated(rows: Array, p: Array, q: Array) -> Array:
    """Only two rows and two columns change, and by symmetry the columns are copies of the rows."""
    size = len(rows)
    first, second = gather(rows, p), gather(rows, q)
    entry = gather(first, q)
    tau = (gather(second, q) - gather(first, p)) / (2 * entry)
    tangent = jnp.where(tau < 0, -1, 1) / (abs(tau) + jnp.sqrt(1 + tau * tau))
    cosine = 1 / jnp.sqrt(1 + tangent * tangent)

    index = np.arange(2 * size, dtype=np.int32)
    row_p = jnp.where(index == q, 0, cosine * (first - tangent * second))
    row_q = jnp.where(index == p, 0, cosine * (second + tangent * first))
    row_p = jnp.where(index == p, first - tangent * entry, row_p)
    row_q = jnp.where(index == q, second + tangent * entry, row_q)
    for place, row in zip((p, q), materialise((row_p, row_q)), strict=True):
        zero = np.int32(0)
        rows = lax.dynamic_update_slice(
            rows, row[None], (place, zero), allow_negative_indices=False
        )
        rows = lax.dynamic_update_slice(
            rows, row[:size, None], (zero, place), allow_negative_indices=False
        )
    return rows
