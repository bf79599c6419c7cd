"""The Hessian of the Lagrangian, from far fewer Jacobians than there are variables.

So few updates leave most of it as it was guessed, and the guess matters. As in Svanberg's method of
moving asymptotes (1987), a variable's curvature is taken to be in proportion to its weight,

    Hⱼⱼ = wⱼ / REACH,   wⱼ = |∂f/∂xⱼ| + Σᵢ |λᵢ ∂cᵢ/∂xⱼ|.

Each new Jacobian then rescales the variables by the change in their weights, scales H to the
curvature sᵀy that the last round has shown, and updates it by damped BFGS (`sqp/bfgs.py`).
"""

import jax.numpy as jnp
from jax import Array

from jade.core.box import Box
from jade.local.feasible_path.path_state import Curvature, PathState
from jade.local.sqp import bfgs
from jade.support.xla import vecmat

REACH = 0.5  # widths of the box, over which a derivative is guessed to change by its own size
EVENNESS = 0.5  # of the mean weight, which every variable has on top of its own
MOST_SCALING = 3  # the largest factor, up or down, on the Hessian or on a row in one round


def weights_of(now: PathState) -> Array:
    """w (D,) at the best point. Where nothing has a slope, all are 1."""
    jacobian = abs(now.best.jacobian)
    weights = jacobian[0] + vecmat(abs(now.multipliers), jacobian[1:])
    return jnp.where(weights.any(), weights + EVENNESS * weights.mean(), 1)


def learnt(box: Box, now: PathState) -> Curvature:
    """With the new Jacobian at the best point, and the last one still at the centre."""
    weights = weights_of(now)
    relative = weights / weights.mean()
    guess = jnp.diag(jnp.where(box.free_width > 0, jnp.sqrt(REACH / weights), 0))
    basis = _updated(now, jnp.sqrt(now.curvature.weights / relative))
    usable = now.curvature.learns & jnp.isfinite(basis).all()
    return now.curvature._replace(basis=jnp.where(usable, basis, guess), weights=relative)


def _updated(now: PathState, stretch: Array) -> Array:
    """The basis after BFGS, with each variable then stretched."""
    basis = now.curvature.basis
    z = now.best.z
    change = _change_of_gradient(now)
    shown = jnp.sum(z * vecmat(change, basis)) / jnp.sum(z * z)
    scale = jnp.sqrt(jnp.clip(shown, 1 / MOST_SCALING, MOST_SCALING))
    return stretch[:, None] * bfgs.update(basis / scale, z * scale, change)


def _change_of_gradient(now: PathState) -> Array:
    """y. A constraint that has shrunk by orders of magnitude would swamp it, so that is limited."""
    before = now.centre.spans[1:]
    after = now.best.spans[1:]
    limited = jnp.clip(before, after / MOST_SCALING, after * MOST_SCALING)
    rows = now.centre.jacobian[1:] * jnp.where(before > 0, limited / before, 0)[:, None]
    objective = now.best.jacobian[0] - now.centre.jacobian[0]
    return objective + vecmat(now.multipliers, now.best.jacobian[1:] - rows)
