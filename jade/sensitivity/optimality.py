"""The first-order conditions at an answer: what is active, and what each constraint costs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.constraints import Constraints
from jade.core.encoding import encode
from jade.core.parts import Derivatives
from jade.drivers.compiling import Precompiled
from jade.drivers.evaluator import Evaluator
from jade.models import Model, TracedModel, differences, model_of
from jade.models.host.derivative_request import DerivativeRequest
from jade.problem import Problem
from jade.reports import multipliers
from jade.result import Result
from jade.sensitivity.active import conditions, reach
from jade.sensitivity.scales import off_the_edge, sizes
from jade.support import meshes, settings
from jade.support.trees import Node, in_a_transformation, is_traced

MOST_ROWS = 6000  # variables twice, and constraints: the matrices here are dense


@dataclass(frozen=True, eq=False, repr=False)
class Optimality(Node):
    """The Karush-Kuhn-Tucker conditions at a point: ∇f + Σ λ ∇g + Σ μ ∇h + ν = 0.

    Attributes:
        inequality: λ, in the structure of the inequalities. Allowing `g <= t` in place of
            `g <= 0` lowers the objective by λ·t.
        equality: μ, in the same way for `h = t`.
        bounds: ν, in the structure of `x`: negative on a lower bound, positive on an upper one.
        active: whether each inequality is at its limit.
        at_bound: whether each continuous variable is on a bound.
        residual: the slope that the multipliers leave, relative to the objective's own. Near 0
            at a smooth local optimum; unless it is, the multipliers mean little.
    """

    inequality: Any
    equality: Any
    bounds: Any
    active: Any
    at_bound: Any
    residual: Array

    def __repr__(self) -> str:
        arrays = all(isinstance(a, Array | np.ndarray | np.generic) for a in jax.tree.leaves(self))
        if not arrays or is_traced(self) or self.residual is None:
            return f"Optimality(residual={self.residual!r}, ...)"
        return multipliers.describe(self)


@settings.own()
def optimality(problem: Problem, result: Result, *, args: tuple[Any, ...] = ()) -> Optimality:
    """Return the multipliers, the active set and the KKT residual at the best run of a result.

    Discrete variables are held. A model without derivatives is called up to D + 4 more times.
    """
    if not isinstance(result, Result):
        raise TypeError(f"expected the Result of minimize, got {type(result).__name__}")
    if np.ndim(result.best.fun):
        raise ValueError("the result is a batch of solves; map optimality over it with jax.vmap")
    model = model_of(problem, args)
    point = encode(model.box, result.best.x, "result.x")[:, 0]
    if not isinstance(model, TracedModel):
        return _examine(model, point, model.evaluate)
    if in_a_transformation(model, point):
        return model.program.jit(_examine_traced)(model, point)
    evaluator = Evaluator(model)  # the model is compiled by itself, and the rest is found on disk
    return _examine(
        evaluator.model, np.asarray(point), evaluator.evaluate, partial(evaluator.call, _slopes)
    )


def check_size(model: Model) -> None:
    rows = 2 * model.box.dimension + model.constraints.count
    if rows > MOST_ROWS:
        raise ValueError(
            f"multipliers and derivatives of the answer need a dense matrix of {rows:,} rows, two "
            f"per variable and one per constraint; the most is {MOST_ROWS:,}"
        )


@meshes.untyped
def _examine_traced(model: TracedModel, point: Array) -> Optimality:
    return _examine(model, point, model.evaluate, partial(_slopes, model))


def _examine(
    model: Model,
    point: Any,
    evaluate: Callable[[Any], Any],
    slopes: Callable[[Any], Any] | None = None,
) -> Optimality:
    values = evaluate(point.reshape(-1, 1))[:, 0]
    check_size(model)
    box = model.box
    constraints = model.constraints
    if slopes and isinstance(model, TracedModel) and model.differentiable:
        jacobian = slopes(point)
    elif not isinstance(model, TracedModel) and model.jacobians is not None:
        request = DerivativeRequest(model, Derivatives(point, values), constraints, room=0)
        jacobian = request.finish()
    elif box.discrete.all():
        jacobian = jnp.zeros((len(values), len(point)))
    else:
        probes = differences.probes_of_an_answer(box, point)
        jacobian = differences.jacobian(box, point, values, probes, evaluate(probes))
    nearby = _along_the_slope(box, point, jacobian)
    found = _judge(box, constraints, point, values, jacobian, nearby, evaluate(nearby))
    prices, on_bounds, active, at_bound, residual = (
        found if is_traced(found) else jax.device_get(found)
    )
    whole = Optimality(
        *constraints.unflatten(prices),
        bounds=box.layout.unflatten(on_bounds),
        active=constraints.unflatten(active)[0],
        at_bound=box.layout.unflatten(at_bound),
        residual=residual,
    )
    return whole if is_traced(found) else jax.device_put(whole)


def _slopes(model: TracedModel, point: Array) -> Array:
    return model.jacobian(off_the_edge(model.box, point))


@Precompiled
def _judge(
    box: Box,
    constraints: Constraints,
    point: Array,
    values: Array,
    jacobian: Array,
    nearby: Array,
    nearby_values: Array,
) -> tuple[Array, ...]:
    found = conditions(box, constraints, point, values, jacobian)
    prices, on_bounds = jnp.split(found.multipliers, [constraints.count])
    active, at_bound = jnp.split(found.active, [constraints.count])
    active |= nearby_values[1:, 2] > 0  # a count has no slope to show that it is about to jump

    size = sizes(box, point)
    gradient = jnp.where(size > 0, jacobian[0], 0)
    pulled = jnp.where(prices[:, None] != 0, prices[:, None] * jacobian[1:], 0).sum(axis=0)
    left = jnp.where(size > 0, jacobian[0] + pulled + on_bounds, 0) * size
    bend = _bend(nearby[:, :2] - point[:, None], nearby_values[0, :2] - values[0], gradient, size)
    scale = jnp.maximum(abs(gradient * size).max(), bend)
    residual = jnp.where(scale == 0, 0, abs(left).max() / scale)
    on_bounds = jnp.where(box.discrete, 0, on_bounds / _stretch(box, point))
    return prices, on_bounds, active, at_bound & ~box.discrete, residual


@Precompiled
def _along_the_slope(box: Box, point: Array, jacobian: Array) -> Array:
    """Three points (D, 3): well downhill, well uphill, and downhill by a last digit or so."""
    size = sizes(box, point)
    uphill = jnp.where((size > 0) & ~jnp.isnan(jacobian[0]), jnp.sign(jacobian[0]), 0)
    moves = jnp.stack([-0.1 * size, 0.1 * size, -reach(box, point)], axis=1)
    return box.clip(point[:, None] + uphill[:, None] * moves)


def _bend(moves: Array, changes: Array, gradient: Array, size: Array) -> Array:
    """The objective's curvature, in sizes: inside all limits, its slope is no measure of it."""
    rise = changes - jnp.sum(gradient[:, None] * moves, axis=0)
    share = (abs(moves) / jnp.where(size > 0, size, 1)[:, None]).max(axis=0)
    # Beside a bound the move is too short for its rise to be more than rounding.
    bend = abs(rise) / jnp.maximum(share, 0.01) ** 2
    return jnp.where(jnp.isfinite(bend), bend, 0).max()


def _stretch(box: Box, point: Array) -> Array:
    """How far each variable moves, in the user's units, per unit of its search coordinate."""

    def total(point: Array) -> Array:
        return jnp.stack(
            [jnp.sum(a, dtype=float) for a in jax.tree.leaves(box.decode(point))]
        ).sum()

    return jnp.where(box.discrete, 1, jax.grad(total)(point))
