"""What a study hands back, and the files that it becomes."""

import json
import math
import platform
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jade
from jade.reports import latex
from jade.reports.sheets import DataSheet, as_csv
from jade.support.files import write_atomically

FORMAT_VERSION = 1


@dataclass
class Report:
    command: str
    settings: dict[str, Any]
    findings: dict[str, Any]  # for results.json
    rows: list[dict[str, Any]]  # for results.csv
    shown: list[Any] = field(default_factory=list)  # for the terminal: text and tables
    passed: bool = True
    sheets: list[DataSheet] = field(default_factory=list)  # each a CSV file, and all in tables.tex

    def as_json(self) -> str:
        heading = {"format_version": FORMAT_VERSION, "command": self.command}
        return to_json(heading | {"settings": self.settings} | environment() | self.findings)

    def write(self, folder: Path) -> None:
        write_atomically(folder / "results.json", self.as_json().encode())
        columns = list(dict.fromkeys(name for row in self.rows for name in row))
        lines = [[row.get(name) for name in columns] for row in self.rows]
        write_atomically(folder / "results.csv", as_csv(columns, lines))
        for sheet in self.sheets:
            write_atomically(folder / f"{sheet.name}.csv", as_csv(sheet.keys, sheet.values))
        if self.sheets:
            write_atomically(folder / "tables.tex", latex.document(self.sheets).encode())


def environment() -> dict[str, Any]:
    import jax

    from jade.support.trees import float_dtype

    libraries = {name: version(name) for name in ("jax", "jaxlib", "optax", "numpy")}
    return {
        "dtype": float_dtype().name,
        "versions": {"jade": jade.__version__, "python": platform.python_version(), **libraries},
        "device": {
            "kind": jax.devices()[0].device_kind,
            "count": jax.device_count(),
            "processes": jax.process_count(),
        },
    }


def to_json(document: Any) -> str:
    """Strict JSON, in which a number that is not finite is `null`."""
    return json.dumps(_plain(document), indent=1, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    # A default of the model that `--arg` has skipped may be any object.
    return value if isinstance(value, str | int | None) else repr(value)
