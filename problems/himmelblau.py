"""Himmelblau's problem: a quadratic cost, with three quadratic responses held in ranges."""

import jax.numpy as jnp
from jax import Array

import jade


def cost(x: Array) -> Array:
    x1, _, x3, _, x5 = x
    return 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141


def limits(x: Array) -> Array:
    x1, x2, x3, x4, x5 = x
    u = 85.334407 + 0.0056858 * x2 * x5 + 0.00026 * x1 * x4 - 0.0022053 * x3 * x5
    v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    return jnp.stack([u - 92, -u, v - 110, 90 - v, w - 25, 20 - w])


problem = jade.Problem(cost, jade.Real([78, 33, 27, 27, 27], [102, 45, 45, 45, 45]), limits)

VARIABLES = ("x1", "x2", "x3", "x4", "x5")
CONSTRAINTS = ("u <= 92", "u >= 0", "v <= 110", "v >= 90", "w <= 25", "w >= 20")
BEST_VALUE = -31025.56024249794
SOURCE = "Ao and Chi (2010)"
