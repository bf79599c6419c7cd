"""A digest of the data in `args`, which is the same in another process and another release."""

import dataclasses
import enum
import hashlib
import numbers
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

MOST_DEPTH = 12  # of containers within containers, since one may hold itself


def digest_of_args(args: tuple[Any, ...]) -> str:
    """An object that is not plain data counts by its type alone: it may hold working state."""
    total = hashlib.sha256()
    for part in _parts(args, MOST_DEPTH):
        total.update(len(part).to_bytes(8, "little") + part)
    return total.hexdigest()


def _parts(value: Any, depth: int) -> Iterator[bytes]:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, enum.Enum):
        yield value.name.encode()
    elif isinstance(value, str | bytes | PurePath):
        yield ascii(str(value)).encode()
    elif isinstance(value, numbers.Number) or hasattr(type(value), "__array__"):
        yield from _array_parts(np.asarray(value), depth)
    elif depth > 0 and (items := _items(value)) is not None:
        yield b"%d items" % len(items)
        for item in items:
            yield from _parts(item, depth - 1)
    else:
        yield type(value).__name__.encode()


def _array_parts(array: np.ndarray, depth: int) -> Iterator[bytes]:
    yield repr(array.shape).encode()
    if array.dtype.kind in "biuf":
        yield array.astype("<f8").tobytes()
    elif array.dtype.kind != "O":
        yield ascii(array.tolist()).encode()
    else:
        for item in array.flat:
            is_number = isinstance(item, numbers.Number)
            yield from [str(item).encode()] if is_number else _parts(item, depth - 1)


def _items(value: Any) -> list[Any] | None:
    """What a container holds, in an order that does not depend on the process."""
    if isinstance(value, list | tuple | range):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(digest_of_args((item,)) for item in value)
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: digest_of_args(item[:1]))
    if isinstance(value, SimpleNamespace):
        return sorted(vars(value).items())
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    leaves = jax.tree.leaves(value)
    return None if len(leaves) == 1 and leaves[0] is value else leaves
