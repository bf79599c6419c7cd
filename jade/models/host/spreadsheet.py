"""A CSV file as people and spreadsheets save it, read and appended to in its own dialect."""

import codecs
import csv
import io
import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

from jade.support.files import as_text, write_atomically

_MARKS = {  # the longer first
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_NUMBER = re.compile(r"[+-]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][+-]?\d+)?")
_IN_THOUSANDS = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
_SPACES = str.maketrans({"\u2212": "-", "\u00a0": None, "\u202f": None, " ": None, "'": None})


def plain(name: str) -> str:
    """A column's name or a word, without what a spreadsheet may add."""
    return " ".join(name.split()).removeprefix("'")


@dataclass
class Sheet:
    path: Path
    header: list[str]
    rows: list[tuple[int, list[str]]]  # with their line numbers
    title: str = ""  # the lines above the header
    delimiter: str = ","
    decimal: str = "."
    encoding: str = "utf-8"
    mark: bytes = codecs.BOM_UTF8  # without which Excel misreads UTF-8
    newline: str = "\n"
    open_ended: bool = False  # the last line has no end

    @staticmethod
    def read(path: Path, names: list[str]) -> "Sheet":
        """The header is the first line that has most of `names`."""
        text, encoding, mark = _decode(path)
        lines = text.splitlines(keepends=True)
        wanted = {plain(name).casefold() for name in names}

        def matches(place: tuple[int, str]) -> int:
            cells = next(
                csv.reader(
                    [lines[place[0]].rstrip("\r\n")], delimiter=place[1], skipinitialspace=True
                ),
                [],
            )
            return len(wanted & {plain(cell).casefold() for cell in cells})

        try:
            places = [(index, d) for index in range(min(len(lines), 50)) for d in ",;\t|"]
            start, delimiter = max(places, key=matches)
            stream = io.StringIO("".join(lines[start:]), newline="")
            reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
            header = next(reader)
            rows = [(start + reader.line_num, row) for row in reader]
        except csv.Error as error:
            raise ValueError(f"{path} is not a CSV file: {error}") from None
        newline = lines[start][len(lines[start].rstrip("\r\n")) :] or "\n"
        sheet = Sheet(path, header, rows, "".join(lines[:start]), delimiter)
        sheet.encoding = encoding
        sheet.mark = mark
        sheet.newline = newline
        sheet.open_ended = not text.endswith(("\n", "\r"))
        return sheet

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

    def append(self, rows: list[list[float | int | str]]) -> None:
        text = self.newline * self.open_ended + self._text(rows)
        with self.path.open("ab", buffering=0) as file:  # one write, which a kill cannot split
            file.write(text.encode(self.encoding))
        self.open_ended = False

    def drop_last_line(self) -> None:
        end = self.path.read_bytes().rfind(self.newline.encode(self.encoding))
        os.truncate(self.path, end)
        self.rows.pop()

    def add_columns(self, names: list[str]) -> None:
        """Write the file again, with all that it holds and these columns too."""
        self.header = self.header + [as_text(name) for name in names]
        text = self._text([[*self.header]], guard=False)
        if self.path.read_bytes().strip():
            old = Sheet.read(self.path, self.header).rows
            text += self._text([[*row] for _, row in old], guard=False)
        try:
            data = (self.title + text).encode(self.encoding)
        except UnicodeEncodeError:
            self.encoding = "utf-8"
            self.mark = codecs.BOM_UTF8
            data = (self.title + text).encode()
        write_atomically(self.path, self.mark + data)
        self.open_ended = False

    def _text(self, rows: list[list[float | int | str]], guard: bool = True) -> str:
        def cell(value: float | int | str) -> str:
            if isinstance(value, str):
                return as_text(value) if guard else value
            return repr(value).replace(".", self.decimal)

        text = io.StringIO()
        writer = csv.writer(text, delimiter=self.delimiter, lineterminator=self.newline)
        writer.writerows(map(cell, row) for row in rows)
        return text.getvalue()


def _decode(path: Path) -> tuple[str, str, bytes]:
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook; save it as CSV")
    mark = next((mark for mark in _MARKS if data.startswith(mark)), b"")
    if not mark and b"\0" in data[:200]:
        encodings = ["utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"]
    else:
        encodings = [_MARKS[mark]] if mark else ["utf-8", "cp1252"]
    for encoding in encodings:
        try:
            return data[len(mark) :].decode(encoding), encoding, mark
        except UnicodeDecodeError:
            continue
    raise ValueError(f"{path} is not text in {' or '.join(encodings)}; save it as CSV in UTF-8")
