"""One problem with several objectives: the ends and the knee of its front, and all its points."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from jade.front import Front, landmarks, objectives_of, point_of, points_to_plot
from jade.models.host.journal_columns import ONE_OF_SEVERAL
from jade.reports import tables, text
from jade.reports.plots import Painter
from jade.reports.study import Report
from jade.result import Status
from jade.storage import archive
from jade.studies.solve import MOST_SHOWN


def is_in(checkpoint: Path | None, journal: Path | None) -> bool:
    """Whether either file exists, and is that of a front."""
    if journal is not None and (path := journal.expanduser()).is_file():
        with path.open("rb") as file:  # a spreadsheet may have saved it as UTF-16
            if ONE_OF_SEVERAL.encode() in file.readline().replace(b"\0", b""):
                return True
    if checkpoint is not None and (path := checkpoint.expanduser()).is_file():
        return isinstance(archive.load(path), Front)
    return False


def refuse(**options: Any) -> None:
    """Options that only a single objective has."""
    for name, value in options.items():
        if value not in (None, "default") and (name == "target" or value != 1):
            raise ValueError(f"--{name} is for one objective; leave it out for a front")


def describe(name: str, front: Front, settings: dict[str, Any], painter: Painter) -> Report:
    front = jax.device_get(front)
    count = int(front.mask.sum())
    marks = landmarks(front)
    points = [_record(point_of(front, row)) for row in range(max(count, 1))]
    findings = {"problem": name, "objectives": objectives_of(front)[0], "message": front.message}
    findings |= {"nfev": front.nfev, "status": Status(int(front.status)).name.lower()}
    findings |= {"landmarks": marks, "points": points}
    if count:
        painter.add_picture("front", points_to_plot(name, front).page())
    title = f"{count:,} point(s) on the front" if count else "NO FEASIBLE POINT"
    shown = [tables.heading(f"{name}: {title}, from {int(front.nfev):,} evaluations"), ""]
    shown += [*_show({label: points[row] for label, row in marks.items()}), front.message]
    return Report("solve", settings, findings, front.table(), shown, count > 0)


def _record(point: Front) -> dict[str, Any]:
    return {
        "x": dict(text.variables(point)),
        "fun": dict(text.named(point.fun, "f")),
        "inequality": dict(text.named(point.inequality, "g")),
        "equality": dict(text.named(point.equality, "h")),
        "exchange": dict(text.named(point.exchange, "f")),
        "feasible": point.feasible,
        "converged": point.converged,
    }


def _show(points: dict[str, dict[str, Any]]) -> list[Any]:
    """A column for each landmark, in tables narrow enough for a terminal."""
    first = next(iter(points.values()))
    shown: list[Any] = []
    rows = [(name, "fun", name) for name in first["fun"]]
    rows += [(name, "x", name) for name in list(first["x"])[:MOST_SHOWN]]
    lead, *others = first["fun"]
    if rated := any(point["exchange"][lead] == 1 for point in points.values()):
        rows += [(f"rate of {name}", "exchange", name) for name in others]
    for start in range(0, len(points), 3 if len(points) > 4 else 4):
        labels = list(points)[start : start + (3 if len(points) > 4 else 4)]
        cells = [
            [title, *(_cell(points[label][part][name]) for label in labels)]
            for title, part, name in rows
        ]
        for line in cells[len(cells) - len(others) * rated :]:  # an end has no one slope
            line[1:] = [
                "-" if k.startswith("least") else c for k, c in zip(labels, line[1:], strict=True)
            ]
        shown += [tables.table(["", *map(text.printable, labels)], cells), ""]
    if len(first["x"]) > MOST_SHOWN:
        shown.append(f"{len(first['x']) - MOST_SHOWN:,} more variables are in results.json.")
    note = f"A rate is the fall in {text.printable(lead)} per unit that its objective rises."
    return shown + [note] * rated


def _cell(value: Any) -> str:
    return tables.number(value, 7) if isinstance(value, float | np.floating) else str(value)
