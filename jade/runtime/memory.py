"""How much memory a solve needs, and how many batches make it fit."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from jade.drivers import history
from jade.drivers.batches import CACHE
from jade.local.method import DENSE_ENTRIES
from jade.models import Model, TracedModel
from jade.solvers.solver import Solver
from jade.support.trees import float_dtype

KEPT_MATRICES = 2  # how many dense matrices a local solve is taken to keep between generations
WORKING_MATRICES = 30  # and how many it is taken to need during one


def batches_needed(
    solver: Solver[Any], model: Model, runs: int, devices: tuple[Any, ...], limit: float | None
) -> int:
    """Return in how many batches each device does its runs, or refuse them with an estimate."""
    if limit is None:
        limit = sum(map(_capacity, devices[:1] if devices[0].platform == "cpu" else devices))
    kept, working = _estimate(solver, model)
    least = runs * kept + len(devices) * working
    if least > limit:
        trials, members = solver.shape(model.box.dimension)
        alone = kept + working > limit
        lower = "population_size" + (", trials or parents" if trials > 1 else "")
        raise MemoryError(
            f"{runs:,} run(s) of {model.box.dimension:,} variables, with {members:,} members and "
            f"{trials:,} trial(s) each, need about {size(least)}, and {size(limit)} may be used; "
            f"lower {lower if alone else 'runs or ' + lower}, or raise max_memory"
        )
    room = min(limit - runs * kept, 2**62) / len(devices) / 4  # the estimate is rough
    if devices[0].platform == "cpu":
        room = min(room, CACHE)
    each = math.ceil(runs / len(devices))
    if isinstance(model, TracedModel) and model.program.calls_out:
        return each  # together, runs would make real calls out of turn
    fewest = math.ceil(each / max(1, room // working))
    return min(range(fewest, 2 * fewest), key=lambda batches: -each % batches)  # least padding


def working_bytes(solver: Solver[Any], model: Model) -> int:
    """What one run needs while it takes a step."""
    return sum(_estimate(solver, model))


def size(count: float) -> str:
    power = min(int(math.log(max(count, 1), 1024)), 4)
    return f"{count / 1024**power:,.1f} {('B', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"


def _estimate(solver: Solver[Any], model: Model) -> tuple[int, int]:
    """The bytes that a run keeps between generations, and those that it needs during one."""
    dimension = model.box.dimension
    item = float_dtype().itemsize
    trials, members = solver.shape(dimension)
    rows = model.constraints.count + 1 if isinstance(model, TracedModel) else 1
    inner = model.program.largest_value if isinstance(model, TracedModel) else 0
    # Members and archive, in the state that goes into a block and in the one that comes out.
    kept = 2 * item * (members * (2 * dimension + 2) + 3 * rows + 6 * history.ROWS)
    working = trials * members * (dimension * (16 + item) + item * (2 * rows + inner))
    solves_locally = getattr(solver, "derivatives", False) or not solver.makes_generations
    if solves_locally and (rows + dimension) * dimension <= DENSE_ENTRIES:
        matrix = item * (rows + dimension) * dimension  # the bytes of a local solve's matrix
        kept += KEPT_MATRICES * matrix
        working = max(working, WORKING_MATRICES * matrix)
    return kept, working


def _capacity(device: Any) -> float:
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", math.inf)
    if not hasattr(os, "sysconf"):
        return math.inf
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += _container_limits()
    with suppress(ImportError, OSError):
        import resource

        # Address space that JAX has reserved already counts against `ulimit`.
        statm = Path("/proc/self/statm")
        for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            if (most := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                used = int(statm.read_text().split()[field]) if statm.exists() else 0
                limits.append(max(most - used * resource.getpagesize(), 1))
    return 0.8 * min(limits)


@cache
def _container_limits(root: Path = Path("/")) -> list[int]:
    """Those of the process's control groups and all their parents, as batch systems set them."""
    groups = ["/"]
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
        groups += [line.split(":", 2)[2] for line in lines]
    limits = []
    for group in {part for name in groups for part in (Path(name), *Path(name).parents)}:
        for top, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
            with suppress(OSError, ValueError):
                limits.append(
                    int(Path(root, "sys/fs/cgroup", top, *group.parts[1:], name).read_text())
                )
    return limits
