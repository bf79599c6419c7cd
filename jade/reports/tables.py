"""Tables that fit 80 columns. Cells are plain text, never markup."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.table import Table
from rich.text import Text

from jade.reports.sheets import DataSheet
from jade.reports.text import printable


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], left: int = 1) -> Table:
    """The first `left` columns are words, and the others numbers."""
    made = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=0)
    for index, title in enumerate(header):
        made.add_column(Text(title), justify="left" if index < left else "right", overflow="fold")
    for row in rows:
        made.add_row(*(Text(printable(str(cell))) for cell in row))
    return made


def of_sheet(sheet: DataSheet) -> list[Any]:
    """The table, and its caption."""
    caption = textwrap.fill(sheet.caption, 80, break_on_hyphens=False)
    return [table(sheet.titles, sheet.cells, left=sheet.text_columns), caption]


def heading(text: str) -> Text:
    return Text("\n" + printable(text), style="bold")


def number(value: Any, digits: int = 10, width: int = 12) -> str:
    """As many of `digits` significant digits as fit in `width`."""
    if isinstance(value, str | int):
        return str(value)
    if value is None or math.isnan(value):
        return "-"
    texts = (f"{value:.{shown}g}" for shown in range(digits, 0, -1))
    return next((text for text in texts if len(text) <= width), f"{value:.1g}")


def small(value: Any) -> str:
    return "-" if value is None or math.isnan(value) else "0" if value == 0 else f"{value:.1e}"


def count(value: Any) -> str:
    return "-" if value is None or not math.isfinite(value) else f"{round(value):,}"
