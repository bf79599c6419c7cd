"""Tension spring: the least weight, with limits on deflection, shear, surge and diameter."""

import jax.numpy as jnp
from jax import Array

import jade


def weight(x: Array) -> Array:
    coil, wire, turns = x
    return (turns + 2) * coil * wire**2


def limits(x: Array) -> Array:
    coil, wire, turns = x
    deflection = 1 - coil**3 * turns / (71785 * wire**4)
    shear = (
        (4 * coil**2 - coil * wire) / (12566 * (coil * wire**3 - wire**4))
        + 1 / (5108 * wire**2)
        - 1
    )
    surge = 1 - 140.45 * wire / (coil**2 * turns)
    diameter = (coil + wire) / 1.5 - 1
    return jnp.stack([deflection, shear, surge, diameter])


problem = jade.Problem(weight, jade.Real([0.25, 0.05, 2], [1.3, 2, 15]), limits)

VARIABLES = ("coil diameter", "wire diameter", "turns")
CONSTRAINTS = ("deflection", "shear", "surge", "diameter")
BEST_VALUE = 0.01266523278832
SOURCE = "Ao and Chi (2010)"
