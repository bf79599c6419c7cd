"""The 24 problems of the CEC 2006 competition on constrained optimisation.

Formulas and best-known values are those of Liang et al., "Problem definitions and evaluation
criteria for the CEC 2006 special session on constrained real-parameter optimization". The values
use the slack of 1e-4 that equalities are allowed. Each function returns the objective, the
inequalities and the equalities.
"""

from collections.abc import Callable
from math import cos, sin, sqrt
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jade

Outputs = tuple[Array, Any, Any]
Formulas = Callable[[Array], Outputs]

SOURCE = "Liang et al. (2006)"
SUITE: dict[str, tuple[jade.Problem, float]] = {}


def entry(lower: Any, upper: Any, best: float) -> Callable[[Formulas], Formulas]:
    def register(formulas: Formulas) -> Formulas:
        def model(x: Array) -> Outputs:
            fun, *constraints = formulas(jnp.asarray(x))
            g, h = (jnp.hstack(c) if c else None for c in constraints)
            return fun, g, h

        problem = jade.Problem.from_model(model, jade.Real(lower, upper), equality_tolerance=1e-4)
        SUITE[formulas.__name__] = (problem, best)
        return formulas

    return register


@entry(0, [1] * 9 + [100] * 3 + [1], -15.0)
def g01(x: Array) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, _ = x
    g = [
        2 * x1 + 2 * x2 + x10 + x11 - 10,
        2 * x1 + 2 * x3 + x10 + x12 - 10,
        2 * x2 + 2 * x3 + x11 + x12 - 10,
        x10 - 8 * x1,
        x11 - 8 * x2,
        x12 - 8 * x3,
        x10 - 2 * x4 - x5,
        x11 - 2 * x6 - x7,
        x12 - 2 * x8 - x9,
    ]
    return 5 * jnp.sum(x[:4] - x[:4] ** 2) - jnp.sum(x[4:]), g, None


@entry(0, [10] * 20, -0.8036191042)
def g02(x: Array) -> Outputs:
    squares = jnp.cos(x) ** 2
    height = jnp.abs(jnp.sum(squares**2) - 2 * jnp.prod(squares))
    f = -height / jnp.sqrt(jnp.sum(np.arange(1.0, 21) * x**2))
    return f, [0.75 - jnp.prod(x), jnp.sum(x) - 150], None


@entry(0, [1] * 10, -1.0005001000)
def g03(x: Array) -> Outputs:
    return -(sqrt(10) ** 10) * jnp.prod(x), None, [jnp.sum(x**2) - 1]


@entry([78, 33, 27, 27, 27], [102, 45, 45, 45, 45], -30665.5386717834)
def g04(x: Array) -> Outputs:
    x1, x2, x3, x4, x5 = x
    f = 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141
    u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    return f, [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w], None


@entry([0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55], 5126.4967140071)
def g05(x: Array) -> Outputs:
    x1, x2, x3, x4 = x
    h = [
        1000 * (jnp.sin(-x3 - 0.25) + jnp.sin(-x4 - 0.25)) + 894.8 - x1,
        1000 * (jnp.sin(x3 - 0.25) + jnp.sin(x3 - x4 - 0.25)) + 894.8 - x2,
        1000 * (jnp.sin(x4 - 0.25) + jnp.sin(x4 - x3 - 0.25)) + 1294.8,
    ]
    return 3 * x1 + 1e-6 * x1**3 + 2 * x2 + 2e-6 / 3 * x2**3, [x3 - x4 - 0.55, x4 - x3 - 0.55], h


@entry([13, 0], [100, 100], -6961.8138755802)
def g06(x: Array) -> Outputs:
    x1, x2 = x
    g = [100 - (x1 - 5) ** 2 - (x2 - 5) ** 2, (x1 - 6) ** 2 + (x2 - 5) ** 2 - 82.81]
    return (x1 - 10) ** 3 + (x2 - 20) ** 3, g, None


@entry(-10, [10] * 10, 24.3062090681)
def g07(x: Array) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    weights, centres = np.array([[1.0, 4, 1, 2, 5, 7, 2, 1], [10, 5, 3, 1, 0, 11, 10, 7]])
    f = x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + jnp.sum(weights * (x[2:] - centres) ** 2) + 45
    g = [
        4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
        10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
        -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
        3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
        5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
        x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
        0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
        -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
    ]
    return f, g, None


@entry(0, [10, 10], -0.0958250415)
def g08(x: Array) -> Outputs:
    x1, x2 = x
    f = -(jnp.sin(2 * jnp.pi * x1) ** 3) * jnp.sin(2 * jnp.pi * x2) / (x1**3 * (x1 + x2))
    return f, [x1**2 - x2 + 1, 1 - x1 + (x2 - 4) ** 2], None


