"""Derivatives of an answer, by implicit differentiation of the KKT conditions.

The search itself is not differentiated. Where the answer has no derivative, or is not near enough
to an optimum to tell, the derivative is NaN.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jade.models import TracedModel
from jade.result import History, Result
from jade.sensitivity import kkt
from jade.sensitivity.active import Conditions
from jade.sensitivity.optimality import check_size
from jade.sensitivity.scales import negligible
from jade.sensitivity.settle import Expansion, settle, slope_noise
from jade.sensitivity.system import System
from jade.sensitivity.varied import Varied, zeros_batched_as
from jade.support import settings
from jade.support.xla import matvec


class _Answer(NamedTuple):
    """The parts of a result that are real numbers."""

    x: Any
    fun: Array
    constraints: tuple[Any, Any]
    violation: Array
    history: tuple[Array, Array]  # zeros, to add to it. So JAX can leave out one that is not read


def with_derivatives(model: TracedModel, settings: Any, point: Array, result: Result) -> Result:
    """Return `result`, as a function of the model that JAX can differentiate."""
    constraints = (result.inequality, result.equality)
    zero = zeros_batched_as(result.fun > 0)
    answer = _Answer(result.x, result.fun, constraints, result.violation, (zero, zero))
    answer = _depending_on((model, settings), point, answer)
    return result._replace(
        x=answer.x,
        fun=answer.fun,
        inequality=answer.constraints[0],
        equality=answer.constraints[1],
        violation=answer.violation,
        history=History(result.history.nfev, *map(jnp.add, result.history[1:], answer.history)),
    )


@jax.custom_jvp
def _depending_on(inputs: tuple[TracedModel, Any], point: Array, answer: _Answer) -> _Answer:
    return answer


@settings.own()  # JAX may call it long after `minimize` has returned
def _answer_rule(primals: Any, tangents: Any) -> tuple[_Answer, _Answer]:
    inputs, point, answer = primals
    varied = Varied(inputs, tangents[0])
    if not varied.values:
        return answer, jax.tree.map(jnp.zeros_like, answer)
    model = inputs[0]
    modes = kkt.first_modes(varied, point)
    check_size(model)
    settled = settle(model, point, answer.fun)

    feasible = answer.violation == 0
    local = settled.local
    system = settled.system
    point, multipliers = _optimum((model,), local, system)
    found = local.found._replace(multipliers=multipliers)
    change = kkt.change(varied, found, point)
    held, probed = lax.stop_gradient((model, change(varied.probes)))
    has_slope, unique, two_way = _exists(held, local, system, probed)
    has_slope &= settled.converged & feasible
    steady = has_slope & two_way & settled.smooth
    has_move = steady & unique
    jacobian, system = _linearised(model, found, point, system)
    move = jnp.where(has_move, system.solve(change(varied.tangents))[: len(point)], 0)

    def unknown_unless(known: Array, tangent: Any) -> Any:
        def spoil(leaf: Array) -> Array:
            return leaf + varied.nan_unless(known, leaf.shape) + varied.nan_next(known & steady)

        return jax.tree.map(spoil, tangent)

    slope = varied.linear(lambda model: _lagrangian(model, found, point), modes)(varied.tangents)
    rows = varied.linear(lambda model: kkt.values_at(model, point), modes)(varied.tangents)
    rows = (rows + matvec(jnp.nan_to_num(jacobian), move))[1:]
    _, moved = jax.jvp(
        lambda values, x: varied.model(values).box.decode(x),
        (varied.values, point),
        (varied.tangents, move),
    )
    zeros = jax.tree.map(jnp.zeros_like, answer)
    return _depending_on(*primals), _Answer(
        x=jax.tree.map(unknown_unless, model.box.layout.unflatten(has_move), moved),
        fun=unknown_unless(has_slope, slope),
        constraints=unknown_unless(has_move.all(), model.constraints.unflatten(rows)),
        violation=varied.nan_unless(feasible, ()) + varied.nan_next(feasible),
        history=unknown_unless(jnp.array(False), zeros.history),
    )


_depending_on.defjvp(_answer_rule, symbolic_zeros=True)


@jax.custom_jvp
def _optimum(inputs: tuple[TracedModel], local: Expansion, system: System) -> tuple[Array, Array]:
    """The point and multipliers as a function of the model, which second derivatives need."""
    return local.point, local.found.multipliers


def _optimum_rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (model,), local, system = primals
    point, multipliers = _optimum(*primals)
    varied = Varied(primals[0], tangents[0])
    if not varied.values:
        return (point, multipliers), (jnp.zeros_like(point), jnp.zeros_like(multipliers))
    found = local.found._replace(multipliers=multipliers)
    change = kkt.change(varied, found, point)(varied.tangents)
    move = _linearised(model, found, point, system)[1].solve(change)
    return (point, multipliers), tuple(jnp.split(move, [len(point)]))


_optimum.defjvp(_optimum_rule, symbolic_zeros=True)


def _linearised(
    model: TracedModel, found: Conditions, point: Array, system: System
) -> tuple[Array, System]:
    """The Jacobian and the `system`, as functions of the model, which second derivatives need."""
    _, jacobian = kkt.first_order(model, point)
    matrix = kkt.matrix_of(found, jacobian, kkt.hessian(model, found, point))
    return jacobian, system.depending_on(matrix)


def _lagrangian(model: TracedModel, found: Conditions, point: Array) -> Array:
    """Its partial derivative is the whole derivative of `fun`: the envelope theorem."""
    values = kkt.values_at(model, point)
    return values[0] + jnp.sum(found.multipliers * kkt.gaps(model, found, point, values))


def _exists(
    model: TracedModel, local: Expansion, system: System, change: Array
) -> tuple[Array, Array, Array]:
    """Whether the limits can follow a generic `change`, which variables they determine, and
    whether the same limits hold the point whichever way the change goes."""
    size = model.box.dimension
    free = model.box.free_width > 0
    found = local.found
    # A limit that is active at no price holds the point on one side only.
    pulls = abs(found.multipliers[:, None] * kkt.normals(found, local.jacobian))
    total = abs(local.jacobian[0]) + pulls.sum(axis=0)
    least = negligible(change) * total + 4 * slope_noise(model, local)
    matters = (pulls > least[None]) & free[None]
    two_sided = jnp.concatenate([model.constraints.is_equality, ~free])
    weak = found.active & ~two_sided & ~matters.any(axis=1) & ~system.undetermined[size:]
    move = abs(system.solve(change) / system.scale)
    lets_go = weak & (move[size:] > negligible(move) * move.max())
    return system.can_cancel(change), ~system.undetermined[:size], ~lets_go.any()
