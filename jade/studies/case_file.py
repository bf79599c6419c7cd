"""A table of cases from a CSV file: a column for each parameter, and a row for each case."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jade.models.host.spreadsheet import Sheet, plain
from jade.studies.parameters import Parameters
from jade.support.trees import distinct

MOST_BYTES = 50 * 2**20


class CaseFile(NamedTuple):
    numbers: dict[str, np.ndarray]  # the columns that are parameters, each (cases,)
    remarks: dict[str, list[str]]  # the other columns, as text
    doubts: list[str]  # sentences on what may have been misread


def read(path: Path, parameters: Parameters) -> CaseFile:
    if not path.is_file():
        raise ValueError(f"no such file: {path}")
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"{path} is larger than {MOST_BYTES // 2**20} MB; split it")
    sheet = Sheet.read(path, parameters.names)
    places = _places(sheet, parameters)
    sheet.rows = [
        (line, _cells(sheet, line, row)) for line, row in sheet.rows if "".join(row).strip()
    ]
    if not sheet.rows:
        raise ValueError(f"{path} has no cases below its header")
    sheet.find_decimal_mark(list(places.values()))
    _check_points(sheet, places)
    numbers = {
        name: np.array([_number(sheet, row[place], line, name) for line, row in sheet.rows])
        for name, place in places.items()
    }
    remarks = _remarks(sheet, set(places.values()))
    return CaseFile(numbers=numbers, remarks=remarks, doubts=_doubts(sheet, numbers, remarks))


def _places(sheet: Sheet, parameters: Parameters) -> dict[str, int]:
    """The column of each parameter that has one. A column `e` is not also that of `E`."""
    header = list(map(plain, sheet.header))
    places = {}
    for name in parameters.names:
        place = sheet.column(name)
        if place is not None and (header[place] == name or header[place] not in parameters.names):
            places[name] = place
    if not places:
        raise ValueError(
            f"{sheet.path} has no column that is named after a parameter; {parameters.advice()}"
        )
    return places


def _cells(sheet: Sheet, line: int, row: list[str]) -> list[str]:
    """A row's cells. A comma in a number that is not quoted must not pass for a delimiter."""
    beyond = "".join(row[len(sheet.header) :]).strip()
    if not beyond or sheet.delimiter != ",":
        return sheet.padded(row)
    if len(sheet.header) == 1:  # a file of one column shows no delimiter, so it may have any
        return [",".join(row)]
    raise ValueError(
        f"{sheet.path}, line {line}: there are more cells than the header has. Name every column, "
        "and put quotes around a cell that has a comma"
    )


def _check_points(sheet: Sheet, places: dict[str, int]) -> None:
    """Where semicolons part the cells, 2.000 is usually two thousand."""
    cells = [(line, row[k].strip()) for line, row in sheet.rows for k in places.values()]
    dotted = [(line, cell) for line, cell in cells if "." in cell]
    in_thousands = all(re.fullmatch(r"[+-]?[1-9]\d{0,2}\.\d{3}", cell) for _, cell in dotted)
    if dotted and in_thousands and sheet.delimiter == ";" and sheet.decimal == ".":
        line, cell = dotted[0]
        raise ValueError(
            f"{sheet.path}, line {line}: the point in {cell!r} is unclear; save the file with no "
            "thousands separators, or with another number of decimals"
        )


def _number(sheet: Sheet, cell: str, line: int, name: str) -> float:
    if not cell.strip() or math.isnan(value := sheet.number(cell, line, name)[0]):
        raise ValueError(f"{sheet.path}, line {line}: {name} has no value")
    return value


def _remarks(sheet: Sheet, taken: set[int]) -> dict[str, list[str]]:
    """Columns that have neither a name nor a cell are left out."""
    names = []
    columns = []
    for place, name in enumerate(map(plain, sheet.header)):
        cells = [plain(row[place]) for _, row in sheet.rows]
        if place not in taken and (name or any(cells)):
            names.append(name or f"column {place + 1}")
            columns.append(cells)
    return dict(zip(distinct(names), columns, strict=True))


def _doubts(
    sheet: Sheet, numbers: dict[str, np.ndarray], remarks: dict[str, list[str]]
) -> list[str]:
    """None is an error: a case may well be the sum of the others, as a total load is."""
    doubts = []
    if remarks:
        doubts.append(
            f"These columns are not parameters, and are only copied: {', '.join(remarks)}."
        )
    if sheet.encoding == "cp1252":
        doubts.append(
            "The table was read as Windows-1252. If its words look wrong, save it as UTF-8."
        )
    is_a_sum = (math.isclose(c[-1], sum(c[:-1].tolist()), rel_tol=1e-6) for c in numbers.values())
    if len(sheet.rows) > 2 and all(is_a_sum):
        line = sheet.rows[-1][0]
        doubts.append(f"Line {line} is the sum of those above it. If it is no case, delete it.")
    return doubts
