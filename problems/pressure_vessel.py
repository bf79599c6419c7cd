"""Pressure vessel: the least cost of a cylinder with hemispherical heads, of any thickness."""

from math import pi

import jax.numpy as jnp
from jax import Array

import jade

LOWER = [0.0625, 0.0625, 10, 10]
UPPER = [6.1875, 6.1875, 200, 200]


def cost(x: Array) -> Array:
    shell, head, radius, length = x
    return (
        0.6224 * shell * radius * length
        + 1.7781 * head * radius**2
        + 3.1661 * shell**2 * length
        + 19.84 * shell**2 * radius
    )


def limits(x: Array) -> Array:
    shell, head, radius, length = x
    volume = pi * radius**2 * length + 4 / 3 * pi * radius**3
    return jnp.stack(
        [0.0193 * radius - shell, 0.00954 * radius - head, 1296000 - volume, length - 240]
    )


problem = jade.Problem(cost, jade.Real(LOWER, UPPER), limits)

VARIABLES = ("shell", "head", "radius", "length")
CONSTRAINTS = ("shell stress", "head stress", "volume", "length")
BEST_VALUE = 5885.332773616458
SOURCE = "Ao and Chi (2010)"
