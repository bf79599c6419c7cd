"""One iteration of the trust-region method, and the state that it advances.

The first point of a request is the step on the surrogates. It is a geometry step when there is no
step worth making, and the centre itself while that has no values. Any other points are geometry
steps, so that several workers all have something to do.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.box import Box
from jade.core.parts import Part, Points, Run
from jade.local.quadratic import subproblem
from jade.local.quadratic.subproblem import Limits
from jade.local.trust_region import interpolation, inward, moves, newton, outliers, radius, trial
from jade.local.trust_region.edge import Edge
from jade.local.trust_region.failures import Setbacks
from jade.local.trust_region.frame import Frame
from jade.local.trust_region.interpolation import InterpolationSet
from jade.local.trust_region.newton import Proposal
from jade.local.trust_region.surrogate import Surrogate
from jade.local.trust_region.warping import Unwarped, Warp
from jade.support.streams import Stream

# The shortest step that is worth an evaluation, in radii.
SHORTEST_STEP = 1e-3
SHORTEST_RESTORATION = 1e-9  # from an infeasible centre, which the least step may make feasible

ITERATION_STREAM = -2  # the label of the iterations' random streams
RADIUS_TO_LABEL = 1e9  # makes the radius a whole number, which tells the streams of solves apart


class Region(NamedTuple):
    """The state of a trust-region solve."""

    steps_left: Array  # 0 when idle
    kinds: Array  # (constraints,): as in `Survey`
    known: InterpolationSet
    setbacks: Setbacks
    wary: Array  # whether the run has met huge values or an edge; see `wary.py`
    ceilings: Array  # (rows,): from which a value is a penalty; see `outliers.py`
    point: Array  # (D,): the centre, in search coordinates
    values: Array  # (rows,): at the centre; NaN until it has been evaluated
    radius: Array  # Δ, in widths of the box
    shape: Array  # (D,): the region's half-width along each variable, over Δ
    multipliers: Array  # (constraints,)
    penalties: Array  # (constraints,): their weights in the merit
    margin: Array  # (constraints,): how far inside each to aim, in its own units
    needs_geometry: Array  # whether the next point must be a geometry step
    in_vain: Array  # requests in a row that have given no new best feasible point
    leading: Array  # whether the solve has found the run's best point

    @property
    def evaluated(self) -> Array:
        """Whether the values at the centre are known."""
        return ~jnp.isnan(self.values[0])


class Fit(NamedTuple):
    """What the known points say of the model."""

    model: Surrogate  # of the change of the warped values from the centre
    warp: Warp | Unwarped
    edge: Edge | None


class Intent(NamedTuple):
    """What `ask` meant by its points."""

    proposal: Proposal  # in warped values
    warp: Warp | Unwarped
    stepped: Array  # whether the proposal's step is worth trying
    aside: Array  # whether the first point is an inward step or a leap, and so tests no region
    poised: Array  # whether the interpolation set was poised without these points


@dataclass(frozen=True)
class Advance(Part[Region]):
    """Ask for a step on the surrogates, and adapt the region to how it did."""

    width: int  # points in a request
    follows_edges: bool  # whether a wary part is there to take over. If not, an edge ends a solve

    def cost(self, box: Box) -> int:
        return self.width

    def due(self, now: Region) -> Array:
        return now.steps_left > 0

    def fit(self, run: Run, now: Region, frame: Frame, values: Array) -> Fit:
        known = now.known
        model = Surrogate.fit(frame.offsets(known.points), known.values - values, known.usable)
        return Fit(model=model, warp=Unwarped(), edge=None)

    def adjust(
        self, now: Region, fit: Fit, room: Limits, moves: Array, intent: Intent
    ) -> tuple[Array, Intent]:
        """A last word on the moves (P, D) of a request."""
        return moves, intent

    def ask(self, run: Run, now: Region) -> Points:
        frame = Frame.of(run.box, now.point, now.radius * now.shape)
        room = frame.room()
        values = jnp.nan_to_num(now.values)
        fit = self.fit(run, now, frame, values)

        goes_inward = inward.is_due(run, now.values, now.penalties, now.in_vain)
        limits = fit.warp.of_limits(Limits.of(run.constraints, now.kinds, now.margin))
        terms = newton.Terms(fit.warp.of(values), limits, room, goes_inward)
        proposal = newton.minimise(fit.model, fit.edge, terms, now.multipliers, self.due(now))
        wants_a_step = now.evaluated & (goes_inward | ~now.needs_geometry)
        stepped = wants_a_step & _worth_trying(run, values, _length(proposal))

        chosen, poised = self._moves(run, now, frame, fit, proposal.step, stepped)
        intent = Intent(proposal, fit.warp, stepped=stepped, aside=goes_inward, poised=poised)
        chosen, intent = self.adjust(now, fit, room, chosen, intent)
        return Points(frame.points(run.box, now.point, chosen), intent)

    def tell(self, run: Run, now: Region, request: Points, tried: Array) -> Region:
        intent: Intent = request.notes
        proposal = intent.proposal
        finite = jnp.isfinite(tried).all(axis=0)
        failed = ~finite[0]
        ordinary = now.evaluated & ~intent.aside
        tested = ordinary & intent.stepped & ~failed  # whether a prediction has been tested

        penalties = subproblem.next_penalties(now.penalties, proposal.multipliers)
        limits = intent.warp.of_limits(Limits.of(run.constraints, now.kinds, margin=0 * penalties))
        centre = intent.warp.of(now.values)
        reached = intent.warp.of(tried.T).T
        judgement = trial.judge(limits, penalties, proposal, centre, reached, finite)
        point, values = _next_centre(now, judgement, request.points, tried)

        setbacks = now.setbacks.after(run.box.to_unit(request.points.T), ~finite)
        growth = jnp.where(ordinary, _growth(now, intent, judgement.ratio, failed), 1)
        shape = radius.reshaped(run.box, now.shape, proposal.sensitivity)
        margin = trial.margin_for_error(now.margin, proposal, centre, reached[:, 0])
        margin = jnp.where(tested, margin, now.margin)

        blames_geometry = tested & (judgement.ratio < radius.SUCCESSFUL) & ~intent.poised
        alone = self.width == 1  # a wider request has had its geometry steps already
        has_multipliers = ordinary & ~proposal.elastic
        has_the_best = _includes_best(run, request.points)
        after = now._replace(
            known=now.known.add(run.box, point, request.points, tried),
            setbacks=setbacks,
            wary=now.wary | setbacks.at_an_edge | outliers.are_new(now.known, tried),
            point=point,
            values=values,
            radius=jnp.minimum(now.radius * growth, radius.LARGEST),
            shape=jnp.where(ordinary & ~now.setbacks.at_an_edge, shape, now.shape),
            multipliers=jnp.where(has_multipliers, proposal.multipliers, now.multipliers),
            penalties=jnp.where(has_multipliers, penalties, now.penalties),
            margin=trial.margin_within_region(margin, proposal, growth),
            needs_geometry=(blames_geometry & alone) | ~now.evaluated,
            in_vain=jnp.where(has_the_best & (run.ledger.best.violation == 0), 0, now.in_vain + 1),
            leading=now.leading | has_the_best,
        )
        too_small = after.radius < radius.smallest(after.leading, values.dtype)
        blocked = setbacks.at_an_edge & (not self.follows_edges)
        ended = too_small | blocked | (~now.evaluated & failed)
        return after._replace(steps_left=jnp.where(ended, 0, now.steps_left - 1))

    def _moves(
        self, run: Run, now: Region, frame: Frame, fit: Fit, step: Array, stepped: Array
    ) -> tuple[Array, Array]:
        """The moves of a request (P, D), and whether the set was poised without them."""
        room = frame.room()
        troubled = now.setbacks.troubled
        normals = stream_of_iteration(run, now).normal((self.width, len(step))).astype(step.dtype)
        first = jnp.where(stepped, moves.jittered(step, room, normals[0], troubled), 0)
        has_first = stepped | ~now.evaluated
        offsets = frame.offsets(now.known.points)
        spread = interpolation.spread_of(offsets, now.known.usable, frame.free)
        uphill = fit.model.trend
        if fit.edge is not None:
            uphill = jnp.where(now.setbacks.at_an_edge, fit.edge.normal, uphill)
        return moves.with_geometry(first, has_first, spread, room, uphill, normals, troubled)


def stream_of_iteration(run: Run, now: Region) -> Stream:
    """Random numbers that differ from one iteration to the next."""
    stream = run.stream.fork(ITERATION_STREAM).fork(now.steps_left + run.generation)
    return stream.fork(now.radius * RADIUS_TO_LABEL).stored()


def _length(proposal: Proposal) -> Array:
    """The step's length in the maximum norm, in which the region has radius 1."""
    return abs(proposal.step).max()


