"""Many small arrays as a few: each one costs 0.1 ms on its way to or from several devices."""

import math
from typing import Any

import jax
import numpy as np

from jade.trees import Node, namespace

LARGE = 10_000  # elements. A larger array travels alone, and is not copied


class Parcel(Node):
    """A pytree whose small leaves are joined into one array per dtype, behind `leading` axes."""

    _static = ("treedef", "places")

    def __init__(self, tree: Any, leading: int = 0) -> None:
        leaves, self.treedef = jax.tree.flatten(tree)
        groups: dict[str, list[Any]] = {}
        self.alone: list[Any] = []
        places: list[Any] = []
        for leaf in leaves:
            if not is_small(leaf):
                places.append(None)
                self.alone.append(leaf)
                continue
            shape, group = leaf.shape[leading:], groups.setdefault(leaf.dtype.name, [])
            places.append((leaf.dtype.name, sum(part.shape[-1] for part in group), shape))
            group.append(leaf.reshape(*leaf.shape[:leading], math.prod(shape)))
        self.places = tuple(places)
        self.joined = {name: namespace(g[:1]).concatenate(g, -1) for name, g in groups.items()}

    def open(self) -> Any:
        def cut(dtype: str, start: int, shape: tuple[int, ...]) -> Any:
            part = self.joined[dtype][..., start : start + math.prod(shape)]
            return part.reshape(part.shape[:-1] + shape)

        alone = iter(self.alone)
        leaves = [cut(*place) if place else next(alone) for place in self.places]
        return jax.tree.unflatten(self.treedef, leaves)


def is_small(value: Any) -> bool:
    """Whether a value is quicker sent from the host with each call than kept on the devices."""
    is_key = isinstance(value, jax.Array) and not isinstance(value.dtype, np.dtype)
    return not is_key and np.size(value) <= LARGE
