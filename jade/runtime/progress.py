"""A progress bar on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

from jade.front import Front
from jade.result import Result, Status

WIDTH = 24  # of the bar, in characters


@contextmanager
def bar(total: float) -> Iterator[Callable[[float, str], None]]:
    """Yield a function that sets how much is done, and the text beside the bar."""
    console = Console(stderr=True)
    if console.is_jupyter:
        with _line_of_text(total) as show:
            yield show
        return
    columns = (
        BarColumn(bar_width=WIDTH),
        TextColumn("{task.percentage:3.0f}%"),
        TimeRemainingColumn(),
        TextColumn("left  {task.description}", markup=False),
    )
    with Progress(*columns, console=console, redirect_stdout=False) as display:
        task = display.add_task("compiling", total=total)
        yield lambda done, text: display.update(task, completed=done, description=text)


@contextmanager
def _line_of_text(total: float) -> Iterator[Callable[[float, str], None]]:
    """For a notebook, where rich needs ipywidgets. A carriage return there rewrites the line."""
    longest = 0

    def show(done: float, text: str) -> None:
        nonlocal longest
        share = min(done / total, 1)
        line = f"[{'#' * int(share * WIDTH):.<{WIDTH}}] {share:4.0%}  {text}"
        longest = max(longest, len(line))
        print(f"\r{line:<{longest}}", end="", file=sys.stderr, flush=True)

    show(0, "compiling")
    try:
        yield show
    finally:
        print(file=sys.stderr, flush=True)


@contextmanager
def watching(budget: int) -> Iterator[Callable[[Result | Front], None]]:
    """Yield a function that shows a solve's best so far."""
    with bar(1.0) as show:
        yield lambda result: show(fraction_done(result, budget), best_so_far(result))


def fraction_done(result: Result | Front, budget: int) -> float:
    ended = np.isin(result.status, (Status.FINISHED, Status.TARGET_REACHED, Status.INFEASIBLE))
    return float(np.mean(np.where(ended, 1, np.asarray(result.nfev) / budget)))


def best_so_far(result: Result | Front) -> str:
    if isinstance(result, Front):
        return f"{result.mask.sum():,} on the front" if result.mask.any() else "none feasible"
    best = result.best
    return f"best {best.fun:.8g}" if best.feasible else f"infeasible by {best.violation:.3g}"
