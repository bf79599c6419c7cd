"""`--against COMMIT`: the main uses, on that commit and on this checkout as it is now."""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmark import processes
from jade.reports import tables

SCRIPTS = Path(__file__).resolve().parents[1]
CHECKOUT = SCRIPTS.parent

SUMMED = ("sweep", "runs", "direct", "grad")  # the uses whose first calls have a line together

Measured = dict[str, float] | str  # or the word for why there is no measurement


def against(commit: str, uses: list[str]) -> tuple[dict[str, Any], list[Any]]:
    with tempfile.TemporaryDirectory() as folder:
        exported = _export(commit, Path(folder).resolve())
        found = {
            use: {"then": _measure(use, exported, commit), "now": _measure(use, CHECKOUT, "now")}
            for use in uses
        }
    rows = [_row(use, **both) for use, both in found.items()]
    header = ["", "warm ms", "now", "ratio", "first s", "now", "ratio", "right %", "now", "ratio"]
    shown = [tables.table(header, rows), f"Each ratio is now over {commit}.", *_sum(found)]
    return {"commit": commit, "uses": found}, shown


def _export(commit: str, folder: Path) -> Path:
    archive = str(folder / "commit.tar")
    root = folder / "commit"
    root.mkdir()
    processes.run(["git", "archive", "--output", archive, "--", commit], cwd=CHECKOUT)
    processes.run(["tar", "-xf", archive], cwd=root)
    return root


def _measure(use: str, root: Path, label: str) -> Measured:
    """In a new process, with an empty cache. A use that fails does not stop the others."""
    print(use, label, file=sys.stderr)
    with tempfile.TemporaryDirectory() as cache:
        paths = {"PYTHONPATH": os.pathsep.join([str(root), str(SCRIPTS)])}
        try:
            measured = processes.measure(
                "uses", [use, str(root)], processes.cached_in(cache) | paths
            )
        except processes.ProcessError as error:
            print(error, file=sys.stderr)
            return "failed"
    return measured or "lacks"


def _row(use: str, then: Measured, now: Measured) -> list[str]:
    return [
        use,
        *_cells(then, now, "warm_seconds", unit=1e3),
        *_cells(then, now, "first_seconds", unit=1),
        *_cells(then, now, "right", unit=100),
    ]


def _cells(then: Measured, now: Measured, key: str, unit: float) -> list[str]:
    shown = [m if isinstance(m, str) else _number(unit * m[key]) for m in (then, now)]
    if isinstance(then, str) or isinstance(now, str) or not then[key]:
        return [*shown, "-"]
    return [*shown, _number(now[key] / then[key])]


def _number(value: float) -> str:
    return tables.count(value) if value >= 100 else f"{value:.3g}"


def _sum(found: dict[str, dict[str, Any]]) -> list[str]:
    """The line for the first calls together, if all of them were measured."""
    if not all(use in found and str not in map(type, found[use].values()) for use in SUMMED):
        return []
    then, now = (sum(found[u][when]["first_seconds"] for u in SUMMED) for when in ("then", "now"))
    names = " + ".join(SUMMED)
    return [f"First calls of {names}: {then:.1f} s, now {now:.1f} s, ratio {now / then:.2f}"]
