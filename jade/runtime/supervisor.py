"""A solve in slices of time, so that it can be watched, stopped and saved between them."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from jade.drivers.driver import Driver
from jade.front import Front
from jade.result import Result
from jade.runtime.devices import Processes
from jade.storage.checkpoint import Checkpoint
from jade.support import interrupts

SLICE = 0.25  # seconds

Answer = TypeVar("Answer", Result, Front)


@dataclass
class Supervisor(Generic[Answer]):
    driver: Driver
    processes: Processes
    present: Callable[[Driver, Result], Answer]  # from the driver's result, with its axis of runs
    deadline: float
    watcher: Callable[[Answer], object] | None
    checkpoint: Checkpoint | None
    checkpoint_every: float

    _saved: float = -math.inf  # when

    def solve(self) -> Answer:
        """Return the result. An exception leaves with the best so far as its `result`."""
        if (file := self.checkpoint) is not None and file.result is not None:
            self.driver.resume(file.restore(self.driver.blank(file.result)))
        try:
            with interrupts.noticed():
                self._drive()
                self.driver.stop(patient=True)
                result = self.driver.result()
                assert result is not None
                return self._shaped(self.processes.gather(result))
        except BaseException as error:
            self.driver.stop(patient=False)
            self._attach_best(error)
            raise
        finally:
            self._save()

    def _drive(self) -> None:
        # A checkpoint is written before the first generation, which may take long.
        most = SLICE if self.checkpoint is None else 0
        while True:
            self.driver.advance(min(most, self.deadline - time.monotonic()))
            interrupts.check()
            most = SLICE
            now = time.monotonic()
            if self.watcher is not None and (result := self.driver.result()) is not None:
                self.watcher(self._shaped(result))
            if now - self._saved >= self.checkpoint_every:
                self._save()
            mine = np.array([[self.driver.running, now >= self.deadline]])
            running, late = self.processes.gather(mine).T
            if late.any() or not running.any():
                return

    def _save(self) -> None:
        if self.checkpoint is not None and (result := self.driver.result()) is not None:
            self.checkpoint.write(self.driver.runs(), self.driver.under_way(), self._shaped(result))
            self._saved = time.monotonic()

    def _attach_best(self, error: BaseException) -> None:
        if (result := self.driver.result()) is None:
            return
        answer = self._shaped(result)
        where = ""
        if isinstance(getattr(error, "result", answer), Result | Front):  # not the model's own
            vars(error)["result"] = answer
            where = " is this exception's `result`"
        best = answer.best if isinstance(answer, Result) else answer
        # Not `add_note`, which a frozen exception refuses.
        vars(error).setdefault("__notes__", []).append(f"The best so far{where}:\n{best}")

    def _shaped(self, result: Result) -> Answer:
        return self.present(self.driver, result)
