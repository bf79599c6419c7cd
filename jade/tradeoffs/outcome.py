"""From the state of a run to its `Front`: choose the rows, mark the good ones, and sort them."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.constraints import Constraints
from jade.core.dominance import no_worse
from jade.drivers.compiling import Precompiled
from jade.drivers.driver import Driver
from jade.drivers.stepped import Stepped
from jade.drivers.steps import State
from jade.front import Front
from jade.models import HostModel, Model
from jade.models.host import recall
from jade.result import Result, Status
from jade.support.trees import choose
from jade.support.xla import vecmat
from jade.tradeoffs import recollection, survival
from jade.tradeoffs.duality_gap import ALLOWED_GAP
from jade.tradeoffs.front_scales import Scales, range_of
from jade.tradeoffs.front_state import FrontState
from jade.tradeoffs.groups import Group, objectives, rank, violation
from jade.tradeoffs.projection_state import ROUNDING
from jade.tradeoffs.round_record import RoundRecord

FEWEST_GENERATIONS = 20  # in fewer, a front that stands still has proved nothing
ALONE = 0.99  # the share of a normal's weight from which a solve was for one objective alone

# What a local solve can resolve:
POINT_RESOLUTION_POWER = 0.35  # of the machine's epsilon, in the variables' lengths
OBJECTIVE_RESOLUTION_POWER = 1.5  # of that resolution, in the front's extent


class Yardstick(NamedTuple):
    """What the rows are measured by. It comes from the front as it is in the end."""

    extent: Array  # (M,): the front's, or what stands in for it if it is one point
    is_one_point: Array  # (): whether a local solve could tell none of its points apart
    of_points: Array  # (D,): the least difference in each variable that a local solve resolves
    of_objectives: Array  # (M,): the same in each objective


@partial(Precompiled, static=1)
def front_of(count: int, box: Box, state: State, late: Group | None = None) -> tuple[Front, Array]:
    """Return the front and its coordinates. `late` are points that the search has not been told."""
    search: FrontState = state.population
    constraints = state.ledger.constraints
    units = jnp.where(search.units > 0, search.units, 1)  # they are 0 before the run has begun
    candidates = _candidates(count, search, state.nfev, late)
    rows = _best_rows(count, constraints, candidates, units)

    points, values = candidates.at(rows)
    fun = objectives(constraints, values)
    yardstick = _yardstick(box, constraints, search._replace(units=units), state.agenda.record)
    normals = _normals(
        state.agenda.record, rows, objectives(constraints, candidates.values), yardstick
    )
    violations = violation(constraints, values, units)
    feasible = (violations == 0) & box.usable
    marked = _marked(box, points, fun, feasible, yardstick)

    order = _order(fun, violations, marked)
    points, values, fun, normals = (array[:, order].T for array in (points, values, fun, normals))
    inequality, equality = constraints.unflatten(values[:, 1:])
    converged = normals[:, 0] > 0
    exchange = jnp.where(converged[:, None], normals / normals[:, :1], jnp.nan)
    advance = _advance(search.earlier, fun.T, yardstick.extent)
    front = Front(
        x=box.decode(points),
        fun=_as_objectives(constraints, fun),
        inequality=inequality,
        equality=equality,
        feasible=feasible[order],
        mask=jnp.arange(count) < marked.sum(),
        converged=converged,
        exchange=_as_objectives(constraints, exchange),
        nfev=state.nfev,
        failed=state.ledger.failed,
        status=_status(box, state, violations, marked),
        advance=jnp.where(state.generation < FEWEST_GENERATIONS, jnp.inf, advance),
        options=box.options(points),
        legend=box.legend,
    )
    return front, points


def presented(count: int, model: Model, driver: Driver, result: Result) -> Front:
    """The front so far on the host, with what has come back of a request under way."""
    states = driver.runs().states
    states = states._replace(agenda=states.agenda._replace(work=None))  # many arrays, and unused
    state = jax.tree.map(lambda leaf: leaf[0], states)
    state = state._replace(ledger=state.ledger._replace(constraints=model.constraints))
    if isinstance(model, HostModel) and recollection.is_enumerable(model) and not state.running:
        members = recollection.undominated(model, state.population.members)
        state = state._replace(population=state.population._replace(members=members))
    late = _late_points(model, driver, state.population)
    front, points = jax.device_get(front_of(count, model.box, state, late))
    nfev, failed = jax.tree.map(lambda leaf: leaf[0], (result.nfev, result.failed))
    front = front._replace(nfev=nfev, failed=failed)
    if not isinstance(model, HostModel):
        return front
    if recall.best_if_exhausted(model):  # every point of the space is known, which is proof
        front = front._replace(converged=front.feasible)
    each = [model.as_evaluated(point) for point in points]
    return front._replace(x=jax.tree.map(lambda *leaves: np.stack(leaves), *each))


def _late_points(model: Model, driver: Driver, search: FrontState) -> Group | None:
    """The request under way, if any of it has come back.

    All requests are padded to one width, so that `front_of` compiles once.
    """
    batches = driver.batches() if isinstance(driver, Stepped) else []
    answered = [batch for batch in batches if batch.done.any()]
    if not answered:
        return None
    batch = answered[-1]
    width = max(search.members.size, model.box.dimension)
    padding = ((0, 0), (0, max(width - len(batch.points), 0)))
    values = batch.values(model.constraints.count + 1)
    return Group._make(np.pad(array, padding, "edge") for array in (batch.points.T, values))


def _candidates(count: int, search: FrontState, nfev: Array, late: Group | None) -> Group:
    """The members and the late points, with NaN for the values of those that cannot be rows.

    Once the finish has begun, the spare members would only bring rough points back.
    """
    members = search.members
    is_row = np.arange(members.size) < count
    eligible = (search.searching | is_row)[None] & (nfev > 0)
    members = members._replace(values=jnp.where(eligible, members.values, jnp.nan))
    return members if late is None else members.join(late)


def _best_rows(count: int, constraints: Constraints, candidates: Group, units: Array) -> Array:
    """The indices of `count` candidates. Those that are rows already are favoured."""
    if candidates.size <= count:
        return jnp.arange(count)
    is_row = jnp.asarray(np.arange(candidates.size) < count)
    return survival.survivors(rank(constraints, candidates, units), count, incumbent=is_row)


def _yardstick(
    box: Box, constraints: Constraints, search: FrontState, record: RoundRecord | None
) -> Yardstick:
    """The extent is that of all members, since a few rows may not reach every end."""
    scales = Scales.of(box, constraints, search)
    if record is not None:
        scales = choose(search.searching | jnp.isnan(record.scales.units[0]), scales, record.scales)
    pool = rank(constraints, search.members, search.units)
    an_end = search.members.at(pool.ends[0])
    least_extent = scales.least_extent(box, an_end.points)

    eps = np.finfo(pool.extent.dtype).eps
    resolution = eps**POINT_RESOLUTION_POWER
    of_objectives = resolution**OBJECTIVE_RESOLUTION_POWER * jnp.maximum(pool.extent, least_extent)
    of_objectives += ROUNDING * eps * abs(objectives(constraints, an_end.values))
    of_points = resolution * scales.lengths
    ends = search.members.points[:, pool.ends]
    strays = jnp.where(box.discrete, 0, jnp.ptp(ends, axis=1))
    is_one_point = (pool.extent <= of_objectives).all() & (strays <= of_points).all()
    return Yardstick(
        extent=jnp.where(is_one_point, least_extent, pool.extent),
        is_one_point=is_one_point,
        of_points=of_points,
        of_objectives=of_objectives,
    )


def _normals(record: RoundRecord | None, rows: Array, fun: Array, yardstick: Yardstick) -> Array:
    """The front's normal at each of these candidates, or 0 unless it is converged."""
    if record is None:
        return jnp.zeros_like(fun[:, rows])
    converged = (rows < len(rows)) & _converged(record, fun[:, : len(rows)], yardstick)[rows]
    normals = jnp.where(yardstick.is_one_point, record.normals[:, :1], record.normals)
    return jnp.where(converged[None], normals[:, rows], 0)


