"""What a direct solve needs of a driver, so as to watch it, stop it, save it and resume it."""

from typing import NamedTuple, Protocol

import numpy as np

from jade.drivers.history import Runs
from jade.front import Front
from jade.result import Result


class Stored(NamedTuple):
    """What a checkpoint holds, in the form that a driver has now."""

    runs: Runs
    under_way: dict[str, np.ndarray]  # what the driver's own `under_way` gave
    result: Result | Front  # as it was reported then
    whole: bool  # otherwise the runs will not make the requests that were under way again


class Driver(Protocol):
    @property
    def running(self) -> bool: ...

    def advance(self, seconds: float) -> None:
        """Work for about that long."""

    def stop(self, patient: bool) -> None:
        """Begin no more evaluations. If `patient`, wait for those that have begun."""

    def result(self) -> Result | None:
        """The best so far, with a leading axis of runs; `None` before the first evaluation."""

    def runs(self) -> Runs:
        """The states and histories, on the host."""

    def under_way(self) -> dict[str, np.ndarray]:
        """What else a checkpoint needs, so that no evaluation is paid for twice."""

    def blank(self, result: Result | Front) -> Runs:
        """One run, of zeros, in the form that this driver needs to go on from a stored result."""

    def resume(self, stored: Stored) -> None: ...