def _worth_trying(run: Run, values: Array, length: Array) -> Array:
    feasible = jnp.all(run.constraints.excess(values) <= 0)
    return length > jnp.where(feasible, SHORTEST_STEP, SHORTEST_RESTORATION)


def _next_centre(
    now: Region, judgement: trial.Judgement, points: Array, tried: Array
) -> tuple[Array, Array]:
    """The point with the least merit, and its values. A centre without values gets its own."""
    index = jnp.where(now.evaluated, judgement.best, 0)
    accepted = ~now.evaluated | judgement.improves
    point = jnp.where(accepted, points[:, index], now.point)
    return point, jnp.where(accepted, tried[:, index], now.values)


def _growth(now: Region, intent: Intent, ratio: Array, failed: Array) -> Array:
    """The factor on the radius, by what the first point of the request was and how it did."""
    length = _length(intent.proposal)
    after_step = radius.after_step(ratio, length, intent.poised)
    without_step = jnp.where(now.needs_geometry, 1, radius.at_critical_point(intent.poised))
    by_chance = radius.after_failure(repeated=(now.setbacks.trouble > 0) & intent.stepped)
    at_an_edge = radius.beyond_an_edge(jnp.where(intent.stepped, length, 1))
    after_failure = jnp.where(now.setbacks.at_an_edge, at_an_edge, by_chance)
    return jnp.where(failed, after_failure, jnp.where(intent.stepped, after_step, without_step))


def _includes_best(run: Run, points: Array) -> Array:
    return (points == run.ledger.point[:, None]).all(axis=0).any()
