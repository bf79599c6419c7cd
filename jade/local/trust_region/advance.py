"""One iteration of the trust-region method, and the state that it advances.

The first point of a request is the step on the surrogates. It is a geometry step when there is no
step worth making, and the centre itself while that has no values. Any other points are geometry
steps, so that several workers all have something to do.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jade.core.box import Box, clamp
from jade.core.parts import Part, Points, Run
from jade.local.quadratic import subproblem
from jade.local.quadratic.subproblem import Limits
from jade.local.trust_region import interpolation, newton, radius, trial
from jade.local.trust_region.interpolation import InterpolationSet
from jade.local.trust_region.newton import Proposal
from jade.local.trust_region.surrogate import Surrogate
from jade.support import lapack

# The shortest step that is worth an evaluation, in radii.
SHORTEST_STEP = 1e-3
SHORTEST_RESTORATION = 1e-9  # from an infeasible centre, which the least step may make feasible

# A point at which the model fails adds to the solve's trouble, and any other takes 1 away.
FAILURE = 3
MOST_TROUBLE = 9  # beyond which the solve ends

# The sizes of random perturbations. After a failure, the same point would only fail again.
TROUBLED_STEP_JITTER = 0.3  # as a share of the step's length
GEOMETRY_JITTER = 0.02  # of a direction of length 1
TROUBLED_GEOMETRY_JITTER = 0.5
JITTER_STREAM = -2  # the label of their random stream
RADIUS_TO_LABEL = 1e9  # makes the radius a whole number, which tells the streams of solves apart


class Region(NamedTuple):
    """The state of a trust-region solve."""

    steps_left: Array  # 0 when idle
    kinds: Array  # (constraints,): as in `Survey`
    known: InterpolationSet
    point: Array  # (D,): the centre, in search coordinates
    values: Array  # (rows,): at the centre; NaN until it has been evaluated
    radius: Array  # Δ, in widths of the box
    shape: Array  # (D,): the region's half-width along each variable, over Δ
    multipliers: Array  # (constraints,)
    penalties: Array  # (constraints,): their weights in the merit
    margin: Array  # (constraints,): how far inside each to aim, in its own units
    needs_geometry: Array  # whether the next point must be a geometry step
    trouble: Array  # a count of the model's recent failures; see `FAILURE`
    leading: Array  # whether the solve has found the run's best point

    @property
    def evaluated(self) -> Array:
        """Whether the values at the centre are known."""
        return ~jnp.isnan(self.values[0])

    @property
    def troubled(self) -> Array:
        """Whether the model has failed lately."""
        return self.trouble >= FAILURE


class _Intent(NamedTuple):
    """What `ask` meant by its points."""

    proposal: Proposal
    stepped: Array  # whether the first point is the proposal's step
    poised: Array  # whether the interpolation set was poised without these points


class _Frame(NamedTuple):
    """The coordinates of one iteration: offsets from the centre, in radii."""

    origin: Array  # (D,): the centre, in the unit box
    radii: Array  # (D,): the region's half-widths there
    free: Array  # (D,): whether a variable may move

    @staticmethod
    def of(box: Box, now: Region) -> "_Frame":
        return _Frame(
            origin=box.to_unit(now.point), radii=now.radius * now.shape, free=box.free_width > 0
        )

    def room(self) -> Limits:
        """The offsets that lie in both the region and the box."""

        def towards(bound: int) -> Array:
            return jnp.where(self.free, clamp((bound - self.origin) / self.radii, -1, 1), 0)

        return Limits(lower=towards(0), upper=towards(1))

    def offsets(self, known: InterpolationSet) -> Array:
        return (known.points - self.origin[None]) / self.radii[None]

    def points(self, box: Box, centre: Array, moves: Array) -> Array:
        """Moves (P, D) as points (D, P). A variable that does not move keeps its exact value."""
        points = box.from_unit(self.origin[None] + self.radii[None] * moves)
        return box.clip(jnp.where(moves != 0, points, centre[None]).T)


@dataclass(frozen=True)
class Advance(Part[Region]):
    """Ask for a step on the surrogates, and adapt the region to how it did."""

    width: int  # points in a request

    def cost(self, box: Box) -> int:
        return self.width

    def due(self, now: Region) -> Array:
        return now.steps_left > 0

    def ask(self, run: Run, now: Region) -> Points:
        frame = _Frame.of(run.box, now)
        room = frame.room()
        offsets = frame.offsets(now.known)
        values = jnp.nan_to_num(now.values)

        model = Surrogate.fit(offsets, now.known.values - values[None], now.known.usable)
        limits = Limits.of(run.constraints, now.kinds, now.margin)
        proposal = newton.minimise(model, values, limits, room, now.multipliers, self.due(now))
        length = _length(proposal)
        stepped = now.evaluated & ~now.needs_geometry & _worth_trying(run, values, length)

        normals = _normals(run, now, self.width)
        jitter = jnp.where(now.troubled, TROUBLED_STEP_JITTER * length, 0) * normals[0]
        step = clamp(proposal.step + jitter, *room)
        spread = interpolation.spread_of(offsets, now.known.usable, frame.free)
        moves, poised = _moves(now, step, stepped, spread, room, model.trend, normals)
        intent = _Intent(proposal=proposal, stepped=stepped, poised=poised)
        return Points(frame.points(run.box, now.point, moves), intent)

    def tell(self, run: Run, now: Region, request: Points, tried: Array) -> Region:
        intent: _Intent = request.notes
        proposal = intent.proposal
        finite = jnp.isfinite(tried).all(axis=0)
        failed = ~finite[0]
        tested = intent.stepped & ~failed  # whether the surrogates' prediction has been tested

        penalties = subproblem.next_penalties(now.penalties, proposal.multipliers)
        limits = Limits.of(run.constraints, now.kinds, margin=0 * penalties)
        judgement = trial.judge(limits, penalties, proposal, now.values, tried, finite)
        point, values = _next_centre(now, judgement, request.points, tried)

        trouble = jnp.maximum(now.trouble + jnp.where(failed, FAILURE, -1), 0)
        growth = _growth(now, intent, judgement.ratio, failed, trouble)
        shape = radius.reshaped(run.box, now.shape, proposal.sensitivity)
        margin = trial.margin_for_error(now.margin, proposal, now.values, tried[:, 0])
        margin = jnp.where(tested, margin, now.margin)

        blames_geometry = tested & (judgement.ratio < radius.SUCCESSFUL) & ~intent.poised
        alone = self.width == 1  # a wider request has had its geometry steps already
        has_multipliers = now.evaluated & ~proposal.elastic
        after = now._replace(
            known=now.known.add(run.box, point, request.points, tried),
            point=point,
            values=values,
            radius=jnp.minimum(now.radius * growth, radius.LARGEST),
            shape=jnp.where(now.evaluated, shape, now.shape),
            multipliers=jnp.where(has_multipliers, proposal.multipliers, now.multipliers),
            penalties=jnp.where(has_multipliers, penalties, now.penalties),
            margin=trial.margin_within_region(margin, proposal, growth),
            needs_geometry=(blames_geometry & alone) | ~now.evaluated,
            trouble=trouble,
            leading=now.leading | _includes_best(run, request.points),
        )
        ended = _exhausted(after) | (~now.evaluated & failed)
        return after._replace(steps_left=jnp.where(ended, 0, now.steps_left - 1))


def _length(proposal: Proposal) -> Array:
    """The step's length in the maximum norm, in which the region has radius 1."""
    return abs(proposal.step).max()


