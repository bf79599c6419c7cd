"""The problems of a bench: those of a built-in suite, or of the user's file."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

import jade
from jade.core.box import Box
from jade.models import model_of
from jade.studies import shifts, userfile
from jade.studies.protocols import Findings, SuiteProtocol
from jade.studies.scorings import scoring_of
from jade.support.checks import check_option


class Contest(NamedTuple):
    """One problem, and the terms on which every solver meets it."""

    name: str
    problem: jade.Problem
    dimension: int
    budget: int
    best_value: float | None  # `None` if it is not known
    target: float | None  # at or below which a feasible point is a success
    record: Findings | None  # what others have reached on this very problem
    checksum: int | None  # of the shift and the rotations, in CEC 2017


def contests(
    suite: str, names: list[str], protocol: SuiteProtocol, dimension: int | None, data: shifts.Data
) -> list[Contest]:
    """All are built and checked first, so that a slip shows before hours of work."""
    if suite != "cec2017" and (dimension is not None or data is not None):
        raise ValueError("--dimension, --data and --data-seed are for the suite cec2017")
    best_values: dict[str, float] = {}
    if userfile.is_file(suite):
        own, best_values = _suite_in(suite)
        problems = {name: _checked(name, own[name]) for name in _chosen(names, list(own))}
    else:
        chosen = _chosen(names, jade.problems.names(suite))
        problems = {name: jade.problems.get(name, dimension, data=data) for name in chosen}
    records = scoring_of(suite).records()
    found = []
    for name, problem in problems.items():
        size = Box(problem.space).dimension
        best_value = best_values.get(name, getattr(problem, "best_value", None))
        checksum = shifts.checksum(name, size, data) if suite == "cec2017" else None
        record = records.get(name)
        if record is not None and record.get("checksum") != checksum:
            record = None  # it was set with other data, or at another dimension
        contest = Contest(
            name=name,
            problem=problem,
            dimension=size,
            budget=protocol.budget(name, record, size),
            best_value=best_value,
            target=None if best_value is None else protocol.target(best_value),
            record=record,
            checksum=checksum,
        )
        found.append(contest)
    return found


def _chosen(names: list[str], available: list[str]) -> list[str]:
    for name in names:
        check_option("problem", name, available)
    return list(dict.fromkeys(names or available))


def _suite_in(name: str) -> tuple[dict[str, jade.Problem], dict[str, float]]:
    """The problems of FILE.py, or of FILE.py:NAME, and the optima that are given for them."""
    path, variable, names = userfile.contents(name)
    variable = variable or "suite"
    suite = names.get(variable)
    if not isinstance(suite, Mapping) or not suite:
        raise ValueError(f'{path} needs `{variable} = {{"a name": jade.Problem(...), ...}}`')
    for key, problem in suite.items():
        if not isinstance(key, str):
            raise TypeError(f"the names in `{variable}` must be strings, got {key!r}")
        if not isinstance(problem, jade.Problem):
            kind = type(problem).__name__
            raise TypeError(f"{variable}[{key!r}] must be a jade.Problem, got {kind}")
    return dict(suite), _checked_optima(names.get("best_values", {}), suite)


def _checked_optima(best_values: Any, suite: Mapping[str, Any]) -> dict[str, float]:
    if not isinstance(best_values, Mapping):
        kind = type(best_values).__name__
        raise TypeError(f"best_values must be a dict from names to optima, got {kind}")
    known = {name: value for name, value in best_values.items() if value is not None}
    for name, value in known.items():
        check_option("problem in best_values,", name, suite)
        array = np.asarray(value)
        if array.ndim or array.dtype.kind not in "iuf" or not np.isfinite(array):
            raise ValueError(f"best_values[{name!r}] must be one finite number, got {value!r}")
    return {name: float(value) for name, value in known.items()}


def _checked(name: str, problem: jade.Problem) -> jade.Problem:
    """Trace the problem. An error that shows no line of the user's says which problem it is in."""
    try:
        model_of(problem)
    except (ValueError, TypeError) as error:
        if userfile.explain(error):
            raise
        raise ValueError(f"in the problem {name!r}: {error}") from None
    return problem
