"""The programs of earlier traces, each with what was compiled for it."""

import gc
import itertools
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

from jade.models.traced.callbacks import interchangeable
from jade.models.traced.program import Program
from jade.problem import Problem

MOST_KEPT = 128  # programs
MOST_ORPHANS = 8  # programs whose functions are gone, in case they are made anew for each solve
DROPS_PER_COLLECTION = 8  # of garbage, which takes seconds in a process that holds many objects


class _Kept(NamedTuple):
    form: Any  # of the inputs, with JAX's settings
    key: Any  # of what the trace holds
    opaque: tuple[Any, ...]  # what that key cannot see into
    owners: list[Callable[[], Any]]  # weak references to the functions that last gave this trace


_kept: OrderedDict[Program, _Kept] = OrderedDict()  # the one that was used last comes last
_lock = threading.Lock()
_drops = itertools.count(1)


def find(form: Any, key: Any, opaque: tuple[Any, ...]) -> Program | None:
    for program, entry in _latest_first():
        if entry.key == key and entry.form == form and interchangeable(entry.opaque, opaque):
            return program
    return None


def has_passed(problem: Problem, form: Any) -> bool:
    """Whether these very functions have given a program before, for inputs of this form."""
    identities = list(map(id, _owners(problem)))
    return any(
        [id(owner()) for owner in entry.owners] == identities and entry.form == form
        for _, entry in _latest_first()
    )


def keep(program: Program, problem: Problem, form: Any, key: Any, opaque: tuple[Any, ...]) -> None:
    owners = list(map(_weakly, _owners(problem)))
    with _lock:
        if program in _kept:  # it goes on calling the callbacks of its own trace
            _kept[program] = _kept.pop(program)._replace(owners=owners)
            return
        _kept[program] = _Kept(form=form, key=key, opaque=opaque, owners=owners)
        latest = list(reversed(_kept))
        orphans = [program for program in latest if _kept[program].owners[0]() is None]
        dropped = {*latest[MOST_KEPT:], *orphans[MOST_ORPHANS:]}
        for program in dropped:
            del _kept[program]
            program.release()
    for _ in dropped:
        if next(_drops) % DROPS_PER_COLLECTION == 0:
            gc.collect()  # compiled code hangs in cycles, and Python does not see its size


def _latest_first() -> list[tuple[Program, _Kept]]:
    with _lock:
        return list(reversed(_kept.items()))


def _owners(problem: Problem) -> list[Any]:
    """The functions. A method stands for its object, which outlives it."""
    separate = [problem.objective, problem.inequality, problem.equality]
    functions = separate if problem.joint is None else [problem.joint]
    return [getattr(f, "__self__", f) for f in functions if f is not None]


def _weakly(owner: Any) -> Callable[[], Any]:
    try:
        return weakref.ref(owner)
    except TypeError:
        return lambda: None
