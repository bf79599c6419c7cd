"""Every evaluation of a model on the host, as a row of a CSV file.

The last column is named for the format's version. It holds the solve that wrote the row, and the
row's numbers to the bit, since a spreadsheet keeps only the digits that it shows.
"""

import base64
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jade.models import recheck
from jade.models.host.host_model import Evaluation, HostModel
from jade.models.host.spreadsheet import Sheet, plain
from jade.support.trees import distinct

VERSION = 1
STAMP = f"jade journal {VERSION}"
OBJECTIVE = "objective"
ONE_OF_SEVERAL = f"{OBJECTIVE}: "  # and its name

EXACT = 1e-6  # by how much a row that Jade wrote may differ from the model
TYPED = 2e-3  # the same, for a row that was typed
MOST_CHECKS = 5


@dataclass(eq=False)
class _Row:
    line: int
    cells: list[str]
    numbers: np.ndarray
    values: np.ndarray  # empty if the point failed
    solve: str | None  # `None` for a row that was typed or edited


class Journal:
    """It is read at once, and checked against the model with one call.

    Attributes:
        unreplayed: the rows of this very solve that it has not yet asked for again.
    """

    def __init__(self, path: Path, model: HostModel, solve: str) -> None:
        self.path = path
        self._model = model
        self._solve = solve
        self._variables = distinct([OBJECTIVE, STAMP, *model.box.legend.names])[2:]
        self._sheet = Sheet(path, [], [])
        self._places: list[int] = []
        self.unreplayed: dict[bytes, Evaluation] = {}
        self._known: dict[bytes, Evaluation] = {}
        path.parent.mkdir(parents=True, exist_ok=True)
        path.open("ab").close()  # so that a file which cannot be written shows before any call
        for row in self._read() if path.read_bytes().strip() else []:
            home = self.unreplayed if row.solve == solve else self._known
            home[row.numbers.tobytes()] = Evaluation(row.numbers, row.values)
        self._known = {key: e for key, e in self._known.items() if key not in self.unreplayed}

    def known(self, key: bytes) -> Evaluation | None:
        return self._known.get(key)

    def replay(self, key: bytes) -> Evaluation | None:
        return self.unreplayed.pop(key, None)

    def others(self) -> list[Evaluation]:
        """The points that are known, and that no request of this solve has paid for."""
        return list(self._known.values())

    @property
    def count(self) -> int:
        return len(self._known)

    def add_known(self, evaluations: dict[bytes, Evaluation]) -> None:
        self._known |= evaluations

    def give_up_replay(self) -> list[Evaluation]:
        """Take the rows that are left as known points, and return them."""
        left, self.unreplayed = self.unreplayed, {}
        self._known |= left
        return list(left.values())

    def write(self, evaluations: list[Evaluation]) -> None:
        names = [*self._variables, *self._outputs(), STAMP]
        if len(names) != len(self._places):
            if missing := [name for name in names if self._column(name) is None]:
                self._sheet.add_columns(missing)
            self._places = list(map(self._place, names))
        self._sheet.append(list(map(self._cells, evaluations)))

    def _cells(self, evaluation: Evaluation) -> list[float | int | str]:
        assert evaluation.row is not None
        bits = np.concatenate([evaluation.numbers, evaluation.row]).astype("<f8").tobytes()
        cells: list[float | int | str] = [""] * len(self._sheet.header)
        shown = [
            *self._model.exact.shown(evaluation.numbers),
            *(evaluation.row.tolist() or [np.nan]),
        ]
        for place, cell in zip(self._places, shown, strict=False):
            cells[place] = cell
        cells[self._places[-1]] = f"{self._solve}:{base64.b64encode(bits).decode()}:"
        return cells

    def _outputs(self) -> list[str]:
        """Their columns. Until a point has worked, the constraints are not known."""
        constraints = self._model.constraints
        first = [OBJECTIVE]
        limits = constraints.names[constraints.further :]
        if constraints.objectives is not None:
            first = [ONE_OF_SEVERAL + name for name in constraints.objectives.names("f")]
            if self._sheet.column(OBJECTIVE) is not None:  # made for points that failed
                first[0] = OBJECTIVE
        taken = [*dict.fromkeys([OBJECTIVE, *first]), STAMP, *self._variables]
        return [*first, *distinct([*taken, *limits])[len(taken) :]]

    def _column(self, name: str) -> int | None:
        found = self._sheet.column(name)
        if found is None and name == OBJECTIVE and self._model.reader.several:
            named = (plain(cell).startswith(ONE_OF_SEVERAL) for cell in self._sheet.header)
            return next((place for place, fits in enumerate(named) if fits), None)
        if found is None and name == OBJECTIVE and "fun" not in self._variables:
            return self._sheet.column("fun")  # its name in a result's table
        return found

    def _place(self, name: str) -> int:
        if (place := self._column(name)) is None:
            raise ValueError(
                f"the journal {self.path} has no column {name!r}, so it is from another model. "
                f"Its columns are {', '.join(filter(None, map(plain, self._sheet.header)))}"
            )
        return place

    def _read(self) -> list[_Row]:
        self._sheet = sheet = Sheet.read(self.path, [*self._variables, OBJECTIVE, STAMP])
        for name in map(plain, sheet.header):
            if (later := re.fullmatch(r"jade journal (\d+)", name)) and int(later[1]) > VERSION:
                raise ValueError(f"{self.path} has format version {later[1]}; upgrade Jade")
        if (stamp := self._column(STAMP)) is not None and sheet.open_ended and sheet.rows:
            last = sheet.rows[-1][1]
            if len(last) < len(sheet.header) or not re.fullmatch(
                r"(\w+:.*:)?", last[stamp].strip()
            ):
                warnings.warn(f"{self.path} ends in half a row, now dropped: {last}", stacklevel=2)
                sheet.drop_last_line()
        inputs = list(map(self._place, [*self._variables, OBJECTIVE]))
        sheet.find_decimal_mark(inputs)
        rows = list(self._points(inputs, stamp))
        if worked := [row for row in rows if len(row.values) and not np.isnan(row.values).any()]:
            first = worked[self._likely_best(worked, inputs)]
            fresh = [self._model.again(first.numbers)]
            if not self._model.reader.knows_the_form:  # it failed, perhaps by mishap
                fresh = [self._model.again(first.numbers)]
            sheet.find_decimal_mark(inputs + list(map(self._place, self._outputs())))
            rows = list(self._with_constraints(rows))
            self._check(rows, first, fresh)
        sheet.rows = []
        return rows

    def _points(self, inputs: list[int], stamp: int | None) -> Iterator[_Row]:
        """Rows with their x and their objective, or with all their values if they are stamped."""
        sheet = self._sheet
        box = self._model.exact
        outside = []
        for line, cells in sheet.rows:
            cells = cells + [""] * (len(sheet.header) - len(cells))
            if not cells[inputs[-1]].strip():  # empty, or planned and never run
                continue
            x = [cells[place] for place in inputs[:-1]]
            solve, exact = _unstamp("" if stamp is None else cells[stamp])
            numbers = exact[: box.dimension]
            values = exact[box.dimension :]
            inside = len(numbers) == box.dimension and box.holds(numbers[None]).all()
            if not inside or not self._agree(line, self._variables, x, box.shown(numbers)):
                typed = self._typed(line, x)
                if typed is None:
                    outside.append(line)
                    continue
                objective = sheet.number(cells[inputs[-1]], line, OBJECTIVE)[0]
                solve = None
                numbers = typed
                values = np.array([objective])
            yield _Row(line, cells, numbers, values, solve)
        _left_out(self.path, outside, "are not points of the space")

    def _typed(self, line: int, cells: list[str]) -> np.ndarray | None:
        box = self._model.exact
        shown: list[float | str] = []
        for name, cell, options in zip(self._variables, cells, box.legend.options, strict=True):
            named = (option for option in options if plain(option) == plain(cell))
            shown.append(next(named, cell) if options else self._sheet.number(cell, line, name)[0])
        numbers = box.from_shown(shown)
        if numbers is None:
            return None
        # As the solver would ask for it, which in float32 or with `log` may be a rounding off.
        points = box.from_numbers(numbers[None], np).astype(self._model.box.lower.dtype)
        return self._model.numbers(points)[0]

    def _agree(
        self, line: int, names: list[str], cells: list[str], exact: list[float | int | str]
    ) -> bool:
        """Whether the cells still show the stamped values, to as many digits as they have."""
        for name, cell, value in zip(names, cells, exact, strict=True):
            if isinstance(value, str):
                same = plain(cell) == plain(value)
            elif not (same := cell == repr(value)):
                shown, unit = self._sheet.number(cell, line, name)
                same = abs(shown - value) <= unit + 1e-14 * abs(value) or repr(shown) == repr(value)
            if not same:
                return False
        return True

    def _with_constraints(self, rows: list[_Row]) -> Iterator[_Row]:
        names = self._outputs()
        incomplete = []
        places = list(map(self._place, names))
        for row in rows:
            cells = [row.cells[place] for place in places]
            if row.solve is not None and len(row.values) not in (0, len(names)):
                raise self._other_model(row, f"it has {len(row.values) - 1} constraints")
            if row.solve is not None and all(map(str.strip, cells)):
                unedited = len(row.values) and self._agree(
                    row.line, names, cells, row.values.tolist()
                )
                row.solve = row.solve if unedited else None
            if row.solve is None and np.isnan(self._sheet.number(cells[0], row.line, OBJECTIVE)[0]):
                row.values = np.zeros(0)
            elif row.solve is None and not all(map(str.strip, cells)):
                incomplete.append(row.line)
                continue
            elif row.solve is None:
                pairs = zip(cells, names, strict=True)
                row.values = np.array([self._sheet.number(c, row.line, n)[0] for c, n in pairs])
            yield row
        _left_out(self.path, incomplete, "lack a constraint's value")

    def _likely_best(self, rows: list[_Row], inputs: list[int]) -> int:
        """Before the constraints are known, take any column that is ever negative for one."""
        violation = np.zeros(len(rows))
        for place in set(range(len(self._sheet.header))) - set(inputs):
            with suppress(ValueError):
                column = np.array([self._sheet.number(r.cells[place], 0, "")[0] for r in rows])
                violation += np.maximum(column, 0) if np.any(column <= 0) else 0
        return int(np.lexsort(([row.values[0] for row in rows], violation))[0])

    def _check(self, rows: list[_Row], first: _Row, fresh: list[np.ndarray]) -> None:
        """Check one row, and then any typed row that could become the answer."""
        model = self._model
        checked: set[_Row] = set()
        row = first
        sizes = recheck.typical_sizes([row.values for row in rows], model.reader.rows)
        while row not in checked and len(checked) < MOST_CHECKS:

            def call(numbers: np.ndarray = row.numbers) -> np.ndarray:
                return fresh.pop() if fresh else model.again(numbers)

            tolerance = TYPED if row.solve is None else EXACT
            row.values, change = recheck.changed(
                row.values, call, tolerance, sizes, model.constraints.names
            )
            if change:
                raise self._other_model(row, change)
            checked.add(row)
            best = rows[model.constraints.order(model.reader.stacked([r.values for r in rows]))[0]]
            row = best if best.solve is None and len(best.values) else row

    def _other_model(self, row: _Row, why: str) -> ValueError:
        return ValueError(
            f"the journal {self.path} is from another model: at line {row.line}, {why}. "
            "Choose another path."
        )


def _unstamp(cell: str) -> tuple[str | None, np.ndarray]:
    with suppress(ValueError):
        solve, bits, _ = cell.strip().split(":")
        return solve, np.frombuffer(base64.b64decode(bits, validate=True), "<f8").astype(float)
    return None, np.zeros(0)


def _left_out(path: Path, lines: list[int], why: str) -> None:
    if lines:
        warnings.warn(
            f"{path}: {len(lines)} rows, from line {lines[0]}, {why}, and are not used",
            stacklevel=2,
        )
