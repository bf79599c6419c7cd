"""The fused driver on devices, called for a slice of time at once."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jade.core.parts import Search
from jade.drivers import batches, fused, history, program_cache
from jade.drivers.driver import Stored
from jade.drivers.fused import Allowance, Task
from jade.drivers.history import Runs
from jade.drivers.steps import Setup
from jade.front import Front
from jade.models import TracedModel
from jade.result import Result
from jade.runtime.devices import Sharding
from jade.runtime.packing import Packed
from jade.support import xla

Tree = TypeVar("Tree")

MOST_GROWTH = 8  # of a slice's steps over the last one's
FIRST_MOST = 512  # steps

# Threads that trace at once only share the interpreter. In turns, one compiles as the next traces.
_tracing = threading.RLock()


class Pace:
    """How many generations, and how many local steps, a second is known to hold."""

    def __init__(self) -> None:
        self.rates = np.zeros(2)
        self.most = np.array([1.0, 2.0])

    def allowance(self, seconds: float) -> np.ndarray:
        if seconds <= 0:
            return np.zeros(2, np.int32)
        return np.clip(self.rates * min(seconds, 1e6), (1, 2), self.most).astype(np.int32)

    def learn(self, allowed: np.ndarray, used: np.ndarray, seconds: float) -> None:
        """Steps differ in cost, so a few quick ones do not raise a rate unless they ran out."""
        rates = used / max(seconds, 1e-9)
        ran_out = (used >= allowed) & (used > 0)
        slower = (
            (used > 0) & (rates < self.rates) & (seconds > np.max(allowed / self.rates.clip(1e-9)))
        )
        self.rates = np.where(ran_out | slower, rates, self.rates)
        self.most = np.where(ran_out, np.minimum(MOST_GROWTH * allowed, 1e8), self.most)


class Sliced:
    """Runs on their devices. With `watched`, no slice rests on the pace of an earlier solve."""

    def __init__(
        self,
        search: Search[Any],
        model: TracedModel,
        setup: Setup,
        numbers: np.ndarray,
        sharding: Sharding,
        watched: bool,
    ) -> None:
        self._count = len(numbers)
        self._sharding = sharding
        self._numbers = sharding.pad_numbers(numbers)
        cached = program_cache.for_built_in_problems and program_cache.is_jades(search)
        marks = history.marks_of(search, model.box, setup.budget)
        self._shared = Packed(jax.tree.map(sharding.place, (Task(search, model, marks), setup)))
        shapes = tuple(map(jax.typeof, self._shared.alone))
        kind = (self._shared.treedef, self._shared.places, self._count, sharding)
        self._pace = Pace() if watched else model.program.own((Pace, kind), Pace)
        entries = len(self._numbers) // len(sharding.devices) * _entries(search, model)
        options = xla.compiler_options(sharding.devices, entries=entries // sharding.batches)
        make = partial(_Programs, sharding, options, model.program.digest if cached else None)
        self._programs = model.program.own((_Programs, cached, kind, shapes), make)
        self._pace.most = np.minimum(self._pace.most, FIRST_MOST)
        self._runs: Runs | None = None
        self._result: Result | None = None
        self.running = True

    def advance(self, seconds: float) -> None:
        """Work for about that long."""
        allowed = self._pace.allowance(seconds)
        begin, advance = self._programs.compiled(self._shared, self._numbers)
        began = time.monotonic()
        runs = self._runs or begin(self._numbers)
        runs, outcome = advance(allowed, runs)
        left, result, running = self._fetch(outcome).open()
        vars(self).update(_runs=runs, _result=result, running=bool(running.any()))
        self._pace.learn(allowed, allowed - left.min(axis=0), time.monotonic() - began)

    def stop(self, patient: bool) -> None:
        """Nothing is under way between two slices."""

    def result(self) -> Result | None:
        return self._result

    def runs(self) -> Runs:
        assert self._runs is not None
        return self._fetch(self._runs)

    def blank(self, result: Result | Front) -> Runs:
        shapes = jax.eval_shape(self._programs.begin, self._shared, self._numbers)
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), shapes)

    def under_way(self) -> dict[str, np.ndarray]:
        return {}

    def resume(self, stored: Stored) -> None:
        states, rows = self._sharding.pad(stored.runs)
        runs = Runs(fused.spare_unless(self._numbers >= 0, states), rows)
        self._runs = jax.device_put(runs, self._sharding.split)

    def _fetch(self, tree: Tree) -> Tree:
        """Bring arrays with an axis of runs to the host, without the padding."""
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: self._count], tree)


class _Programs:
    """The first populations, and a slice. With a `digest` of the model, they are kept on disk."""

    def __init__(
        self, sharding: Sharding, options: dict[str, Any], digest: Callable[[], str] | None
    ) -> None:
        def begin(shared: Packed, numbers: Array) -> Runs:
            task, setup = shared.open()
            with xla.compiling_for(sharding.devices[0].platform):
                return sharding.map(batches.begin, task, setup, numbers)

        def advance(shared: Packed, allowed: Array, runs: Runs) -> tuple[Runs, Packed]:
            task, _ = shared.open()
            with xla.compiling_for(sharding.devices[0].platform):
                runs, left = sharding.map(_slice, task, allowed, runs)
            results = batches.over_runs(lambda run: batches.solved(task, run).result, runs)
            outcome = left, results, runs.states.running
            return runs, Packed(outcome, leading=1)

        self.begin = begin
        self._advance = advance
        self._sharding = sharding
        self._options = options
        self._digest = digest
        self._compiled: list[Any] = []

    def compiled(self, shared: Packed, numbers: np.ndarray) -> list[Callable[..., Any]]:
        leaves, treedef = jax.tree.flatten(shared)
        if not self._compiled:
            form = self._sharding, self._options, treedef, numbers.shape
            key = self._digest and (self._digest(), form)
            entry = program_cache.CacheEntry(key, self._sharding.devices)
            self._compiled = entry.load()
            if not self._compiled:
                self._compiled = self._compile(leaves, treedef, numbers, entry.named)
                entry.store(self._compiled)
        return [partial(program, leaves) for program in self._compiled]

    def _compile(
        self,
        leaves: list[Any],
        treedef: Any,
        numbers: np.ndarray,
        name: Callable[[Any], Any],
    ) -> list[Any]:
        """The first compiles while the second is traced. Flat arguments can be stored."""

        def lower(function: Callable[..., Any], *rest: Any) -> Any:
            def flat(leaves: list[Any], *rest: Any) -> Any:
                return function(treedef.unflatten(leaves), *rest)

            with _tracing, xla.quick_tracing():
                return jax.jit(name(flat), out_shardings=self._sharding.split).lower(leaves, *rest)

        begin = lower(self.begin, numbers)
        with ThreadPoolExecutor(1) as pool:
            first = pool.submit(xla.compiled, begin, self._options)
            advance = lower(self._advance, np.zeros(2, np.int32), begin.out_info)
            return [xla.compiled(advance, self._options), first.result()][::-1]


def _entries(search: Search[Any], model: TracedModel) -> int:
    """Of the largest array in a generation of one run. The values are not stored as one."""
    inner = model.program.largest_value - model.constraints.count
    return search.cost(model.box) * max(model.box.dimension, inner)


def _slice(task: Task, allowed: Array, runs: Runs) -> tuple[Runs, Array]:
    """Return the runs, and the generations and local steps that each has left."""
    runs, left = batches.advance(task, Allowance(*allowed), runs)
    assert left is not None
    return runs, jax.numpy.stack(left, axis=1)
