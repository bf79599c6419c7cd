"""The 28 constrained problems of the CEC 2017 competition, `c01` to `c28`, at any dimension.

The formulas are those of Wu, Mallipeddi and Suganthan, as their code was corrected in September
2024 (github.com/P-N-Suganthan/CEC2017). Each is a function of z = x − shift. Problems 21 to 28 are
12 to 19 with z rotated. Equalities hold to 1e-4. Problems 17, 19, 26 and 28 have no feasible point.

The organisers' shifts and matrices are not part of Jade. `instances.py` reads them from the user's
folder, or draws others from a seed. Use float64.
"""

from math import asin, pi, sqrt

import numpy as np
from jax import Array

import jade

from . import formulas
from .instances import Data, Instance, instance_of

SOURCE = "Wu et al. (2017)"
NAMES = [f"c{number:02}" for number in range(1, 29)]

DIMENSION = 30  # of the competitions since 2024
EQUALITY_TOLERANCE = 1e-4
ROTATED = {number: number - 9 for number in range(21, 29)}  # each with the problem that it rotates

_HALF_WIDTHS = dict.fromkeys(range(1, 29), 100.0) | {4: 10, 5: 10, 6: 20, 7: 50, 9: 10}
_HALF_WIDTHS |= {19: 50, 28: 50}


def load(name: str, dimension: int, data: Data) -> tuple[jade.Problem, float | None]:
    """Return a problem, and its optimum if that can be proven."""
    number = int(name[1:])
    instance = instance_of(number, dimension, data)
    formula = formulas.BY_NUMBER[ROTATED.get(number, number)]

    def model(x: Array) -> formulas.Values:
        z = x - instance.shift
        images = [matrix @ z for matrix in instance.matrices]
        return formula(*images) if number in ROTATED else formula(z, *images)

    upper = np.full(dimension, _HALF_WIDTHS[number], float)
    problem = jade.Problem.from_model(model, jade.Real(-upper, upper), EQUALITY_TOLERANCE)
    return problem, _optimum(number, instance)


def checksum(name: str, dimension: int, data: Data) -> int:
    """Of a problem's shift and matrices."""
    return instance_of(int(name[1:]), dimension, data).checksum


def _optimum(number: int, instance: Instance) -> float | None:
    """A lower bound on the objective is the optimum if a feasible point of the box attains it."""
    dimension = len(instance.shift)
    value = 0.0
    z = np.zeros(dimension)
    match ROTATED.get(number, number):
        case 1 | 2 | 3 | 4 | 6 | 16:
            feasible = True
        case 5:
            z += 1
            feasible = all(formulas.c05_limit(m @ z, np) <= 0 for m in instance.matrices)
        case 13:
            z += 1
            feasible = 5 <= dimension <= 100
        case 15:  # the least f >= 0 for which cos f + sin f is within the tolerance of 0
            value = 3 * pi / 4 - asin(EQUALITY_TOLERANCE / sqrt(2))
            z[0] = value
            feasible = True
        case _:
            return None
    if number in ROTATED:
        z = np.linalg.solve(instance.matrices[0], z)
    inside = np.all(abs(instance.shift + z) <= _HALF_WIDTHS[number])
    return value if feasible and inside else None
