"""The states of runs as named arrays, and the way back from those of any version of Jade.

An array's name is its path in the state. There are three kinds:

| kind | holds | from another version |
|---|---|---|
| the core | ledger, stream, counts, history, members and their scores | is migrated, and must fit |
| lessons | the search's memory, and the schedule's record | each is kept if name and form fit |
| work | the local solve under way, and whose turn it is | is begun afresh |

So a change to the core needs a new format version. A lesson whose meaning changes needs a new
name. The state of a local method is free to change.
"""

import hashlib
import os
from typing import Any, NamedTuple

import jax
import numpy as np

from jade.core.box import Box
from jade.core.parts import Search
from jade.drivers import programs
from jade.drivers.compiling import Bound
from jade.drivers.history import Runs
from jade.storage.archive import Arrays
from jade.support import source


class MisfitError(Exception):
    """An array that the runs cannot do without is missing, or has another form."""


class Fingerprint(NamedTuple):
    """If it is the same, every array of a state means what it did."""

    source: str  # of Jade, which gives the arrays their meaning
    structure: str  # the methods of the schedule, and the name and form of each array

    @staticmethod
    def of(runs: Runs, leading: int) -> "Fingerprint":
        """For runs whose arrays have so many `leading` axes of runs."""
        forms = [(name, a.shape[leading:], a.dtype.str) for name, a in by_name(runs).items()]
        structure = hashlib.sha256(repr((runs.states.schedule, forms)).encode())
        jade = source.digest() or os.urandom(16).hex()  # a mixture of versions matches no other
        return Fingerprint(jade, structure.hexdigest())


def by_name(runs: Runs) -> Arrays:
    return dict(
        zip(jax.tree.leaves(_names(runs)), map(np.asarray, jax.tree.leaves(runs)), strict=True)
    )


def core_names(search: Search[Any], blank: Runs) -> list[str]:
    states, history = _names(blank)
    population = search.durable(states.population)
    return jax.tree.leaves((states._replace(population=population, agenda=None), history))


def whole(arrays: Arrays, blank: Runs) -> Runs:
    """The runs as they were stored. `blank` is the form of one."""
    _require(list(by_name(blank)), arrays, blank)
    return _with(arrays, blank)


def salvaged(arrays: Arrays, blank: Runs, search: Search[Any], box: Box, same_source: bool) -> Runs:
    """The core and the lessons that fit. All else is as the search and the schedule open it."""
    names = _names(blank).states
    core = core_names(search, blank)
    # If Jade has not changed, a search with another memory is the user's, and another solver.
    _require(core + jax.tree.leaves(names.population) * same_source, arrays, blank)
    lessons = jax.tree.leaves((names.population, names.agenda.record))
    kept = {name: arrays[name] for name in _fitting(core + lessons, arrays, blank)}

    count = _count(arrays)
    zeros = jax.tree.map(lambda a: np.zeros((count, *a.shape), a.dtype), blank)
    states, history = _with(kept, zeros)
    reopened = Bound(programs.reopen, search, box, many=True)(states)
    del kept[names.turn], kept[names.running]  # those depend on the work that is lost
    return _with(kept, Runs(jax.device_get(reopened), history))


def _names(runs: Runs) -> Any:
    """The same tree, with its name in the place of each array."""
    return jax.tree.map_with_path(
        lambda path, _: jax.tree_util.keystr(path, simple=True, separator="/"), runs
    )


def _with(arrays: Arrays, runs: Runs) -> Runs:
    return jax.tree.map(arrays.get, _names(runs), runs)


def _count(arrays: Arrays) -> int:
    """Of the runs."""
    return len(arrays["states/ledger/point"])


def _fitting(names: list[str], arrays: Arrays, blank: Runs) -> list[str]:
    wanted = by_name(blank)
    return [
        name
        for name in names
        if name in arrays
        and arrays[name].shape == (_count(arrays), *wanted[name].shape)
        and arrays[name].dtype == wanted[name].dtype
    ]


def _require(names: list[str], arrays: Arrays, blank: Runs) -> None:
    if misfits := set(names) - set(_fitting(names, arrays, blank)):
        name = min(misfits)
        raise MisfitError(
            f"{name} does not fit this solver" if name in arrays else f"it lacks {name}"
        )
