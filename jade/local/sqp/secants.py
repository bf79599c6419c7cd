"""The curvature along each variable, from exact derivatives that a solve has paid for already.

    Hⱼⱼ ≈ |rⱼ(x) − rⱼ(a)| / |xⱼ − aⱼ|,

where r is the residual of `gap.py`, and a the iterate at which rⱼ was largest. The other variables
have moved too, so this is rough. It is too rough for a slope that a logarithm has flattened. Such a
variable has no secant until a move of it has been tried, and it has come back.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jade.core.box import Box
from jade.local.sqp.gap import Estimate, Residual
from jade.local.sqp.iterate import Iterate
from jade.support.trees import choose

FLATTENED = 2.0  # a slope counts as such where a logarithm is so far below its upper bound
CAME_BACK = 0.5  # a variable has, if its logarithm is so near to where it was tried


class Secants(NamedTuple):
    """Each field is (D,)."""

    x: Array  # aⱼ
    slopes: Array  # rⱼ(a); 0 if there is none yet
    tried_at: Array  # the variable's coordinate when a move of it was last tried; at first infinite

    @staticmethod
    def none(size: int) -> "Secants":
        return Secants(jnp.zeros(size), jnp.zeros(size), tried_at=jnp.full(size, jnp.inf, float))

    def estimate(self, box: Box, point: Array, here: Residual) -> Estimate:
        distances = abs(here.slopes * (here.x - self.x) / (here.slopes - self.slopes))
        usable = self.slopes != 0
        if box.log.any():
            flattened = box.log & (box.upper - point > FLATTENED)
            came_back = (abs(point - self.tried_at) <= CAME_BACK) & (here.x != self.x)
            usable &= ~flattened | came_back
        return Estimate(
            distances=jnp.where(usable, distances, jnp.inf),
            errors=jnp.zeros_like(point),
            least_gain=here.noise,
        )

    def after(self, now: Iterate, here: Residual, tried: Array) -> "Secants":
        """Begin anew for each variable that is steeper here, or of which a move is now `tried`."""
        anew = Secants(here.x, here.slopes, tried_at=jnp.where(tried, now.point, self.tried_at))
        return choose(tried | (abs(here.slopes) > abs(self.slopes)), anew, self)
