"""Compiled programs kept on disk.

JAX's own cache saves compiling, but not the tracing that finds the entry. Here a program is found
by Jade's source and the shapes of its arguments. That would miss a change to a user's solver or
model, so none of their code is ever in an entry.
"""

import hashlib
import os
import pickle
import platform
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable as executables

from jade.support import source
from jade.support.files import write_atomically

MOST_BYTES = 400 * 2**20

for_built_in_problems = False  # set by the studies, whose models are Jade's own too


class CacheEntry:
    """The place of some compiled programs. There is none for a key of `None`, or with no cache."""

    def __init__(self, key: Any, devices: Sequence[Any]) -> None:
        self._devices = devices
        self._path = None
        if key is not None and (folder := _folder()) is not None:
            text = repr((_surroundings(), devices, key))
            text = re.sub(r"(?<=Program object) at 0x\w+", "", text)  # it comes with a digest
            if " at 0x" not in text:  # or else some object does not show what it holds
                self._path = folder / hashlib.sha256(text.encode()).hexdigest()

    def summary(self) -> Any:
        """What was stored with the programs, which is far quicker to read than they are."""
        return self._contents[0]

    def load(self) -> list[Any]:
        """The programs, or none if the entry is missing or damaged."""
        load = partial(executables.deserialize_and_load, execution_devices=self._devices)
        with suppress(Exception):
            return [load(*program) for program in self._contents[1]]
        return []

    def store(self, programs: list[Any], summary: Any = None) -> None:
        if self._path is not None:
            with suppress(Exception):  # the folder is read-only, or a structure cannot be pickled
                data = pickle.dumps((summary, list(map(executables.serialize, programs))))
                write_atomically(self._path, hashlib.sha256(data).digest() + data)
                _prune(self._path.parent)

    @cached_property
    def _contents(self) -> tuple[Any, list[Any]]:
        if self._path is None:
            return None, []
        with suppress(Exception):
            data = self._path.read_bytes()
            if hashlib.sha256(data[32:]).digest() == data[:32]:
                if b"lapack_" in data:  # lowering a call is what loads the library
                    jax.jit(jnp.linalg.eigh).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
                with suppress(OSError):
                    self._path.touch()
                return pickle.loads(data[32:])
        return None, []

    def named(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Keep a program from being found in JAX's cache, out of which it cannot be stored."""
        if self._path and jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
            function.__name__ = f"jade_{os.urandom(6).hex()}"
        return function


def is_jades(search: Any) -> bool:
    """Whether a search has no code but Jade's."""
    solver = getattr(search, "solver", search)
    return type(solver).__module__.startswith("jade.") and not any(
        map(callable, vars(solver).values())
    )


def _folder() -> Path | None:
    settings: Any = jax.config
    given = settings.jax_compilation_cache_dir or ""
    if not settings.jax_enable_compilation_cache or "://" in given or jax.process_count() > 1:
        return None
    with suppress(OSError, RuntimeError):
        home = given or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jade")
        (folder := Path(home, "programs")).mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()  # entries are code, so no one else may have written them
        if not hasattr(os, "getuid") or (
            status.st_uid == os.getuid() and not status.st_mode & 0o022
        ):
            return folder
    return None


def _prune(folder: Path) -> None:
    entries = sorted(
        ((path.stat(), path) for path in folder.iterdir()), key=lambda e: -e[0].st_mtime
    )
    total = 0
    for status, path in entries:
        if (total := total + status.st_size) > MOST_BYTES:
            path.unlink(missing_ok=True)


@cache
def _surroundings() -> tuple[Any, ...]:
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    processor: Any = platform.node()
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        processor = next(
            (line for line in lines if line.startswith(("flags", "Features"))), processor
        )
    machine = (
        processor,
        platform.platform(),
        platform.python_version(),
        jax.devices()[0].device_kind,
    )
    return source.digest(), jax.__version__, jax.lib.__version__, settings, machine
