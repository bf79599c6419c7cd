"""Requests for derivatives, answered from values by a model that has none."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.parts import Derivatives, Part, Points, Reading, Run
from jade.models import differences
from jade.support.xla import Rows, vecmat


@dataclass(frozen=True)
class ByDifferences(Part[Any]):
    """A part that wants derivatives, as one that wants points."""

    part: Part[Any]

    def cost(self, box: Box) -> int:
        return int(np.sum(~box.discrete))

    def ask(self, run: Run, now: Any) -> Points:
        wanted = self.part.ask(run, now)
        assert isinstance(wanted, Derivatives)
        return Points(differences.probes(run.box, wanted.point, wanted.noise, wanted.steps), wanted)

    def read(self, run: Run, now: Any, request: Points, values: Rows) -> Reading:
        wanted = request.notes
        nearby = jnp.asarray(values)
        jacobian = differences.jacobian(
            run.box, wanted.point, wanted.values, request.points, nearby
        )
        if wanted.weights is not None:
            jacobian = vecmat(wanted.weights, jacobian)
        return Reading(jacobian, request.points, nearby)

    def tell(self, run: Run, now: Any, request: Points, answer: Array) -> Any:
        return self.part.tell(run, now, request.notes, answer)
