"""The calls of a model that are out with the user's executor."""

import math
import time
from collections.abc import Callable, Hashable, Iterable
from concurrent import futures
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import Any, NamedTuple

from jade.models.host.cluster import Cluster
from jade.models.host.portable import Portable
from jade.models.host.process_pool import SurvivingPool
from jade.problem import Host
from jade.support.executors import dask_client_of

Take = Callable[[Any, Any], None]  # gets the key of a call, and its outputs


class _CallOut(NamedTuple):
    call: Future[Any]  # the executor's own
    taken: Future[None]  # done when the call's outputs have been taken, or it has raised


class Workers:
    """Each call has a key. It is out from `submit` until its outputs have been taken."""

    def __init__(self, host: Host) -> None:
        self._executor = _adapted(host)
        self._out: dict[Hashable, _CallOut] = {}

    def has(self, key: Hashable) -> bool:
        return key in self._out

    def submit(self, call: Callable[[Any], Any], points: dict[Any, Any], take: Take) -> None:
        """`points` has an `x` for each key. `take` is called in another thread, as a call ends."""
        portable = Portable.of(call)
        calls: Iterable[Future[Any]]
        if isinstance(self._executor, Cluster):
            calls = self._executor.submit_all(portable, list(points.values()))
        else:
            calls = (self._executor.submit(portable, x) for x in points.values())
        for key, each in zip(points, calls, strict=True):
            self._out[key] = _CallOut(each, Future())
            each.add_done_callback(partial(self._ended, key, take))

    def wait(self, keys: Iterable[Hashable], deadline: float, least: int = 0) -> None:
        """Wait for these until the deadline, and for the first `least` anyway. Raise any error."""
        pending = [job.taken for job in map(self._out.get, keys) if job]
        futures.wait(pending[:least])
        futures.wait(pending, _seconds_until(deadline), futures.FIRST_EXCEPTION)
        for taken in filter(Future.done, pending):
            taken.result()

    def cancel(self) -> None:
        """Take back the calls that no worker has begun, the last first."""
        for job in reversed(list(self._out.values())):
            job.call.cancel()

    def wait_for_all(self, seconds: float | None = None) -> int:
        """Return how many calls are still under way after that long."""
        return len(futures.wait([job.taken for job in list(self._out.values())], seconds).not_done)

    def close(self) -> None:
        """Begin no call again after a death. The user's own executor stays open."""
        if isinstance(self._executor, Cluster | SurvivingPool):
            self._executor.close()

    def _ended(self, key: Hashable, take: Take, call: Future[Any]) -> None:
        taken = self._out[key].taken
        try:
            take(key, call.result())
        except BaseException as error:
            if isinstance(error, BrokenProcessPool) and not hasattr(error, "__notes__"):
                error.add_note("With on_host(failures=BrokenProcessPool) this is a failed point.")
            taken.set_exception(error)
        else:
            del self._out[key]
            taken.set_result(None)


def _adapted(host: Host) -> Any:
    executor = host.executor
    if dask_client_of(executor) is not None:
        return Cluster(executor, host.workers, host.failures)
    if isinstance(executor, ProcessPoolExecutor) and issubclass(BrokenProcessPool, host.failures):
        return SurvivingPool(executor)
    return executor


def _seconds_until(deadline: float) -> float | None:
    return None if deadline == math.inf else max(deadline - time.monotonic(), 0)
