"""A scout's solve where all variables are discrete: the tabu search of `local/tabu/`.

That search adds up the effects of single moves, which the `max` in the view of `scalarisation.py`
would spoil. So it has a view of its own, the ε-constraint method of Haimes and others (1971):

    minimise z_k + TILT Σz   subject to   z_j <= 0 for j ≠ k, and the problem's own constraints

where k is the objective in which the origin is farthest behind the anchor. The answer is the best
of the evaluated points by the usual view, as for any other solve.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.parts import Part, Points, Run
from jade.core.scores import Score, beats, best_of
from jade.local.method import Start
from jade.local.tabu.discrete import FEWEST_BATCHES, TabuSearch
from jade.support.trees import choose
from jade.tradeoffs import scalarisation
from jade.tradeoffs.groups import objectives
from jade.tradeoffs.projection_state import Projection
from jade.tradeoffs.ranking import TILT
from jade.tradeoffs.scalarisation import Aim

_TABU = TabuSearch(mixed=False)


def start(run: Run, aim: Aim) -> Any:
    """The state of the tabu search."""
    view = _view_of(run, aim)
    return _TABU.start(view, Start.cold(view, aim.origin))


def parts() -> tuple[Part[Projection], ...]:
    return tuple(map(ViewedTabu, _TABU.parts))


def cost_of_an_iteration(box: Box) -> int:
    """Roughly: the probes of single moves, and a few batches of their combinations."""
    probes, combinations = _TABU.parts
    return probes.cost(box) + FEWEST_BATCHES * combinations.cost(box)


@dataclass(frozen=True)
class ViewedTabu(Part[Projection]):
    """A part of the tabu search, which is told the model's values as the view has them."""

    part: Part[Any]

    def cost(self, box: Box) -> int:
        return self.part.cost(box)

    def due(self, now: Projection) -> Array:
        return self.part.due(now.inner) & (now.left > 0)

    def ask(self, run: Run, now: Projection) -> Points:
        request = self.part.ask(_view_of(run, now.aim), now.inner)
        assert isinstance(request, Points)
        return request

    def tell(self, run: Run, now: Projection, request: Points, values: Array) -> Projection:
        """The first point of the first request is the origin."""
        at_origin = jnp.where(jnp.isnan(now.current), values[:, 0], now.current)
        in_view = _values_in_view(run, now.aim, at_origin, values)
        inner = self.part.tell(_view_of(run, now.aim), now.inner, request, in_view)
        now = now._replace(inner=inner, current=at_origin, left=now.left - self.cost(run.box))

        scores = scalarisation.scores_in_view(run, now.aim, values)
        index = best_of(scores)
        score = Score._make(part[index] for part in scores)
        found = now._replace(point=request.points[:, index], values=values[:, index], best=score)
        return choose(beats(score, now.best), found, now)


def _view_of(run: Run, aim: Aim) -> Run:
    """It has the constraints of the usual view, but no variable t."""
    ledger = scalarisation.view_of(run, aim).ledger._replace(point=aim.origin)
    return run._replace(ledger=ledger)


def _values_in_view(run: Run, aim: Aim, at_origin: Array, values: Array) -> Array:
    """(rows + 1, P), from the model's (rows, P)."""
    count = aim.objective_count
    z = (objectives(run.constraints, values) - aim.anchor[:, None]) / aim.scale[:, None]
    is_minimised = (np.arange(count) == jnp.argmax(aim.normalised(at_origin)))[:, None]
    objective = (jnp.where(is_minimised, z, 0) + TILT * z).sum(axis=0, keepdims=True)
    return jnp.concatenate([objective, jnp.where(is_minimised, 0, z), values[count:]])
