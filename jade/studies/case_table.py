"""The cases that `--arg` and `--cases` ask for: each row of the file at each point of the grid."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jade.problem import Problem
from jade.studies import case_file
from jade.studies.parameters import Parameters

MOST_CASES = 100_000


class GivenArg(NamedTuple):
    """One `--arg`."""

    name: str | None  # without one, it takes the next position
    values: list[float]  # one, or those of a range


@dataclass(frozen=True)
class CaseTable:
    names: list[str]  # of the parameters that were given: the file's, and then those of `--arg`
    positions: list[int]  # of each in `args`
    values: np.ndarray  # (cases, names)
    defaults: dict[int, Any]  # for the positions that were skipped
    remarks: dict[str, list[str]]  # the file's other columns
    doubts: list[str]  # sentences on what may have been misread in the file

    def __len__(self) -> int:
        return len(self.values)

    @property
    def varied(self) -> dict[str, np.ndarray]:
        columns = zip(self.names, self.values.T, strict=True)
        return {name: column for name, column in columns if len(np.unique(column)) > 1}

    def args(self, values: Iterable[Any]) -> tuple[Any, ...]:
        """Of the case that has this row of values, which may be traced."""
        by_position = self.defaults | dict(zip(self.positions, values, strict=True))
        return tuple(value for _, value in sorted(by_position.items()))

    def args_of(self, case: int) -> tuple[Any, ...]:
        return self.args(self.values[case].tolist())


def parse(text: str) -> GivenArg:
    """From `[NAME=]VALUE` or `[NAME=]START:STOP:COUNT`."""
    name, equals, value = text.rpartition("=")
    try:
        numbers = list(map(float, value.split(":")))
    except ValueError:
        numbers = []
    if len(numbers) not in (1, 3):
        raise ValueError(f"--arg takes NUMBER, NAME=NUMBER or NAME=START:STOP:COUNT, got {text!r}")
    values = numbers if len(numbers) == 1 else _range(text, *numbers)
    return GivenArg(name=name.strip() if equals else None, values=values)


def table_of(problem: Problem, given: list[GivenArg], path: Path | None) -> CaseTable:
    """The last range changes fastest, and the rows of the file slowest."""
    parameters = Parameters(problem)
    numbers, remarks, doubts = (
        case_file.read(path.expanduser(), parameters) if path else ({}, {}, [])
    )
    unnamed = iter(range(len(given)))
    positions = list(map(parameters.position, numbers))
    positions += [next(unnamed) if a.name is None else parameters.position(a.name) for a in given]
    for position in positions:
        if positions.count(position) > 1:
            raise ValueError(f"{parameters.name(position)} is given twice")

    shape = [max(map(len, numbers.values()), default=1), *(len(arg.values) for arg in given)]
    if (count := math.prod(shape)) > MOST_CASES:
        raise ValueError(f"that makes {count:,} cases, and the most is {MOST_CASES:,}")
    rows, *steps = (_digit(shape, axis) for axis in range(len(shape)))
    columns = [column[rows] for column in numbers.values()]
    columns += [np.array(arg.values)[step] for arg, step in zip(given, steps, strict=True)]
    names = [*numbers, *(arg.name for arg in given)]
    return CaseTable(
        names=[name or parameters.name(k) for name, k in zip(names, positions, strict=True)],
        positions=positions,
        values=np.reshape(columns, (len(columns), count)).T,
        defaults=parameters.defaults(positions) if any(names) else {},
        remarks={name: [cells[row] for row in rows] for name, cells in remarks.items()},
        doubts=doubts,
    )


def _range(text: str, start: float, stop: float, count: float) -> list[float]:
    """In exact arithmetic, so that 0.1:0.5:5 has 0.3 and not 0.30000000000000004."""
    if not (count.is_integer() and 2 <= count <= MOST_CASES):
        raise ValueError(
            f"--arg {text}: the last number is how many values, from 2 to {MOST_CASES:,}"
        )
    if not math.isfinite(start) or not math.isfinite(stop) or start == stop:
        raise ValueError(f"--arg {text}: the ends of a range must be finite, and differ")
    first = Fraction(repr(start))
    step = (Fraction(repr(stop)) - first) / (int(count) - 1)
    return [float(first + k * step) for k in range(int(count))]


def _digit(shape: list[int], axis: int) -> np.ndarray:
    """For each point of a grid of this shape, its index on one axis."""
    return np.arange(math.prod(shape)) // math.prod(shape[axis + 1 :]) % shape[axis]