def _worth_trying(run: Run, values: Array, length: Array) -> Array:
    feasible = jnp.all(run.constraints.excess(values) <= 0)
    return length > jnp.where(feasible, SHORTEST_STEP, SHORTEST_RESTORATION)


def _normals(run: Run, now: Region, count: int) -> Array:
    """Standard normal numbers (count, D), which differ from one iteration to the next."""
    stream = run.stream.fork(JITTER_STREAM).fork(now.steps_left + run.generation)
    stream = stream.fork(now.radius * RADIUS_TO_LABEL).stored()
    return stream.normal((count, len(now.point))).astype(now.point.dtype)


def _moves(
    now: Region,
    step: Array,
    stepped: Array,
    spread: Array,
    room: Limits,
    gradient: Array,
    normals: Array,
) -> tuple[Array, Array]:
    """The moves of a request (P, D), and whether the set was poised without them.

    Each geometry step takes the direction that the set and the moves before it cover least.
    """
    count, dimension = normals.shape
    jitter_size = jnp.where(now.troubled, TROUBLED_GEOMETRY_JITTER, GEOMETRY_JITTER)
    evaluated = now.evaluated

    def add_move(spread: Array, index: Array) -> tuple[Array, tuple[Array, Array]]:
        coverage, directions = lapack.guarded(jnp.linalg.eigh)(spread)
        jitter = jitter_size * normals[index] / dimension**0.5
        geometry = interpolation.geometry_step(directions[:, 0] + jitter, room, gradient)
        first = jnp.where(stepped, step, jnp.where(evaluated, geometry, 0))
        move = jnp.where(index > 0, geometry, first)
        return spread + jnp.outer(move, move), (move, coverage[0])

    moves, least_coverage = lax.scan(add_move, spread, jnp.arange(count))[1]
    return moves, least_coverage[0] > interpolation.POISED


def _next_centre(
    now: Region, judgement: trial.Judgement, points: Array, tried: Array
) -> tuple[Array, Array]:
    """The point with the least merit, and its values. A centre without values gets its own."""
    index = jnp.where(now.evaluated, judgement.best, 0)
    accepted = ~now.evaluated | judgement.improves
    point = jnp.where(accepted, points[:, index], now.point)
    return point, jnp.where(accepted, tried[:, index], now.values)


def _growth(now: Region, intent: _Intent, ratio: Array, failed: Array, trouble: Array) -> Array:
    """The factor on the radius, by what the first point of the request was and how it did."""
    after_step = radius.after_step(ratio, _length(intent.proposal), intent.poised)
    only_sampled = now.needs_geometry | ~now.evaluated
    without_step = jnp.where(only_sampled, 1, radius.at_critical_point(intent.poised))
    after_failure = radius.after_failure(repeated=(trouble > FAILURE) & intent.stepped)
    return jnp.where(failed, after_failure, jnp.where(intent.stepped, after_step, without_step))


def _includes_best(run: Run, points: Array) -> Array:
    return (points == run.ledger.point[:, None]).all(axis=0).any()


def _exhausted(now: Region) -> Array:
    """Whether the region has become too small, or the model has failed too often."""
    too_small = now.radius < radius.smallest(now.leading, now.values.dtype)
    return too_small | (now.trouble > MOST_TROUBLE)
