"""Jacobians: exact where JAX has them, otherwise by differences that stay in the box."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.models import Model, TracedModel
from jade.models.box import Box


def jacobian_at(
    model: Model, point: Array, values: Array
) -> tuple[Array, tuple[Array, Array] | None]:
    """Return the Jacobian, and any points that were evaluated for it, with their values."""
    if isinstance(model, TracedModel) and model.differentiable:
        return model.jacobian(model.box.just_inside(point)), None
    if model.box.discrete.all():
        return jnp.zeros((len(values), len(point))), None
    probes = _probes(model.box, point)
    nearby = model.evaluate(probes)
    return _differences(model.box, point, values, probes, nearby), (probes, nearby)


def lengths(rows: Array) -> Array:
    return jnp.sqrt(jnp.sum(rows * rows, axis=1))


@jax.jit
def _probes(box: Box, point: Array) -> Array:
    """One point per continuous variable, a small step from `point` towards the box's middle."""
    size = np.sqrt(np.finfo(point.dtype).eps) * jnp.maximum(abs(point), box.width / 100)
    step = jnp.where(point - box.lower <= box.upper - point, size, -size)
    return box.clip(point[:, None] + jnp.diag(step)[:, ~box.discrete])


@jax.jit
def _differences(box: Box, point: Array, values: Array, probes: Array, nearby: Array) -> Array:
    slopes = (nearby - values[:, None]) / jnp.sum(probes - point[:, None], axis=0, keepdims=True)
    return jnp.zeros((len(values), len(point))).at[:, np.flatnonzero(~box.discrete)].set(slopes)
