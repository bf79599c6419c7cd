"""Whether the rows of a journal are those of the model, judged by a few calls of it."""

from contextlib import suppress
from functools import partial

import numpy as np

from jade.models import recheck
from jade.models.host.journal_columns import JournalColumns, from_another_model
from jade.models.host.journal_rows import JournalRow
from jade.models.host.spreadsheet import plain

EXACT = 1e-6  # by how much a row that Jade wrote may differ from the model
TYPED = 2e-3  # the same, for a row that was typed
MOST_CHECKS = 5  # rows


class JournalCheck:
    def __init__(self, columns: JournalColumns) -> None:
        self._model = columns.model
        self._sheet = columns.sheet
        self._unused: dict[bytes, np.ndarray] = {}  # calls that no check has used yet, by point

    def simulate(self, numbers: np.ndarray) -> np.ndarray:
        """Call the model, and keep the values for a check of that point."""
        values = self._unused[numbers.tobytes()] = self._call(numbers)
        return values

    def learn_the_form(self, numbers: np.ndarray) -> None:
        """Call the model at a point that has worked before, to learn the names of its values."""
        for _ in range(recheck.MOST_FAILURES):
            if not self._model.reader.knows_the_form:
                self.simulate(numbers)

    def likely_best(self, rows: list[JournalRow], places: list[int]) -> JournalRow:
        """Before the constraints are known, take any other column that is ever negative for one."""
        violation = np.zeros(len(rows))
        for place, name in enumerate(map(plain, self._sheet.header)):
            index_of_pandas = not name or name.startswith("Unnamed: ")
            if place in places or index_of_pandas:
                continue
            with suppress(ValueError):
                column = np.array([self._sheet.number(row.cells[place], 0, "")[0] for row in rows])
                violation += np.maximum(column, 0) if np.any(column <= 0) else 0
        return rows[np.lexsort(([row.values[0] for row in rows], violation))[0]]

    def verify(self, rows: list[JournalRow], first_line: int) -> None:
        """Check the row of that line, and then any typed row that could become the answer."""
        if not (worked := [row for row in rows if row.worked]):
            return
        sizes = recheck.typical_sizes([row.values for row in rows], self._model.reader.rows)
        row = next((row for row in worked if row.line == first_line), None) or self._best(worked)
        checked: set[JournalRow] = set()
        while row not in checked and len(checked) < MOST_CHECKS:
            self._verify_row(row, sizes)
            checked.add(row)
            if (best := self._best(worked)).author is None:
                row = best

    def _verify_row(self, row: JournalRow, sizes: np.ndarray) -> None:
        tolerance = TYPED if row.author is None else EXACT
        call = partial(self._call, row.numbers)
        names = self._model.constraints.names
        row.values, change = recheck.changed(row.values, call, tolerance, sizes, names)
        if change:
            raise from_another_model(self._sheet, row.line, change)

    def _best(self, rows: list[JournalRow]) -> JournalRow:
        values = self._model.reader.stacked([row.values for row in rows])
        return rows[self._model.constraints.order(values)[0]]

    def _call(self, numbers: np.ndarray) -> np.ndarray:
        unused = self._unused.pop(numbers.tobytes(), None)
        return self._model.again(numbers) if unused is None else unused
