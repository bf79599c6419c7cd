"""Speed reducer: the least weight of a gearbox. All seven variables are continuous."""

import jax.numpy as jnp
from jax import Array

import jade


def weight(x: Array) -> Array:
    face, module, teeth, length1, length2, shaft1, shaft2 = x
    return (
        0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
        - 1.508 * face * (shaft1**2 + shaft2**2)
        + 7.4777 * (shaft1**3 + shaft2**3)
        + 0.7854 * (length1 * shaft1**2 + length2 * shaft2**2)
    )


def limits(x: Array) -> Array:
    face, module, teeth, length1, length2, shaft1, shaft2 = x
    pinion = module * teeth
    ratios = [
        27 / (face * module**2 * teeth),
        397.5 / (face * module**2 * teeth**2),
        1.93 * length1**3 / (pinion * shaft1**4),
        1.93 * length2**3 / (pinion * shaft2**4),
        jnp.sqrt((745 * length1 / pinion) ** 2 + 16.9e6) / (110 * shaft1**3),
        jnp.sqrt((745 * length2 / pinion) ** 2 + 157.5e6) / (85 * shaft2**3),
        pinion / 40,
        5 * module / face,
        face / (12 * module),
        (1.5 * shaft1 + 1.9) / length1,
        (1.1 * shaft2 + 1.9) / length2,
    ]
    return jnp.stack([ratio - 1 for ratio in ratios])


space = jade.Real([2.6, 0.7, 17, 7.3, 7.3, 2.9, 5.0], [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5])
problem = jade.Problem(weight, space, limits)

VARIABLES = ("face width", "module", "teeth", "length 1", "length 2", "shaft 1", "shaft 2")
CONSTRAINTS = (
    *("tooth bending", "tooth surface", "deflection 1", "deflection 2", "stress 1", "stress 2"),
    *("pinion size", "least face", "most face", "shaft 1 fits", "shaft 2 fits"),
)
BEST_VALUE = 2994.4710661468202
SOURCE = "Ao and Chi (2010)"
