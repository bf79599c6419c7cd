"""Checkpoints: a saved result, with the runs' states and what they belong to."""

import warnings
from pathlib import Path

import jax
import numpy as np

from jade.drivers.history import Runs
from jade.front import Front
from jade.result import Result
from jade.storage import archive, migrations
from jade.storage.archive import Arrays
from jade.storage.identity import Identity

_UNDER_WAY = "under_way/"


class Checkpoint:
    """A file for one solve. If it exists it is read at once, and refused unless it matches."""

    def __init__(self, path: Path, identity: Identity) -> None:
        self.path, self._identity = path, identity
        self.result: Result | Front | None = None
        self._warned = False
        if not path.exists():
            return
        self.result, header, self._arrays = archive.read(path)
        if "checkpoint" not in header:
            raise ValueError(f"{path} is a saved result, not a checkpoint; choose another path")
        stored, self._version = header["checkpoint"], header["version"]
        if not isinstance(stored, dict) or not isinstance(stored.get("identity"), dict):
            raise self._damaged("it does not say what it belongs to")
        if missing := {"states/ledger/point", "states/ledger/values"} - set(self._arrays):
            raise self._damaged(f"it lacks {min(missing)}")
        if different := identity.difference(stored["identity"], self.result, self._arrays):
            raise ValueError(
                f"the checkpoint {path} is from another solve: it differs in {different}. "
                "Repeat the original call, or choose another path."
            )

    def restore(self, blank: Runs) -> tuple[Runs, Arrays]:
        """Return the stored runs, each in the form of `blank`, and the requests under way."""
        arrays, wanted = self._arrays, _by_name(blank)
        try:
            if self._version == 1:
                arrays = migrations.from_version_1(arrays, wanted)
            leaves = [arrays[name] for name in wanted]
        except KeyError as error:
            raise self._damaged(f"it lacks {error}") from None
        for name, leaf in zip(wanted, leaves, strict=True):
            form = leaves[0].shape[:1] + wanted[name].shape, wanted[name].dtype
            if (leaf.shape, leaf.dtype) != form:
                raise self._damaged(f"{name} does not fit this solver")
        names = [name for name in arrays if name.startswith(_UNDER_WAY)]
        under_way = {name.removeprefix(_UNDER_WAY): arrays[name] for name in names}
        return jax.tree.unflatten(jax.tree.structure(blank), leaves), under_way

    def write(self, runs: Runs, under_way: Arrays, result: Result | Front) -> None:
        """A full disk must not end the solve, whose result may be all there is."""
        arrays = _by_name(runs) | {_UNDER_WAY + name: array for name, array in under_way.items()}
        header = {"checkpoint": {"identity": self._identity.entries()}}
        try:
            archive.write(self.path, result, header, arrays)
        except OSError as error:
            if not self._warned:
                self._warned = True
                warnings.warn(f"the checkpoint {self.path} was not written: {error}", stacklevel=2)

    def _damaged(self, why: str) -> ValueError:
        return ValueError(f"the checkpoint {self.path} is damaged: {why}")


def _by_name(runs: Runs) -> Arrays:
    return {
        jax.tree_util.keystr(path, simple=True, separator="/"): np.asarray(leaf)
        for path, leaf in jax.tree.leaves_with_path(runs)
    }
