"""Welded beam: the least cost of a bar welded to a wall and loaded at its end.

Other papers give this name to other formulas, with other optima.
"""

from math import sqrt

import jax.numpy as jnp
from jax import Array

import jade

P, L, E, G = 6000.0, 14.0, 30e6, 12e6  # load, span, Young's modulus, shear modulus


def cost(x: Array) -> Array:
    weld, seam, height, width = x
    return 1.10471 * weld**2 * seam + 0.04811 * height * width * (14 + seam)


def limits(x: Array) -> Array:
    weld, seam, height, width = x
    reach = (weld + height) / 2
    radius = jnp.sqrt(seam**2 / 4 + reach**2)
    inertia = 2 * (weld * seam / sqrt(2)) * (seam**2 / 12 + reach**2)
    direct = P / (sqrt(2) * weld * seam)
    torsion = P * (L + seam / 2) * radius / inertia
    shear = jnp.sqrt(direct**2 + 2 * direct * torsion * seam / (2 * radius) + torsion**2)
    bending = 6 * P * L / (width * height**2)
    deflection = 4 * P * L**3 / (E * height**3 * width)
    buckling = 4.013 * jnp.sqrt(E * G * height**2 * width**6 / 36) / L**2
    buckling *= 1 - height / (2 * L) * sqrt(E / (4 * G))
    return jnp.stack(
        [
            shear - 13600,
            bending - 30000,
            weld - width,
            0.10471 * weld**2 + 0.04811 * height * width * (14 + seam) - 5,
            0.125 - weld,
            deflection - 0.25,
            P - buckling,
        ]
    )


problem = jade.Problem(cost, jade.Real([0.1, 0.1, 0.1, 0.1], [2, 10, 10, 2]), limits)

VARIABLES = ("weld size", "weld length", "bar height", "bar width")
CONSTRAINTS = ("shear", "bending", "weld fits", "cost", "least weld", "deflection", "buckling")
BEST_VALUE = 2.38095658032252
SOURCE = "Ao and Chi (2010)"
