"""Measurements run in new processes, each of which prints its result as JSON on its last line."""

import json
import os
import subprocess
import sys
from typing import Any

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


class ProcessError(Exception):
    """A process has failed. The message holds what it wrote."""


def run(command: list[str], environment: dict[str, str] | None = None, **options: Any) -> str:
    done = subprocess.run(command, capture_output=True, text=True, env=environment, **options)
    if done.returncode:
        raise ProcessError(f"{' '.join(command)} failed:\n{done.stderr}")
    return done.stdout


def measure(
    module: str, call: Any, environment: dict[str, str] | None = None, **options: Any
) -> Any:
    """Run a module of this package, with `call` as its one argument."""
    command = [sys.executable, "-P", "-m", f"benchmark.{module}", json.dumps(call)]
    return json.loads(run(command, environment, **options).splitlines()[-1])


def measure_on_one_core(module: str, *call: Any) -> Any:
    """The process is pinned before it starts any thread, where the system allows that."""
    print(module, *call, file=sys.stderr)
    plain = {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    pin = _pin if hasattr(os, "sched_setaffinity") else None
    return measure(module, call, os.environ | ONE_THREAD | plain, preexec_fn=pin)


def cached_in(folder: str) -> dict[str, str]:
    """An environment whose caches of compiled programs lie in this folder."""
    kept = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
    return kept | {"XDG_CACHE_HOME": folder}


def _pin() -> None:
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
