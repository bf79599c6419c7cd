"""What `minimize` and `pareto` share: the options that need the host, and a solve with them."""

import math
import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jade.core.parts import Search
from jade.drivers.apart import Apart
from jade.drivers.driver import Driver
from jade.drivers.stepped import Stepped
from jade.drivers.steps import Setup
from jade.models import HostModel, Model
from jade.models.host.host_model import NOT_IN_A_TRANSFORMATION
from jade.models.host.journal import Journal
from jade.models.host.stamp import Author
from jade.result import Result
from jade.runtime.devices import Processes, Sharding
from jade.runtime.sliced import Sliced
from jade.runtime.supervisor import Answer, Supervisor
from jade.storage.args_digest import digest_of_args
from jade.storage.checkpoint import Checkpoint
from jade.storage.identity import Identity, digest, search_of
from jade.support import settings
from jade.support.checks import check_number
from jade.support.files import held
from jade.support.trees import is_traced

Location = str | os.PathLike[str] | None

_as_jax = jax.jit(lambda tree: tree)  # quicker than `device_put` for small arrays, once compiled


@dataclass
class Oversight:
    """How a solve is watched, stopped and kept. The time limit runs from when this is made."""

    progress: bool | Callable[[Any], object]
    time_limit: float | None
    checkpoint: Location
    checkpoint_every: float
    journal: Location

    def __post_init__(self) -> None:
        self.deadline = time.monotonic() + _seconds("time_limit", self.time_limit)
        if not isinstance(self.progress, bool) and not callable(self.progress):
            raise TypeError(f"progress must be True, False or a function, got {self.progress!r}")
        for name in ("checkpoint", "journal"):
            if not isinstance(path := getattr(self, name), str | os.PathLike | None):
                raise TypeError(f"{name} must be the path of a file, got {path!r}")
        check_number("checkpoint_every", self.checkpoint_every, 0, math.inf)

    def check_journal(self, model: Model) -> None:
        if self.journal is None:
            return
        if not model.on_host:
            raise ValueError("a journal is for a model on the host; pass problem.on_host()")
        journal = Path(self.journal).expanduser().resolve()
        if self.checkpoint is not None and journal == Path(self.checkpoint).expanduser().resolve():
            raise ValueError("the journal and the checkpoint need a path each")

    def check_traceable(self, model: Model, processes: Processes) -> None:
        if isinstance(model, HostModel):
            raise TypeError(NOT_IN_A_TRANSFORMATION)
        wanted = {
            "progress": self.progress,
            "time_limit": self.time_limit is not None,
            "checkpoint": self.checkpoint is not None,
            "a solve by several processes": processes.size > 1,
        }
        for name in filter(wanted.get, wanted):
            raise ValueError(f"{name} needs the host, so it cannot be used under jit, vmap or grad")


def solve(
    search: Search[Any],
    model: Model,
    setup: Setup,
    runs: int | None,
    where: tuple[Processes, Sharding],
    oversight: Oversight,
    present: Callable[[Driver, Result], Answer],
    small: bool = False,
) -> Answer:
    """Pick a driver, open the files, and supervise it to the end. A `small` solve is not fused."""
    processes, sharding = where
    numbers = processes.share(runs or 1)
    _check_agreement(processes, search, model, setup, runs)
    with ExitStack() as stack:

        def own(path: str | os.PathLike[str], what: str) -> Path:
            return stack.enter_context(held(processes.own(Path(path).expanduser()), what))

        file = None
        if oversight.checkpoint is not None:
            path = own(oversight.checkpoint, "checkpoint")
            file = Checkpoint(path, Identity(search, model, setup, runs), search, model.box)
        if oversight.journal is not None and isinstance(model, HostModel):
            search_digest = digest([*search_of(search, model, setup, runs).items()])
            author = Author.from_digests(search_digest, digest_of_args(model.args))
            model.log = journal = Journal(own(oversight.journal, "journal"), model, author)
            stack.callback(journal.close)
            stack.callback(model.close)
        # A setting of 1 needs no other program than one of 0.9.
        search = jax.tree.map(lambda s: s if np.ndim(s) else np.asarray(s, float), search)
        driver: Driver
        if isinstance(model, HostModel):
            driver = Stepped(search, model, setup, numbers % (runs or 1))
        elif processes.size == 1 and (small or settings.debugging_nans()):
            driver = Apart(search, model, setup, runs or 1)
        else:
            watched = bool(oversight.progress) or oversight.time_limit is not None
            driver = Sliced(search, model, setup, numbers, sharding, watched)
        watcher = stack.enter_context(_watcher(oversight.progress, setup))
        deadline = oversight.deadline
        every = oversight.checkpoint_every
        answer = Supervisor(driver, processes, present, deadline, watcher, file, every).solve()
    as_jax = _as_jax if isinstance(driver, Sliced) else jax.device_put
    if model.box.has_words:
        return as_jax(answer._replace(x=None))._replace(x=answer.x)
    return as_jax(answer)


def default_devices(most: int) -> Sequence[Any]:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(chosen, jax.Device):
        return [chosen]
    return jax.local_devices(backend=chosen)[:most]


def _watcher(progress: Any, setup: Setup) -> Any:
    if callable(progress) or not progress:
        return nullcontext(progress or None)
    from jade.runtime.progress import watching

    return watching(int(setup.budget))


def _seconds(name: str, value: Any) -> float:
    if value is None:
        return math.inf
    if is_traced(value):
        raise TypeError(f"{name} cannot be traced")
    check_number(name, value, 0, math.inf)
    return float(value)


def _check_agreement(processes: Processes, *solve: Any) -> None:
    if processes.size > 1:
        exact = Identity(*solve).portable
        words = processes.gather(np.frombuffer(digest(exact).encode(), np.uint8)[None])
        if (words != words[0]).any():
            raise ValueError("the processes differ in their problem, key or settings")
