"""Results and fronts on disk: a zip of NumPy arrays and one JSON header, with no pickle."""

import collections
import dataclasses
import io
import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jade import version
from jade.front import Front
from jade.reports import text
from jade.reports.legend import Entry, Legend
from jade.result import Evidence, History, Result, Status
from jade.support.files import write_through
from jade.support.trees import is_traced

FORMAT = "jade"
VERSION = 3

Arrays = dict[str, np.ndarray]
Location = str | os.PathLike[str]

_FIELDS = {
    kind: [f.name for f in dataclasses.fields(kind) if f.name not in kind.static_names]
    for kind in (Result, Front)
}
_SINCE_VERSION_2 = ("converged", "failed", "options")
_OPTIONAL = ("evidence",)  # fields that came after version 2
_MOST_GROWTH = 50  # of a file that someone has compressed; Jade's own are not


class UnusableFileError(ValueError):
    """A file is damaged, or is the checkpoint of another solve."""


def save(path: Location, result: Result | Front) -> None:
    """Write a result or a front. The file appears whole or not at all."""
    if not isinstance(result, Result | Front) or is_traced(result):
        kind = type(result).__name__
        raise TypeError(f"save(path, result) needs a concrete Result or Front, got {kind}")
    write(path, result, {}, {})


def load(path: Location) -> Any:
    """Read a saved `Result` or `Front`, or that of a checkpoint. Its leaves are NumPy arrays.

    Dicts, lists and tuples come back as they were. Any other container comes back as a dict.
    """
    return read(path)[0]


def write(path: Location, result: Result | Front, header: dict[str, Any], arrays: Arrays) -> None:
    arrays = dict(arrays)
    kind = Front if isinstance(result, Front) else Result
    header = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": version.VERSION,
        "has_runs": getattr(result, "has_runs", False),
        "legend": result.legend
        and [(e.name, e.shape, e.leaves, list(e.whole), e.options) for e in result.legend.entries],
        kind.__name__.lower(): {n: _encode(getattr(result, n), arrays) for n in _FIELDS[kind]},
        **header,
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("header.json", json.dumps(header))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    write_through(Path(path).expanduser(), buffer.getvalue())


def read(path: Location) -> tuple[Result | Front, dict[str, Any], Arrays]:
    with Path(path).expanduser().open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                unpacked = sum(member.file_size for member in archive.infolist())
                if unpacked > _MOST_GROWTH * os.fstat(file.fileno()).st_size:
                    raise ValueError(f"it claims to unpack to {unpacked:,} bytes")
                header = json.loads(_member(archive, "header.json"))
                if header["format"] != FORMAT or header["version"] not in range(1, 1000):
                    raise ValueError("its header is not Jade's")
                if header["version"] <= VERSION:
                    return _contents(archive, header)
        except Exception as error:  # a parser given noise can raise anything
            message = f"{path} is damaged, or is not a file of Jade's: {error}"
            raise UnusableFileError(message) from error
    raise ValueError(
        f"{path} has format version {header['version']}, and this Jade reads up to {VERSION}; "
        "upgrade Jade"
    )


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """Reading to its end makes zipfile test the checksum. A size keeps it from reading beyond."""
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)


def _array(data: bytes) -> np.ndarray:
    stream = io.BytesIO(data)
    npy = np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    if dtype.hasobject or math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
        raise ValueError(f"an array of shape {shape} does not fit its data")
    return np.load(io.BytesIO(data), allow_pickle=False)


def _contents(
    archive: zipfile.ZipFile, header: dict[str, Any]
) -> tuple[Result | Front, dict[str, Any], Arrays]:
    names = (name for name in archive.namelist() if name.endswith(".npy"))
    arrays = {name.removesuffix(".npy"): _array(_member(archive, name)) for name in names}
    absent = _SINCE_VERSION_2 if header["version"] == 1 else ()
    kind = Front if "front" in header else Result
    stored = dict.fromkeys(_OPTIONAL) | header[kind.__name__.lower()]
    fields = {n: _decode(stored[n], arrays) for n in _FIELDS[kind] if n not in absent}
    if entries := None if absent else header["legend"]:
        fields["legend"] = Legend(
            tuple(Entry(n, tuple(s), k, bytes(list(w)), tuple(o)) for n, s, k, w, o in entries)
        )
    if kind is Front:
        return _whole_front(Front(**fields)), header, arrays
    fields["history"] = History(*fields["history"])
    fields["evidence"] = fields["evidence"] and Evidence(*fields["evidence"])
    result = Result(**fields, has_runs=header["has_runs"])
    _check_whole(result)
    return result, header, arrays


