"""A solve driven from the host, in slices of time, so that it can be watched, stopped and saved."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from jade.result import Result
from jade.runtime.checkpoint import Checkpoint
from jade.runtime.devices import Team
from jade.runtime.engines import Engine, Stage
from jade.runtime.loop import Runs

SLICE = 0.25  # seconds
MOST_GROWTH = 32  # of a slice's generations over the last one's
FIRST_MOST = 512  # generations


@dataclass
class Driver:
    engine: Engine
    team: Team
    runs: int | None
    last: int  # generation
    trials: int  # per member
    deadline: float
    watcher: Callable[[Result], object] | None
    checkpoint: Checkpoint | None
    checkpoint_every: float

    _stage: Stage | None = None
    _saved: float = -math.inf  # when

    def solve(self) -> Result:
        """Return the result. An exception leaves with the best so far as its `result`."""
        try:
            self._drive()
            assert self._stage is not None
            return self._shaped(self.team.gather(self._stage.result))
        except BaseException as error:
            self._attach_best(error)
            raise
        finally:
            self._save()

    def _drive(self) -> None:
        generation, runs, pace = self._start()
        # A checkpoint is written before the first generation, which may take long.
        most = FIRST_MOST if self.checkpoint is None else 0
        while True:
            began, start = time.monotonic(), generation
            seconds = min(SLICE, self.deadline - began)
            count = min(int(seconds / max(pace, 1e-9)) + 1, most) if seconds > 0 else 0
            self._stage = self.engine.advance(runs, start, min(start + count, self.last))
            generation, runs, result, running = self._stage
            now = time.monotonic()
            self.engine.pace.seconds = pace = (now - began) / max(generation - start, 1)
            most = max(MOST_GROWTH * count, 1)
            if self.watcher is not None:
                self.watcher(self._shaped(result))
            if now - self._saved >= self.checkpoint_every:
                self._save()
            running, late = self.team.gather(np.array([[running, now >= self.deadline]])).T
            if late.any() or not running.any():
                return

    def _start(self) -> tuple[int, Runs, float]:
        """The generation and the runs to go on from, and a guess at a generation's seconds."""
        engine, began = self.engine, time.monotonic()
        if self.checkpoint is not None and self.checkpoint.generation is not None:
            runs = engine.resume(self.checkpoint.restore, self.checkpoint.result)
            return self.checkpoint.generation, runs, math.inf
        runs = engine.begin()
        # Other `args` may be slower, so progress and time limits do not rest on an earlier solve.
        if engine.pace.seconds is not None and self.deadline == math.inf and self.watcher is None:
            return 0, runs, engine.pace.seconds
        return 0, jax.block_until_ready(runs), (time.monotonic() - began) * self.trials

    def _save(self) -> None:
        if self.checkpoint is not None and self._stage is not None:
            generation, runs, result, _ = self._stage
            self.checkpoint.write(generation, self.engine.fetch(runs), self._shaped(result))
            self._saved = time.monotonic()

    def _attach_best(self, error: BaseException) -> None:
        result = self.engine.salvage(self._stage and self._stage.result)
        if result is None:
            return
        result, where = self._shaped(result), ""
        if isinstance(getattr(error, "result", result), Result):  # the model's own is left alone
            vars(error)["result"], where = result, " is this exception's `result`"
        # Not `add_note`, which a frozen exception refuses.
        vars(error).setdefault("__notes__", []).append(f"The best so far{where}:\n{result.best}")

    def _shaped(self, result: Result) -> Result:
        index = 0 if self.runs is None else slice(self.runs)
        result = jax.tree.map(lambda leaf: leaf[index], result)
        return result._replace(_has_runs=self.runs is not None)
