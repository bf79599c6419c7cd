"""Every evaluation of a model on the host, as a row of a CSV file that belongs to the user.

Opening a journal takes these steps, and changes nothing in the file before the last:

1. Refuse it if its stamps (`stamp.py`) show other `args`.
2. Call the model at the row that looks best, which tells the names of the constraints.
3. Judge a last line that has no line end (`last_line.py`).
4. Read the rows (`journal_rows.py`), and check them against the model (`journal_check.py`).
5. Mend that last line, if it was cut.
"""

from pathlib import Path

from jade.models.host.host_model import Evaluation, HostModel
from jade.models.host.jacobian_file import JacobianFile
from jade.models.host.journal_check import JournalCheck
from jade.models.host.journal_columns import OBJECTIVE, JournalColumns, from_another_model
from jade.models.host.journal_rows import JournalRow, RowReader
from jade.models.host.journal_writer import JournalWriter, open_columns
from jade.models.host.last_line import Ending, LastLine
from jade.models.host.stamp import Author


class Journal:
    """The `Log` of a model on the host.

    Attributes:
        unreplayed: the rows of this very solve that it has not yet asked for again.
    """

    def __init__(self, path: Path, model: HostModel, author: Author) -> None:
        self.path = path
        self._author = author
        self.unreplayed: dict[bytes, Evaluation] = {}
        self._known: dict[bytes, Evaluation] = {}
        path.parent.mkdir(parents=True, exist_ok=True)
        path.open("ab").close()  # so that a file which cannot be written shows before any call
        columns = open_columns(path, model)
        self._writer = JournalWriter(columns)
        for row in self._open(columns):
            own = row.author is not None and row.author.search == author.search
            home = self.unreplayed if own else self._known
            home[row.numbers.tobytes()] = Evaluation(row.numbers, row.values)
        self._known = {key: e for key, e in self._known.items() if key not in self.unreplayed}
        if model.jacobians is not None:
            JacobianFile(path, model, {*self._known, *self.unreplayed})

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
        left = self.unreplayed
        self.unreplayed = {}
        self._known |= left
        return list(left.values())

    def write(self, evaluations: list[Evaluation]) -> None:
        self._writer.write(evaluations, self._author)

    def close(self) -> None:
        self._writer.close()

    def _open(self, columns: JournalColumns) -> list[JournalRow]:
        sheet = columns.sheet
        if sheet.is_start_of_header([*columns.variables, OBJECTIVE]):
            sheet.drop_open_line()
        if not sheet.header:
            return []
        columns.check_version()
        last_author = self._check_args(columns)
        check = JournalCheck(columns)
        last_line = LastLine(columns, check) if LastLine.is_in_doubt(columns) else None
        lines = sheet.rows[:-1] if last_line else sheet.rows
        first_line = _probe(columns, lines, check)
        ending = last_line.judge(last_author) if last_line else Ending()
        if ending.typed:
            lines = sheet.rows
            first_line = first_line or _probe(columns, lines, check)
        reader = RowReader(columns)
        rows = reader.read(lines)
        rows += [ending.row] if ending.row else []
        check.verify(rows, first_line)
        reader.warn_of_rows_left_out()
        if last_line:
            last_line.warn(ending)
            self._mend(columns, ending)
        sheet.rows = []
        return rows

    def _check_args(self, columns: JournalColumns) -> Author:
        """Return the solve that wrote the last stamp, or this one if there is no stamp."""
        reader = RowReader(columns)
        author = self._author
        for line, cells in columns.sheet.rows:
            if (stamp := reader.stamp(cells)) is None:
                continue
            author = stamp.author
            if author.args not in (None, self._author.args):
                raise ValueError(
                    f"the journal {self.path} is from another model: line {line} was written with "
                    "other args. Choose another path."
                )
        return author

    def _mend(self, columns: JournalColumns, ending: Ending) -> None:
        if ending.remove:
            columns.sheet.drop_open_line()
        if (row := ending.row) and row.author:
            self._writer.write([Evaluation(row.numbers, row.values)], row.author)


def _probe(columns: JournalColumns, lines: list[tuple[int, list[str]]], check: JournalCheck) -> int:
    """Call the model at the row that looks best. Return its line, or 0 if no row has worked."""
    reader = RowReader(columns)
    worked = [row for row in reader.read(lines) if row.worked]
    if not worked:
        return 0
    best = check.likely_best(worked, reader.places)
    check.learn_the_form(best.numbers)
    if not columns.model.reader.knows_the_form:
        raise from_another_model(columns.sheet, best.line, "the model now fails")
    return best.line