def _check_whole(result: Result) -> None:
    shape = result.fun.shape
    each = {"f": (result.fun, result.violation), "b": (result.feasible,)}
    each["i"] = (result.nfev, result.status)
    fits = all((a.shape, a.dtype.kind) == (shape, kind) for kind in each for a in each[kind])
    fits &= all(leaf.shape[: len(shape)] == shape for leaf in jax.tree.leaves(result))
    fits &= all(part.shape == shape for part in result.evidence or ())
    fits &= {rows.shape[:-1] for rows in result.history} == {shape}
    fits &= len({rows.shape for rows in result.history}) == 1 and result.history.fun.ndim > 0
    fits &= bool(np.isin(result.status, list(Status)).all() and jax.tree.leaves(result.x))
    fits &= result.has_runs is False or (result.has_runs is True and len(shape) > 0)
    if result.legend is not None:
        entries = result.legend.entries
        fits &= all(math.prod(entry.shape) == len(entry.whole) for entry in entries)
    if not fits:
        raise ValueError("its arrays do not make a result")
    if result.fun.size:
        text.row(text.at(result, (0,) * len(shape)))


def _whole_front(front: Front) -> Front:
    shape = front.mask.shape
    batch = front.mask.shape[:-1]
    rows = (front.x, front.fun, front.inequality, front.equality, front.exchange, front.options)
    flags = (front.mask, front.feasible, front.converged)
    counts = (front.nfev, front.failed)
    fits = all((a.shape, a.dtype.kind) == (shape, "b") for a in flags) and shape[-1] > 0
    fits &= all((a.shape, a.dtype.kind) == (batch, "i") for a in (*counts, front.status))
    fits &= all(leaf.shape[: len(shape)] == shape for leaf in jax.tree.leaves(rows))
    fits &= front.advance.shape == batch and bool(np.isin(front.status, list(Status)).all())
    fits &= bool(np.all(front.mask[..., :-1] >= front.mask[..., 1:]) and jax.tree.leaves(front.x))
    fits &= jax.tree.map(np.shape, front.fun) == jax.tree.map(np.shape, front.exchange)
    if front.legend is not None:
        fits &= all(math.prod(entry.shape) == len(entry.whole) for entry in front.legend.entries)
    if not fits:
        raise ValueError("its arrays do not make a front")
    if front.mask.size:
        first = text.at(front, (0,) * len(batch))
        first.table(), repr(first)
    return front


def _encode(tree: Any, arrays: Arrays) -> Any:
    """Describe a pytree in JSON, and move its leaves to `arrays`."""
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        name = f"result/{len(arrays)}"
        arrays[name] = np.asarray(tree)
        return name
    if isinstance(tree, list | tuple):
        kind = "list" if isinstance(tree, list) else "tuple"
        names = [type(tree).__name__, tree._fields] if hasattr(tree, "_fields") else None
        return {"kind": kind, "names": names, "items": [_encode(item, arrays) for item in tree]}
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    keys = [_plain_key(path[0]) for path, _ in children]
    return {"kind": "dict", "names": keys, "items": [_encode(item, arrays) for _, item in children]}


def _plain_key(entry: Any) -> Any:
    key = getattr(entry, "key", None)
    return (
        key if isinstance(key, str | int | float) else jax.tree_util.keystr((entry,), simple=True)
    )


def _decode(node: Any, arrays: Arrays) -> Any:
    if not isinstance(node, dict):
        return None if node is None else arrays[node]
    items = [_decode(item, arrays) for item in node["items"]]
    if node["kind"] == "dict":
        return dict(zip(node["names"], items, strict=True))
    if node["names"]:
        return collections.namedtuple(*node["names"], rename=True)(*items)
    return items if node["kind"] == "list" else tuple(items)
