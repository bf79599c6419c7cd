"""A local solve in linear time and memory: an augmented Lagrangian on optax's L-BFGS.

It needs gradients of one scalar, never a Jacobian. A value costs 1/D of a gradient, so values are
spent freely: on measuring the scale of each constraint, and on trying many step lengths at once.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.parts import Derivatives, Part, Points, Run
from jade.local.method import Method, Outcome, Profile, Start
from jade.support.streams import Stream
from jade.support.trees import choose, zeros
from jade.support.xla import vecmat

if TYPE_CHECKING:
    import optax

ROUNDS = 40  # updates of the multipliers
FIRST_STEPS, STEPS = 8, 50  # of L-BFGS, in a round
PROBES = 16
LENGTHS = 2.0 ** np.array([2, 1, 0, -1, -2, -4, -7, -11])
PENALTY = 40.0  # at first, for an objective whose slopes are about 1 per width of the box
MOST_PENALTY = 1e5

IDLE, SCALING, DESCENDING, SEARCHING = range(4)


def _lbfgs() -> Any:
    import optax  # it is slow to import, and few problems need this method

    return optax.scale_by_lbfgs(memory_size=10)


class Merit(NamedTuple):
    """The augmented Lagrangian of one round (Powell, Hestenes and Rockafellar)."""

    units: Array  # of the objective and the constraints
    multipliers: Array
    lower: Array
    upper: Array
    penalty: Array

    def pull(self, values: Array) -> Array:
        """The multipliers that `values` call for."""
        shifted = values[1:] / self.units[1:] + self.multipliers / self.penalty
        return self.penalty * (shifted - jnp.clip(shifted, self.lower, self.upper))

    def at(self, values: Array) -> Array:
        merit = values[0] / self.units[0] + jnp.sum(self.pull(values) ** 2) / (2 * self.penalty)
        return jnp.where(jnp.isnan(merit), jnp.inf, merit)


class Round(NamedTuple):
    left: Array
    multipliers: Array  # in the user's units
    margin: Array  # how far inside each constraint to aim, in widths of the box
    penalty: Array
    residual: Array


class Iterate(NamedTuple):
    phase: Array
    point: Array
    values: Array
    round: Round
    merit: Merit
    first_fun: Array  # of this round
    steps_left: Array
    stretch: Array  # (D,): of the coordinates that L-BFGS sees, for this round
    curvature: "optax.ScaleByLBFGSState"
    direction: Array


@dataclass(frozen=True)
class Scale(Part[Iterate]):
    """Begin a round: measure each row of the Jacobian by its slopes along random directions."""

    def cost(self, box: Box) -> int:
        return 1 + PROBES

    def due(self, now: Iterate) -> Array:
        return now.phase == SCALING

    def ask(self, run: Run, now: Iterate) -> Points:
        stream = Stream(*jnp.zeros(2, jnp.uint32)).fork(now.round.left)
        directions = stream.normal((len(now.point), PROBES)).astype(now.point.dtype)
        directions = jnp.pad(directions, ((0, 0), (1, 0)))  # the point itself comes first
        # A probe stays well off the bounds, since a logarithm or a pole may lie on them.
        box, room = run.box, jnp.minimum(now.point - run.box.lower, run.box.upper - now.point)
        reach = jnp.minimum(
            _probe_step(now) * box.free_width, jnp.where(room > 0, room / 16, jnp.inf)
        )
        moves = reach[:, None] * directions
        return Points(run.box.clip(now.point[:, None] + moves))

    def tell(self, run: Run, now: Iterate, request: Points, nearby: Array) -> Iterate:
        slopes = (nearby[:, 1:] - nearby[:, :1]) / _probe_step(now)
        sizes = jnp.sqrt(jnp.nanmean(jnp.where(jnp.isfinite(slopes), slopes**2, jnp.nan), axis=1))
        units = jnp.where(sizes > 0, sizes, 1).at[0].divide(len(now.point) ** 0.5)
        is_equality, margin = run.constraints.is_equality, now.round.margin
        band = jnp.maximum(run.constraints.tolerance / units[1:] - margin, 0)
        return now._replace(
            phase=jnp.int32(DESCENDING),
            values=nearby[:, 0],
            merit=Merit(
                units,
                now.round.multipliers * units[1:] / units[0],
                jnp.where(is_equality, -band, -jnp.inf),
                jnp.where(is_equality, band, -margin),
                now.round.penalty,
            ),
            first_fun=nearby[0, 0],
            steps_left=jnp.minimum(FIRST_STEPS + 3 * (ROUNDS - now.round.left), STEPS),
            stretch=_stretch(now),
            curvature=jax.tree.map(jnp.zeros_like, now.curvature),
        )


@dataclass(frozen=True)
class Descend(Part[Iterate]):
    """Projected L-BFGS: variables that press on a bound are left out of each step."""

    wants_derivatives = True

    def cost(self, box: Box) -> int:
        return box.dimension

    def due(self, now: Iterate) -> Array:
        return now.phase == DESCENDING

    def ask(self, run: Run, now: Iterate) -> Derivatives:
        weights = jnp.concatenate([jnp.ones(1), now.merit.pull(now.values)]) / now.merit.units
        return Derivatives(now.point, now.values, weights)

    def tell(self, run: Run, now: Iterate, request: Derivatives, gradient: Array) -> Iterate:
        box, point, width = run.box, now.point, run.box.free_width * now.stretch
        slope = gradient * width
        pressed = jnp.where(slope > 0, point <= box.lower, point >= box.upper)
        slope = jnp.where(pressed | ~jnp.isfinite(slope), 0, slope)
        position = jnp.where(width > 0, point / width, 0)
        direction, curvature = _lbfgs().update(slope, now.curvature, position)
        direction = jnp.where(pressed, 0, direction)
        trusted = (curvature.count > 1) & (jnp.sum(direction * slope) > 0)
        direction = jnp.where(trusted, direction, slope / now.merit.penalty) * width
        return now._replace(phase=jnp.int32(SEARCHING), curvature=curvature, direction=direction)


@dataclass(frozen=True)
class LineSearch(Part[Iterate]):
    """Take the best of several step lengths. Where none helps, the round is over."""

    def cost(self, box: Box) -> int:
        return len(LENGTHS)

    def due(self, now: Iterate) -> Array:
        return now.phase == SEARCHING

    def ask(self, run: Run, now: Iterate) -> Points:
        moves = jnp.outer(now.direction, jnp.asarray(LENGTHS, now.point.dtype))
        return Points(run.box.clip(now.point[:, None] - moves))

    def tell(self, run: Run, now: Iterate, request: Points, tried: Array) -> Iterate:
        merits = jax.vmap(now.merit.at, in_axes=1)(tried)
        best = jnp.argmin(merits)
        better = merits[best] < now.merit.at(now.values)
        now = now._replace(
            phase=jnp.int32(DESCENDING),
            point=jnp.where(better, request.points[:, best], now.point),
            values=jnp.where(better, tried[:, best], now.values),
            steps_left=now.steps_left - 1,
        )
        return choose(better & (now.steps_left > 0), now, _end_round(run, now))


@dataclass(frozen=True)
class AugmentedLagrangian(Method[Iterate]):
    @classmethod
    def for_model(cls, model: Profile) -> "AugmentedLagrangian | None":
        return cls() if model.reverse and not model.dense else None

    @property
    def parts(self) -> tuple[Part[Iterate], ...]:
        return Scale(), Descend(), LineSearch()

    def start(self, run: Run, start: Start) -> Iterate:
        point = start.point
        zero, rows = jnp.zeros(()), jnp.zeros(run.constraints.count)
        values = jnp.zeros(len(rows) + 1)
        return Iterate(
            phase=jnp.int32(SCALING),
            point=point,
            values=values,
            round=Round(jnp.int32(ROUNDS), rows, rows, zero + PENALTY, zero + jnp.inf),
            merit=Merit(values, rows, rows, rows, zero),
            first_fun=zero,
            steps_left=jnp.int32(0),
            stretch=jnp.ones_like(point),
            curvature=zeros(lambda: _lbfgs().init(point)),
            direction=jnp.zeros_like(point),
        )

    def restart(self, run: Run, before: Iterate, start: Start) -> Iterate:
        now, prices = self.start(run, start), before.round.multipliers
        prices = jnp.where(jnp.isfinite(prices).all(), prices, 0)
        return now._replace(round=now.round._replace(multipliers=prices))

    def stop(self, now: Iterate) -> Iterate:
        return now._replace(phase=jnp.zeros_like(now.phase))

    def outcome(self, now: Iterate) -> Outcome:
        # It also ends where its line search fails, so its end proves nothing.
        return Outcome(now.point, now.values, now.round.multipliers, jnp.array(False))


def _end_round(run: Run, now: Iterate) -> Iterate:
    merit, before, eps = now.merit, now.round, np.finfo(now.point.dtype).eps
    multipliers = merit.pull(now.values)
    # The next round is expected to miss its aim by less than this one did. Aiming that far inside
    # makes its end feasible, where an augmented Lagrangian alone ends just outside.
    miss = abs(multipliers - merit.multipliers) / before.penalty
    residual = jnp.sqrt(jnp.sum(miss**2) / jnp.maximum(jnp.sum(miss > 0), 1).astype(miss.dtype))
    slow = residual > before.residual / 2
    behind = run.ledger.behind(now.values[0])
    least = eps ** (2 / 3) * abs(now.values[0]) + 0.03 * jnp.maximum(behind, 0)
    still = abs(now.values[0] - now.first_fun) <= least
    done = still & jnp.all(run.constraints.excess(now.values) <= 0)
    done |= ~jnp.isfinite(merit.at(now.values)) | (before.left == 1)
    return now._replace(
        phase=jnp.where(done, IDLE, SCALING).astype(jnp.int32),
        round=Round(
            before.left - 1,
            multipliers * merit.units[0] / merit.units[1:],
            jnp.minimum(miss + 2 * residual, 2e-2) + 4 * eps,
            jnp.where(slow, jnp.minimum(2 * before.penalty, MOST_PENALTY), before.penalty),
            residual,
        ),
    )


def _stretch(now: Iterate) -> Array:
    """Go half the way to equal curvature along all variables, as the last steps have shown it."""
    steps, changes = (
        jnp.asarray(a) ** 2
        for a in (now.curvature.diff_params_memory, now.curvature.diff_updates_memory)
    )
    weights = jnp.where(steps.any(axis=1), 1 / steps.sum(axis=1), 0)
    logs = jnp.log(vecmat(weights, steps) / vecmat(weights, changes)) / 2 + 2 * jnp.log(now.stretch)
    seen = jnp.isfinite(logs)
    return jnp.exp(jnp.where(seen, logs - jnp.mean(logs, where=seen), 0).clip(-18, 2.3) / 4)


def _probe_step(now: Iterate) -> float:
    return np.finfo(now.point.dtype).eps.item() ** (1 / 3)
