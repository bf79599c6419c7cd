"""A local solve from one point, with discrete variables held.

Every point that it evaluates goes through the ledger, so it cannot make the answer worse.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jade.gradients import sqp
from jade.gradients.jacobian import jacobian_at
from jade.ledger import Ledger
from jade.models import Model, TracedModel

# SQP holds a (constraints + D) × D matrix, and works through it once per active constraint.
DENSE_ENTRIES = 60_000


def fits_densely(model: Model, constraints: int) -> bool:
    size = model.box.dimension
    return (constraints + size) * size <= DENSE_ENTRIES


def effort(model: Model, constraints: int) -> int:
    """Roughly the time that a local solve takes per evaluation, in evaluations of a small problem.

    A model on the host is taken to cost more than any algebra.
    """
    if not isinstance(model, TracedModel) or not fits_densely(model, constraints):
        return 1
    return max(1, (constraints + model.box.dimension) * model.box.dimension // 1000)


def can_polish(model: Model, constraints: int) -> bool:
    if model.box.discrete.all():
        return False
    return fits_densely(model, constraints) or model.supports("reverse")


def polish(model: Model, ledger: Ledger, point: Array, wanted: Array) -> Ledger:
    """Descend from `point`. Under `vmap`, `wanted` keeps a run from holding up the others."""
    values = model.evaluate(point[:, None])
    ledger, values = _enter(ledger, point[:, None], values, 1), values[:, 0]
    if fits_densely(model, ledger.constraints.count):
        return _by_sqp(model, ledger, point, values, wanted)
    from jade.gradients import lagrangian

    assert isinstance(model, TracedModel)
    return lagrangian.descend(model, ledger, point, values, wanted)


class _Search(NamedTuple):
    line: sqp.Line
    accepted: Array
    point: Array
    values: Array
    ledger: Ledger


def _by_sqp(model: Model, ledger: Ledger, point: Array, values: Array, wanted: Array) -> Ledger:
    box, constraints = model.box, ledger.constraints

    def going(carry: tuple[sqp.Iterate, Ledger, Any]) -> Array:
        now, ledger, left = carry
        return (now.caution > 0) & (left > 0) & ledger.affords(box.dimension + 1)

    def iterate(carry: tuple[sqp.Iterate, Ledger, Any]) -> tuple[sqp.Iterate, Ledger, Any]:
        now, ledger, left = carry
        jacobian, ledger = _differentiate(model, ledger, now.point, now.values)
        now, direction, line = sqp.plan(box, constraints, now, jacobian, going(carry))

        def searching(search: _Search) -> Array:
            return (search.line.length > 0) & ~search.accepted & search.ledger.affords(1)

        def attempt(search: _Search) -> _Search:
            point = sqp.trial(box, now, search.line)
            values = model.evaluate(point[:, None])
            accepted, line = sqp.judge(constraints, now, direction, search.line, values[:, 0])
            ledger = _enter(search.ledger, point[:, None], values, 1)
            return _Search(line, accepted, point, values[:, 0], ledger)

        search = _Search(line, jnp.array(False), now.point, now.values, ledger)
        search = model.repeat(searching, attempt, search)
        now = sqp.advance(now, search.line, search.accepted, search.point, search.values)
        return now, search.ledger, left - 1

    most = 60 + 6 * box.dimension
    return model.repeat(going, iterate, (sqp.start(point, values, wanted), ledger, most))[1]


def _differentiate(
    model: Model, ledger: Ledger, point: Array, values: Array
) -> tuple[Array, Ledger]:
    jacobian, probed = jacobian_at(model, point, values)
    if probed is None:
        return jacobian, ledger.charge(len(point))
    return jacobian, _enter(ledger, *probed, probed[0].shape[1])


_enter = jax.jit(Ledger.enter)
