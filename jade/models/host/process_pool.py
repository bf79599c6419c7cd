"""A process pool that outlives the death of its processes.

When one process of a `ProcessPoolExecutor` dies, the pool kills the others, fails every call with
the same error, and never works again. So nobody can tell which call was to blame. From then on each
call gets a pool of one process, made as the user's was, and the calls that were under way are made
again there. A death in such a pool is that call's own, and harms no other.
"""

from collections.abc import Callable
from concurrent import futures
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from jade.support.executors import capacity_of

POLL = 1.0  # seconds between two looks at whether the user's pool has broken


class SurvivingPool:
    """A call whose process dies returns `None`, which is a failure."""

    def __init__(self, pool: ProcessPoolExecutor) -> None:
        self._pool = pool
        self._threads = ThreadPoolExecutor(capacity_of(pool))  # each waits for one call
        self._idle: SimpleQueue[ProcessPoolExecutor] = SimpleQueue()  # pools of one process
        self._closed = False

    def submit(self, call: Callable[[Any], Any], x: Any) -> Future[Any]:
        return self._threads.submit(self._run, call, x)

    def close(self) -> None:
        """End the processes that were started here. A busy one first ends its call."""
        self._closed = True
        self._threads.shutdown(wait=False)
        with suppress(Empty):
            while True:
                self._idle.get_nowait().shutdown()

    def _run(self, call: Callable[[Any], Any], x: Any) -> Any:
        try:
            return self._on_the_users_pool(call, x)
        except BrokenProcessPool:
            if self._closed:
                raise
        return self._alone(call, x)

    def _on_the_users_pool(self, call: Callable[[Any], Any], x: Any) -> Any:
        """Wait in a way that allows for two races in Python 3.11's pools.

        A pool may not watch its newest process until it is next woken. And it never answers a call
        that it took in the moment of breaking.
        """
        job = self._pool.submit(call, x)
        if not futures.wait([job], POLL).done:
            self._pool.submit(int)  # an empty call, which wakes the pool
        while not futures.wait([job], POLL).done:
            if reason := vars(self._pool)["_broken"]:
                raise BrokenProcessPool(reason)
        return job.result()

    def _alone(self, call: Callable[[Any], Any], x: Any) -> Any:
        process = self._ready_for(call)
        try:
            return process.submit(call, x).result()
        except BrokenProcessPool:
            return None
        finally:
            self._idle.put(process)
            if self._closed:
                self.close()

    def _ready_for(self, call: Callable[[Any], Any]) -> ProcessPoolExecutor:
        """A live process that can load the call. If a new one cannot, no point is to blame."""
        with suppress(Empty, BrokenProcessPool):
            return _tried(self._idle.get_nowait(), call)
        made_with = vars(self._pool)
        process = ProcessPoolExecutor(
            max_workers=1,
            mp_context=made_with["_mp_context"],
            initializer=made_with["_initializer"],
            initargs=made_with["_initargs"],
            max_tasks_per_child=made_with["_max_tasks_per_child"],
        )
        try:
            return _tried(process, call)
        except BrokenProcessPool:
            raise RuntimeError(
                "the pool's processes die before they call the model; check that a new process "
                "can import the model and run the pool's initializer"
            ) from None


def _tried(process: ProcessPoolExecutor, call: Callable[[Any], Any]) -> ProcessPoolExecutor:
    process.submit(callable, call).result()
    return process
