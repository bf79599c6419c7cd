"""Whether the rows of a journal are those of the model, judged by a few calls of it."""

from contextlib import suppress
from functools import partial

import numpy as np

from jade.models import recheck
from jade.models.host.journal_columns import JournalColumns, from_another_model
from jade.models.host.journal_rows import JournalRow
from jade.models.host.spreadsheet import plain
from jade.models.recheck import Recheck

EXACT = 1e-6  # by how much a row that Jade wrote may differ from the model
TYPED = 2e-3  # the same, for a row that was typed
MOST_CHECKS = 5  # rows that are checked one after another, as each becomes the best


class JournalCheck:
    def __init__(self, columns: JournalColumns) -> None:
        self._model = columns.model
        self._sheet = columns.sheet
        self._calls = recheck.FreshValues(self._model)

    def simulate(self, numbers: np.ndarray) -> np.ndarray:
        """Call the model, and keep the values for a check of that point."""
        values = self._calls.at(numbers)
        self._calls.keep(numbers, values)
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
        """Check the row of that line and a front's length, then typed rows that could be best."""
        if not (worked := [row for row in rows if row.worked]):
            return
        sizes = recheck.typical_sizes([row.values for row in rows], self._model.reader.rows)
        checked = [row for row in worked if row.line == first_line]
        if not checked or self._model.constraints.further:
            values = self._model.reader.stacked([row.values for row in worked])
            places = recheck.worth_checking(self._model.constraints, values)
            checked += [worked[place] for place in places if worked[place] not in checked]
        self._verify_rows(checked, sizes)
        for _ in range(MOST_CHECKS - 1):
            if (best := self._best(worked)).author is None and best not in checked:
                self._verify_rows([best], sizes)
                checked.append(best)

    def _verify_rows(self, rows: list[JournalRow], sizes: np.ndarray) -> None:
        def check_of(row: JournalRow) -> Recheck:
            tolerance = TYPED if row.author is None else EXACT
            return Recheck(row.values, partial(self._calls.at, row.numbers), tolerance, sizes)

        self._calls.make_together([row.numbers for row in rows])
        checks = list(map(check_of, rows))
        if found := recheck.first_change(checks, self._model.constraints.names):
            raise from_another_model(self._sheet, rows[found[0]].line, found[1])
        for row, check in zip(rows, checks, strict=True):
            row.values = check.values

    def _best(self, rows: list[JournalRow]) -> JournalRow:
        values = self._model.reader.stacked([row.values for row in rows])
        return rows[self._model.constraints.order(values)[0]]
