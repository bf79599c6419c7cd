"""Compiled programs kept on disk.

JAX's own cache saves compiling, but not the tracing that finds the entry. Here a program is found
by Jade's source and the shapes of its arguments. That would miss a change to a user's solver or
model, so none of their code is ever in an entry.
"""

import hashlib
import importlib.metadata
import os
import pickle
import platform
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jade.support import cache_folders, settings, source
from jade.support.files import write_atomically

try:
    from jax.experimental.serialize_executable import deserialize_and_load, serialize

    CAN_STORE = True
except ImportError:  # it is experimental. Without it, every process compiles for itself
    CAN_STORE = False

# The name of an entry, or of the part of one that a killed process has left.
_OWN_FILES = re.compile(r"\.?jade-[0-9a-f]{64}\.program(\..+\.partial)?")

for_built_in_problems = False  # set by the studies, whose models are Jade's own too


class CacheEntry:
    """The place of some compiled programs. There is none for a key of `None`, or with no cache."""

    def __init__(self, key: Any, devices: Sequence[Any]) -> None:
        self._devices = devices
        self._path = None
        if key is None or (folder := _folder()) is None:
            return
        self._versions = versions()
        text = repr((self._versions, _settings(), _surroundings(), devices, key))
        text = re.sub(r"(?<=Program object) at 0x\w+", "", text)  # it comes with a digest
        if " at 0x" not in text:  # or else some object does not show what it holds
            self._path = folder / f"jade-{hashlib.sha256(text.encode()).hexdigest()}.program"

    def summary(self) -> Any:
        """What was stored with the programs, which is far quicker to read than they are."""
        return self._contents[0]

    def load(self) -> list[Any]:
        """The programs, or none if the entry is missing or damaged."""
        with suppress(Exception):
            load = partial(deserialize_and_load, execution_devices=self._devices)
            return [load(*program) for program in self._contents[1]]
        return []

    def store(self, programs: list[Any], summary: Any = None) -> None:
        """Nothing is stored if tracing has loaded a module that is newer than the key."""
        if self._path is not None and versions() == self._versions:
            with suppress(Exception):  # the folder is read-only, or a structure cannot be pickled
                data = pickle.dumps((summary, list(map(serialize, programs))))
                write_atomically(self._path, hashlib.sha256(data).digest() + data)
                cache_folders.prune(self._path.parent, _OWN_FILES)

    @cached_property
    def _contents(self) -> tuple[Any, list[Any]]:
        if self._path is None:
            return None, []
        with suppress(Exception), self._path.open("rb") as file:
            data = file.read()
            trusted = cache_folders.is_the_users(os.fstat(file.fileno()))
            if trusted and hashlib.sha256(data[32:]).digest() == data[:32]:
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
    enabled = jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
    if not (enabled and CAN_STORE) or jax.process_count() > 1 or source.digest() is None:
        return None
    return cache_folders.private(cache_folders.PROGRAMS)


def versions() -> tuple[str | None, ...]:
    """Of the code that makes a program. optax is slow to import, so it may not be loaded yet."""
    optax = getattr(sys.modules.get("optax"), "__version__", None) or _installed("optax")
    return source.digest(), jax.__version__, jax.lib.__version__, np.__version__, optax


@cache
def _installed(package: str) -> str | None:
    with suppress(importlib.metadata.PackageNotFoundError):
        return importlib.metadata.version(package)
    return None


def _settings() -> list[tuple[str, Any]]:
    """As they are now, whether by the environment, `jax.config.update` or a `with` block."""
    values = jax.config.values.items()
    return sorted(item for item in values if not settings.WITHOUT_EFFECT.search(item[0]))


@cache
def _surroundings() -> tuple[Any, ...]:
    variables = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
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
    return variables, machine
