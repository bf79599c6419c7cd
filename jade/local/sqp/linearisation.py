"""The model to first order at an iterate, and how exactly its values are known."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.parts import Run
from jade.local.quadratic import subproblem
from jade.local.sqp.iterate import Iterate
from jade.support.xla import matvec, vecmat

NOISE_DIVISOR = 4  # the typical error of a noisy value is its noise level divided by this


class Linearisation(NamedTuple):
    """Rows are the objective and then the constraints."""

    values: Array  # (rows,)
    jacobian: Array  # (rows, D): 0 for a held variable, and where a derivative is not finite
    width: Array  # (D,): the scale of each variable; 0 if it is held
    spans: Array  # (rows,): by how much each row changes across those widths
    errors: Array  # (rows,): the rounding error of each value, with the model's noise
    finite: Array  # whether the objective's gradient was
    informative: Array  # whether a short step would mean an optimum, and not a lack of gradient

    @staticmethod
    def at(run: Run, now: Iterate, jacobian: Array) -> "Linearisation":
        width = run.box.scale_at(now.point)
        values = now.counted(now.values)
        gradient = jnp.where(width > 0, jacobian[0], 0)
        finite = jnp.isfinite(gradient).all()
        informative = finite & _is_informative(gradient, now.line.move)
        jacobian = jnp.where(jnp.isfinite(jacobian) & (width > 0)[None], jacobian, 0)
        spans = subproblem.spans_of(jacobian, width)
        errors = epsilon(values) * (matvec(abs(jacobian), abs(now.point)) + abs(values))
        errors += now.survey.noise * (spans + abs(values)) / NOISE_DIVISOR
        return Linearisation(values, jacobian, width, spans, errors, finite, informative)

    def gradient_of_lagrangian(self, multipliers: Array) -> Array:
        """∇f + Σ λᵢ ∇cᵢ."""
        return self.jacobian[0] + vecmat(multipliers, self.jacobian[1:])

    def after(self, move: Array) -> Array:
        """The values that it predicts after a move of the point."""
        return self.values + matvec(self.jacobian, move)


def epsilon(array: Array) -> float:
    return float(np.finfo(array.dtype).eps)


def _is_informative(gradient: Array, last_move: Array) -> Array:
    """A gradient of 0 at the very start is more likely a plateau or a peak than a minimum."""
    return jnp.any(gradient != 0) | jnp.any(last_move != 0)
