"""The arrays of an earlier checkpoint, under the names that they have now.

Each step takes one version of the format to the next. It must bring the core, and may bring
lessons; see `states.py`. Arrays that no longer have a place are passed by later.
"""

import numpy as np

from jade.storage.archive import Arrays


def migrated(arrays: Arrays, version: int) -> Arrays:
    for step in (_from_version_1, _from_version_2)[version - 1 :]:
        arrays = step(arrays)
    return arrays


def _from_version_1(arrays: Arrays) -> Arrays:
    """Version 1 stopped only between generations, and did not count failed points."""
    search = "states/memories/search"
    moves = {
        "states/members": f"{search}/members",
        "states/memory/scores": f"{search}/scores",
        "states/memory/violation": f"{search}/scores/violation",
        "states/memory/fun": f"{search}/scores/fun",
        "states/memory/local": "states/memories/account",
        "states/memory": f"{search}/memory",
    }
    none = np.zeros_like(arrays.get("states/ledger/nfev"))
    new = {"states/ledger/failed": none, "states/turn": np.zeros(none.shape, np.int32)}
    return _moved(arrays, moves) | new


def _from_version_2(arrays: Arrays) -> Arrays:
    """Version 2 had the states of the search and the schedule in one dict."""
    is_a_front = "states/memories/search/members/points" in arrays
    record = "states/agenda/record"
    moves = {
        "states/memories/search/lore": "states/population/credit",
        "states/memories/search": "states/population",
        "states/memories/account": record if is_a_front else f"{record}/account",
        "states/memories/descent/kinds": f"{record}/kinds",
    }
    return _moved(arrays, moves) | _confirmed_optimum(arrays)


def _confirmed_optimum(arrays: Arrays) -> Arrays:
    """A run that has ended keeps its claim. Any other has yet to pass the test of `converged`."""
    account = "states/memories/account"
    if f"{account}/confirmed" not in arrays:
        return {}
    fun = arrays[f"{account}/optimum/fun"]
    stands = arrays[f"{account}/confirmed"] & ~arrays["states/running"]
    half_the_digits = np.finfo(fun.dtype).eps ** 0.5  # within which version 2 took a value for it
    fun = np.where(stands, fun, 0)
    least = np.where(stands, fun - half_the_digits * (abs(fun) + half_the_digits), np.inf)
    return {"states/agenda/record/account/least_confirmed": least.astype(fun.dtype)}


def _moved(arrays: Arrays, moves: dict[str, str]) -> Arrays:
    """Rename each array by the first of the `moves` that is its path, or the beginning of it."""

    def renamed(name: str) -> str:
        for old, new in moves.items():
            if f"{name}/".startswith(f"{old}/"):
                return new + name.removeprefix(old)
        return name

    return {renamed(name): array for name, array in arrays.items()}
