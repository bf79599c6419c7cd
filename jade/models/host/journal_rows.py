"""What each row of a journal says, and whether Jade or the user says it.

A row is Jade's while every cell still shows what its stamp holds, to the digits that the cell has.
Once any cell is edited, the stamp counts for nothing, and the whole row is read as it is typed.
"""

import math
import warnings
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from jade.models.host.journal_columns import STAMP, JournalColumns, from_another_model
from jade.models.host.spreadsheet import Cell, plain
from jade.models.host.stamp import Author, Stamp

# The relative errors with which other programs copy a number. A spreadsheet keeps 15 digits, and
# pandas keeps 16 decimals of a number as small as 1e-4.
WHOLE_NUMBER_ERROR = 1e-14
FRACTION_ERROR = 1e-11

# pandas takes these words for missing values, and writes an empty cell for each.
MISSING_WORDS = {"n/a", "na", "nan", "none", "null", "<na>", "#n/a"}

OUTSIDE = "are not points of the space"
INCOMPLETE = "lack a constraint's value"


@dataclass(eq=False)
class JournalRow:
    line: int  # its number in the file, from 1
    cells: list[str]  # as the file has them
    numbers: np.ndarray  # (D,), the point
    values: np.ndarray  # the objective and then the constraints; empty if the point failed
    author: Author | None  # `None` for a row that was typed or edited

    @property
    def worked(self) -> bool:
        return len(self.values) > 0 and not np.isnan(self.values).any()


