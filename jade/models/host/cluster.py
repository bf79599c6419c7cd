"""A `dask.distributed` cluster, as an executor whose futures know whether they have begun.

Dask's own futures never say that they are running, and cancelling one discards a call that is under
way. So calls wait in a queue here, and the cluster gets only as many as it can run at once.

Dask tries a call again when its worker dies, and in the end gives up with `KilledWorker`. It blames
every call that was on those workers. Such a call is therefore made once more with no other beside
it, and has failed only if it kills its worker then too.
"""

import math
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
class _Task:
    call: Callable[[Any], Any]
    x: Any
    future: Future[Any] = field(default_factory=Future)
    suspect: bool = False  # whether it may have killed a worker, and so must run alone


class Cluster:
    """If `failures` include `KilledWorker`, a call that kills its worker returns `None`."""

    def __init__(
        self, executor: Any, workers: int, failures: tuple[type[BaseException], ...]
    ) -> None:
        from distributed import KilledWorker

        is_client = dask_client_of(executor) is executor
        self._executor = executor.get_executor() if is_client else executor
        self._workers = workers
        self._deaths = (KilledWorker,) if issubclass(KilledWorker, failures) else ()
        self._capacity = workers
        self._counted = -math.inf  # when
        self._queue: deque[_Task] = deque()
        self._sent: set[_Task] = set()
        self._lock = threading.RLock()

    def submit(self, call: Callable[[Any], Any], x: Any) -> Future[Any]:
        if time.monotonic() >= self._counted + RECOUNT:
            self._capacity = max(self._workers, capacity_of(self._executor))
            self._counted = time.monotonic()
        task = _Task(call, x)
        self._queue.append(task)
        self._send_what_fits()
        return task.future

    def close(self) -> None:
        """Give up the calls that wait, for their first try or for their second."""
        with self._lock:
            while self._queue:
                future = self._queue.pop().future
                if not future.cancel():
                    future.set_exception(CancelledError())

    def _send_what_fits(self) -> None:
        with self._lock:
            while self._queue and self._has_room_for(self._queue[0]):
                task = self._queue.popleft()
                if task.suspect or task.future.set_running_or_notify_cancel():
                    self._send(task)

    def _has_room_for(self, task: _Task) -> bool:
        alone = task.suspect or any(other.suspect for other in self._sent)
        return len(self._sent) < (1 if alone else self._capacity)

    def _send(self, task: _Task) -> None:
        try:
            # Dask would answer a pure call from an earlier one at the same point.
            job = self._executor.submit(task.call, task.x, pure=False)
        except Exception as error:
            task.future.set_exception(error)
        else:
            self._sent.add(task)
            job.add_done_callback(partial(self._ended, task))

    def _ended(self, task: _Task, job: Future[Any]) -> None:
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
