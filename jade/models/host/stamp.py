"""The cell by which Jade knows a row of a journal as its own.

A stamp reads `s<search>[a<args>]:<bits>:`. The first two are digests, of what decides the points
that a solve asks for and of its `args`. The bits are the row's numbers as float64 in base 64, since
a spreadsheet keeps only the digits that it shows. Early releases wrote no digest of `args`.
"""

import base64
import re
from typing import NamedTuple

import numpy as np

SEARCH_DIGITS = 6
ARGS_DIGITS = 8

_AUTHOR = rf"s([0-9a-f]{{{SEARCH_DIGITS}}})(?:a([0-9a-f]{{{ARGS_DIGITS}}}))?"
_WHOLE = re.compile(rf"{_AUTHOR}:([A-Za-z0-9+/=]*):")
_HALF = re.compile(rf"s[0-9a-f]*|{_AUTHOR}:[A-Za-z0-9+/=]*")


class Author(NamedTuple):
    """The solve that wrote a row."""

    search: str  # a digest of its solver, space, key, runs and x0
    args: str | None  # a digest of its `args`, if the row has one

    @staticmethod
    def from_digests(search: str, args: str) -> "Author":
        return Author(
            search=search.lstrip("#")[:SEARCH_DIGITS], args=args.lstrip("#")[:ARGS_DIGITS]
        )


class Stamp(NamedTuple):
    author: Author
    numbers: np.ndarray  # the point's (D,), and then its values, unless it failed

    @staticmethod
    def read(cell: str) -> "Stamp | None":
        """Return `None` for a cell that is not a whole stamp."""
        if (found := _WHOLE.fullmatch(cell.strip())) is None:
            return None
        try:
            numbers = np.frombuffer(base64.b64decode(found[3], validate=True), "<f8")
        except ValueError:
            return None
        return Stamp(author=Author(search=found[1], args=found[2]), numbers=numbers.astype(float))

    def text(self) -> str:
        args = "" if self.author.args is None else f"a{self.author.args}"
        bits = base64.b64encode(self.numbers.astype("<f8").tobytes()).decode()
        return f"s{self.author.search}{args}:{bits}:"


def is_half_a_stamp(cell: str) -> bool:
    return _HALF.fullmatch(cell) is not None
