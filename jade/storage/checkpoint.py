"""Checkpoints: a saved result, with the runs' states and what they belong to."""

import warnings
from pathlib import Path
from typing import Any

from jade.core.box import Box
from jade.core.parts import Search
from jade.drivers.driver import Stored
from jade.drivers.history import Runs
from jade.front import Front
from jade.result import Result
from jade.storage import archive, migrations, states
from jade.storage.archive import Arrays, UnusableFileError
from jade.storage.identity import Identity
from jade.storage.states import Fingerprint

_UNDER_WAY = "under_way/"


class Checkpoint:
    """A file for one solve. If it exists it is read at once, and refused unless it matches."""

    def __init__(self, path: Path, identity: Identity, search: Search[Any], box: Box) -> None:
        self.path = path
        self.result: Result | Front | None = None
        self._identity = identity
        self._search = search
        self._box = box
        self._warned = False
        if path.exists():
            self._read()

    def _read(self) -> None:
        self.result, header, arrays = archive.read(self.path)
        if "checkpoint" not in header:
            raise ValueError(
                f"{self.path} is a saved result, not a checkpoint; choose another path"
            )
        stored = header["checkpoint"]
        if not isinstance(stored, dict) or not isinstance(stored.get("identity"), dict):
            raise self._damaged("it does not say what it belongs to")
        if missing := {"states/ledger/point", "states/ledger/values"} - set(arrays):
            raise self._damaged(f"it lacks {min(missing)}")
        if different := self._identity.difference(stored["identity"], self.result, arrays):
            raise UnusableFileError(
                f"the checkpoint {self.path} is from another solve: it differs in {different}. "
                "Repeat the original call, or choose another path."
            )
        self._arrays = migrations.migrated(arrays, header["version"])
        fingerprint = stored.get("fingerprint")
        self._fingerprint = fingerprint if isinstance(fingerprint, dict) else {}

    def restore(self, blank: Runs) -> Stored:
        """Return what is stored, with each run in the form of `blank`."""
        assert self.result is not None
        now = Fingerprint.of(blank, leading=0)
        whole = self._fingerprint == now._asdict()
        try:
            if whole:
                runs = states.whole(self._arrays, blank)
            else:
                same_source = self._fingerprint.get("source") == now.source
                runs = states.salvaged(self._arrays, blank, self._search, self._box, same_source)
        except states.MisfitError as error:
            raise self._damaged(str(error)) from None
        under_way = {
            name.removeprefix(_UNDER_WAY): array
            for name, array in self._arrays.items()
            if name.startswith(_UNDER_WAY)
        }
        return Stored(runs, under_way, self.result, whole)

    def write(self, runs: Runs, under_way: Arrays, result: Result | Front) -> None:
        """A full disk must not end the solve, whose result may be all there is."""
        arrays = states.by_name(runs)
        arrays |= {_UNDER_WAY + name: array for name, array in under_way.items()}
        fingerprint = Fingerprint.of(runs, leading=1)._asdict()
        header = {"checkpoint": {"identity": self._identity.entries(), "fingerprint": fingerprint}}
        try:
            archive.write(self.path, result, header, arrays)
        except OSError as error:
            if not self._warned:
                self._warned = True
                warnings.warn(f"the checkpoint {self.path} was not written: {error}", stacklevel=2)

    def _damaged(self, why: str) -> UnusableFileError:
        return UnusableFileError(f"the checkpoint {self.path} is damaged: {why}")
