"""A CSV file as people and spreadsheets save it, read and appended to in its own dialect."""

import codecs
import csv
import io
import math
import os
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path

from jade.models.host.code_pages import decode
from jade.support.files import append_whole, as_text, write_through

Cell = float | int | str

MOST_TITLE_LINES = 50  # how far down the header is looked for
_DELIMITERS = ",;\t|"
_NUMBER = re.compile(r"[+-]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][+-]?\d+)?")
_IN_THOUSANDS = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
_SPACES = str.maketrans({"\u2212": "-", "\u00a0": None, "\u202f": None, " ": None, "'": None})


def plain(name: str) -> str:
    """A column's name or a word, without what a spreadsheet may add, and with accents joined."""
    return " ".join(unicodedata.normalize("NFC", name).split()).removeprefix("'")


@dataclass
class Sheet:
    path: Path
    header: list[str] = field(default_factory=list)
    rows: list[tuple[int, list[str]]] = field(default_factory=list)  # with their line numbers
    delimiter: str = ","
    decimal: str = "."
    encoding: str = "utf-8"
    newline: str = "\n"
    header_span: tuple[int, int] = (0, 0)  # where the header lies in the text, without its line end
    width: int = 0  # the cells of the longest row
    open_line: str = ""  # the last row as it is written, if it has no line end
    stray: int = 0  # how many bytes at the end are only the start of a character
    version: tuple[int, ...] = ()  # of the file, when it was last read or written from here

    @staticmethod
    def read(path: Path, names: list[str]) -> "Sheet":
        """The header is the first line that has most of `names`."""
        version = _version(path)
        text, encoding, _, stray = decode(path.read_bytes(), path)
        sheet = Sheet(path, encoding=encoding, stray=stray, version=version)
        if text.strip():
            try:
                sheet._parse(io.StringIO(text, newline="").readlines(), names)
            except csv.Error as error:
                raise ValueError(f"{path} is not a CSV file: {error}") from None
        return sheet

    def _parse(self, lines: list[str], names: list[str]) -> None:
        start, self.delimiter = _find_header(lines, names)
        reader = csv.reader(lines[start:], delimiter=self.delimiter, skipinitialspace=True)
        records = [(start + reader.line_num, cells) for cells in reader]
        (header_end, self.header), *self.rows = records
        self.width = max(len(cells) for _, cells in records)
        above = "".join(lines[:header_end])
        self.header_span = (len("".join(lines[:start])), len(above.rstrip("\r\n")))
        self.newline = above[self.header_span[1] :] or "\n"
        last = "".join(lines[records[-2][0] if self.rows else start :])
        self.open_line = "" if last.endswith(("\n", "\r")) else last

    def was_changed(self) -> bool:
        return _version(self.path) != self.version

    def is_start_of_header(self, names: list[str]) -> bool:
        """Whether the file holds nothing but the start of a header with these names."""
        alone = bool(self.open_line) and not self.rows and self.header_span[0] == 0
        return alone and Sheet(self.path).text([[*names]]).startswith(self.open_line)

    def padded(self, cells: list[str]) -> list[str]:
        return cells + [""] * (len(self.header) - len(cells))

    def column(self, name: str) -> int | None:
        for fold in (str, str.casefold):
            found = [
                k for k, cell in enumerate(self.header) if fold(plain(cell)) == fold(plain(name))
            ]
            if len(found) > 1:
                raise ValueError(f"{self.path} has {len(found)} columns named {name!r}")
            if found:
                return found[0]
        return None

    def find_decimal_mark(self, columns: list[int]) -> None:
        """From the cells that can be read in only one way. 1,234 could be either."""
        shown: dict[str, tuple[int, str]] = {}
        doubtful: dict[str, tuple[int, str]] = {}
        for line, row in self.rows:
            for cell in (row[k].translate(_SPACES) for k in columns if k < len(row)):
                last = max(cell.rfind("."), cell.rfind(","))
                if last >= 0 and cell[last] not in shown and _NUMBER.fullmatch(cell):
                    groups = _IN_THOUSANDS[cell[last]].fullmatch(cell)
                    (doubtful if groups else shown).setdefault(cell[last], (line, cell))
        if len(shown) > 1 or (not shown and "," in doubtful and self.delimiter != ";"):
            line, cell = shown.get(",") or doubtful[","]
            raise ValueError(
                f"{self.path}, line {line}: the comma in {cell!r} is unclear; save the file with "
                "one decimal mark throughout, and no thousands separators"
            )
        self.decimal = next(iter(shown), "," if "," in doubtful else ".")

    def number(self, cell: str, line: int, name: str) -> tuple[float, float]:
        """A cell's value, and the unit of its last digit."""
        text = cell.translate(_SPACES).strip()
        other = "," if self.decimal == "." else "."
        whole = re.split(rf"[{self.decimal}eE]", text)[0]
        if other in text and _IN_THOUSANDS[other].fullmatch(whole):
            text = text.replace(other, "")
        if _NUMBER.fullmatch(text) and other not in text and text.count(self.decimal) < 2:
            text = text.replace(",", ".").lower()
            digits, _, exponent = text.partition("e")
            power = int(exponent or 0) - len(digits.partition(".")[2])
            return float(text), 10.0 ** min(power, 308)
        if text.lower().lstrip("+-") in ("inf", "infinity"):
            return float(text), 0.0
        if text.lower() in ("nan", "failed", "#n/a", "n/a", "na", "#num!"):
            return math.nan, 0.0
        raise ValueError(f"{self.path}, line {line}: {name} is {cell!r}, which is not a number")

    def text(self, rows: list[list[Cell]]) -> str:
        def written(cell: Cell) -> str:
            return as_text(cell) if isinstance(cell, str) else repr(cell).replace(".", self.decimal)

        return self._joined([list(map(written, row)) for row in rows])

    def append(self, rows: list[list[Cell]]) -> None:
        """Write all the rows or none. An open line with which they begin is thereby completed."""
        text = self.text(rows)
        if text.startswith(self.open_line):
            text = text.removeprefix(self.open_line)
        else:
            text = self._closing_quote() + self.newline + text
        if self.stray:
            self._cut(0)
        try:
            append_whole(self.path, text.encode(self.encoding))
        except UnicodeEncodeError:
            self._rewrite(decode(self.path.read_bytes(), self.path).text + text)
        self.open_line = ""
        self.version = _version(self.path)

    def drop_open_line(self) -> None:
        self._cut(len(self.open_line.encode(self.encoding)))
        self.open_line = ""
        if not self.rows:
            self.header = []
            self.width = 0

    def add_columns(self, names: list[str]) -> None:
        """Write the header again with these columns too, and leave every other line as it is."""
        old = decode(self.path.read_bytes(), self.path).text
        start, end = self.header_span if self.header else (0, len(old))
        added = [as_text(name) for name in names]
        # Cells beyond the header, such as remarks, must not come to lie in the new columns.
        header = self.header + [""] * (self.width - len(self.header))
        rest = old[end:]
        if header and not rest and any(name.startswith(header[-1]) for name in added):
            header.pop()  # the file was cut within this name
        line = self._joined([header + added]).removesuffix(self.newline)
        self._rewrite(old[:start] + line + (rest or self.newline))
        self.header = header + added
        self.header_span = (start, start + len(line))
        self.open_line = self.open_line if rest else ""

    def _rewrite(self, text: str) -> None:
        """A new file is in UTF-8, and so is one whose code page lacks a character of the text."""
        old = decode(self.path.read_bytes(), self.path)
        in_utf8 = codecs.BOM_UTF8 + text.encode()  # Excel misreads UTF-8 that has no mark
        try:
            data = old.mark + text.encode(old.encoding) if old.text else in_utf8
        except UnicodeEncodeError:
            data = in_utf8
        write_through(self.path, data)
        self.encoding = "utf-8" if data is in_utf8 else old.encoding
        self.stray = 0
        self.version = _version(self.path)

    def _cut(self, count: int) -> None:
        """Take that many bytes from the end of the text, and any stray ones after it."""
        os.truncate(self.path, self.path.stat().st_size - self.stray - count)
        self.stray = 0
        self.version = _version(self.path)

    def _closing_quote(self) -> str:
        """A cell whose quote stayed open would swallow all the rows after it."""
        lines = [self.open_line + self.newline, self.newline]
        records = list(csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True))
        return '"' if len(records) == 1 else ""

    def _joined(self, rows: list[list[str]]) -> str:
        text = io.StringIO()
        csv.writer(text, delimiter=self.delimiter, lineterminator=self.newline).writerows(rows)
        return text.getvalue()


def _find_header(lines: list[str], names: list[str]) -> tuple[int, str]:
    """The index of the line, and the delimiter, that give the most of `names`."""
    wanted = {plain(name).casefold() for name in names}

    def matches(choice: tuple[int, str]) -> int:
        index, delimiter = choice
        line = lines[index].rstrip("\r\n")
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        return len(wanted & {plain(cell).casefold() for cell in cells})

    indices = range(min(len(lines), MOST_TITLE_LINES))
    return max(((index, delimiter) for index in indices for delimiter in _DELIMITERS), key=matches)


def _version(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns
