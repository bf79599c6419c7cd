"""The calls of a host model's own `jacobian`, and what is remembered of them."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jade.core.box import Box
from jade.core.constraints import Constraints
from jade.models.host.calls import JacobianCall
from jade.models.host.jacobian_reader import matrix_of
from jade.models.host.portable import Portable
from jade.models.host.workers import Workers
from jade.models.values import unmasked
from jade.problem import Host, is_nan
from jade.support import settings

MOST_ENTRIES = 8_000_000  # in the matrices that are remembered, so that none is computed twice


@dataclass(eq=False)
class Jacobian:
    numbers: np.ndarray  # (D,): the point
    constraints: Constraints  # which say what its rows are
    matrix: np.ndarray | None = None  # (rows, D), once it is done; empty if it failed


class Jacobians:
    """Matrices are by the variables as the user has them, and not by search coordinates.

    Attributes:
        charged: the points whose Jacobians the solve has been charged for.
        stored: the matrices of an earlier solve, by point.
        log: gets each new one as it ends.
        doubted: whether the user has been warned that they disagree with the values.
    """

    def __init__(self, host: Host, args: tuple[Any, ...], box: Box, pool: Workers | None) -> None:
        assert host.jacobian is not None
        self.charged: set[bytes] = set()
        self.stored: dict[bytes, np.ndarray] = {}
        self.log: Callable[[np.ndarray, np.ndarray], None] | None = None
        self.doubted = False
        self._call = JacobianCall(host.jacobian, args, host.failures, host.timeout)
        self._executor = host.executor
        self._box = box
        self._pool = pool
        self._memory: dict[bytes, Jacobian] = {}
        self._lock = threading.Lock()

    def submit(self, numbers: np.ndarray, constraints: Constraints) -> Jacobian:
        """Hand the point to the workers, if there are any and it is new."""
        key = numbers.tobytes()
        if known := self._memory.get(key):
            return known
        if len(self._memory) * (constraints.count + 1) * len(numbers) > MOST_ENTRIES:
            del self._memory[next(iter(self._memory))]
        self._memory[key] = jacobian = Jacobian(numbers, constraints, self.stored.get(key))
        self._hand_out(jacobian)
        return jacobian

    def wait(self, jacobian: Jacobian, deadline: float) -> bool:
        """Return whether it is done by the deadline."""
        if self._pool is not None:
            self._pool.wait([jacobian], deadline)
        elif jacobian.matrix is None and time.monotonic() < deadline:
            self._take(jacobian, self._called(self._x(jacobian)))
        return jacobian.matrix is not None

    def again(self, numbers: np.ndarray, constraints: Constraints) -> np.ndarray:
        """One call as a check, past the memory."""
        jacobian = Jacobian(numbers, constraints)
        self._hand_out(jacobian)
        self.wait(jacobian, math.inf)
        assert jacobian.matrix is not None
        return jacobian.matrix

    def close(self) -> None:
        with self._lock:
            self.log = None

    def _hand_out(self, jacobian: Jacobian) -> None:
        if self._pool is not None and jacobian.matrix is None:
            self._pool.submit(self._call, {jacobian: self._x(jacobian)}, self._take)

    def _called(self, x: Any) -> tuple[Any] | None:
        if self._executor is not None:  # one with nothing but `map`
            return next(iter(self._executor.map(Portable.of(self._call), [x])))
        with settings.users():
            return self._call(x)

    def _x(self, jacobian: Jacobian) -> Any:
        return jax.tree.map(lambda leaf: leaf[0], self._box.x_of(jacobian.numbers[None].copy(), np))

    def _take(self, jacobian: Jacobian, returned: tuple[Any] | None) -> None:
        matrix = self._usable(returned, jacobian.constraints)
        with self._lock:
            if self.log is not None and matrix.size:
                self.log(jacobian.numbers, matrix)
        jacobian.matrix = matrix

    def _usable(self, returned: tuple[Any] | None, constraints: Constraints) -> np.ndarray:
        """It has failed unless it is finite for every variable that can move."""
        failed = np.zeros((0, 0))
        if returned is None:
            return failed
        parts = returned[0] if isinstance(returned[0], tuple) else returned
        if any(is_nan(unmasked(part)) for part in parts):
            return failed
        matrix = matrix_of(returned[0], self._box, constraints)
        finite = np.isfinite(matrix)
        return np.where(finite, matrix, 0) if finite[:, self._box.width > 0].all() else failed
