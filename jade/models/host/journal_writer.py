"""Appending rows to a journal that may be full, locked, or saved by another program meanwhile."""

import os
import tempfile
import warnings
from pathlib import Path

from jade.models.host.host_model import Evaluation, HostModel
from jade.models.host.journal_columns import OBJECTIVE, STAMP, JournalColumns, variable_names
from jade.models.host.spreadsheet import Sheet
from jade.models.host.stamp import Author


class JournalWriter:
    """Rows that cannot be written wait, and are tried again with each new row and at the end."""

    def __init__(self, columns: JournalColumns) -> None:
        self._columns = columns
        self._places: list[int] = []  # those of the columns that Jade fills
        self._waiting: list[tuple[Evaluation, Author]] = []

    def write(self, evaluations: list[Evaluation], author: Author) -> None:
        already_warned = bool(self._waiting)
        self._waiting += [(evaluation, author) for evaluation in evaluations]
        error = self._flush()
        if error and not already_warned:
            warnings.warn(
                f"the journal {self._columns.sheet.path} cannot be written just now ({error}); "
                "the solve goes on, and its rows will be written later",
                stacklevel=2,
            )

    def close(self) -> None:
        if self._waiting and (error := self._flush()):
            warnings.warn(
                f"the journal {self._columns.sheet.path} still cannot be written ({error}); "
                f"its last {len(self._waiting)} rows {self._save_elsewhere()}",
                stacklevel=2,
            )

    def _flush(self) -> Exception | None:
        """Write the rows that wait, or return what prevents it."""
        try:
            if self._columns.sheet.was_changed():
                self._follow_the_file()
            self._append()
        except (OSError, ValueError) as error:  # a file that is being saved may be unreadable
            return error
        return None

    def _follow_the_file(self) -> None:
        """Another program may have saved it with other columns, or in another dialect."""
        columns = open_columns(self._columns.sheet.path, self._columns.model)
        places = map(columns.find, columns.names()[:-1])
        columns.sheet.find_decimal_mark([place for place in places if place is not None])
        self._columns = columns
        self._places = []

    def _append(self) -> None:
        columns = self._columns
        names = columns.names()
        if len(names) != len(self._places):
            if missing := [name for name in names if columns.find(name) is None]:
                columns.sheet.add_columns(missing)
            self._places = columns.places(names)
        # The oldest row goes alone, so that a try which fails is cheap however many rows wait.
        for count in (1, len(self._waiting) - 1):
            if rows := [columns.cells(*row, self._places) for row in self._waiting[:count]]:
                columns.sheet.append(rows)
                del self._waiting[:count]

    def _save_elsewhere(self) -> str:
        """Make a new journal of the rows that wait, and say where they are."""
        path = self._columns.sheet.path
        for folder in (path.parent, None):
            try:
                handle, name = tempfile.mkstemp(".csv", f"{path.stem}-unwritten-", folder)
                os.close(handle)
            except OSError:
                continue
            self._columns = JournalColumns(self._columns.model, Sheet(Path(name)))
            self._places = []
            if not self._flush():
                return f"are in {name}"
            Path(name).unlink()
        return "are lost"


def open_columns(path: Path, model: HostModel) -> JournalColumns:
    names = [*variable_names(model), OBJECTIVE, STAMP]
    return JournalColumns(model, Sheet.read(path, names))