def _converged(record: RoundRecord, fun: Array, yardstick: Yardstick) -> Array:
    """Whether the duality gap of each of the first members is small beside the front's extent.

    Points that are off the front may stretch that extent. So unless all pass, those that do are
    tested again by their own. One point is the whole front only if it passes for each objective
    by itself, that is with a normal in which the others have next to no weight.
    """

    def passes(extent: Array) -> Array:
        return record.gaps < ALLOWED_GAP[np.dtype(fun.dtype)] * vecmat(extent, record.normals)

    at_first = passes(yardstick.extent)
    again = at_first & (at_first.all() | passes(range_of(fun, among=at_first)))
    weights = yardstick.extent[:, None] * record.normals
    alone = weights > ALONE * weights.sum(axis=0, keepdims=True)
    return jnp.where(yardstick.is_one_point, (at_first[None] & alone).any(axis=1).all(), again)


def _marked(box: Box, points: Array, fun: Array, feasible: Array, yardstick: Yardstick) -> Array:
    """The rows that are feasible, that no feasible row dominates, and that repeat no other."""
    covers = no_worse(fun)
    dominates = covers & ~covers.T
    best = feasible & ~(feasible[:, None] & dominates).any(axis=0)
    is_earlier = np.tri(len(feasible), k=-1, dtype=bool).T
    repeats = is_earlier & (_alike(box, points, fun, yardstick) | covers)
    return best & ~(best[:, None] & repeats).any(axis=0)


