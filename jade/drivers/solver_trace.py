"""What a solver with code of the user's computes: a subclass's methods, or an optax schedule."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.constraints import Constraints
from jade.core.parts import Schedule, Search
from jade.drivers import steps
from jade.drivers.steps import SEARCH, First, Setup
from jade.models.traced.contents import contents_of


def digest_of_search(search: Search[Any], box: Box, constraints: Constraints, setup: Setup) -> str:
    """Of the trace of a first population and one generation, in which every method takes part."""

    def unknown_values(seed: Array, points: Array) -> Array:
        return jnp.broadcast_to(seed, (constraints.count + 1, points[0].size))

    def run(search: Search[Any], box: Box, setup: Setup, seed: Array) -> Any:
        points = steps.first_points(search, box, setup, 0)
        first = First(points, unknown_values(seed, points), 0, 0)
        state = steps.begin(search, Schedule(), box, constraints, setup, 0, first)
        request: Any = steps.ask(search, box, state)
        values = unknown_values(seed, request.points)
        return steps.tell(search, SEARCH, box, state, request, values, 0, in_turn=True)

    traced = jax.make_jaxpr(run)(search, box, setup, np.zeros((), box.lower.dtype))
    return contents_of(traced.jaxpr, traced.consts).digest
