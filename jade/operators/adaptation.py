"""What a search learns as it goes: its rates, and the units of its constraints."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jade.core.box import clamp
from jade.support.streams import Stream
from jade.support.xla import materialise


class Rates(NamedTuple):
    scale: Array  # F
    crossover: Array  # CR


Setting = ArrayLike | Callable[[Array], ArrayLike]


def scheduled(setting: Setting, generation: Array | int) -> Array:
    """The value of a setting that is a number, or an optax schedule of the generation."""
    if callable(setting):
        return materialise(jnp.asarray(setting(jnp.asarray(generation)), jnp.float32))
    return jnp.asarray(setting, jnp.float32)


def draw_rates(stream: Stream, centre: Rates, members: int) -> Rates:
    """Each member's own rates: F from a Cauchy distribution, CR from a normal one."""
    normals = stream.normal((3, members))
    scale = centre.scale + 0.2 * normals[0] / abs(normals[1])
    scale = jnp.where(scale > 0, jnp.minimum(scale, 1), centre.scale)
    return materialise(Rates(scale, clamp(centre.crossover + 0.1 * normals[2], 0, 1)))


def learn_rates(centre: Rates, drawn: Rates, gains: Array, speed: Array) -> Rates:
    """Move the centre towards the rates that won (Zhang and Sanderson, 2009).

    `gains` are the lengths of the winning moves, and 0 for the others. Unlike improvements of the
    objective, lengths have no units, and they do not reward timid steps.
    """
    terms = [gains, gains * drawn.crossover, gains * drawn.scale, gains * drawn.scale**2]
    total, crossover, scale, squares = jnp.stack(terms).sum(axis=1)
    return Rates(
        jnp.where(scale > 0, centre.scale + speed * (squares / scale - centre.scale), centre.scale),
        jnp.where(
            total > 0,
            centre.crossover + speed * (crossover / total - centre.crossover),
            centre.crossover,
        ),
    )


def typical_size(rows: Array) -> Array:
    """The geometric mean of each row's sizes, which a pole or two does not sway."""
    logarithms = jnp.log(abs(rows))
    usable = jnp.isfinite(logarithms)
    return jnp.exp(jnp.where(usable, logarithms, 0).sum(1) / jnp.maximum(usable.sum(1), 1))
