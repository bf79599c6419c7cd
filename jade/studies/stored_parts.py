"""A bench goes on where it stopped, because each solver's runs on a problem have a checkpoint.

Two things keep a part from being taken for another. Its file is named by a digest of all that was
asked for. And `minimize` checks that a checkpoint is of the same model, which catches a change in
data that the model reads. The format, and its version, are those of any checkpoint.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from jade.reports.study import environment, to_json
from jade.result import Result
from jade.storage.archive import UnusableFileError
from jade.support import source


def path_of(folder: Path, request: list[Any]) -> Path:
    """The number of devices is left out, since no run depends on it."""
    machine = environment()
    del machine["device"]["count"]
    digest = hashlib.sha256(to_json([request, machine, source.digest()]).encode()).hexdigest()
    return folder.absolute() / "parts" / f"{digest[:24]}.jade"


def resumed(minimize: Callable[..., Result], path: Path | None) -> Result:
    """Go on from the part. If it is of another model, or is damaged, begin it again."""
    try:
        return minimize(checkpoint=path)
    except UnusableFileError:
        if path is None or jax.process_count() > 1:  # the others would not wait
            raise
    path.unlink()
    return minimize(checkpoint=path)
