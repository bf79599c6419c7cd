"""JAX as the command line wants it: float64, every core, a compilation cache, other processes."""

import atexit
import gc
import math
import os
import re
from contextlib import suppress
from typing import Any

HEARTBEAT = 20  # seconds of silence after which a process counts as lost
PATIENCE = 120  # seconds for all processes to start

JAX_ENTRIES = re.compile(r".+-[0-9a-f]{64}-cache")  # the names that JAX gives them


def set_up(cache: bool = True) -> None:
    import jax

    from jade.support.xla import cores

    jax.config.update("jax_enable_x64", True)
    flags = os.environ.get("XLA_FLAGS", "")
    if "JAX_NUM_CPU_DEVICES" not in os.environ and "host_platform_device_count" not in flags:
        with suppress(RuntimeError):  # too late if a program that calls `main` has used JAX
            jax.config.update("jax_num_cpu_devices", cores())
    if cache:
        _cache_models()
    else:
        jax.config.update("jax_enable_compilation_cache", False)


def _cache_models() -> None:
    """JAX neither checks who wrote its cache nor bounds it, so it gets a folder that Jade tends."""
    import jax

    from jade.support import cache_folders

    settings: Any = jax.config
    if not settings.jax_enable_compilation_cache:
        return
    folder = cache_folders.private(cache_folders.MODELS)
    if folder is None:
        settings.update("jax_enable_compilation_cache", False)
        return
    settings.update("jax_compilation_cache_dir", str(folder))
    settings.update("jax_persistent_cache_min_compile_time_secs", 0)
    cache_folders.prune(folder, JAX_ENTRIES)  # in case the last command was killed
    atexit.register(cache_folders.prune, folder, JAX_ENTRIES)


def expect_short_solves() -> None:
    """XLA then compiles sooner, to code up to a fifth slower."""
    gc.set_threshold(100_000)  # importing and tracing make many objects, and little garbage
    from jade.support import xla

    if "xla_backend_optimization_level" not in os.environ.get("XLA_FLAGS", ""):
        xla.optimisation_level = 1


def cache_programs() -> None:
    """For built-in problems: keep whole programs in place of JAX's cache, to skip tracing too."""
    import jax

    from jade.drivers import program_cache

    program_cache.for_built_in_problems = True
    jax.config.update("jax_persistent_cache_min_compile_time_secs", math.inf)
    jax.config.update("jax_traceback_in_locations_limit", 0)


def connect(coordinator: str | None, processes: int | None, index: int | None) -> None:
    """Join the other processes. The coordinator listens on the given address and no other."""
    given = [value is not None for value in (coordinator, processes, index)]
    if not any(given):
        return
    if coordinator is None or processes is None or index is None:
        raise ValueError("--coordinator, --processes and --process-id go together")
    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdigit() or not 0 < int(port) < 2**16:
        raise ValueError(f"--coordinator must be HOST:PORT, got {coordinator!r}")
    if index >= processes:
        raise ValueError(f"--process-id must be from 0 to {processes - 1}, got {index}")
    import jax

    jax.distributed.initialize(
        coordinator,
        processes,
        index,
        coordinator_bind_address=coordinator,
        cluster_detection_method="deactivate",
        initialization_timeout=PATIENCE,
        heartbeat_timeout_seconds=HEARTBEAT,
    )
