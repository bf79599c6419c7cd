"""A request for derivatives, on its way through a model on the host that has its own Jacobian.

1. Call the user's `jacobian`, which is charged as D evaluations.
2. If it fails, take finite differences in its place, which cost no more.
3. Otherwise, if it is among the first of the solve, check it (`jacobian_check.py`).

The points of steps 2 and 3 are ordinary evaluations. The steps are written as a generator, which
yields whenever a deadline passes and goes on from there at the next `wait`.
"""

import math
import warnings
from collections.abc import Generator
from typing import Any

import numpy as np

from jade.core.constraints import Constraints
from jade.core.parts import Derivatives
from jade.models import differences
from jade.models.host import jacobian_check
from jade.models.host.host_model import Batch, HostModel
from jade.models.host.jacobian_check import ALONE, Disagreement, Ladder
from jade.models.host.jacobians import Jacobian

CHECKED = 2  # Jacobians of a solve. At the first, which may be at a round x0, an error can vanish

Waits = Generator[None, None, Any]


class DerivativeRequest:
    """`room` is the most evaluations that it may cost. A check that does not fit is left out.

    Attributes:
        batches: the points that it has had evaluated.
        answer: the Jacobian (rows, D) by search coordinates, or the weighted sum of its rows.
    """

    def __init__(
        self, model: HostModel, wanted: Derivatives, constraints: Constraints, room: int
    ) -> None:
        assert model.jacobians is not None
        self.batches: list[Batch] = []
        self.answer: np.ndarray | None = None
        self._model = model
        self._jacobians = model.jacobians
        self._wanted = wanted
        self._constraints = constraints
        self._room = room
        self._point = np.asarray(wanted.point)
        self._values = np.asarray(wanted.values, float)
        self._called: list[Jacobian] = []
        if not np.isnan(self._values).any():  # where the model has failed, it is not called
            self._submit(self._point)
        self._deadline = math.inf
        self._steps = self._answered()

    def wait(self, deadline: float) -> bool:
        """Return whether it has its answer by the deadline."""
        self._deadline = deadline
        next(self._steps, None)
        return self.answer is not None

    def finish(self) -> np.ndarray:
        """Wait for the answer, outside a solve that can be stopped."""
        try:
            self.wait(math.inf)
        except BaseException:
            self._model.withdraw(patient=False)
            raise
        assert self.answer is not None
        return self.answer

    @property
    def bill(self) -> tuple[int, int]:
        """The evaluations so far, and how many have failed. A failed Jacobian counts as one."""
        bills = [batch.bill for batch in self.batches]
        matrices = [each.matrix for each in self._uncharged() if each.matrix is not None]
        worked = sum(matrix.size > 0 for matrix in matrices)
        evaluations = sum(bill[0] for bill in bills) + worked * len(self._point)
        failed = sum(bill[1] for bill in bills) + len(matrices) - worked
        return evaluations, min(failed, evaluations)

    def mark_as_charged(self) -> None:
        self._jacobians.charged.update(each.numbers.tobytes() for each in self._called)

    def _answered(self) -> Waits:
        matrix = np.full((len(self._values), len(self._point)), np.nan)
        if self._called:
            matrix = yield from self._matrix_of(self._called[0])
            if not matrix.size:
                matrix = yield from self._by_differences()
            else:
                if self._uncharged() and len(self._jacobians.charged) < CHECKED:
                    yield from self._check(matrix)
                # For a logarithmic coordinate u, ∂f/∂u = x · ∂f/∂x.
                matrix = matrix * np.where(self._model.box.log, self._called[0].numbers, 1)
        weights = self._wanted.weights
        with np.errstate(all="ignore"):
            answer = matrix if weights is None else np.asarray(weights) @ matrix
            self.answer = answer.astype(self._point.dtype)

    def _by_differences(self) -> Waits:
        box = self._model.box
        wanted = self._wanted
        probes = differences.probes(box, wanted.point, wanted.noise)
        nearby = yield from self._values_at(np.asarray(probes))
        return np.asarray(differences.jacobian(box, wanted.point, wanted.values, probes, nearby))

    def _check(self, matrix: np.ndarray) -> Waits:
        if self._jacobians.doubted or not self._affords(1):
            return
        first, second = (Ladder.at(self._model.box, self._point, number) for number in range(2))
        moves, rises = yield from self._changes_at(first.points[:, ALONE, None])
        if jacobian_check.agrees(matrix, moves[:, 0], rises[:, 0]):
            return
        if not (suspects := (yield from self._disagreements(matrix, first))):
            return
        again = yield from self._disagreements(matrix, second)
        suspect = next((again[row] for row in again if row in suspects), None)
        if suspect is not None and self._affords(len(self._point)):
            beyond = yield from self._matrix_of(self._submit(suspect.point))
            if beyond.size and not jacobian_check.may_be_a_kink(suspect, beyond):
                self._warn(suspect)

    def _disagreements(self, matrix: np.ndarray, ladder: Ladder) -> Waits:
        if not self._affords(len(ladder.lengths)):
            return {}
        moves, rises = yield from self._changes_at(ladder.points)
        with np.errstate(all="ignore"):
            return jacobian_check.disagreements(matrix, ladder, moves, rises)

    def _warn(self, found: Disagreement) -> None:
        self._jacobians.doubted = True
        objectives = self._constraints.objectives
        first = "the objective" if objectives is None else objectives.names("f")[0]
        name = [first, *self._constraints.names][found.row]
        warnings.warn(
            f"the jacobian disagrees with the model's values: in one direction it gives {name} a "
            f"slope of {found.slope:.4g}, and the values give {found.slope + found.error:.4g}. "
            "The answer may be no optimum, even if it is called converged; mend the jacobian, or "
            "leave it out",
            stacklevel=2,
        )

    def _submit(self, point: np.ndarray) -> Jacobian:
        numbers = self._model.numbers(point[None])[0]
        self._called.append(self._jacobians.submit(numbers, self._constraints))
        return self._called[-1]

    def _matrix_of(self, jacobian: Jacobian) -> Waits:
        while not self._jacobians.wait(jacobian, self._deadline):
            yield
        return jacobian.matrix

    def _values_at(self, points: np.ndarray) -> Waits:
        batch = self._model.submit(points)
        self.batches.append(batch)
        while not self._model.wait(batch, self._deadline):
            yield
        return batch.values(len(self._values))

    def _changes_at(self, points: np.ndarray) -> Waits:
        """Those of the variables (D, P) and of the values (rows, P). Infinite rows rise by NaN."""
        moves = (self._model.numbers(points.T) - self._called[0].numbers).T
        values = yield from self._values_at(points)
        return moves, values - np.where(np.isfinite(self._values), self._values, np.nan)[:, None]

    def _uncharged(self) -> list[Jacobian]:
        charged = self._jacobians.charged
        return [each for each in self._called if each.numbers.tobytes() not in charged]

    def _affords(self, cost: int) -> bool:
        return self.bill[0] + cost <= self._room
