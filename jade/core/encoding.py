"""From an `x` that the user gives to search coordinates."""

from typing import Any, cast

import jax
import numpy as np

from jade.core.box import Box
from jade.reports.legend import Entry
from jade.support.trees import is_traced, namespace


def encode(box: Box, x: Any, what: str) -> Any:
    """Return coordinates (D, points) for one `x`, or for several along a leading axis.

    A concrete value outside its domain is refused, by name; `what` names the argument.
    """
    xp = namespace((box, x))
    try:
        given = box.layout.treedef.flatten_up_to(x)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must have the structure of the space: {error}") from None
    triples = zip(given, box.legend.entries, box.catalogues, strict=True)
    parts = [_numbers_of(*triple, box.lower.dtype, xp, what) for triple in triples]
    batch = parts[0].shape[:1] if parts[0].ndim > len(box.layout.shapes[0]) else ()
    for part, entry in zip(parts, box.legend.entries, strict=True):
        if part.shape != batch + entry.shape:
            raise ValueError(
                f"{what}: {entry.name} must have shape {entry.shape}, got {part.shape}"
            )
    numbers = xp.concatenate([part.reshape(*(batch or (1,)), -1) for part in parts], axis=1)
    if xp is np:
        for row, column in np.argwhere(~box.holds(numbers)):
            name = box.legend.names[column]
            raise ValueError(
                f"{what}: {name} = {numbers[row, column]} is not a value of its domain"
            )
    return box.from_numbers(numbers, xp).T


def _numbers_of(given: Any, entry: Entry, catalogue: Any, dtype: Any, xp: Any, what: str) -> Any:
    """One domain's part of an `x`. An option may be given by its name, or as its row."""
    kinds = {np.asarray(leaf).dtype.kind for leaf in jax.tree.leaves(given) if not is_traced(leaf)}
    if entry.options and kinds & {"U", "O"}:
        words = np.asarray(given, str)
        for word in set(words.ravel().tolist()) - set(entry.options):
            raise ValueError(f"{what}: {entry.name} = {word!r} is not one of {list(entry.options)}")
        return np.vectorize(entry.options.index, [dtype])(words)
    try:
        if catalogue is None:
            return xp.asarray(given, dtype) * (np.nan if entry.options else 1)
        columns, form = jax.tree.flatten(catalogue)
        fields = cast(Any, form).flatten_up_to(given)
        distance = 0
        for column, field in zip(columns, fields, strict=True):
            field = xp.asarray(field, dtype)
            rank = column.ndim - 1
            gaps = abs(xp.expand_dims(field, field.ndim - rank) - column)
            gaps = gaps - 4 * np.finfo(dtype).eps * abs(column)
            distance = distance + xp.maximum(gaps, 0).sum(tuple(range(-rank, 0)))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must have the structure of the space: {error}") from None
    if xp is np and np.any(~(np.min(distance, -1) == 0)):
        raise ValueError(f"{what}: {entry.name} = {given} is not a value of its domain")
    return xp.argmin(distance, -1).astype(dtype)
