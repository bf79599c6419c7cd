"""Stepped cantilever: the least volume of a beam of D/2 segments, loaded at its tip.

`x` holds the widths, then the heights. There are D + 1 constraints. The problem is convex in
the logarithms of the variables, so it tests scale, not global search.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jade

LENGTH, LOAD, MODULUS = 500.0, 50_000.0, 2e7


def volume(x: Array) -> Array:
    width, height = jnp.split(x, 2)
    return LENGTH / len(width) * jnp.sum(width * height)


def limits(x: Array) -> Array:
    width, height = jnp.split(x, 2)
    arm = np.linspace(LENGTH, 0, len(width) + 1)  # from each end of a segment to the tip
    stress = 6 * LOAD * arm[:-1] / (width * height**2)
    bend = 4 * LOAD * (arm[:-1] ** 3 - arm[1:] ** 3) / MODULUS
    deflection = jnp.sum(bend / (width * height**3), keepdims=True)
    return jnp.concatenate([stress - 14_000, height - 20 * width, deflection - 2.5])


def make(dimension: int) -> jade.Problem:
    if dimension % 2:
        raise ValueError(f"cantilever needs an even dimension, two per segment; got {dimension}")
    lower, upper = np.repeat([[1, 5], [5, 100]], dimension // 2, axis=1)
    return jade.Problem(volume, jade.Real(lower, upper), limits)


def best_value(dimension: int) -> float | None:
    return {
        10: 65419.658950,
        20: 64244.828630,
        50: 63781.070620,
        100: 63704.473117,
        200: 63678.100197,
        500: 63667.801933,
        1000: 63665.623905,
        2000: 63665.255923,
        10000: 63665.112063,
    }.get(dimension)


SOURCE = "after Vanderplaats; optima from the convex dual"
