"""Checkpoints: a saved result, with the runs' states and what they belong to."""

import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jade.result import Result
from jade.runtime import storage
from jade.runtime.identity import difference
from jade.runtime.loop import Runs


class Checkpoint:
    """A file for one solve. If it exists it is read at once, and refused unless it matches."""

    def __init__(self, path: Path, identity: dict[str, Any]) -> None:
        self.path, self._identity = path, identity
        self.generation: int | None = None
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            if not os.access(path.parent, os.W_OK):
                raise PermissionError(f"cannot write the checkpoint {path}")
            return
        self.result, header, self._arrays = storage.read(path)
        if "checkpoint" not in header:
            raise ValueError(f"{path} is a saved result, not a checkpoint; choose another path")
        if different := difference(header["checkpoint"]["identity"], identity):
            raise ValueError(
                f"the checkpoint {path} is from another solve: it differs in {different}. "
                "Repeat the original call, or choose another path."
            )
        self.generation = header["checkpoint"]["generation"]

    def restore(self, like: Runs) -> Runs:
        """Return the stored runs, in the structure of `like`."""
        try:
            return jax.tree.map_with_path(lambda path, _: self._arrays[_name(path)], like)
        except KeyError as error:
            raise ValueError(f"the checkpoint {self.path} is damaged: it lacks {error}") from None

    def write(self, generation: int, runs: Runs, result: Result) -> None:
        arrays = {_name(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(runs)}
        header = {"checkpoint": {"generation": generation, "identity": self._identity}}
        storage.write(self.path, result, header, arrays)


def _name(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")
