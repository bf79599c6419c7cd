"""From the state of a run to its `Front`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.dominance import no_worse
from jade.drivers.stepped import Stepped
from jade.drivers.steps import State
from jade.front import Front
from jade.models import HostModel, Model
from jade.models.host import recall
from jade.result import Result, Status
from jade.runtime.supervisor import Driver
from jade.tradeoffs import survival
from jade.tradeoffs.search import Group, Memory, objectives, rank, violation

FEWEST_GENERATIONS = 20  # in fewer, a front that stands still has proved nothing


@partial(jax.jit, static_argnums=0)
def front_of(count: int, box: Box, state: State, late: Group | None = None) -> tuple[Front, Array]:
    """Return the front and its coordinates. `late` are points that the search has not been told."""
    memory: Memory = state.population
    constraints, everyone = state.ledger.constraints, memory.members
    held = np.arange(everyone.points.shape[1]) < count
    # Once the finish has begun, the spare members would only bring rough points back.
    values = jnp.where(
        ((memory.until > 0) | held)[None] & (state.nfev > 0), everyone.values, jnp.nan
    )
    everyone = everyone._replace(values=values)
    everyone = everyone if late is None else everyone.join(late)
    units = jnp.where(memory.units > 0, memory.units, 1)
    held = np.arange(everyone.points.shape[1]) < count
    rows = jnp.arange(count)
    if len(held) > count:
        rows = survival.survivors(rank(constraints, everyone, units), count, jnp.asarray(held))

    points, values = everyone.at(rows)
    fun, violations = objectives(constraints, values), violation(constraints, values, units)
    normals = jnp.zeros_like(fun)
    if state.agenda.record is not None:
        normals = jnp.where((rows < count)[None], state.agenda.record.normals[:, rows], 0)
    mask = _marked(box, points, fun, (violations == 0) & box.usable, units[: len(fun)])
    order = jnp.lexsort((fun[0], violations, ~mask))
    last = jnp.where(mask.any(), mask.sum(), jnp.maximum((violations < jnp.inf).sum(), 1)) - 1
    order = order[jnp.minimum(np.arange(count), last)]
    points, values, fun, normals = (a[:, order].T for a in (points, values, fun, normals))

    status = jnp.where(mask.any(), Status.FINISHED.value, Status.INFEASIBLE.value)
    status = jnp.where(violations.min() < jnp.inf, status, Status.NO_FINITE_VALUE.value)
    status = jnp.where(state.running | (state.nfev == 0), Status.UNFINISHED.value, status)
    brief = state.generation < FEWEST_GENERATIONS
    converged = normals[:, 0] > 0
    shaped = constraints.objectives.unflatten if constraints.objectives else lambda a: a[:, 0]
    inequality, equality = constraints.unflatten(values[:, 1:])
    front = Front(
        x=box.decode(points),
        fun=shaped(fun),
        inequality=inequality,
        equality=equality,
        feasible=(violations[order] == 0) & box.usable,
        mask=jnp.arange(count) < mask.sum(),
        converged=converged,
        exchange=shaped(jnp.where(converged[:, None], normals / normals[:, :1], jnp.nan)),
        nfev=state.nfev,
        failed=state.ledger.failed,
        status=jnp.where(box.usable, status, Status.BAD_BOUNDS.value).astype(jnp.int32),
        advance=jnp.where(brief, jnp.inf, _advance(memory.earlier, fun.T, units)),
        options=box.options(points),
        legend=box.legend,
    )
    return front, points


def presented(count: int, model: Model, driver: Driver, result: Result) -> Front:
    """The front so far on the host, with what has come back of a request under way."""
    state, late = jax.tree.map(lambda leaf: leaf[0], driver.runs().states), None
    for batch in driver.batches() if isinstance(driver, Stepped) else []:
        if batch.done.any():  # one width for all requests, so that this compiles once
            width = max(state.population.members.points.shape[1], model.box.dimension)
            group = batch.points.T, batch.values(model.constraints.count + 1)
            spare = ((0, 0), (0, max(width - len(batch.points), 0)))
            late = Group._make(np.pad(part, spare, "edge") for part in group)
    state = state._replace(ledger=state.ledger._replace(constraints=model.constraints))
    front, points = jax.device_get(front_of(count, model.box, state, late))
    nfev, failed = jax.tree.map(lambda leaf: leaf[0], (result.nfev, result.failed))
    front = front._replace(nfev=nfev, failed=failed)
    if not isinstance(model, HostModel):
        return front
    if recall.best_if_exhausted(model):
        front = front._replace(converged=front.feasible)
    each = [model.as_evaluated(point) for point in points]
    return front._replace(x=jax.tree.map(lambda *leaves: np.stack(leaves), *each))


def _marked(box: Box, points: Array, fun: Array, feasible: Array, units: Array) -> Array:
    """Points that differ by no more than a local solve can resolve count as one."""
    covers, close = no_worse(fun), np.finfo(fun.dtype).eps ** 0.35
    alike = (abs(points[:, :, None] - points[:, None]) <= close * box.width[:, None, None]).all(0)
    alike &= (abs(fun[:, :, None] - fun[:, None]) <= close**1.5 * units[:, None, None]).all(0)
    best = feasible & ~(feasible[:, None] & covers & ~covers.T).any(axis=0)
    earlier = np.tri(len(feasible), k=-1, dtype=bool).T
    return best & ~(best[:, None] & earlier & (alike | covers)).any(axis=0)


def _advance(earlier: Array, fun: Array, units: Array) -> Array:
    """The mean margin by which the front dominates the earlier one; NaN if there was none."""
    scale = jnp.maximum(jnp.ptp(fun, axis=1), 1e-3 * units[: len(fun)])[:, None, None]
    margins = ((earlier[:, :, None] - fun[:, None]) / scale).min(axis=0).max(axis=1)
    return jnp.nanmean(jnp.maximum(margins, 0))
