"""The cells of a scaling study: which there are, and which are done."""

import dataclasses
import hashlib
import itertools
import json
import multiprocessing
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from jade.core.box import Box
from jade.reports.study import FORMAT_VERSION, environment, to_json
from jade.runtime import progress
from jade.studies import shifts, userfile
from jade.studies.cell import Cell, measure
from jade.studies.runs import solver_named
from jade.support.checks import check_option, check_whole
from jade.support.files import write_atomically
from jade.support.processes import follow_parent


def cells(
    problem: str,
    dimensions: list[int],
    solvers: list[str],
    runs: list[int],
    varied: dict[str, list[float]],
    per_variable: int,
    tolerance: float,
    seed: int,
    args: list[float],
    best_values: list[float],
    data: shifts.Data = None,
) -> list[Cell]:
    """Check every name and value, so that a slip shows before hours of work."""
    sizes: list[int | None] = [*dimensions] or [None]
    problems = {size: userfile.problem_named(problem, size, data) for size in sizes}
    if len(best_values) not in (0, len(problems)):
        raise ValueError(f"--best-values needs {len(problems)}, one for each dimension")
    known: list[Any] = best_values or [
        getattr(each, "best_value", None) for each in problems.values()
    ]
    on_host = any(each.host is not None for each in problems.values())
    found = []
    for name in solvers:
        solver: Any = solver_named(name)
        fields = [f.name for f in dataclasses.fields(solver)]
        numeric = [f for f in fields if not isinstance(getattr(solver, f), str | bool)]
        shapes: dict[str, Any] = {}
        sweep: dict[str, Any] = {}
        for setting, values in varied.items():
            check_option(f"setting of {name}", setting, numeric)
            if static := setting in solver.static_names:
                values = [check_whole(setting, value, 0) for value in values]
            for value in values:
                solver.replace(**{setting: value})
            (shapes if static or on_host else sweep)[setting] = values
        for (size, each), best in zip(problems.items(), known, strict=True):
            budget = per_variable * Box(each.space).dimension
            rest = (budget, tolerance, seed, tuple(args), best, data)
            for count, *shape in itertools.product(runs, *shapes.values()):
                fixed = dict(zip(shapes, shape, strict=True))
                found.append(Cell(problem, size, name, count, fixed, sweep, *rest))
    return found


def fill(
    grid: list[Cell], folder: Path, set_up: Callable[[], None]
) -> tuple[list[dict[str, Any]], list[str]]:
    """Return the rows of all cells, and why any were refused. Saved cells are not done again."""
    rows = []
    refusals = []
    with progress.bar(len(grid)) as show:
        for index, cell in enumerate(grid):
            sizes = {"dimension": cell.dimension, "runs": cell.runs, **cell.shapes}
            label = ", ".join(
                [cell.solver, *(f"{name} {size}" for name, size in sizes.items() if size)]
            )
            show(index, label)
            # Other code, versions or devices make it another measurement.
            what = [
                cell._asdict(),
                environment(),
                *map(userfile.digest, (cell.problem, cell.solver)),
                shifts.checksum(cell.problem, cell.dimension, cell.data),
            ]
            name = hashlib.sha256(to_json(what).encode()).hexdigest()[:16]
            path = folder / "cells" / f"{name}.json"
            if not path.exists():
                outcome = _in_a_new_process(cell, set_up)
                if isinstance(outcome, str):
                    refusals.append(f"{label}: {outcome}")
                    continue
                saved = {"format_version": FORMAT_VERSION, "cell": cell._asdict(), "rows": outcome}
                write_atomically(path, to_json(saved | environment()).encode())
            rows += _read(path)
        show(len(grid), "")
    return rows, refusals


def _read(path: Path) -> list[dict[str, Any]]:
    try:
        saved = json.loads(path.read_bytes())
        if saved["format_version"] <= FORMAT_VERSION:
            return saved["rows"]
    except (ValueError, LookupError, TypeError):
        raise ValueError(f"{path} is damaged; delete it, and that cell is done again") from None
    raise ValueError(f"{path} was written by a later Jade; upgrade, or choose another --out")


def _in_a_new_process(cell: Cell, set_up: Callable[[], None]) -> Any:
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(cell, set_up, sender))
    process.start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        process.join()
        return f"its process ended with code {process.exitcode}, perhaps for lack of memory"
    finally:
        process.kill()
        process.join()


def _work(cell: Cell, set_up: Callable[[], None], sender: Connection) -> None:
    follow_parent()
    try:
        sender.send(measure(cell, set_up))
    except Exception as error:
        explained = userfile.explain(error)
        if explained is None and not isinstance(error, ValueError | TypeError | MemoryError):
            raise
        sender.send(explained or str(error))
