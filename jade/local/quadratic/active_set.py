"""Small dense quadratic programmes, by a dual active-set method (Goldfarb and Idnani, 1983).

    minimise ½‖z‖² + q·z   subject to   lower <= rows @ z <= upper

No multiplier may pass its `cap`. That is an exact penalty on the row, so constraints that
contradict each other give a compromise instead of a failure. Each pivot is a rank-one update,
so a small programme has nothing but array arithmetic to compile. A large one starts from a guess
at the active set, factorised at once.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.support import xla
from jade.support.xla import gather, matvec, vecmat

WARM_ENTRIES = 800  # of the rows, from which a guess at the active set repays
NOISE = 4  # rounding errors of z, by which a row may miss its limit
INDEPENDENT = 100  # rounding errors, by which a row must leave the span of the active ones
NARROW = 1e-2  # of the sizes of z and q: a row with less between its limits is an equality

# A programme that cycles is given up after so many pivots.
PIVOTS_PER_ROW = 3
SPARE_PIVOTS = 10


class Programme(NamedTuple):
    q: Array  # (D,)
    rows: Array  # (M, D), each of length 1 or 0
    lower: Array  # (M,)
    upper: Array  # (M,)
    cap: Array  # (M,)

    def limit_on(self, side: Array) -> Array:
        return jnp.where(side > 0, self.upper, self.lower)


class Solution(NamedTuple):
    z: Array
    multipliers: Array  # positive on an upper limit, negative on a lower one
    side: Array  # +1 or -1 for the rows of the active set, which are independent; otherwise 0
    dual_basis: Array  # the pseudo-inverse of the active rows, transposed; 0 in the other rows


class _Pivoting(NamedTuple):
    solution: Solution
    row: Array  # the one that least agrees with its multiplier
    gap: Array  # by how much
    left: Array  # pivots; 0 at the end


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
    programme = Programme(q, rows, lower, upper, cap)
    noise = NOISE * np.finfo(q.dtype).eps * jnp.sqrt(jnp.sum(q * q))

    def examined(now: Solution, left: Array) -> _Pivoting:
        row, gap = _worst_row(programme, now, noise)
        return _Pivoting(now, row, gap, jnp.where(gap != 0, left, 0))

    def iterate(at: _Pivoting) -> _Pivoting:
        return examined(_pivot(programme, at.solution, at.row, at.gap), at.left - 1)

    start = _cold_start(programme) if guess is None else _warm_start(programme, guess, wanted)
    pivots = jnp.where(wanted, PIVOTS_PER_ROW * len(rows) + SPARE_PIVOTS, 0)
    found = xla.in_blocks(lambda at: at.left > 0, iterate, examined(start, pivots), guarded=True)
    return _refined(programme, found.solution)


def _cold_start(programme: Programme) -> Solution:
    """The minimum with no constraints."""
    none = jnp.zeros_like(programme.cap)
    return Solution(-programme.q, none, none, jnp.zeros_like(programme.rows))


def _worst_row(programme: Programme, now: Solution, noise: Array) -> tuple[Array, Array]:
    """The row that least agrees with its multiplier, and by how much; 0 at the solution."""
    _, rows, lower, upper, cap = programme
    value = matvec(rows, now.z)
    weight = now.multipliers
    floor = jnp.where(weight > 0, upper, jnp.where(weight <= -cap, -jnp.inf, lower))
    ceiling = jnp.where(weight < 0, lower, jnp.where(weight >= cap, jnp.inf, upper))
    gap = jnp.where(value > ceiling, value - ceiling, jnp.where(value < floor, value - floor, 0))
    gap = jnp.where((now.side == 0) & (abs(gap) > noise), gap, 0)
    halfway_in = (weight != 0) & (abs(weight) < cap) & (gap != 0)
    row = lax.argmax(jnp.where(halfway_in, jnp.inf, abs(gap)), 0, jnp.int32)
    return row, gather(gap, row)


def _pivot(programme: Programme, now: Solution, row: Array, gap: Array) -> Solution:
    """Raise the multiplier of `row` until its `gap` is closed, or a multiplier reaches an end.

    In the first case the row enters the active set. In the second, the blocking row leaves it.
    """
    index = jnp.arange(len(programme.rows), dtype=jnp.int32)
    entering = index == row
    sign = jnp.sign(gap)
    share, free = _split(gather(programme.rows, row), programme.rows, now.dual_basis)
    length = jnp.sum(free * free)
    least = (INDEPENDENT * np.finfo(gap.dtype).eps) ** 2 * (1 + jnp.sum(share * share))
    independent = length > least
    full_step = jnp.where(independent, abs(gap) / length, jnp.inf)

    rate = sign * (entering - share)  # of each multiplier
    side = jnp.where(entering, jnp.sign(now.multipliers), now.side)
    side = jnp.where(entering & (side == 0), sign, side)
    blocker, partial_step, end = _ratio_test(programme, now.multipliers, rate, side)
    enters = full_step <= partial_step
    leaving = (index == blocker) & ~enters
    step = jnp.minimum(full_step, partial_step)

    along = jnp.where(enters, free, gather(now.dual_basis, blocker))
    weights = jnp.where(enters, share - entering, matvec(now.dual_basis, along))
    weights = weights / jnp.maximum(jnp.sum(along * along), np.finfo(gap.dtype).tiny)
    return Solution(
        z=now.z - jnp.where(independent, step * sign * free, 0),
        multipliers=jnp.where(leaving, end, now.multipliers + step * rate),
        side=jnp.where(leaving, 0, jnp.where(entering & ~enters, 0, side)),
        dual_basis=_downdated(now.dual_basis, weights, along, leaving),
    )


def _ratio_test(
    programme: Programme, multipliers: Array, rate: Array, side: Array
) -> tuple[Array, Array, Array]:
    """The first multiplier to reach 0 or its cap, the step at which it does, and the ends."""
    grows = (rate * side > 0) | (programme.lower == programme.upper)
    end = jnp.where(grows, jnp.sign(rate) * programme.cap, 0)
    room = jnp.where(rate != 0, abs((end - multipliers) / rate), jnp.inf)
    blocker = lax.argmin(room, 0, jnp.int32)
    return blocker, gather(room, blocker), end


def _downdated(dual_basis: Array, weights: Array, along: Array, leaving: Array) -> Array:
    return jnp.where(leaving[:, None], 0, dual_basis - jnp.outer(weights, along))


def _refined(programme: Programme, found: Solution) -> Solution:
    """z is a small difference of large terms. Put it back on the active rows, to its own scale."""
    drift = matvec(programme.rows, found.z) - programme.limit_on(found.side)
    correction = vecmat(jnp.where(found.side != 0, drift, 0), found.dual_basis)
    return found._replace(z=found.z - correction)


def _warm_start(programme: Programme, guess: Array | Solution, wanted: Array) -> Solution:
    """Make the guessed rows active, and release those whose multipliers do not allow it."""
    if isinstance(guess, Solution):
        now = _holding(programme, guess.side, guess.dual_basis)
    else:
        usable = wanted & jnp.isfinite(programme.limit_on(guess))
        now = _holding(programme, *_factorised(programme.rows, jnp.where(usable, guess, 0)))
    now = _with_equalities_turned(programme, _with_equalities_turned(programme, now))

    def has_a_fault(now: Solution) -> Array:
        return _faults(programme, now).max() > 0

    return xla.in_blocks(has_a_fault, partial(_released, programme), now, guarded=True)


def _holding(programme: Programme, side: Array, dual_basis: Array) -> Solution:
    """The minimum with these rows on their limits."""
    aims = jnp.where(side == 0, 0, programme.limit_on(side))
    multipliers = -matvec(dual_basis, programme.q + vecmat(aims, dual_basis))
    z = -programme.q - vecmat(multipliers, programme.rows)
    return Solution(z, multipliers, side, dual_basis)


def _with_equalities_turned(programme: Programme, now: Solution) -> Solution:
    """An equality whose multiplier has the wrong sign changes sides, and stays active."""
    band = programme.upper - programme.lower
    narrow = band < NARROW * abs(now.z).max() + NARROW * abs(programme.q).max()
    turns = (now.multipliers * now.side < 0) & jnp.isfinite(band) & narrow
    return _holding(programme, jnp.where(turns, -now.side, now.side), now.dual_basis)


def _faults(programme: Programme, now: Solution) -> Array:
    """By how much each multiplier has the wrong sign; infinity if it is beyond its cap."""
    is_exact = programme.lower == programme.upper
    pull = jnp.where(is_exact, abs(now.multipliers), now.multipliers * now.side)
    return jnp.where(pull < 0, -pull, jnp.where(pull > programme.cap, jnp.inf, 0))


def _released(programme: Programme, now: Solution) -> Solution:
    """Take the row with the greatest fault out of the active set."""
    row = jnp.argmax(_faults(programme, now))
    leaving = jnp.arange(len(programme.rows)) == row
    along = now.dual_basis[row]
    weights = matvec(now.dual_basis, along) / jnp.sum(along * along)
    dual_basis = _downdated(now.dual_basis, weights, along, leaving)
    return _holding(programme, jnp.where(leaving, 0, now.side), dual_basis)


def _factorised(rows: Array, guess: Array) -> tuple[Array, Array]:
    """The `side` and the `dual_basis` of the guessed rows, or of as many as are independent."""
    size = rows.shape[1]
    count = jnp.cumsum(guess != 0)  # of the guessed rows, up to each
    order = jnp.sum(count[None] <= jnp.arange(size)[:, None], axis=1).clip(max=len(rows) - 1)
    duals = _dual_basis(gather(rows, order), jnp.minimum(count[-1], size))
    taken = (guess != 0) & (count <= size)
    dual_basis = jnp.where(taken[:, None], gather(duals, jnp.clip(count - 1, 0, size - 1)), 0)
    return jnp.where(dual_basis.any(axis=1), guess, 0), dual_basis


def _dual_basis(rows: Array, count: Array) -> Array:
    """Of the first `count` rows, with 0 for one that depends on earlier ones.

    Not LAPACK's QR, whose threads take a hundred times as long when the cores are busy.
    """

    def enter(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        index, duals = carry
        share, free = _split(lax.dynamic_index_in_dim(rows, index, keepdims=False), rows, duals)
        length = jnp.sum(free * free)
        weights = (share - (jnp.arange(len(rows)) == index)) / length
        weights = jnp.where(length > np.finfo(rows.dtype).eps, weights, 0)
        return index + 1, duals - jnp.outer(weights, free)

    none = jnp.zeros_like(count), jnp.zeros_like(rows)
    return xla.in_blocks(lambda carry: carry[0] < count, enter, none, guarded=True)[1]


def _split(row: Array, rows: Array, dual_basis: Array) -> tuple[Array, Array]:
    """A row as a sum of the active rows, and the part that they do not span."""
    share = matvec(dual_basis, row)
    free = row - vecmat(share, rows)
    again = matvec(dual_basis, free)  # projecting twice restores the lost digits
    return share + again, free - vecmat(again, rows)
