"""Rastrigin's function, shifted, rotated and constrained, with an optimum known by construction.

With z the rotated offset from the optimum, each pair of its entries must satisfy
z_even >= z_odd²/10, and the objective rises with every z_even. So no feasible point is below the
value 1 at z = 0, where all D/2 constraints are active with positive multipliers.
"""

from math import pi

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.fft import dct

import jade


def optimum(dimension: int) -> np.ndarray:
    return 2 * np.sin(np.arange(1.0, dimension + 1) ** 2)


def rotated(x: Array) -> Array:
    """The orthonormal cosine transform mixes every variable with every other in O(D log D)."""
    return dct(x - optimum(len(x)), norm="ortho")


def ripples(x: Array) -> Array:
    z = rotated(x)
    return 1 + (jnp.sum(z**2 + 20 * jnp.sin(pi * z) ** 2) + jnp.sum(z[:-1:2])) / len(z)


def limits(x: Array) -> Array:
    z = rotated(x)
    return z[1::2] ** 2 / 10 - z[:-1:2]


def make(dimension: int) -> jade.Problem:
    return jade.Problem(ripples, jade.Real(np.full(dimension, -5.12), 5.12), limits)


def best_value(dimension: int) -> float:
    return 1.0


SOURCE = "after Rastrigin; optimum by construction"
