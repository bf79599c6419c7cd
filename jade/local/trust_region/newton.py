"""The best step within a trust region, by Newton's method on the surrogates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jade.core.box import clamp
from jade.local.quadratic import subproblem
from jade.local.quadratic.subproblem import Limits
from jade.local.trust_region.surrogate import Surrogate
from jade.support.xla import matvec, vecmat

ITERATIONS = 4
ELASTIC = 1e3


class Proposal(NamedTuple):
    step: Array  # in radii
    change: Array  # of the values, as the surrogates have it
    multipliers: Array
    elastic: Array  # whether the region holds no feasible step, so that the multipliers are caps
    slopes: Array  # of each row, across the region
    sensitivity: Array  # of the Lagrangian to each variable, across the region


def minimise(
    model: Surrogate, centre: Array, limits: Limits, room: Limits, guess: Array, wanted: Array
) -> Proposal:
    """The surrogates are shifted to the true values at the `centre`. `guess` is multipliers."""
    free, origin = (room.upper > room.lower).astype(centre.dtype), jnp.zeros_like(room.lower)
    base, first = model.at(origin)
    slopes = subproblem.slopes_of(first, free)
    caps = subproblem.caps_of(slopes, free, ELASTIC)

    def iterate(now: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        step, multipliers = now
        values, jacobian = model.at(step)
        hessian = model.hessian(step, jnp.concatenate([jnp.ones(1), multipliers]))
        curvatures, directions = jnp.linalg.eigh(hessian * jnp.outer(free, free))
        curvatures = jnp.maximum(curvatures, 1e-3 * slopes[0] - 0.1 * jnp.minimum(curvatures, 0))
        basis = free[:, None] * directions / jnp.sqrt(curvatures)[None]
        gaps = Limits(*(limit - (centre + values - base)[1:] for limit in limits))
        inside = Limits(*(limit - step for limit in room))
        found = subproblem.solve(jacobian, basis, gaps, inside, caps, wanted)
        after = clamp(step + matvec(basis, found.z), *room), jnp.nan_to_num(found.multipliers)
        return after, (step, values - base, jnp.diag(hessian))

    (_, multipliers), path = lax.scan(iterate, (origin, guess), length=ITERATIONS + 1)
    steps, changes, bends = (part[1:] for part in path)
    # A constraint that the last step has left behind has no price, and must count all the same.
    penalties = jnp.maximum(1.5 * abs(multipliers), 1e-4 * caps[: len(guess)])
    merits = jax.vmap(limits.merit, (None, 0))(penalties, centre[None] + changes)
    best = jnp.argmin(jnp.nan_to_num(merits, nan=jnp.inf))
    elastic = jnp.any(abs(multipliers) > caps[: len(guess)] / 2)
    pulls = abs(first[0]) + vecmat(abs(multipliers), abs(first[1:]))
    return Proposal(
        steps[best], changes[best], multipliers, elastic, slopes, pulls + 4 * abs(bends[-1])
    )