@entry(-10, [10] * 7, 680.6300573745)
def g09(x: Array) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7 = x
    f = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    f += 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7
    g = [
        2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
        7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
        23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
        4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
    ]
    return f, g, None


@entry([100, 1000, 1000] + [10] * 5, [10000] * 3 + [1000] * 5, 7049.2480205286)
def g10(x: Array) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    g = [
        0.0025 * (x4 + x6) - 1,
        0.0025 * (x5 + x7 - x4) - 1,
        0.01 * (x8 - x5) - 1,
        -x1 * x6 + 833.33252 * x4 + 100 * x1 - 83333.333,
        -x2 * x7 + 1250 * x5 + x2 * x4 - 1250 * x4,
        -x3 * x8 + 1250000 + x3 * x5 - 2500 * x5,
    ]
    return x1 + x2 + x3, g, None


@entry(-1, [1, 1], 0.7499)
def g11(x: Array) -> Outputs:
    x1, x2 = x
    return x1**2 + (x2 - 1) ** 2, None, [x2 - x1**2]


@entry(0, [10] * 3, -1.0)
def g12(x: Array) -> Outputs:
    nearest = jnp.clip(jnp.round(x), 1, 9)  # the centre of the nearest of 729 feasible balls
    return jnp.sum((x - 5) ** 2) / 100 - 1, [jnp.sum((x - nearest) ** 2) - 0.0625], None


@entry([-2.3] * 2 + [-3.2] * 3, [2.3] * 2 + [3.2] * 3, 0.0539415140)
def g13(x: Array) -> Outputs:
    x1, x2, x3, x4, x5 = x
    h = [jnp.sum(x**2) - 10, x2 * x3 - 5 * x4 * x5, x1**3 + x2**3 + 1]
    return jnp.exp(x1 * x2 * x3 * x4 * x5), None, h


@entry(0, [10] * 10, -47.7648884595)
def g14(x: Array) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    c = -np.array([6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179])
    h = [
        x1 + 2 * x2 + 2 * x3 + x6 + x10 - 2,
        x4 + 2 * x5 + x6 + x7 - 1,
        x3 + x7 + x8 + 2 * x9 + x10 - 1,
    ]
    return jnp.sum(x * (c + jnp.log(x / jnp.sum(x)))), None, h


@entry(0, [10] * 3, 961.7150222899)
def g15(x: Array) -> Outputs:
    x1, x2, x3 = x
    h = [x1**2 + x2**2 + x3**2 - 25, 8 * x1 + 14 * x2 + 7 * x3 - 56]
    return 1000 - x1**2 - 2 * x2**2 - x3**2 - x1 * x2 - x1 * x3, None, h


@entry([704.4148, 68.6, 0, 193, 25], [906.3855, 288.88, 134.75, 287.0966, 84.1988], -1.9051552586)
def g16(x: Array) -> Outputs:
    x1, x2, x3, x4, x5 = x
    y1 = x2 + x3 + 41.6
    y2 = 12.5 / (0.024 * x4 - 4.62) + 12
    y3 = x1 * (0.0003535 * x1 + 0.5311 + 0.08705 * y2) / (78 + x1 * (0.052 + 0.002377 * y2))
    y4 = 19 * y3
    c4 = 0.04782 * (x1 - y3) + 0.1956 * (x1 - y3) ** 2 / x2 + 0.6376 * y4 + 1.594 * y3
    y5 = (x1 - y3 - y4) * (0.95 - c4 / (100 * x2))
    y6 = x1 - y5 - y4 - y3
    c8 = 0.995 * (y5 + y4)
    y7, y8 = c8 / y1, c8 / 3798
    y9 = 96.82 / (y7 - 0.0663 * y7 / y8 - 0.3153) + 0.321 * y1
    y10 = 1.29 * y5 + 1.258 * y4 + 2.29 * y3 + 1.71 * y6
    y11 = 1.71 * x1 - 0.452 * y4 + 0.58 * y3
    c12 = 0.995 * y10 + 1998
    y12 = 12.3 / 752.3 * x1 + 1.75 * y2 * 0.995 * x1 / c12
    y13 = c12 - 1.75 * y2
    y14 = 3623 + 64.4 * x2 + 58.4 * x3 + 146312 / (y9 + x5)
    y15 = y13 / (0.995 * y10 + 60.8 * x2 + 48 * x4 - 0.1121 * y14 - 5095)
    y16 = 148000 - 331000 * y15 + 40 * y13 - 61 * y15 * y13
    y17 = 14130000 - 1328 * y10 - 531 * y11 + (2324 * y10 - 28740000 * y2) / c12
    f = 0.1365 + 1.17e-4 * y14 + 2.358e-5 * y13 + 1.502e-6 * y16 + 0.0321 * y12 + 0.004324 * y5
    f += 1e-4 * (y13 / y15 - y13 / 0.52) / (1.104 - 0.72 * y15) + 37.48 * y2 / c12 - 5.843e-7 * y17
    ranges = [
        *[(213.1, y1, 405.23), (17.505, y2, 1053.6667), (11.275, y3, 35.03)],
        *[(214.228, y4, 665.585), (7.458, y5, 584.463), (0.961, y6, 265.916)],
        *[(1.612, y7, 7.046), (0.146, y8, 0.222), (107.99, y9, 273.366)],
        *[(922.693, y10, 1286.105), (926.832, y11, 1444.046), (18.766, y12, 537.141)],
        *[(1072.163, y13, 3247.039), (8961.448, y14, 26844.086), (0.063, y15, 0.386)],
        *[(71084.33, y16, 140000), (2802713, y17, 12146108)],
    ]
    g = [0.28 / 0.72 * y5 - y4, x3 - 1.5 * x2, 3496 * y2 / c12 - 21, 110.6 + y1 - 62212 / (y9 + x5)]
    return f, g + [side for low, y, high in ranges for side in (low - y, y - high)], None


