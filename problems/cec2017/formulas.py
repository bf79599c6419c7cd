"""Problems 1 to 20 of CEC 2017, as functions of the shifted point z.

Each returns the objective, the inequalities and the equalities, in the official order.
"""

from collections.abc import Callable
from math import e, exp, pi
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

Values = tuple[Array, Array | None, Array | None]


def sphere(z: Array) -> Array:
    return jnp.sum(z * z)


def schwefel(z: Array) -> Array:
    """Schwefel's problem 1.2: the squares of the partial sums."""
    return sphere(jnp.cumsum(z))


def rastrigin(z: Array) -> Array:
    return jnp.sum(z * z + 10 * (1 - jnp.cos(2 * pi * z)))


def valley(z: Array) -> Array:
    """It is 0 along the floor of Rosenbrock's valley."""
    return sphere(z[1:] - z[:-1] ** 2)


def rosenbrock(z: Array) -> Array:
    return 100 * valley(z) + sphere(1 - z[:-1])


def unevenness(z: Array) -> Array:
    """It is 0 where all entries are equal."""
    return sphere(z[1:] - z[:-1])


def ball(z: Array) -> Array:
    """The point must lie within a radius of 10·√D."""
    return sphere(z) - 100 * len(z)


def c01_limit(y: Array) -> Array:
    return jnp.sum(y * y - 5000 * jnp.cos(pi * y / 10) - 4000)


def c05_limit(y: Any, xp: Any = jnp) -> Array:
    return xp.sum(y * y - 50 * xp.cos(2 * pi * y) - 40)


def values(f: Array, g: list[Array] | None = None, h: list[Array] | None = None) -> Values:
    return f, jnp.stack(g) if g else None, jnp.stack(h) if h else None


def c01(z: Array) -> Values:
    return values(schwefel(z), g=[c01_limit(z)])


def c02(z: Array, rotated: Array) -> Values:
    return values(schwefel(z), g=[c01_limit(rotated)])


def c03(z: Array) -> Values:
    return values(schwefel(z), g=[c01_limit(z)], h=[-jnp.sum(z * jnp.sin(pi * z / 10))])


def c04(z: Array) -> Values:
    return values(rastrigin(z), g=[-jnp.sum(z * jnp.sin(2 * z)), jnp.sum(z * jnp.sin(z))])


def c05(z: Array, first: Array, second: Array) -> Values:
    return values(rosenbrock(z), g=[c05_limit(first), c05_limit(second)])


def c06(z: Array) -> Values:
    chirp = jnp.sum(z * jnp.sin(2 * jnp.sqrt(jnp.abs(z))))
    h = [
        -jnp.sum(z * jnp.sin(z)),
        jnp.sum(z * jnp.sin(pi * z)),
        -jnp.sum(z * jnp.cos(z)),
        jnp.sum(z * jnp.cos(pi * z)),
        chirp,
        -chirp,
    ]
    return values(rastrigin(z), h=h)


def c07(z: Array) -> Values:
    balance = jnp.sum(z + 100 * (1 - jnp.cos(0.5 * z)))
    return values(jnp.sum(z * jnp.sin(z)), h=[balance, -balance])


def c08(z: Array) -> Values:
    return values(jnp.max(z), h=[schwefel(z[0::2]), schwefel(z[1::2])])


def c09(z: Array) -> Values:
    return values(jnp.max(z), g=[jnp.prod(z[1::2])], h=[valley(z[0::2])])


def c10(z: Array) -> Values:
    return values(jnp.max(z), h=[schwefel(z), unevenness(z)])


def c11(z: Array) -> Values:
    return values(jnp.sum(z), g=[jnp.prod(z)], h=[unevenness(z)])


def c12(z: Array) -> Values:
    return values(rastrigin(z), g=[4 - jnp.sum(jnp.abs(z)), sphere(z) - 4])


def c13(z: Array) -> Values:
    total = jnp.sum(z)
    return values(rosenbrock(z), g=[rastrigin(z) - 100, total - 2 * len(z), 5 - total])


def c14(z: Array) -> Values:
    """The objective is Ackley's function."""
    funnel = 20 * (1 - jnp.exp(-0.2 * jnp.sqrt(jnp.mean(z * z))))
    ripple = e - jnp.exp(jnp.mean(jnp.cos(2 * pi * z)))
    return values(funnel + ripple, g=[1 + sphere(z[1:]) - jnp.abs(z[0])], h=[sphere(z) - 4])


def c15(z: Array) -> Values:
    norm = jnp.max(jnp.abs(z))
    return values(norm, g=[ball(z)], h=[jnp.cos(norm) + jnp.sin(norm)])


def c16(z: Array) -> Values:
    norm = jnp.sum(jnp.abs(z))
    phase = jnp.cos(norm) + jnp.sin(norm)
    return values(norm, g=[ball(z)], h=[(phase**2 - 1) - (jnp.exp(phase) - e)])


def c17(z: Array) -> Values:
    """The objective is Griewank's function."""
    roots = np.sqrt(np.arange(len(z)) + 1.0)
    griewank = 1 + sphere(z) / 4000 - jnp.prod(jnp.cos(z / roots))
    others = sphere(z) - z * z
    signs = jnp.sign(jnp.abs(z) - others - 1)
    return values(griewank, g=[1 - jnp.sum(signs)], h=[sphere(z) - 4 * len(z)])


def c18(z: Array) -> Values:
    """Beyond ±0.5, the objective rounds to the nearest half, with ties going away from 0."""
    size = jnp.abs(z)
    stepped = jnp.where(size < 0.5, size, 0.5 * jnp.floor(2 * size + 0.5))
    h = 100 * valley(z) + jnp.prod(jnp.sin(pi * (z - 1)) ** 2)
    return values(rastrigin(stepped), g=[1 - jnp.sum(size), ball(z)], h=[h])


def c19(z: Array) -> Values:
    f = jnp.sum(jnp.sqrt(jnp.abs(z)) + 2 * jnp.sin(z**3))
    radii = jnp.sqrt(z[:-1] ** 2 + z[1:] ** 2)
    never_met = 10 * jnp.sum(exp(5) - jnp.exp(-0.2 * radii))
    return values(f, g=[never_met, jnp.sum(jnp.sin(2 * z) ** 2 - 0.5)])


def c20(z: Array) -> Values:
    """The objective is a Schaffer function of each entry and the next, around a ring."""
    radii = jnp.sqrt(z**2 + jnp.roll(z, -1) ** 2)
    f = jnp.sum(0.5 + (jnp.sin(radii) ** 2 - 0.5) / (1 + radii / 1000) ** 2)
    cosine = jnp.cos(jnp.sum(z))
    return values(f, g=[(cosine - 0.5) * (cosine + 0.25), jnp.exp(cosine) - exp(0.25)])


_FIRST_TEN: list[Callable[..., Values]] = [c01, c02, c03, c04, c05, c06, c07, c08, c09, c10]
BY_NUMBER = dict(enumerate([*_FIRST_TEN, c11, c12, c13, c14, c15, c16, c17, c18, c19, c20], 1))
