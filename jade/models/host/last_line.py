"""The last line of a journal, when it has no line end.

Jade was cut off as it wrote that line, or the user typed it. `7,1.74` may be either: a whole typed
row, or the start of `7,1.74e-05,<stamp>`. The model decides, by one call at that point:

- If the row that Jade would write begins with the line, the line is completed.
- If the line agrees with the model, it is a typed row like any other.
- Otherwise it stays in the file, and the model's row is written after it and takes its place.

Only a line that stops within a stamp, or within a number that cannot be read, is ever removed.
"""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from jade.models.host.host_model import Evaluation
from jade.models.host.journal_check import TYPED, JournalCheck
from jade.models.host.journal_columns import OBJECTIVE, STAMP, JournalColumns
from jade.models.host.journal_rows import FRACTION_ERROR, JournalRow, RowReader
from jade.models.host.stamp import Author, is_half_a_stamp

_HALF_A_NUMBER = re.compile(r"-|-?[\d.,]+e[+-]?|n|-?in?")


@dataclass
class Ending:
    """What is to become of the line. By default it stays in the file, and is not used."""

    typed: bool = False  # it is read like any other row
    remove: bool = False  # it is cut from the file
    row: JournalRow | None = None  # the row to write, which completes it or takes its place
    warning: str | None = None  # what became of it, if the user should know


class LastLine:
    def __init__(self, columns: JournalColumns, check: JournalCheck) -> None:
        self._columns = columns
        self._sheet = columns.sheet
        self._check = check
        self._line, self._cells = columns.sheet.rows[-1]

    @staticmethod
    def is_in_doubt(columns: JournalColumns) -> bool:
        """Jade has never written to a table that has no column for the stamp."""
        sheet = columns.sheet
        return bool(sheet.open_line and sheet.rows) and columns.find(STAMP) is not None

    def judge(self, author: Author) -> Ending:
        """`author` is the solve that would have written the line."""
        if self._stops_within_a_cell():
            return Ending(remove=True, warning="which is dropped")
        reader = RowReader(self._columns)
        cells = self._sheet.padded(self._cells)
        if reader.stamp(cells) is not None:
            return self._judge_stamped(reader)
        objective = cells[self._columns.place(OBJECTIVE)].strip()
        if not objective:
            short = len(self._cells) < len(self._sheet.header) and any(map(str.strip, cells))
            return Ending(warning="which is not used" if short else None)
        numbers = reader.shown_point(self._line, cells)
        if numbers is None or objective.lower() == "failed":
            return Ending(typed=True)
        values = self._check.simulate(numbers)
        return self._judge_simulated(JournalRow(self._line, cells, numbers, values, author))

    def warn(self, ending: Ending) -> None:
        if ending.warning:
            message = f"{self._sheet.path} ends in half a row, {ending.warning}: {self._cells}"
            warnings.warn(message, stacklevel=2)

    def _stops_within_a_cell(self) -> bool:
        place = len(self._cells) - 1
        if place == self._columns.find(STAMP):
            return is_half_a_stamp(self._cells[-1])
        options = self._columns.model.box.legend.options
        variables = zip(self._columns.variables, options, strict=True)
        numeric = [name for name, words in variables if not words] + self._columns.outputs()
        is_numeric = place in self._columns.places(numeric)
        return is_numeric and _HALF_A_NUMBER.fullmatch(self._cells[-1]) is not None

    def _judge_stamped(self, reader: RowReader) -> Ending:
        """Columns that were added later lie beyond the stamp, so a cut may have left it whole."""
        stamp = reader.stamp(self._cells)
        model = self._columns.model
        if stamp is None or self._columns.find(STAMP) == len(self._sheet.header) - 1:
            return Ending(typed=True)
        numbers, values = np.split(stamp.numbers, [model.box.dimension])
        if len(numbers) < model.box.dimension or not model.exact.holds(numbers[None]).all():
            return Ending(typed=True)
        if len(values):
            self._check.learn_the_form(numbers)
        row = JournalRow(self._line, self._cells, numbers, values, stamp.author)
        if len(values) in (0, model.reader.rows) and self._begins(row):
            return Ending(row=row, warning=None if self._agrees(row, 0) else "which is completed")
        return Ending(typed=True)

    def _judge_simulated(self, row: JournalRow) -> Ending:
        if self._begins(row):
            whole = self._agrees(row, FRACTION_ERROR)
            return Ending(row=row, warning=None if whole else "which is completed")
        if self._stops_within_a_cell():  # the call may have made the constraints' columns known
            return Ending(remove=True, row=row, warning="which was run again")
        if self._agrees(row, TYPED):
            return Ending(typed=True)
        return Ending(row=row, warning="or in one that differs from the model, which was run again")

    def _begins(self, row: JournalRow) -> bool:
        """Whether the line is the start of that row, as Jade writes it."""
        assert row.author is not None
        places = self._columns.places(self._columns.names())
        cells = self._columns.cells(Evaluation(row.numbers, row.values), row.author, places)
        return self._sheet.text([cells]).startswith(self._sheet.open_line)

    def _agrees(self, row: JournalRow, tolerance: float) -> bool:
        """Whether the line shows all the values of that row."""
        cells = self._sheet.padded(self._cells)
        values = row.values if len(row.values) else np.array([np.nan])
        places = self._columns.places(self._columns.outputs())[: len(values)]
        with suppress(ValueError):
            shown = [self._sheet.number(cells[place], self._line, "")[0] for place in places]
            return np.allclose(shown, values, rtol=tolerance, atol=0, equal_nan=True)
        return False
