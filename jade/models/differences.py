"""Derivatives of a model that has none, by differences that stay in the box."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.parts import Part, Points, Reading, Run, Slopes
from jade.support.xla import Rows, vecmat


@dataclass(frozen=True)
class ByDifferences(Part[Any]):
    """A part that wants slopes, as one that wants points."""

    part: Part[Any]

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.part.name

    def price(self, box: Box) -> int:
        return int(np.sum(~box.discrete))

    def ask(self, run: Run, memory: Any) -> Points:
        wanted = self.part.ask(run, memory)
        assert isinstance(wanted, Slopes)
        return Points(probes(run.box, wanted.point, wanted.noise), wanted)

    def read(self, run: Run, memory: Any, request: Points, values: Rows) -> Reading:
        wanted, nearby = request.notes, jnp.asarray(values)
        slopes = jacobian(run.box, wanted.point, wanted.values, request.points, nearby)
        if wanted.weights is not None:
            slopes = vecmat(wanted.weights, slopes)
        return Reading(slopes, request.points, nearby)

    def tell(self, run: Run, memory: Any, request: Points, answer: Array) -> Any:
        return self.part.tell(run, memory, request.notes, answer)


def steps(box: Box, point: Array, noise: Array | float) -> Array:
    """A step balances the curvature that it ignores against the rounding, or the `noise`."""
    scale = box.scale_at(point)
    rounding = np.finfo(point.dtype).eps.item() ** 0.5 * jnp.maximum(abs(point), scale / 100)
    return jnp.maximum(rounding, jnp.minimum(jnp.sqrt(noise), 0.05) * scale)


@jax.jit
def probes(box: Box, point: Array, noise: Array | float = 0.0) -> Array:
    """One point per continuous variable, a small step from `point` towards the box's middle."""
    size = steps(box, point, noise)
    step = jnp.where(point - box.lower <= box.upper - point, size, -size)
    return box.clip(point[:, None] + jnp.diag(step)[:, ~box.discrete])


@jax.jit
def jacobian(box: Box, point: Array, values: Array, probes: Array, nearby: Array) -> Array:
    slopes = (nearby - values[:, None]) / jnp.sum(probes - point[:, None], axis=0, keepdims=True)
    return jnp.zeros((len(values), len(point))).at[:, np.flatnonzero(~box.discrete)].set(slopes)