@entry([0, 0, 340, 340, -1000, 0], [400, 1000, 420, 420, 1000, 0.5236], 8853.5396748064)
def g17(x: Array) -> Outputs:
    """As the competition's code has it: prices apply to the computed powers, not to x1 and x2."""
    x1, x2, x3, x4, x5, x6 = x
    cross, own3, own4 = x3 * x4 / 131.078, 0.90798 * x3**2 / 131.078, 0.90798 * x4**2 / 131.078
    power1 = 300 - cross * jnp.cos(1.48477 - x6) + own3 * cos(1.47588)
    power2 = -cross * jnp.cos(1.48477 + x6) + own4 * cos(1.47588)
    h = [
        power1 - x1,
        power2 - x2,
        -cross * jnp.sin(1.48477 + x6) + own4 * sin(1.47588) - x5,
        200 - cross * jnp.sin(1.48477 - x6) + own3 * sin(1.47588),
    ]
    price1 = jnp.where(x1 < 300, 30.0, 31.0)
    price2 = jnp.where(x2 < 100, 28.0, jnp.where(x2 < 200, 29.0, 30.0))
    return price1 * power1 + price2 * power2, None, h


@entry([-10] * 8 + [0], [10] * 8 + [20], -0.8660254038)
def g18(x: Array) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    distances = [
        *[(x3, x4), (x9, 0), (x5, x6), (x1, x2 - x9), (x1 - x5, x2 - x6), (x1 - x7, x2 - x8)],
        *[(x3 - x5, x4 - x6), (x3 - x7, x4 - x8), (x7, x8 - x9)],
    ]
    areas = [x2 * x3 - x1 * x4, -x3 * x9, x5 * x9, x6 * x7 - x5 * x8]
    return 0.5 * sum(areas[1:], areas[0]), [a**2 + b**2 - 1 for a, b in distances] + areas, None


@entry(0, [10] * 15, 32.6555929502)
def g19(x: Array) -> Outputs:
    a = np.array(
        [
            [-16, 0, -3.5, 0, 0, 2, -1, -1, 1, 1],
            [2, -2, 0, -2, -9, 0, -1, -2, 2, 1],
            [0, 0, 2, 0, -2, -4, -1, -3, 3, 1],
            [1, 0.4, 0, -4, 1, 0, -1, -2, 4, 1],
            [0, 2, 0, -1, -2.8, 0, -1, -1, 5, 1],
        ]
    )
    b = np.array([-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1])
    c = np.array(
        [
            [30.0, -20, -10, 32, -10],
            [-20, 39, -6, -31, 32],
            [-10, -6, 10, -6, -10],
            [32, -31, -6, 39, -20],
            [-10, 32, -10, -20, 30],
        ]
    )
    d, e = np.array([[4.0, 8, 10, 6, 2], [-15, -27, -36, -18, -12]])
    u, v = x[:10], x[10:]
    return v @ c @ v + 2 * d @ v**3 - b @ u, [a @ u - 2 * c @ v - 3 * d * v**2 - e], None


