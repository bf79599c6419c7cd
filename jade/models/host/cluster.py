"""A `dask.distributed` cluster, as an executor whose futures know whether they have begun.

Dask's own futures never say that they are running, and cancelling one discards a call that is under
way. So calls wait in a queue here, and the cluster gets only as many as it can run at once.

Dask tries a call again when its worker dies, and in the end gives up with `KilledWorker`. It blames
every call that was on those workers. Such a call is therefore made once more with no other beside
it, and has failed only if it kills its worker then too.

A round of calls waits for dask's messages, which leave in batches 10 ms apart. So a round is sent
as one message, with the model as bytes that the scheduler need not unpickle.
"""

import asyncio
import math
import pickle
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from jade.support.executors import capacity_of, dask_client_of

RECOUNT = 1.0  # seconds, after which the cluster is asked again for its size


@dataclass(eq=False)
class _DaskCall:
    call: bytes  # pickled
    x: bytes
    future: Future[Any] = field(default_factory=Future)
    suspect: bool = False  # whether it may have killed a worker, and so must run alone


class Cluster:
    """If `failures` include `KilledWorker`, a call that kills its worker returns `None`."""

    def __init__(
        self, executor: Any, workers: int, failures: tuple[type[BaseException], ...]
    ) -> None:
        from distributed import KilledWorker

        self._client = dask_client_of(executor)
        self._options = getattr(executor, "_kwargs", {})  # those given to `get_executor`
        self._workers = workers
        self._deaths = (KilledWorker,) if issubclass(KilledWorker, failures) else ()
        self._capacity = workers
        self._counted = -math.inf  # when
        self._queue: deque[_DaskCall] = deque()
        self._sent: set[_DaskCall] = set()
        # Dask's futures. Dropping one sends a message, which must not hold up the next round's.
        self._kept: list[Any] = []
        self._lock = threading.RLock()

    def submit_all(self, call: Callable[[Any], Any], points: list[Any]) -> list[Future[Any]]:
        import cloudpickle

        pickled = cloudpickle.dumps(call)
        tasks = [_DaskCall(pickled, cloudpickle.dumps(x)) for x in points]
        with self._lock:
            self._queue += tasks
            self._send_what_fits()
        if time.monotonic() >= self._counted + RECOUNT:
            self._capacity = max(self._workers, capacity_of(self._client))
            self._counted = time.monotonic()
            self._send_what_fits()
        return [task.future for task in tasks]

    def close(self) -> None:
        """Give up the calls that wait, for their first try or for their second."""
        with self._lock:
            while self._queue:
                future = self._queue.pop().future
                if not future.cancel():
                    future.set_exception(CancelledError())

    def _send_what_fits(self) -> None:
        with self._lock:
            tasks = []
            while self._queue and self._has_room_for(self._queue[0]):
                task = self._queue.popleft()
                if task.suspect or task.future.set_running_or_notify_cancel():
                    self._sent.add(task)
                    tasks.append(task)
            if tasks:
                self._send(tasks)

    def _has_room_for(self, task: _DaskCall) -> bool:
        alone = task.suspect or any(other.suspect for other in self._sent)
        return len(self._sent) < (1 if alone else self._capacity)

    def _send(self, tasks: list[_DaskCall]) -> None:
        calls = [task.call for task in tasks]
        points = [task.x for task in tasks]
        options = self._options | {"pure": False}  # or an earlier call there would be the answer
        try:
            remotes = self._client.map(_evaluate, calls, points, **options)
            loop = self._client.loop.asyncio_loop
            jobs = [asyncio.run_coroutine_threadsafe(_outputs(each), loop) for each in remotes]
            self._kept = remotes
        except Exception as error:  # as when the client has been closed
            for task in [*tasks, *self._queue]:
                if not task.future.cancelled():
                    task.future.set_exception(error)
            self._queue.clear()
            self._sent.difference_update(tasks)
            return
        for task, job in zip(tasks, jobs, strict=True):
            job.add_done_callback(partial(self._ended, task))

    def _ended(self, task: _DaskCall, job: Future[Any]) -> None:
        """The next call is sent first, so that the worker does not wait for the journal."""
        died = not job.cancelled() and isinstance(job.exception(), self._deaths)
        gets_another_try = died and not task.suspect
        with self._lock:
            self._sent.discard(task)
            if gets_another_try:
                task.suspect = True
                self._queue.appendleft(task)
            self._send_what_fits()
        if not gets_another_try:
            try:
                task.future.set_result(None if died else job.result())
            except BaseException as error:
                task.future.set_exception(error)


async def _outputs(remote: Any) -> Any:
    return await remote


def _evaluate(call: bytes, x: bytes) -> Any:
    return pickle.loads(call)(pickle.loads(x))