class RowReader:
    """Reads the variables, and those outputs that the model is known to have when this is made."""

    def __init__(self, columns: JournalColumns) -> None:
        self._model = columns.model
        self._sheet = columns.sheet
        self._dimension = columns.model.box.dimension
        self._names = [*columns.variables, *columns.outputs()]
        self._stamp_place = columns.find(STAMP)
        self._left_out: dict[str, list[int]] = defaultdict(list)  # lines, by the reason
        self.places = columns.places(self._names)
        self._sheet.find_decimal_mark(self.places)

    def read(self, lines: list[tuple[int, list[str]]]) -> list[JournalRow]:
        rows = (self.row(line, cells) for line, cells in lines)
        return _without_superseded(self._with_copies_as_typed(list(filter(None, rows))))

    def warn_of_rows_left_out(self) -> None:
        for why, lines in self._left_out.items():
            message = f"{len(lines)} rows, from line {lines[0]}, {why}, and are not used"
            warnings.warn(f"{self._sheet.path}: {message}", stacklevel=2)

    def row(self, line: int, cells: list[str]) -> JournalRow | None:
        """Return `None` for a row that is empty, only planned, or of no use."""
        cells = self._sheet.padded(cells)
        return self._stamped(line, cells) or self._typed(line, cells)

    def stamp(self, cells: list[str]) -> Stamp | None:
        if self._stamp_place is None or self._stamp_place >= len(cells):
            return None
        return Stamp.read(cells[self._stamp_place])

    def shown_point(self, line: int, cells: list[str]) -> np.ndarray | None:
        """The point (D,) that the cells show, or `None` if that is not one of the space."""
        box = self._model.exact
        shown: list[float | str] = []
        for name, place, options in zip(self._names, self.places, box.legend.options, strict=False):
            cell = cells[place]
            if options:
                shown.append(next((word for word in options if plain(word) == plain(cell)), cell))
            else:
                shown.append(self._sheet.number(cell, line, name)[0] if cell.strip() else math.nan)
        if (nearest := box.from_shown(shown)) is None:
            return None
        # The way to `nearest` may lead through a logarithm, which changes the last digits.
        digits = np.array([math.nan if isinstance(value, str) else value for value in shown])
        return np.where(box.discrete, nearest, np.clip(digits, box.first, box.last)) + 0.0

    def _stamped(self, line: int, cells: list[str]) -> JournalRow | None:
        """The row as its stamp has it, unless it was edited."""
        box = self._model.exact
        if (stamp := self.stamp(cells)) is None or len(stamp.numbers) < self._dimension:
            return None
        numbers = stamp.numbers[: self._dimension]
        values = stamp.numbers[self._dimension :]
        if not box.holds(numbers[None]).all():
            return None
        exact = [*box.shown(numbers), *(values.tolist() or [math.nan])]
        for index, (place, value) in enumerate(zip(self.places, exact, strict=False)):
            blank_constraint = index > self._dimension and not cells[place].strip()
            if not blank_constraint and not self._shows(cells[place], value):
                return None
        if self._model.reader.knows_the_form and len(values) not in (0, self._model.reader.rows):
            raise from_another_model(self._sheet, line, f"it has {len(values) - 1} constraints")
        return JournalRow(line, cells, numbers=numbers, values=values, author=stamp.author)

    def _typed(self, line: int, cells: list[str]) -> JournalRow | None:
        outputs = [cells[place] for place in self.places[self._dimension :]]
        if not outputs[0].strip():
            return None
        if (numbers := self.shown_point(line, cells)) is None:
            self._left_out[OUTSIDE].append(line)
            return None
        if (values := self._typed_values(line, outputs)) is None:
            self._left_out[INCOMPLETE].append(line)
            return None
        return JournalRow(line, cells, numbers=self._as_asked(numbers), values=values, author=None)

    def _typed_values(self, line: int, outputs: list[str]) -> np.ndarray | None:
        names = self._names[self._dimension :]
        if math.isnan(self._sheet.number(outputs[0], line, names[0])[0]):
            return np.zeros(0)
        if not all(map(str.strip, outputs)):
            return None
        pairs = zip(outputs, names, strict=True)
        return np.array([self._sheet.number(cell, line, name)[0] for cell, name in pairs])

    def _as_asked(self, numbers: np.ndarray) -> np.ndarray:
        """The point as the solver would ask for it, which may differ by a rounding."""
        points = self._model.exact.from_numbers(numbers[None], np)
        return self._model.numbers(points.astype(self._model.box.lower.dtype))[0]

    def _shows(self, cell: str, value: Cell) -> bool:
        """Whether the cell is the value, as another program may have rounded or spelt it."""
        if isinstance(value, str):
            return _shows_word(plain(cell), plain(value))
        if cell == repr(value):
            return True
        if not cell.strip():
            return math.isnan(value)
        try:
            shown, unit = self._sheet.number(cell, 0, "")
        except ValueError:
            return False
        if not math.isfinite(value):
            return repr(shown) == repr(value)
        error = WHOLE_NUMBER_ERROR if isinstance(value, int) else FRACTION_ERROR
        return abs(shown - value) <= unit / 2 + error * abs(value)

    def _with_copies_as_typed(self, rows: list[JournalRow]) -> list[JournalRow]:
        """A copy that was edited to round numbers can pass for a rounding of its original.

        Of the rows that share a stamp, the one with the most digits is taken for the original.
        """
        sharing: dict[tuple[Author, bytes], list[JournalRow]] = defaultdict(list)
        for row in rows:
            if row.author is not None:
                sharing[row.author, row.numbers.tobytes() + row.values.tobytes()].append(row)
        edited: set[JournalRow] = set()
        for group in (group for group in sharing.values() if len(group) > 1):
            original = max(map(self._point_cells, group), key=lambda cells: len("".join(cells)))
            edited.update(row for row in group if self._point_cells(row) != original)
        again = (self._typed(row.line, row.cells) if row in edited else row for row in rows)
        return list(filter(None, again))

    def _point_cells(self, row: JournalRow) -> list[str]:
        return [row.cells[place] for place in self.places[: self._dimension]]


def _shows_word(cell: str, word: str) -> bool:
    if cell in (word, word.encode("cp1252", "replace").decode("cp1252")):
        return True
    if not cell:
        return word.lower() in MISSING_WORDS
    if word.lower() in ("true", "false"):
        return cell.lower() == word.lower()
    with suppress(ValueError):
        return float(cell) == float(word)
    return False


def _without_superseded(rows: list[JournalRow]) -> list[JournalRow]:
    """A typed row gives way to a later one in which Jade has simulated the same point."""
    simulated = {row.numbers.tobytes(): row.line for row in rows if row.author is not None}
    return [row for row in rows if row.author or simulated.get(row.numbers.tobytes(), 0) < row.line]
