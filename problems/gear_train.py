"""Gear train: the teeth of four gears whose ratio comes closest to 1/6.931."""

from jax import Array

import jade


def error(x: Array) -> Array:
    driver1, driver2, driven1, driven2 = x
    return (1 / 6.931 - driver1 * driver2 / (driven1 * driven2)) ** 2


problem = jade.Problem(error, jade.Integer([12] * 4, [60] * 4))

VARIABLES = ("driver 1", "driver 2", "driven 1", "driven 2")
BEST_VALUE = (1 / 6.931 - 16 * 19 / (43 * 49)) ** 2
SOURCE = "Sandgren (1990); optimum by enumeration"
