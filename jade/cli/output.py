"""A report on the terminal and on disk."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jade.reports.plots import Painter
from jade.reports.study import Report


class Presenter:
    """Made before the work starts, so that a folder that cannot be written shows at once."""

    def __init__(self, command: str, folder: Path | None, as_json: bool, speaks: bool) -> None:
        self.folder = folder or Path("jade-results", command)
        self._as_json = as_json
        self._speaks = speaks
        existing = next(p for p in (self.folder, *self.folder.absolute().parents) if p.exists())
        if speaks and not (existing.is_dir() and os.access(existing, os.W_OK)):
            raise ValueError(f"cannot write to the folder {self.folder}; choose another --out")
        self.painter = Painter(self.folder if speaks else None)

    def deliver(self, report: Report) -> int:
        """Return the exit code. Of several processes, only the first speaks."""
        if self._speaks:
            try:
                report.write(self.folder)
            finally:
                sys.stdout.write(report.as_json()) if self._as_json else show(*report.shown)
            self.painter.finish()
            plots = "" if self.painter.available else " For plots, install matplotlib."
            print(f"\nResults are in {self.folder}.{plots}", file=sys.stderr)
        return 0 if report.passed else 1


def show(*items: Any) -> None:
    from rich.console import Console

    console = Console(markup=False, emoji=False, highlight=False)
    for item in items:
        console.print(item)


@contextmanager
def prints_to_stderr() -> Iterator[None]:
    """Keep standard output for the report, whatever a model or a library writes there."""
    sys.stdout.flush()
    kept = os.dup(1)
    stream = sys.stdout
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    try:
        yield
    finally:
        sys.stdout = stream
        stream.flush()
        os.dup2(kept, 1)
        os.close(kept)
