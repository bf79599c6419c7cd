"""What a solver with code of the user's computes: a subclass's methods, or an optax schedule."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.constraints import Constraints
from jade.core.ledger import Ledger
from jade.core.parts import Run, Search
from jade.drivers.steps import Setup
from jade.models.traced.contents import contents_of
from jade.support.streams import stream_of


def digest_of_search(search: Search[Any], box: Box, constraints: Constraints, setup: Setup) -> str:
    """Of a trace in which all that code takes part."""
    solver: Any = getattr(search, "solver", search)
    generation = np.zeros((), jax.dtypes.canonicalize_dtype(int))
    if type(solver).__module__.startswith("jade."):
        traced = jax.make_jaxpr(partial(_schedules, solver))(generation)
    else:
        ledger = Ledger.empty(box.lower, setup.budget, setup.target, constraints)
        # A new function each time, since JAX would find the last trace of the same one.
        trace = jax.make_jaxpr(lambda *given: _one_generation(*given))
        traced = trace(search, box, ledger, setup.key, generation)
    return contents_of(traced.jaxpr, traced.consts).digest


def _schedules(solver: Any, generation: Array) -> list[Any]:
    return [setting(generation) for setting in vars(solver).values() if callable(setting)]


def _one_generation(
    search: Search[Any], box: Box, ledger: Ledger, key: Array, generation: Array
) -> Any:
    def values_at(points: Array) -> Array:
        """Any will do, as long as they are traced."""
        return jnp.broadcast_to(ledger.values[:, None], (len(ledger.values), points[0].size))

    run = Run(box, ledger, stream_of(key, 0), generation)
    points = search.start(box, run.stream)
    population = search.open(run, points, values_at(points))
    request: Any = search.ask(run, population)
    trials = search.read(run, population, request, values_at(request.points))[0]
    population = search.tell(run, population, request, trials)
    return population, search.converged(run, population)
