"""The arrays of an earlier checkpoint, under the names that they have now."""

import numpy as np

from jade.storage.archive import Arrays

_SEARCH = "states/memories/search"
_RENAMED_IN_2 = {  # the first that fits
    "states/members": f"{_SEARCH}/members",
    "states/memory/scores": f"{_SEARCH}/scores",
    "states/memory/violation": f"{_SEARCH}/scores/violation",
    "states/memory/fun": f"{_SEARCH}/scores/fun",
    "states/memory/local": "states/memories/account",
    "states/memory": f"{_SEARCH}/memory",
}


def from_version_1(stored: Arrays, blank: Arrays) -> Arrays:
    """Version 1 stopped only between generations, so whatever is new starts idle, at zero."""
    runs = len(stored["states/generation"])
    arrays = {
        name: np.zeros((runs, *array.shape), array.dtype)
        for name, array in blank.items()
        if not name.startswith((_SEARCH, "history"))
    }
    for name, array in stored.items():
        old = next((old for old in _RENAMED_IN_2 if f"{name}/".startswith(f"{old}/")), name)
        arrays[_RENAMED_IN_2.get(old, old) + name.removeprefix(old)] = array
    return arrays
