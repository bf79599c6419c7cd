"""Keane's bump, g02 of CEC 2006 at any dimension: highly multimodal, optimum on a constraint."""

from math import log

import jax.numpy as jnp
import numpy as np
from jax import Array

import jade


def bump(x: Array) -> Array:
    squares = jnp.cos(x) ** 2
    height = jnp.abs(jnp.sum(squares**2) - 2 * jnp.prod(squares))
    return -height / jnp.sqrt(jnp.sum(np.arange(1.0, len(x) + 1) * x**2))


def limits(x: Array) -> Array:
    # Π x >= 0.75 in logarithms, since the product itself overflows at a few hundred variables.
    return jnp.stack([log(0.75) - jnp.sum(jnp.log(x)), jnp.sum(x) - 7.5 * len(x)])


def make(dimension: int) -> jade.Problem:
    return jade.Problem(bump, jade.Real(np.zeros(dimension), 10), limits)


def best_value(dimension: int) -> float | None:
    return {
        10: -0.7473103615,
        20: -0.8036191041,
        30: -0.8218843967,
        50: -0.8352623484,
        100: -0.8456854562,
        200: -0.8511981630,
        500: -0.8546668162,
        1000: -0.8558421207,
    }.get(dimension)


SOURCE = "Keane; best found by local search, unproven"
