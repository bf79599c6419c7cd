"""A bench goes on where it stopped, because each solver's runs on a problem have a checkpoint.

Two things keep a part from being taken for another. Its file is named by a digest of all that was
asked for. And `minimize` checks that a checkpoint is of the same model, which catches a change in
data that the model reads. The format, and its version, are those of any checkpoint.
"""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from jade.models import model_of
from jade.problem import Problem
from jade.reports.study import environment, to_json
from jade.result import Result
from jade.solvers.generation import Generation
from jade.solvers.solver import Solver, check_solve
from jade.storage.identity import search_of
from jade.support import source

_OF_ANOTHER_SOLVE = "is from another solve"  # as `storage/checkpoint.py` words it
_DAMAGED = "is damaged"


def can_keep(solver: Solver, problem: Problem) -> bool:
    """Whether a checkpoint can describe the solver. One of its settings may be any object."""
    model = model_of(problem)
    setup = check_solve(solver, problem, model.box, 0, None, None, None)
    try:
        json.dumps(search_of(Generation(solver), model, setup, None))
    except Exception:  # a function is called as a schedule would be, and may raise anything
        return False
    return True


def path_of(folder: Path, request: list[Any]) -> Path:
    """The number of devices is left out, since no run depends on it."""
    machine = environment()
    del machine["device"]["count"]
    digest = hashlib.sha256(to_json([request, machine, source.digest()]).encode()).hexdigest()
    return folder.absolute() / "parts" / f"{digest[:24]}.jade"


def resumed(minimize: Callable[..., Result], path: Path | None) -> Result:
    """Go on from the part. If it is of another model, or is damaged, begin it again."""
    try:
        return minimize(checkpoint=path)
    except ValueError as error:
        useless = any(f"{path} {words}" in str(error) for words in (_OF_ANOTHER_SOLVE, _DAMAGED))
        if path is None or not useless or jax.process_count() > 1:  # the others would not wait
            raise
    path.unlink()
    return minimize(checkpoint=path)