def _alike(box: Box, points: Array, fun: Array, yardstick: Yardstick) -> Array:
    """For each pair of rows, whether they differ by no more than a local solve can resolve."""

    def within(rows: Array, tolerances: Array) -> Array:
        return (abs(rows[:, :, None] - rows[:, None]) <= tolerances[:, None, None]).all(axis=0)

    same_point = within(points, jnp.where(box.discrete, 0.5, yardstick.of_points))
    return same_point & within(fun, yardstick.of_objectives)


def _order(fun: Array, violations: Array, marked: Array) -> Array:
    """The marked rows by their first objective, and then the last of them again and again.

    If none is marked, the rows that have values are shown in their place, least violation first.
    """
    order = jnp.lexsort((fun[0], violations, ~marked))
    shown = jnp.where(marked.any(), marked.sum(), jnp.maximum((violations < jnp.inf).sum(), 1))
    return order[jnp.minimum(np.arange(len(order)), shown - 1)]


def _status(box: Box, state: State, violations: Array, marked: Array) -> Array:
    """Each reason overrides those before it."""
    status = jnp.where(marked.any(), Status.FINISHED.value, Status.INFEASIBLE.value)
    status = jnp.where(violations.min() < jnp.inf, status, Status.NO_FINITE_VALUE.value)
    status = jnp.where(state.running | (state.nfev == 0), Status.UNFINISHED.value, status)
    return jnp.where(box.usable, status, Status.BAD_BOUNDS.value).astype(jnp.int32)


def _advance(earlier: Array, fun: Array, extent: Array) -> Array:
    """The mean margin by which the front dominates the earlier one; NaN if there was none.

    The margin at an earlier point e is max over rows f of min over objectives of (e - f) / extent.
    """
    extent = jnp.maximum(extent, np.finfo(fun.dtype).tiny)[:, None, None]
    margins = ((earlier[:, :, None] - fun[:, None]) / extent).min(axis=0).max(axis=1)
    return jnp.nanmean(jnp.maximum(margins, 0))


def _as_objectives(constraints: Constraints, rows: Array) -> Array:
    """(points, M) in the form in which the user's function returns its objectives."""
    return constraints.objectives.unflatten(rows) if constraints.objectives else rows[:, 0]
