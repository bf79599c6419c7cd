"""A table of results that goes to the terminal, to a CSV file and into a paper."""

import csv
import io
from collections.abc import Callable
from typing import Any, NamedTuple

from jade.support.files import as_text


class Column(NamedTuple):
    key: str  # in a row, and in the header of the CSV file
    title: str  # for people
    rounded: Callable[[Any], str] | None = None  # shows a number; a column of text has none


class DataSheet(NamedTuple):
    name: str  # of its CSV file
    caption: str
    columns: list[Column]  # those of text come first
    rows: list[dict[str, Any]]

    @property
    def keys(self) -> list[str]:
        return [column.key for column in self.columns]

    @property
    def titles(self) -> list[str]:
        return [column.title for column in self.columns]

    @property
    def text_columns(self) -> int:
        return sum(column.rounded is None for column in self.columns)

    @property
    def values(self) -> list[list[Any]]:
        """With all their digits."""
        return [[row[key] for key in self.keys] for row in self.rows]

    @property
    def cells(self) -> list[list[str]]:
        """As people read them."""
        return [[(c.rounded or str)(row[c.key]) for c in self.columns] for row in self.rows]


def as_csv(header: list[str], lines: list[list[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows([as_text(cell) for cell in line] for line in [header, *lines])
    return text.getvalue().encode(errors="backslashreplace")
