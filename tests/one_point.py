"""A run to hand to the steps of a local method, with no driver around it."""

import jax
import jax.numpy as jnp

from jade.core.ledger import Ledger
from jade.core.parts import Run
from jade.support.streams import Stream


def run_at(model, point, values, key=0):
    """A run that has evaluated one point, in search coordinates."""
    point = jnp.asarray(point)
    ledger = Ledger.empty(point, 10_000, -jnp.inf, model.constraints)
    ledger = ledger.enter(point[:, None], jnp.asarray(values)[:, None], cost=1)
    return Run(model.box, ledger, Stream.of(jax.random.key(key)), generation=jnp.int32(0))
