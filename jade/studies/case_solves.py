"""Solving a table of cases: all in one compiled program, or else one after another."""

import math
import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jade
from jade.models import model_of
from jade.result import Result, Status
from jade.runtime import progress
from jade.runtime.devices import Sharding
from jade.sensitivity.optimality import MOST_ROWS
from jade.studies.case_table import CaseTable
from jade.support import interrupts, xla
from jade.support.trees import flatten, unstack

MOST_RUNS = 10  # of a case, by default
RUNS_IN_ALL = 1000  # by default. So many take about as long as compiling does

# How many runs a device does between two looks at the progress bar and at Ctrl-C.
CPU_BATCH = 100
ACCELERATOR_BATCH = 10_000


class SolvedCase(NamedTuple):
    result: Result  # with its axis of runs
    active: Any  # as in `Optimality`. This and the next are `None` if they were not looked for
    at_bound: Any


def default_runs(problem: jade.Problem, cases: int) -> int:
    return 1 if problem.host else min(max(RUNS_IN_ALL // cases, 1), MOST_RUNS)


@dataclass
class CaseSolver:
    """Every case has the same seed, so its answer does not depend on which others there are."""

    problem: jade.Problem
    table: CaseTable
    seed: int
    options: dict[str, Any]  # of `minimize`: the solver, runs, budget and target
    time_limit: float | None  # for all the cases
    checkpoint: Path | None  # each case has its own, with its number in the name
    journal: Path | None  # likewise

    def solve(self) -> Generator[SolvedCase]:
        """Yield the cases in order. Those that the time limit leaves no time for are missing."""
        wanted = (self.problem.host, self.time_limit, self.checkpoint, self.journal)
        needs_the_host = any(item is not None for item in wanted) or jax.process_count() > 1
        count = len(self.table)
        with progress.bar(count) as show:
            cases = self._in_turn(show) if needs_the_host else self._together()
            for done, case in enumerate(cases, 1):
                yield case
                show(done, f"{done:,} of {count:,} cases")

    def _together(self) -> Iterator[SolvedCase]:
        """Batches of one size, shared among the devices. The last is filled with repeats."""
        model = model_of(self.problem, self.table.args_of(0))
        examines = _can_be_examined(model.box.dimension, model.constraints.count)

        def solve_case(values: jax.Array) -> SolvedCase:
            args = self.table.args(values)
            result = jade.minimize(self.problem, self.seed, args=args, **self.options)
            if self.options["runs"] == 1:  # a history takes time, and only serves to compare runs
                result = result._replace(history=None)
            return self._examined(result, args) if examines else SolvedCase(result, None, None)

        def solve_batch(values: jax.Array) -> SolvedCase:
            return sharding.map(jax.vmap(solve_case), values)

        count = len(self.table)
        sharding = Sharding(tuple(jax.local_devices()[:count]))
        size = _batch_size(count, self.options["runs"], sharding.devices)
        with xla.quick_tracing():
            given = jax.ShapeDtypeStruct(
                (size, len(self.table.names)), float, sharding=sharding.split
            )
            lowered = jax.jit(solve_batch).lower(given)
        program = xla.compiled(lowered, xla.compiler_options(sharding.devices))
        with interrupts.noticed():
            for first in range(0, count, size):
                rows = np.minimum(np.arange(first, first + size), count - 1)
                yield from unstack(program(self.table.values[rows]))[: count - first]

    def _in_turn(self, show: Callable[[float, str], None]) -> Iterator[SolvedCase]:
        def watch(case: int, result: Result) -> None:
            show(case, f"case {case + 1:,}: {progress.best_so_far(result)}")

        deadline = time.monotonic() + (math.inf if self.time_limit is None else self.time_limit)
        for case in range(len(self.table)):
            args = self.table.args_of(case)
            result = jade.minimize(
                self.problem,
                self.seed,
                args=args,
                devices=jax.devices() if jax.process_count() > 1 else None,
                progress=partial(watch, case),
                time_limit=max(deadline - time.monotonic(), 0),
                checkpoint=_numbered(self.checkpoint, case),
                journal=_numbered(self.journal, case),
                **self.options,
            )
            result = jax.device_get(result)
            best = result.best
            is_late = (result.status == Status.UNFINISHED).any()
            sizes = [flatten(part)[0].size for part in (best.x, (best.inequality, best.equality))]
            # With a journal, a model is not called for anything that the journal would not keep.
            if best.feasible and not is_late and not self.journal and _can_be_examined(*sizes):
                yield jax.device_get(self._examined(result, args))
            else:
                yield SolvedCase(result, None, None)
            if is_late:
                return

    def _examined(self, result: Result, args: tuple[Any, ...]) -> SolvedCase:
        found = jade.optimality(self.problem, result, args=args)
        return SolvedCase(result=result, active=found.active, at_bound=found.at_bound)


def _can_be_examined(variables: int, constraints: int) -> bool:
    return 2 * variables + constraints <= MOST_ROWS


def _batch_size(cases: int, runs: int, devices: tuple[Any, ...]) -> int:
    """As even as can be, and a multiple of the number of devices."""
    most = CPU_BATCH if devices[0].platform == "cpu" else ACCELERATOR_BATCH
    for_each_device = math.ceil(cases / len(devices))
    batches = math.ceil(for_each_device / math.ceil(most / runs))
    return math.ceil(for_each_device / batches) * len(devices)


def _numbered(path: Path | None, case: int) -> Path | None:
    return path and path.with_stem(f"{path.stem}-{case + 1}")
