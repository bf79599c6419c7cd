"""The moves of one request: a step on the surrogates, and geometry steps for the other workers."""

import jax.numpy as jnp
from jax import Array, lax

from jade.core.box import clamp
from jade.local.quadratic.subproblem import Limits
from jade.local.trust_region import interpolation
from jade.support import lapack

# The sizes of random perturbations. After a failure, the same point would only fail again.
TROUBLED_STEP_JITTER = 0.3  # as a share of the step's length
GEOMETRY_JITTER = 0.02  # of a direction of length 1
TROUBLED_GEOMETRY_JITTER = 0.5


def jittered(step: Array, room: Limits, normals: Array, troubled: Array) -> Array:
    """The step (D,), perturbed by standard `normals` if the model has failed lately."""
    size = jnp.where(troubled, TROUBLED_STEP_JITTER * abs(step).max(), 0)
    return clamp(step + size * normals, *room)


def with_geometry(
    first: Array,
    has_first: Array,
    spread: Array,
    room: Limits,
    uphill: Array,
    normals: Array,
    troubled: Array,
) -> tuple[Array, Array]:
    """As many moves (P, D) as `normals`, and whether the set was poised without them.

    All but a given `first` are geometry steps. Each takes the direction that the set and the moves
    before it cover least, and prefers the sense that is not `uphill`.
    """
    count, dimension = normals.shape
    jitter_size = jnp.where(troubled, TROUBLED_GEOMETRY_JITTER, GEOMETRY_JITTER)

    def add_move(spread: Array, index: Array) -> tuple[Array, tuple[Array, Array]]:
        coverage, directions = lapack.guarded(jnp.linalg.eigh)(spread)
        jitter = jitter_size * normals[index] / dimension**0.5
        geometry = interpolation.geometry_step(directions[:, 0] + jitter, room, uphill)
        move = jnp.where((index == 0) & has_first, first, geometry)
        return spread + jnp.outer(move, move), (move, coverage[0])

    moves, least_coverage = lax.scan(add_move, spread, jnp.arange(count))[1]
    return moves, least_coverage[0] > interpolation.POISED
