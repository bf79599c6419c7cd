"""What a study hands back, and the files that it becomes."""

import csv
import io
import json
import math
import platform
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jade
from jade.support.files import as_text, write_atomically

FORMAT_VERSION = 1


@dataclass
class Report:
    command: str
    settings: dict[str, Any]
    findings: dict[str, Any]  # for results.json
    rows: list[dict[str, Any]]  # for results.csv
    shown: list[Any] = field(default_factory=list)  # for the terminal: text and tables
    passed: bool = True

    def as_json(self) -> str:
        heading = {"format_version": FORMAT_VERSION, "command": self.command}
        return to_json(heading | {"settings": self.settings} | environment() | self.findings)

    def write(self, folder: Path) -> None:
        write_atomically(folder / "results.json", self.as_json().encode())
        text = io.StringIO()
        columns = list(dict.fromkeys(name for row in self.rows for name in row))
        table: list[list[Any]] = [
            columns,
            *([row.get(name) for name in columns] for row in self.rows),
        ]
        csv.writer(text).writerows([as_text(cell) for cell in line] for line in table)
        write_atomically(folder / "results.csv", text.getvalue().encode())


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
    return None if isinstance(value, float) and not math.isfinite(value) else value
