"""Three-bar truss: the least volume that keeps the stress in each bar within its limit."""

from math import sqrt

import jax.numpy as jnp
from jax import Array

import jade

LENGTH, LOAD, STRESS = 100.0, 2.0, 2.0


def volume(x: Array) -> Array:
    outer, middle = x
    return (2 * sqrt(2) * outer + middle) * LENGTH


def limits(x: Array) -> Array:
    outer, middle = x
    stiffness = sqrt(2) * outer**2 + 2 * outer * middle
    stresses = [
        (sqrt(2) * outer + middle) * LOAD / stiffness,
        middle * LOAD / stiffness,
        LOAD / (outer + sqrt(2) * middle),
    ]
    return jnp.stack([stress - STRESS for stress in stresses])


problem = jade.Problem(volume, jade.Real([0, 0], [1, 1]), limits)

VARIABLES = ("outer area", "middle area")
CONSTRAINTS = ("stress 1", "stress 2", "stress 3")
BEST_VALUE = 263.8958433764684
SOURCE = "Ao and Chi (2010)"
