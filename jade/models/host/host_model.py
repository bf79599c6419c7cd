"""A problem whose functions are called from Python, on NumPy values."""

import math
import threading
import time
import warnings
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import numpy as np
from jax.typing import ArrayLike

from jade.core.box import Box
from jade.core.constraints import Constraints
from jade.core.parts import Mode
from jade.models.host.calls import Call, Outputs
from jade.models.host.jacobians import Jacobians
from jade.models.host.portable import Portable
from jade.models.host.workers import Workers
from jade.models.values import Reader, stacked
from jade.problem import Problem, check_signatures
from jade.support import settings
from jade.support.trees import is_traced

# What is remembered of a solve's own points, so that none is simulated twice.
MOST_POINTS = 100_000
MOST_NUMBERS = 8_000_000

SILENT_WAIT = 1.0  # seconds for which an interrupted solve waits for its calls, before it says so

NOT_IN_A_TRANSFORMATION = (
    "a problem made with on_host() is run from Python, so it cannot be used under jax.jit, vmap, "
    "scan or grad; call it outside them, or write its functions with jax.numpy"
)


@dataclass(slots=True, eq=False)
class Evaluation:
    numbers: np.ndarray  # one for each variable
    row: np.ndarray | None = None  # its values, once it is done; empty if it failed

    @property
    def failed(self) -> bool:
        return self.row is not None and (not len(self.row) or math.isnan(self.row.max()))


class Log(Protocol):
    """Where evaluations go as they end, and what it holds from before."""

    @property
    def count(self) -> int: ...
    def others(self) -> list[Evaluation]: ...
    def write(self, evaluations: list[Evaluation]) -> None: ...
    def replay(self, key: bytes) -> Evaluation | None: ...
    def known(self, key: bytes) -> Evaluation | None: ...


@dataclass
class Batch:
    """The points of one request on their way through the model."""

    points: np.ndarray  # (P, D)
    x: Any  # the same, as the user's functions take them
    evaluations: list[Evaluation]
    paid: np.ndarray  # by this request, and not by an earlier one

    @property
    def done(self) -> np.ndarray:
        return np.array([evaluation.row is not None for evaluation in self.evaluations])

    @property
    def bill(self) -> tuple[int, int]:
        """The evaluations that it has paid for so far, and how many of them have failed."""
        paid = [e for e, is_paid in zip(self.evaluations, self.paid, strict=True) if is_paid]
        return sum(e.row is not None for e in paid), sum(e.failed for e in paid)

    def values(self, rows: int) -> np.ndarray:
        """(rows, P), with NaN for a point that failed or is not done."""
        with np.errstate(over="ignore"):
            return stacked([e.row for e in self.evaluations], rows).astype(self.points.dtype)


