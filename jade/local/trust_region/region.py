"""A local solve without derivatives: steps on surrogates, within a trust region.

A step that fails is followed by one along the direction that has been sampled least, as in
Powell's methods. With several workers, such points also fill up each request.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.core.box import Box, clamp
from jade.core.parts import Part, Points, Run
from jade.local.method import Method, Outcome, Profile, Role, Start
from jade.local.quadratic import subproblem
from jade.local.quadratic.subproblem import Limits
from jade.local.trust_region import newton
from jade.local.trust_region.newton import Proposal
from jade.local.trust_region.surrogate import NEAR, Surrogate
from jade.support.xla import lengths, matvec

# Radii, in widths of the box. A solve that has not found the run's best point ends sooner.
FIRST, LARGEST, SMALLEST, HOPELESS = 0.25, 0.5, 1e-7, 2e-3
MOST_VARIABLES = 40
POISED = 0.05  # the least spread of the near points in any direction, in radii squared
FAILURE, MOST_TROUBLE = 3, 9  # a failed point adds to the trouble, and any other takes 1 away


class Region(NamedTuple):
    left: Array  # steps; 0 when idle
    kinds: Array
    points: Array  # (M, D), in the unit box
    values: Array  # (M, rows)
    usable: Array  # (M,)
    point: Array  # the centre, in search coordinates
    centre: Array  # its values; NaN until they are known
    radius: Array
    shape: Array  # (D,): the region's radius along each variable, over `radius`
    multipliers: Array
    penalties: Array
    margin: Array  # how far inside each constraint to aim
    exploring: Array  # whether the next point is for the surrogates' sake
    trouble: Array
    leading: Array  # whether it has found the run's best point


class _Notes(NamedTuple):
    proposal: Proposal
    stepped: Array  # whether the first point is that step
    poised: Array


@dataclass(frozen=True)
class Advance(Part[Region]):
    width: int  # points in a request

    def cost(self, box: Box) -> int:
        return self.width

    def due(self, now: Region) -> Array:
        return now.left > 0

    def ask(self, run: Run, now: Region) -> Points:
        box, known, radii = run.box, ~jnp.isnan(now.centre[0]), now.radius * now.shape
        centre, free, values = (
            box.to_unit(now.point),
            box.free_width > 0,
            jnp.nan_to_num(now.centre),
        )
        offsets = (now.points - centre[None]) / radii[None]
        room = Limits(*(jnp.where(free, clamp((end - centre) / radii, -1, 1), 0) for end in (0, 1)))
        model = Surrogate.through(offsets, now.values - values[None], now.usable)
        limits = Limits.of(run.constraints, now.kinds, now.margin)
        proposal = newton.minimise(model, values, limits, room, now.multipliers, self.due(now))

        length, troubled = abs(proposal.step).max(), now.trouble >= FAILURE
        feasible = jnp.all(run.constraints.excess(values) <= 0)
        stepped = known & ~now.exploring & (length > jnp.where(feasible, 1e-3, 1e-9))
        stream = run.stream.fork(-2).fork(now.left + run.generation).fork(now.radius * 1e9).stored()
        shakes = stream.normal((self.width, len(centre))).astype(centre.dtype)
        # After a failure the same step would fail again.
        step = clamp(proposal.step + jnp.where(troubled, 0.3 * length, 0) * shakes[0], *room)

        def fill(spread: Array, index: Array) -> tuple[Array, tuple[Array, Array]]:
            sizes, directions = jnp.linalg.eigh(spread)
            shake = jnp.where(troubled, 0.5, 0.02) * shakes[index] / len(centre) ** 0.5
            move = _sideways(directions[:, 0] + shake, room, model.linear[1:, 0])
            move = jnp.where(index > 0, move, jnp.where(stepped, step, jnp.where(known, move, 0)))
            return spread + jnp.outer(move, move), (move, sizes[0])

        moves, least = lax.scan(fill, _spread(offsets, now.usable, free), jnp.arange(self.width))[1]
        points = box.from_unit(centre[None] + radii[None] * moves)
        points = box.clip(jnp.where(moves != 0, points, now.point[None]).T)
        return Points(points, _Notes(proposal, stepped, least[0] > POISED))

    def tell(self, run: Run, now: Region, request: Points, tried: Array) -> Region:
        notes, proposal = request.notes, request.notes.proposal
        known, works = ~jnp.isnan(now.centre[0]), jnp.isfinite(tried).all(axis=0)
        penalties = subproblem.next_penalties(now.penalties, proposal.multipliers)
        merit = partial(
            _merit, Limits.of(run.constraints, now.kinds, 0 * penalties), penalties, proposal
        )
        before, merits = merit(now.centre), jnp.where(works, jax.vmap(merit, 1)(tried), jnp.inf)
        hoped = before - merit(now.centre + proposal.change)
        ratio = jnp.where(hoped > 0, (before - merits[0]) / hoped, 0)
        best = jnp.where(known, jnp.argmin(merits), 0)
        moves, judged = ~known | (merits[best] < before), notes.stepped & works[0]

        trouble = jnp.maximum(now.trouble + jnp.where(works[0], -1, FAILURE), 0)
        # A first failure shortens the step. A second tries to leap what lies in the way.
        retry = jnp.where((trouble > FAILURE) & notes.stepped, 2, 0.6)
        growth = jnp.where(works[0], _growth(now, notes, ratio), retry)
        radius = jnp.minimum(now.radius * growth, LARGEST)
        error = abs(tried[1:, 0] - now.centre[1:] - proposal.change[1:])
        margin = jnp.where(
            judged, jnp.minimum(0.3 * error, 10 * now.margin + error / 10), now.margin
        )
        leading = now.leading | (request.points == run.ledger.point[:, None]).all(axis=0).any()
        smallest = jnp.where(leading, max(SMALLEST, 20 * np.finfo(tried.dtype).eps), HOPELESS)
        over = (radius < smallest) | (~known & ~works[0]) | (trouble > MOST_TROUBLE)
        priced = known & ~proposal.elastic
        now = now._replace(
            left=jnp.where(over, 0, now.left - 1),
            point=jnp.where(moves, request.points[:, best], now.point),
            centre=jnp.where(moves, tried[:, best], now.centre),
            radius=radius,
            shape=jnp.where(known, _reshape(run.box, now.shape, proposal.sensitivity), now.shape),
            multipliers=jnp.where(priced, proposal.multipliers, now.multipliers),
            penalties=jnp.where(priced, penalties, now.penalties),
            margin=jnp.minimum(margin, 0.05 * proposal.slopes[1:]) * jnp.minimum(growth, 1),
            exploring=(judged & (ratio < 0.1) & ~notes.poised & (self.width == 1)) | ~known,
            trouble=trouble,
            leading=leading,
        )
        return _remember(run.box, now, request.points, tried)


@dataclass(frozen=True)
class TrustRegion(Method[Region]):
    """It keeps its points from one solve to the next."""

    role = Role.SURROGATES
    width: int = 1

    @classmethod
    def for_model(cls, model: Profile) -> "TrustRegion | None":
        suits = model.dense and not model.smooth and model.dimension <= MOST_VARIABLES
        return cls(model.workers) if suits else None

    @property
    def parts(self) -> tuple[Part[Region], ...]:
        return (Advance(self.width),)

    def open(self, run: Run, points: Array, values: Array) -> Region:
        size, rows, zero = run.box.dimension, jnp.zeros(run.constraints.count), jnp.zeros(())
        kept = 4 * size + 4 + self.width
        order = jnp.argsort(~jnp.isfinite(values).all(axis=0), stable=True)[:kept]
        lacking = ((0, kept - len(order)), (0, 0))
        values = jnp.pad(values.T[order], lacking, constant_values=jnp.nan)
        usable, no, count = jnp.isfinite(values).all(axis=1), jnp.array(False), jnp.int32(0)
        archive = jnp.pad(run.box.to_unit(points.T[order]), lacking), jnp.nan_to_num(values), usable
        centre = run.ledger.point, jnp.zeros(len(rows) + 1), zero, jnp.ones(size)
        return Region(
            count, rows.astype(jnp.int32), *archive, *centre, rows, rows, rows, no, count, no
        )

    def restart(self, run: Run, before: Region, start: Start) -> Region:
        point = start.point
        is_best, rows = jnp.all(point == run.ledger.point), jnp.zeros_like(before.margin)
        usable = is_best & jnp.isfinite(run.ledger.values).all()
        now = before._replace(
            left=jnp.int32(100 + 40 * len(point)),
            kinds=start.survey.kinds,
            point=point,
            centre=jnp.where(usable, run.ledger.values, jnp.nan),
            radius=jnp.where(is_best & (run.generation > 0), FIRST / 8, FIRST).astype(point.dtype),
            shape=jnp.where(is_best & (before.shape > 0), before.shape, 1),
            multipliers=rows,
            penalties=rows,
            margin=rows,
            exploring=jnp.array(False),
            trouble=jnp.int32(0),
            leading=is_best,
        )
        return _remember(run.box, now, point[:, None], now.centre[:, None])

    def stop(self, now: Region) -> Region:
        return now._replace(left=jnp.zeros_like(now.left))

    def outcome(self, now: Region) -> Outcome:
        return Outcome(now.point, now.centre, now.multipliers, jnp.array(False))


def _merit(limits: Limits, penalties: Array, proposal: Proposal, values: Array) -> Array:
    """An exact penalty, with credit for slack that a short step could turn into objective."""
    prices = jnp.where(proposal.elastic, 0, jnp.maximum(proposal.multipliers, 0))
    credit = jnp.sum(prices * jnp.clip(values[1:], -0.3 * proposal.slopes[1:], 0))
    return limits.merit(0.8 * penalties, values) + 0.8 * credit


def _growth(now: Region, notes: _Notes, ratio: Array) -> Array:
    """The region shrinks slowly while a poor step may be the fault of poorly placed points."""
    reach = jnp.where(ratio > 0.7, 2, 1) * abs(notes.proposal.step).max()
    stepped = jnp.where(ratio >= 0.1, jnp.maximum(reach, 0.5), jnp.where(notes.poised, 0.6, 0.85))
    at_rest = jnp.where(
        now.exploring | jnp.isnan(now.centre[0]), 1, jnp.where(notes.poised, 0.1, 0.5)
    )
    return jnp.where(notes.stepped, stepped, at_rest)


def _reshape(box: Box, shape: Array, sensitivity: Array) -> Array:
    """Narrow the region along the variables that matter most, until all matter alike."""
    free = box.free_width > 0
    logs = jnp.log(sensitivity + 1e-3 * sensitivity.max() + np.finfo(shape.dtype).tiny)
    logs = jnp.nan_to_num(logs - jnp.mean(logs, where=free))
    return jnp.exp(jnp.clip(0.97 * jnp.log(shape) - 0.1 * free * jnp.clip(logs, -1.5, 1.5), -3, 2))


def _spread(offsets: Array, usable: Array, free: Array) -> Array:
    """How well the near points cover each direction."""
    weights = jnp.where(usable, 1 / jnp.maximum(lengths(offsets) / NEAR, 1) ** 2, 0)
    near = jnp.where(free[None], offsets, 0) * weights[:, None]
    return jnp.matmul(near.T, near, precision="highest") + jnp.diag(jnp.where(free, 0, 1e3))


def _sideways(direction: Array, room: Limits, slope: Array) -> Array:
    """A move along `direction` or against it, whichever the bounds allow and promises more."""
    both = clamp(0.85 * jnp.stack([direction, -direction]), room.lower[None], room.upper[None])
    downhill = 1 - 0.2 * jnp.sign(matvec(both, slope))
    return both[jnp.argmax(abs(matvec(both, direction)) * downhill)]


def _remember(box: Box, now: Region, points: Array, values: Array) -> Region:
    """New points take the places of the farthest. The first D + 1 stay, for the next solve."""
    new, count = box.to_unit(points.T), points.shape[1]
    distance = jnp.where(now.usable, lengths(now.points - box.to_unit(now.point)[None]), jnp.inf)
    distance = jnp.where(now.usable & (np.arange(len(distance)) <= box.dimension), -1, distance)
    places = lax.top_k(distance, count)[1]
    repeated = ((new[:, None] == now.points[None]).all(axis=2) & now.usable[None]).any(axis=1)
    places = jnp.where(jnp.isfinite(values).all(axis=0) & ~repeated, places, len(distance))
    return now._replace(
        points=now.points.at[places].set(new, mode="drop"),
        values=now.values.at[places].set(values.T, mode="drop"),
        usable=now.usable.at[places].set(True, mode="drop"),
    )
