"""Which column of a journal holds what: the variables, the model's outputs, and the stamp."""

import re

import numpy as np

from jade.models.host.host_model import Evaluation, HostModel
from jade.models.host.spreadsheet import Cell, Sheet, plain
from jade.models.host.stamp import Author, Stamp
from jade.support.trees import distinct

VERSION = 1
STAMP = f"jade journal {VERSION}"
OBJECTIVE = "objective"
ONE_OF_SEVERAL = f"{OBJECTIVE}: "  # what comes before the name of each objective of a front


class JournalColumns:
    """The columns of one sheet, as one model names them."""

    def __init__(self, model: HostModel, sheet: Sheet) -> None:
        self.model = model
        self.sheet = sheet
        self.variables = variable_names(model)

    def check_version(self) -> None:
        for name in map(plain, self.sheet.header):
            if (later := re.fullmatch(r"jade journal (\d+)", name)) and int(later[1]) > VERSION:
                raise ValueError(f"{self.sheet.path} has format version {later[1]}; upgrade Jade")

    def outputs(self) -> list[str]:
        """The names of the values. Until a point has worked, only the objective's is known."""
        constraints = self.model.constraints
        first = [OBJECTIVE]
        limits = constraints.names[constraints.further :]
        if constraints.objectives is not None:
            first = [ONE_OF_SEVERAL + name for name in constraints.objectives.names("f")]
            if self.sheet.column(OBJECTIVE) is not None:  # it was made for points that failed
                first[0] = OBJECTIVE
        taken = [*dict.fromkeys([OBJECTIVE, *first]), STAMP, *self.variables]
        return [*first, *distinct([*taken, *limits])[len(taken) :]]

    def names(self) -> list[str]:
        """The columns that Jade fills, in the order in which a new journal has them."""
        return [*self.variables, *self.outputs(), STAMP]

    def find(self, name: str) -> int | None:
        found = self.sheet.column(name)
        if found is not None or name != OBJECTIVE:
            return found
        if self.model.reader.several:
            named = (plain(cell).startswith(ONE_OF_SEVERAL) for cell in self.sheet.header)
            return next((place for place, fits in enumerate(named) if fits), None)
        # A result's table calls the objective `fun`.
        return None if "fun" in self.variables else self.sheet.column("fun")

    def place(self, name: str) -> int:
        if (place := self.find(name)) is None:
            present = ", ".join(filter(None, map(plain, self.sheet.header)))
            raise ValueError(
                f"the journal {self.sheet.path} has no column {name!r}, so it is from another "
                f"model. Its columns are {present}"
            )
        return place

    def places(self, names: list[str]) -> list[int]:
        return list(map(self.place, names))

    def cells(self, evaluation: Evaluation, author: Author, places: list[int]) -> list[Cell]:
        """The row of an evaluation. `places` are those of `names()`."""
        assert evaluation.row is not None
        shown = self.model.exact.shown(evaluation.numbers)
        values = evaluation.row.tolist() or [np.nan]
        stamp = Stamp(author=author, numbers=np.concatenate([evaluation.numbers, evaluation.row]))
        cells: list[Cell] = [""] * len(self.sheet.header)
        for place, cell in zip(places, [*shown, *values], strict=False):
            cells[place] = cell
        cells[places[-1]] = stamp.text()
        return cells


def variable_names(model: HostModel) -> list[str]:
    return distinct([OBJECTIVE, STAMP, *model.box.legend.names])[2:]


def from_another_model(sheet: Sheet, line: int, why: str) -> ValueError:
    return ValueError(
        f"the journal {sheet.path} is from another model: at line {line}, {why}. "
        "Choose another path."
    )
