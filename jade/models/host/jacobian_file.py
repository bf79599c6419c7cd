"""The Jacobians that belong to a journal, in a file of Jade's own beside it.

After its first line, the file has a record for each Jacobian: the point and then the matrix, as
float64. They are trusted only if the user's function still gives the last of them. Without the
file a solve is the same, but computes its Jacobians again.
"""

import math
import warnings
from collections.abc import Container
from pathlib import Path

import numpy as np

from jade.models.host.host_model import HostModel
from jade.support.files import append_whole, write_atomically

MARK = b"jade jacobians 1"
SAME = 1e-6  # of the largest entry of its row, by which an entry may have changed


class JacobianFile:
    def __init__(self, journal: Path, model: HostModel, points: Container[bytes]) -> None:
        """Give the model the Jacobians at these points, which are those of the journal."""
        assert model.jacobians is not None
        self._path = journal.with_name(f"{journal.name}.jacobians")
        self._model = model
        self._jacobians = model.jacobians
        self._is_begun = False  # whether the file has been rid of the records that were not used
        self._warned = False
        contents = self._path.read_bytes() if self._path.exists() else MARK
        if not contents.startswith(MARK):
            raise ValueError(f"{self._path} is not Jade's; choose another path for the journal")
        stored = {key: matrix for key, matrix in self._records(contents) if key in points}
        if stored and self._still_holds(*next(reversed(stored.items()))):
            self._jacobians.stored = stored
        self._jacobians.log = self._write

    def _first_line(self) -> bytes:
        return MARK + f" {self._model.reader.rows} by {self._model.box.dimension}\n".encode()

    def _records(self, contents: bytes) -> list[tuple[bytes, np.ndarray]]:
        """One that was cut short is left out."""
        if not contents.startswith(self._first_line()):
            return []
        shape = (1 + self._model.reader.rows, self._model.box.dimension)
        body = contents.removeprefix(self._first_line())
        count = len(body) // (8 * math.prod(shape))
        records = np.frombuffer(body, "<f8", count * math.prod(shape)).reshape(count, *shape)
        return [(record[0].tobytes(), record[1:]) for record in records.astype(float)]

    def _still_holds(self, key: bytes, matrix: np.ndarray) -> bool:
        now = self._jacobians.again(np.frombuffer(key), self._model.constraints)
        room = SAME * abs(matrix).max(axis=1, keepdims=True)
        return now.shape == matrix.shape and bool(np.all(abs(now - matrix) <= room))

    def _write(self, numbers: np.ndarray, matrix: np.ndarray) -> None:
        try:
            if not self._is_begun:
                kept = [_record(np.frombuffer(k), m) for k, m in self._jacobians.stored.items()]
                write_atomically(self._path, self._first_line() + b"".join(kept))
                self._is_begun = True
            append_whole(self._path, _record(numbers, matrix))
        except OSError as error:
            if not self._warned:
                self._warned = True
                warnings.warn(f"a Jacobian was not written to {self._path}: {error}", stacklevel=2)


def _record(numbers: np.ndarray, matrix: np.ndarray) -> bytes:
    return np.vstack([numbers, matrix]).astype("<f8").tobytes()