class HostModel:
    """The counterpart of `TracedModel`. It can stop between any two points of a batch."""

    on_host = True
    rough = False

    def __init__(self, problem: Problem, args: tuple[Any, ...], remembers: bool = False) -> None:
        assert problem.host is not None
        if is_traced((problem, args)):
            raise TypeError(NOT_IN_A_TRANSFORMATION)
        check_signatures(problem, len(args))
        self.problem = problem
        self.args = args
        self._host = problem.host
        self.box = Box(problem.space)
        self.exact = Box(problem.space, np.dtype(np.float64))
        self.reader = Reader(problem)
        self.workers = problem.host.workers
        self.memory: OrderedDict[bytes, Evaluation] | None = OrderedDict() if remembers else None
        self.log: Log | None = None
        self.unbilled: set[bytes] = set()  # remembered points that a request has yet to pay for
        finite = np.all(self.exact.discrete | (self.exact.width == 0))
        self.size = math.prod(self.exact.counts) if finite else math.inf
        self._call = Call(
            problem._replace(host=None), args, self._host.failures, self._host.timeout
        )
        self._lock = threading.Lock()
        self._pool = Workers(self._host) if hasattr(self._host.executor, "submit") else None
        self._interrupted = False
        self.jacobians: Jacobians | None = None
        if self._host.jacobian is not None and not finite:
            self.jacobians = Jacobians(self._host, args, self.exact, self._pool)

    @property
    def constraints(self) -> Constraints:
        return self.reader.constraints

    def supports(self, mode: Mode) -> bool:
        return self.jacobians is not None

    def evaluate(self, points: ArrayLike) -> np.ndarray:
        """Return values (rows, P) for points (D, ...), which are P in all."""
        if self._host.vectorized and self.memory is None and not is_traced(points):
            numbers = self.numbers(np.asarray(points).reshape(self.box.dimension, -1).T)
            with settings.users():  # nothing is kept of a point, so none needs an `Evaluation`
                outputs = self._call(self.exact.x_of(numbers, np))
            table = self.reader.table(outputs, len(numbers))
            with np.errstate(over="ignore"):
                values = table.T if table.size else self.reader.stacked([None] * len(table))
                return values.astype(self.box.lower.dtype)
        batch = self.submit(points)
        try:
            self.wait(batch, math.inf)
        except BaseException:
            self.withdraw(patient=False)
            raise
        return batch.values(self.constraints.count + 1)

    def again(self, numbers: np.ndarray) -> np.ndarray:
        """One call as a check, past the memory and the log."""
        return self.all_again(numbers[None])[0]

    def all_again(self, numbers: np.ndarray) -> list[np.ndarray]:
        """`again` for points (P, D), which the workers share."""
        x = self.exact.x_of(numbers.copy(), np)
        batch = Batch(numbers, x, list(map(Evaluation, numbers)), np.ones(len(numbers), bool))
        log, self.log = self.log, None
        try:
            self._hand_out(batch)
            self.wait(batch, math.inf)
        finally:
            self.log = log
        return [evaluation.row for evaluation in batch.evaluations if evaluation.row is not None]

    def submit(self, points: ArrayLike) -> Batch:
        """Hand the new ones of points (D, ...) to the workers, if there are any."""
        if is_traced(points):
            raise TypeError(NOT_IN_A_TRANSFORMATION)
        flat = np.asarray(points).reshape(self.box.dimension, -1).T
        numbers = self.numbers(flat)
        evaluations, paid = zip(*map(self._find, numbers), strict=True)
        batch = Batch(flat, self.exact.x_of(numbers.copy(), np), list(evaluations), np.array(paid))
        self._hand_out(batch)
        return batch

    def wait(self, batch: Batch, deadline: float, least: int = 0) -> bool:
        """Return whether the batch is done by the deadline. It waits for the `least` anyway."""
        if self._pool is not None:
            self._pool.wait(batch.evaluations, deadline, least)
        elif self._host.vectorized:
            self._all_at_once(batch)
        elif self._host.executor is not None:  # one with nothing but `map`
            waiting = self._waiting(batch)
            outputs = self._host.executor.map(Portable.of(self._call), [x for _, x in waiting])
            for (evaluation, _), output in zip(waiting, outputs, strict=True):
                self._take(evaluation, output)
        else:
            with settings.users():
                for count, (evaluation, x) in enumerate(self._waiting(batch)):
                    if count >= least and time.monotonic() >= deadline:
                        break
                    self._take(evaluation, self._call(x))
        return all(evaluation.row is not None for evaluation in batch.evaluations)

    def withdraw(self, patient: bool) -> None:
        """End the work. Calls that have begun are waited for if `patient`, or for the log."""
        if self._pool is None:
            return
        self._interrupted = not patient
        self._pool.cancel()
        if patient:
            self._pool.wait_for_all()
        self._pool.close()
        if self.log is not None:
            _wait_unless_interrupted(self._pool)

    def numbers(self, points: np.ndarray) -> np.ndarray:
        """The model gets float64 in either precision, within the bounds as the user wrote them."""
        inside = np.clip(points, self.exact.lower, self.exact.upper)
        return self.exact.numbers(inside, np) + 0.0  # -0 and 0 are one point

    def as_evaluated(self, point: np.ndarray) -> Any:
        """The `x` that the functions got for a point, in the caller's precision."""
        x = self.exact.x_of(self.numbers(point[None]), np)
        return jax.tree.map(lambda a: (a if a.dtype.kind == "U" else a.astype(point.dtype))[0], x)

    def known(self, numbers: np.ndarray) -> Evaluation | None:
        """What the log has of a point from other solves."""
        return None if self.log is None else self._look_up(self.log.known, numbers)

    def replay(self, numbers: np.ndarray) -> Evaluation | None:
        """What the log has of a point from this very solve, before it was stopped."""
        return None if self.log is None else self._look_up(self.log.replay, numbers)

    def _look_up(
        self, find: Callable[[bytes], Evaluation | None], numbers: np.ndarray
    ) -> Evaluation | None:
        """Older journals have decimal steps as plain sums, such as 0.30000000000000004 for 0.3."""
        found = find(numbers.tobytes())
        if found is None and self.exact.decimals is not None:
            return find(self.exact._replace(decimals=None).on_grid(numbers).tobytes())
        return found

    def _find(self, numbers: np.ndarray) -> tuple[Evaluation, bool]:
        """The evaluation of a point, and whether it has yet to be paid for."""
        if self.memory is None:
            return Evaluation(numbers), True
        key = numbers.tobytes()
        if known := self.memory.get(key) or self.known(numbers):
            is_owed = key in self.unbilled
            self.unbilled.discard(key)
            return known, is_owed
        self.memory[key] = evaluation = self.replay(numbers) or Evaluation(numbers)
        size = len(numbers) + self.reader.rows
        if len(self.memory) > min(MOST_POINTS, MOST_NUMBERS // size):
            self.memory.popitem(last=False)
        return evaluation, True

    def _hand_out(self, batch: Batch) -> None:
        if self._pool is not None and (waiting := self._waiting(batch)):
            self._pool.submit(self._call, dict(waiting), self._take)

    def _waiting(self, batch: Batch) -> list[tuple[Evaluation, Any]]:
        """The points that are neither with a worker nor done, each once, with their `x`."""
        leaves, treedef = jax.tree.flatten(batch.x)
        pool = self._pool
        places = {
            evaluation: k
            for k, evaluation in enumerate(batch.evaluations)
            if not (pool and pool.has(evaluation)) and evaluation.row is None
        }
        return [(e, jax.tree.unflatten(treedef, [a[k] for a in leaves])) for e, k in places.items()]

    def _all_at_once(self, batch: Batch) -> None:
        places = {e: k for k, e in enumerate(batch.evaluations) if e.row is None}
        if places:
            x = jax.tree.map(lambda leaf: leaf[list(places.values())], batch.x)
            with settings.users():
                outputs = self._call(x)
            self._finish(list(places), list(self.reader.table(outputs, len(places))))

    def close(self) -> None:
        """What a worker ends after this is no longer logged: the file may be another solve's."""
        with self._lock:
            self.log = None
        if self.jacobians is not None:
            self.jacobians.close()

    def _take(self, evaluation: Evaluation, outputs: Outputs) -> None:
        """Ctrl-C reaches the model's own programs too, so a failure after it is not the point's."""
        row = self.reader.row(outputs)
        if not (self._interrupted and Evaluation(evaluation.numbers, row).failed):
            self._finish([evaluation], [row])

    def _finish(self, evaluations: list[Evaluation], rows: list[np.ndarray]) -> None:
        with self._lock:
            if self.log is not None:
                pairs = zip(evaluations, rows, strict=True)
                self.log.write([Evaluation(e.numbers, row) for e, row in pairs])
            for evaluation, row in zip(evaluations, rows, strict=True):
                evaluation.row = row


def _wait_unless_interrupted(pool: Workers) -> None:
    with suppress(KeyboardInterrupt):
        if count := pool.wait_for_all(SILENT_WAIT):
            warnings.warn(
                f"waiting for {count} call(s) of the model, so that the journal has them; "
                "press Ctrl-C to give them up",
                stacklevel=2,
            )
            pool.wait_for_all()
