"""The KKT equations of a fixed active set, and their linearisation at an answer.

They need second derivatives of the model. Where JAX has none, differences of first ones stand in.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.models import TracedModel, differences
from jade.sensitivity.active import Conditions
from jade.sensitivity.scales import by_precision, off_the_edge, sizes
from jade.sensitivity.staging import traced_once
from jade.sensitivity.system import System
from jade.sensitivity.varied import Modes, Varied, traces


@traced_once
def values_at(model: TracedModel, point: Array) -> Array:
    return model.at(off_the_edge(model.box, point))


@traced_once
def first_order(model: TracedModel, point: Array) -> tuple[Array, Array]:
    """The values, and their Jacobian in the variables that may move."""
    jacobian, values = model.differentiate(lambda x: (values_at(model, x),) * 2, True)(point)
    return values, jnp.where(model.box.discrete[None], 0, jacobian)


def weighted(found: Conditions, rows: Array) -> Array:
    """The objective plus the priced constraints, for values or slopes on the first axis."""
    shape = (len(rows) - 1,) + (1,) * (rows.ndim - 1)
    prices, active = (a[: len(rows) - 1].reshape(shape) for a in (found.multipliers, found.active))
    return rows[0] + jnp.sum(prices * jnp.where(active, rows[1:], 0), axis=0)


def normals(found: Conditions, jacobian: Array) -> Array:
    """The slope of each active limit."""
    rows = jnp.concatenate([jacobian[1:], jnp.eye(jacobian.shape[1], dtype=jacobian.dtype)])
    return jnp.where(found.active[:, None], rows, 0)


@traced_once
def gaps(model: TracedModel, found: Conditions, point: Array, values: Array) -> Array:
    """Each active constraint, and each held variable, less the limit that holds it."""
    box = model.box
    constraints = model.constraints
    sides, bound_sides = jnp.split(found.side, [constraints.count])
    limits = jnp.where(constraints.is_equality, sides * constraints.tolerance, 0)
    bounds = jnp.where(bound_sides > 0, box.upper, box.lower)
    bounds = jnp.where(box.discrete, lax.stop_gradient(point), bounds)
    return jnp.where(found.active, jnp.concatenate([values[1:] - limits, point - bounds]), 0)


@traced_once
def hessian(model: TracedModel, found: Conditions, point: Array) -> Array:
    """The Hessian of the Lagrangian, with zeros in the row and column of a discrete variable."""
    if _has_hessian(model, found, point):
        matrix = _exact_hessian(model, found, point)
    else:
        slope = partial(_slope, model, found)
        matrix = differences.central(slope, model.box, point, sizes(model.box, point))
        # A fixed variable has no room for differences, so its column is copied from its row.
        fixed = model.box.free_width == 0
        matrix = jnp.where(fixed[None], matrix.T, matrix)
    kept = ~model.box.discrete
    return jnp.where(kept[None] & kept[:, None], (matrix + matrix.T) / 2, 0)


def matrix_of(found: Conditions, jacobian: Array, curvature: Array) -> Array:
    """The derivative of the equations in the unknowns, as `System` describes them."""
    rows = normals(found, jacobian)
    idle = jnp.diag((~found.active).astype(rows.dtype))
    matrix = jnp.block([[curvature, rows.T], [rows, idle]])
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


@traced_once
def linearise(
    model: TracedModel, found: Conditions, point: Array, jacobian: Array, curvature: Array
) -> System:
    matrix = matrix_of(found, jacobian, curvature)
    exact = _has_hessian(model, found, point)
    cut = np.finfo(matrix.dtype).eps ** 0.75 if exact else by_precision(matrix, 1e-7, 1e-3)
    return System.of(matrix, sizes(model.box, point), jacobian[0], cut)


def first_modes(varied: Varied, point: Array) -> Modes:
    """The modes in which the model has first derivatives in what is varied."""
    modes = varied.modes("values", lambda model: model.at(point), Modes(True, True))
    if not any(modes) or not varied.model(varied.values).differentiable:
        raise TypeError("JAX cannot differentiate the problem's functions, so nor its answer")
    return modes


def change(varied: Varied, found: Conditions, point: Array) -> Callable[[list[Any]], Array]:
    """How the equations change along a direction of what is varied, with the unknowns held."""

    def equations(exact: bool, model: TracedModel) -> Array:
        if exact:
            slope = _slope(model, found, point)
        else:  # differentiated, these are differences of first derivatives
            lagrangian = partial(_lagrangian, model, found)
            slope = differences.central(lagrangian, model.box, point, sizes(model.box, point))
        return jnp.concatenate([slope, gaps(model, found, point, values_at(model, point))])

    first = first_modes(varied, point)
    if _has_hessian(varied.model(varied.values), found, point):
        second = varied.modes("equations", partial(equations, True), first)
        if any(second):
            return varied.linear(partial(equations, True), second)
    return varied.linear(partial(equations, False), first)


def _lagrangian(model: TracedModel, found: Conditions, point: Array) -> Array:
    return weighted(found, values_at(model, point))


@traced_once
def _slope(model: TracedModel, found: Conditions, point: Array) -> Array:
    slope = model.differentiate(partial(_lagrangian, model, found))(point)
    return jnp.where(model.box.discrete, 0, slope)


@traced_once
def _exact_hessian(model: TracedModel, found: Conditions, point: Array) -> Array:
    return model.differentiate(partial(_slope, model, found))(point)


def _has_hessian(model: TracedModel, found: Conditions, point: Array) -> bool:
    return model.program.own("hessian", lambda: traces(_exact_hessian, model, found, point))
