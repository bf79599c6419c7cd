"""Many small arrays as one: each costs 0.1 ms on its way to or from several devices."""

import math
from typing import Any

import jax
import numpy as np

from jade.support.trees import Node, namespace

LARGE = 10_000  # elements. A larger array travels alone, and is not copied


class Packed(Node, static=("treedef", "places")):
    """A pytree whose small leaves are joined, bit for bit, behind their `leading` axes."""

    def __init__(self, tree: Any, leading: int = 0) -> None:
        leaves, self.treedef = jax.tree.flatten(tree)
        self.alone: list[Any] = []
        places: list[Any] = []
        parts = []
        start = 0
        word = jax.dtypes.canonicalize_dtype(int)
        for leaf in leaves:
            if not is_small(leaf):
                places.append(None)
                self.alone.append(leaf)
                continue
            shape = leaf.shape[leading:]
            places.append((start, shape, leaf.dtype))
            flat = leaf.reshape(*leaf.shape[:leading], math.prod(shape))
            parts.append(flat.view(_bits(leaf.dtype)).astype(word))
            start += flat.shape[-1]
        self.places = tuple(places)
        self.words = namespace(parts).concatenate(parts, -1)

    def open(self) -> Any:
        def cut(start: int, shape: tuple[int, ...], dtype: np.dtype) -> Any:
            part = self.words[..., start : start + math.prod(shape)]
            return part.astype(_bits(dtype)).view(dtype).reshape(part.shape[:-1] + shape)

        alone = iter(self.alone)
        leaves = [cut(*place) if place else next(alone) for place in self.places]
        return jax.tree.unflatten(self.treedef, leaves)


def is_small(value: Any) -> bool:
    """Whether a value is a few plain numbers, best sent from the host with each call."""
    dtype = getattr(value, "dtype", None) or np.dtype(type(value))
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf" and np.size(value) <= LARGE


def _bits(dtype: np.dtype) -> np.dtype:
    return dtype if dtype.kind == "b" else np.dtype(f"i{dtype.itemsize}")
