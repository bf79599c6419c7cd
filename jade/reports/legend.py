"""How a space's variables are named and shown."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jade.support.trees import Layout, distinct, indexed

Value = float | int | str


@dataclass(frozen=True)
class Entry:
    """One domain."""

    name: str
    shape: tuple[int, ...]
    leaves: int  # of x
    whole: bytes  # a flag for each variable
    options: tuple[str, ...]  # their names, if they have any


@dataclass(frozen=True)
class Legend:
    entries: tuple[Entry, ...]

    @staticmethod
    def plain(layout: Layout) -> "Legend":
        """For an `x` of which nothing else is known."""
        pairs = zip(layout.leaf_names("x"), layout.shapes, strict=True)
        return Legend(
            tuple(Entry(n, shape, 1, bytes(int(np.prod(shape))), ()) for n, shape in pairs)
        )

    @property
    def names(self) -> list[str]:
        return distinct(indexed(e.name, i) for e in self.entries for i in np.ndindex(e.shape))

    @property
    def options(self) -> list[tuple[str, ...]]:
        """For each variable."""
        return [entry.options for entry in self.entries for _ in entry.whole]

    def values(self, x: Any, options: Any) -> list[Value]:
        """What to show of one `x`. `options` holds the position of each named option in it."""
        leaves = iter(jax.tree.leaves(x))
        positions = iter(np.ravel(options))
        shown: list[Value] = []
        for entry in self.entries:
            own = [next(leaves) for _ in range(entry.leaves)]
            if entry.options:
                shown += [entry.options[next(positions)] for _ in entry.whole]
            else:
                numbers = zip(np.ravel(own[0]).tolist(), entry.whole, strict=True)
                shown += [int(n) if whole and np.isfinite(n) else n for n, whole in numbers]
        return shown
