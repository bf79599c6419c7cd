"""Small dense quadratic programmes, by a dual active-set method (Goldfarb and Idnani, 1983).

    minimise ½‖z‖² + q·z   subject to   lower <= rows @ z <= upper

No multiplier may pass its `cap`. That is an exact penalty on the row, so constraints that
contradict each other give a compromise instead of a failure. Each pivot is a rank-one update,
so a small programme has nothing but array arithmetic to compile. A large one starts from a guess
at the active set, factorised at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.support.xla import matvec, vecmat

WARM_ENTRIES = 800  # of the rows, from which a guess at the active set repays


class Solution(NamedTuple):
    z: Array
    multipliers: Array  # positive on an upper limit, negative on a lower one
    side: Array  # +1 or -1 for the independent rows that are held at a limit, else 0
    dual_basis: Array  # the pseudo-inverse of the held rows, transposed; 0 in the other rows


def solve(
    q: Array,
    rows: Array,
    lower: Array,
    upper: Array,
    cap: Array,
    wanted: Array,
    guess: Array | Solution | None = None,
) -> Solution:
    """Solve the programme, whose rows must have length 1 or 0. Does no work unless `wanted`.

    `guess` is a `side` to start from, or the solution of a programme with the same rows.
    """
    eps = np.finfo(q.dtype).eps
    index = jnp.arange(len(rows), dtype=jnp.int32)

    def worst_row(now: Solution) -> tuple[Array, Array]:
        """The row that least agrees with its multiplier, and by how much; 0 at the solution."""
        value, weight = matvec(rows, now.z), now.multipliers
        floor = jnp.where(weight > 0, upper, jnp.where(weight <= -cap, -jnp.inf, lower))
        ceiling = jnp.where(weight < 0, lower, jnp.where(weight >= cap, jnp.inf, upper))
        gap = jnp.where(
            value > ceiling, value - ceiling, jnp.where(value < floor, value - floor, 0)
        )
        gap = jnp.where((now.side == 0) & (abs(gap) > noise), gap, 0)
        halfway_in = (weight != 0) & (abs(weight) < cap) & (gap != 0)
        row = lax.argmax(jnp.where(halfway_in, jnp.inf, abs(gap)), 0, jnp.int32)
        return row, gap[row]

    def pivot(carry: tuple[Solution, Array]) -> tuple[Solution, Array]:
        """Raise one multiplier until its row holds, or until a multiplier reaches an end."""
        now, left = carry
        row, gap = worst_row(now)
        entering, sign = index == row, jnp.sign(gap)
        share, free = _split(rows[row], rows, now.dual_basis)
        length = jnp.sum(free * free)
        independent = length > (100 * eps) ** 2 * (1 + jnp.sum(share * share))
        full_step = jnp.where(independent, abs(gap) / length, jnp.inf)

        rate = sign * (entering - share)
        side = jnp.where(entering, jnp.sign(now.multipliers), now.side)
        side = jnp.where(entering & (side == 0), sign, side)
        end = jnp.where((rate * side > 0) | (lower == upper), jnp.sign(rate) * cap, 0)
        room = jnp.where(rate != 0, abs((end - now.multipliers) / rate), jnp.inf)
        blocker = lax.argmin(room, 0, jnp.int32)
        enters = (full_step <= room[blocker]) & (gap != 0)
        step = jnp.where(gap != 0, jnp.minimum(full_step, room[blocker]), 0)
        leaving = (index == blocker) & ~enters & (gap != 0)

        along = jnp.where(enters, free, jnp.where(gap != 0, now.dual_basis[blocker], 0))
        weights = jnp.where(enters, share - entering, matvec(now.dual_basis, along))
        weights = weights / jnp.maximum(jnp.sum(along * along), np.finfo(q.dtype).tiny)
        after = Solution(
            z=now.z - jnp.where(independent, step * sign * free, 0),
            multipliers=jnp.where(leaving, end, now.multipliers + step * rate),
            side=jnp.where(leaving, 0, jnp.where(entering & ~enters, 0, side)),
            dual_basis=jnp.where(leaving[:, None], 0, now.dual_basis - jnp.outer(weights, along)),
        )
        return after, jnp.where(gap != 0, left - 1, 0)

    noise = 4 * eps * jnp.sqrt(jnp.sum(q * q))
    start = Solution(-q, jnp.zeros_like(cap), jnp.zeros_like(cap), jnp.zeros_like(rows))
    if guess is not None:
        if isinstance(guess, Solution):
            held = guess.side, guess.dual_basis
        else:
            finite = jnp.isfinite(jnp.where(guess > 0, upper, lower))
            held = _factorised(rows, jnp.where(wanted & finite, guess, 0))
        start = _warm_start(q, rows, (lower, upper), cap, held)
    pivots = jnp.where(wanted, 3 * len(rows) + 10, 0)
    found = lax.while_loop(lambda carry: carry[1] > 0, pivot, (start, pivots))[0]
    # z is a small difference of large terms. This puts it back on the held rows, to its own scale.
    drift = matvec(rows, found.z) - jnp.where(found.side > 0, upper, lower)
    return found._replace(
        z=found.z - vecmat(jnp.where(found.side != 0, drift, 0), found.dual_basis)
    )


def _factorised(rows: Array, guess: Array) -> tuple[Array, Array]:
    """The `side` and the `dual_basis` of the guessed rows, or of as many as are independent."""
    order = jnp.argsort(guess == 0, stable=True)[: rows.shape[1]]
    duals = _dual_basis(rows[order], jnp.minimum(jnp.sum(guess != 0), rows.shape[1]))
    dual_basis = jnp.zeros_like(rows).at[order].set(duals)
    return jnp.where(dual_basis.any(axis=1), guess, 0), dual_basis


def _warm_start(
    q: Array, rows: Array, limits: tuple[Array, Array], cap: Array, held: tuple[Array, Array]
) -> Solution:
    """Hold some rows, and let go of those whose multipliers do not allow it."""
    (lower, upper), (side, dual_basis) = limits, held

    def holding(side: Array, dual_basis: Array) -> Solution:
        aims = jnp.where(side == 0, 0, jnp.where(side > 0, upper, lower))
        multipliers = -matvec(dual_basis, q + vecmat(aims, dual_basis))
        return Solution(-q - vecmat(multipliers, rows), multipliers, side, dual_basis)

    def fault(now: Solution) -> Array:
        pull = jnp.where(lower == upper, abs(now.multipliers), now.multipliers * now.side)
        return jnp.where(pull < 0, -pull, jnp.where(pull > cap, jnp.inf, 0))

    def let_go(now: Solution) -> Solution:
        row = jnp.argmax(fault(now))
        along, leaving = now.dual_basis[row], jnp.arange(len(rows)) == row
        weights = matvec(now.dual_basis, along) / jnp.sum(along * along)
        rest = jnp.where(leaving[:, None], 0, now.dual_basis - jnp.outer(weights, along))
        return holding(jnp.where(leaving, 0, now.side), rest)

    now = holding(side, dual_basis)
    for _ in range(2):  # an equality changes sides instead
        turns = (
            (now.multipliers * now.side < 0)
            & jnp.isfinite(upper - lower)
            & (upper - lower < 1e-2 * abs(now.z).max() + 1e-2 * abs(q).max())
        )
        now = holding(jnp.where(turns, -now.side, now.side), dual_basis)
    return lax.while_loop(lambda now: fault(now).max() > 0, let_go, now)


def _dual_basis(rows: Array, count: Array) -> Array:
    """Of the first `count` rows, with 0 for one that depends on earlier ones.

    Not LAPACK's QR, whose threads take a hundred times as long when the cores are busy.
    """

    def enter(index: Array, duals: Array) -> Array:
        share, free = _split(rows[index], rows, duals)
        length = jnp.sum(free * free)
        weights = (share - (jnp.arange(len(rows)) == index)) / length
        return duals - jnp.outer(jnp.where(length > np.finfo(rows.dtype).eps, weights, 0), free)

    return lax.fori_loop(0, count, enter, jnp.zeros_like(rows))


def _split(row: Array, rows: Array, dual_basis: Array) -> tuple[Array, Array]:
    """A row as a sum of the held rows, and the part that they do not span."""
    share = matvec(dual_basis, row)
    free = row - vecmat(share, rows)
    again = matvec(dual_basis, free)  # projecting twice restores the lost digits
    return share + again, free - vecmat(again, rows)