@entry(0, [10] * 24, 0.2049794002)
def g20(x: Array) -> Outputs:
    """No feasible point is known; the best-known value is that of a slightly infeasible one."""
    a, b, c, d = np.array(
        [
            [0.0693, 44.094, 123.7, 31.244],
            [0.0577, 58.12, 31.7, 36.12],
            [0.05, 58.12, 45.7, 34.784],
            [0.2, 137.4, 14.7, 92.7],
            [0.26, 120.9, 84.7, 82.7],
            [0.55, 170.9, 27.7, 91.6],
            [0.06, 62.501, 49.7, 56.708],
            [0.1, 84.94, 7.1, 82.7],
            [0.12, 133.425, 2.1, 80.8],
            [0.18, 82.507, 17.7, 64.517],
            [0.1, 46.07, 0.85, 49.4],
            [0.09, 60.097, 0.64, 49.1],
        ]
    ).T
    u, v = x[:12], x[12:]
    e = np.array([0.1, 0.3, 0.4, 0.3, 0.6, 0.3])
    g = (u + v)[np.array([0, 1, 2, 6, 7, 8])] / (jnp.sum(x) + e)
    h = [
        v / (b * jnp.sum(v / b)) - c * u / (40 * b * jnp.sum(u / b)),
        jnp.sum(x) - 1,
        jnp.sum(u / d) + 0.7302 * 530 * 14.7 / 40 * jnp.sum(v / b) - 1.671,
    ]
    return a @ (u + v), [g], h


@entry([0, 0, 0, 100, 6.3, 5.9, 4.5], [1000, 40, 40, 300, 6.7, 6.4, 6.25], 193.7245100700)
def g21(x: Array) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7 = x
    h = [
        -300 * x3 + 7500 * x5 - 7500 * x6 - 25 * x4 * x5 + 25 * x4 * x6 + x3 * x4,
        100 * x2 + 155.365 * x4 + 2500 * x7 - x2 * x4 - 25 * x4 * x7 - 15536.5,
        jnp.log(900 - x4) - x5,
        jnp.log(x4 + 300) - x6,
        jnp.log(700 - 2 * x4) - x7,
    ]
    return x1, [35 * x2**0.6 + 35 * x3**0.6 - x1], h


@entry(
    [0] * 7 + [100, 100, 100.01, 100, 100, 0, 0, 0, 0.01, 0.01] + [-4.7] * 5,
    [2e4, *[1e6] * 3, *[4e7] * 3, 299.99, 399.99, 300, 400, 600, *[500] * 3, 300, 400, *[6.25] * 5],
    236.4309755040,
)
def g22(x: Array) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11 = x[:11]
    x12, x13, x14, x15, x16, x17, x18, x19, x20, x21, x22 = x[11:]
    h = [
        x5 - 1e5 * x8 + 1e7,
        x6 + 1e5 * x8 - 1e5 * x9,
        x7 + 1e5 * x9 - 5e7,
        x5 + 1e5 * x10 - 3.3e7,
        x6 + 1e5 * x11 - 4.4e7,
        x7 + 1e5 * x12 - 6.6e7,
        x5 - 120 * x2 * x13,
        x6 - 80 * x3 * x14,
        x7 - 40 * x4 * x15,
        x8 - x11 + x16,
        x9 - x12 + x17,
        jnp.log(x10 - 100) - x18,
        jnp.log(300 - x8) - x19,
        jnp.log(x16) - x20,
        jnp.log(400 - x9) - x21,
        jnp.log(x17) - x22,
        -x8 - x10 + x13 * x18 - x13 * x19 + 400,
        x8 - x9 - x11 + x14 * x20 - x14 * x21 + 400,
        x9 - x12 - 4.60517 * x15 + x15 * x22 + 100,
    ]
    return x1, [x2**0.6 + x3**0.6 + x4**0.6 - x1], h


@entry([0] * 8 + [0.01], [300, 300, 100, 200, 100, 300, 100, 200, 0.03], -400.0551)
def g23(x: Array) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    g = [x9 * x3 + 0.02 * x6 - 0.025 * x5, x9 * x4 + 0.02 * x7 - 0.015 * x8]
    h = [x1 + x2 - x3 - x4, 0.03 * x1 + 0.01 * x2 - x9 * (x3 + x4), x3 + x6 - x5, x4 + x7 - x8]
    return -9 * x5 - 15 * x8 + 6 * x1 + 16 * x2 + 10 * (x6 + x7), g, h


@entry(0, [3, 4], -5.5080132716)
def g24(x: Array) -> Outputs:
    x1, x2 = x
    g = [
        -2 * x1**4 + 8 * x1**3 - 8 * x1**2 + x2 - 2,
        -4 * x1**4 + 32 * x1**3 - 88 * x1**2 + 96 * x1 + x2 - 36,
    ]
    return -x1 - x2, g, None
