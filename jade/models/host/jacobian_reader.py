"""What the user's `jacobian` returns, checked and joined into one matrix.

It has the form that `jax.jacobian` gives: that of the model's outputs, with a whole `x` in the
place of each output, whose leaves have the output's axes and then the variable's. Where it cannot
be misread, a list may stand for an array and an array for a list, and axes of length 1 may be left
out. The entries of discrete variables are not read, and may be missing.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jade.core.box import Box
from jade.core.constraints import Constraints
from jade.models.values import unmasked
from jade.support.trees import Layout, flatten


def matrix_of(returned: Any, box: Box, constraints: Constraints) -> np.ndarray:
    """The derivatives (rows, D) by the variables as the user has them. Discrete ones get 0."""
    layouts = {
        "objective": constraints.objectives or flatten(0.0)[0],
        "inequality": constraints.inequality,
        "equality": constraints.equality,
    }
    present = {role: layout for role, layout in layouts.items() if layout.size}
    parts = _by_role(returned, list(present))
    blocks = []
    for role, layout in present.items():
        outputs = _leaves(layout.treedef, parts[role], f"the {role}")
        for output, shape, name in zip(outputs, layout.shapes, _names(layout, role), strict=True):
            blocks.append(_block(output, shape, box, name))
    return np.concatenate(blocks)


def _by_role(returned: Any, roles: list[str]) -> dict[str, Any]:
    """Absent constraints may be `None` or left out. The objective's part alone needs no tuple."""
    if isinstance(returned, tuple):
        padded = dict(zip(("objective", "inequality", "equality"), returned, strict=False))
        given = [role for role, part in padded.items() if not _is_empty(part)]
        if given == roles and len(returned) <= 3:
            return padded
        if len(returned) == len(roles):
            return dict(zip(roles, returned, strict=True))
    if len(roles) == 1:
        return {"objective": returned}
    raise ValueError(
        f"jacobian must return a tuple with the derivatives of the {' and the '.join(roles)}, "
        f"got {_described(returned)}"
    )


def _is_empty(part: Any) -> bool:
    if isinstance(part, list | tuple | dict):
        return not part
    return part is None or 0 in getattr(part, "shape", ())


def _names(layout: Layout, role: str) -> list[str]:
    return [f"the {role}"] if layout.treedef.node_data() is None else layout.leaf_names(role)


def _block(given: Any, shape: tuple[int, ...], box: Box, name: str) -> np.ndarray:
    """The rows (its size, D) of one output, which has this shape."""
    try:
        return _block_by_variables(given, shape, box, name)
    except ValueError as error:
        if not (isinstance(given, list | tuple) and shape[:1] == (len(given),)):
            raise
        try:  # an item for each row, as for a list of objectives
            return np.concatenate([_block(item, shape[1:], box, name) for item in given])
        except ValueError:
            raise error from None


def _block_by_variables(given: Any, shape: tuple[int, ...], box: Box, name: str) -> np.ndarray:
    layout = box.layout
    leaves = _leaves(layout.treedef, given, f"{name} by x")
    variables = zip(layout.leaf_names("x"), layout.split(box.discrete), strict=True)
    columns = []
    for leaf, (variable, discrete) in zip(leaves, variables, strict=True):
        size = (math.prod(shape), discrete.size)
        if discrete.all():
            columns.append(np.zeros(size))
        else:
            array = _array(leaf, shape + discrete.shape, f"{name} by {variable}")
            columns.append(np.where(discrete.ravel(), 0, array.reshape(size)))
    return np.concatenate(columns, axis=1)


def _leaves(treedef: Any, given: Any, what: str) -> list[Any]:
    """What `given` has in the place of each leaf of `treedef`, and `None` where it has nothing."""
    if treedef.node_data() is None:
        return [given]
    if given is None or not treedef.num_leaves:
        return [None] * treedef.num_leaves
    kind, keys = treedef.node_data()
    children = treedef.children()
    is_sequence = isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0
    if kind is dict and isinstance(given, Mapping):
        items = [given.get(key) for key in keys]
    elif issubclass(kind, list | tuple) and is_sequence and len(_dense(given)) == len(children):
        items = list(_dense(given))
    else:
        try:
            return treedef.flatten_up_to(given)
        except (TypeError, ValueError):
            raise ValueError(
                f"jacobian must give the derivatives of {what} in the form {treedef}, "
                f"got {_described(given)}"
            ) from None
    pairs = zip(children, items, strict=True)
    return [leaf for child, item in pairs for leaf in _leaves(child, item, what)]


def _array(leaf: Any, shape: tuple[int, ...], what: str) -> np.ndarray:
    if leaf is None:
        raise ValueError(f"jacobian gave no derivative of {what}")
    try:
        array = np.asarray(unmasked(_dense(leaf))).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise ValueError(
            f"jacobian must give the derivative of {what} as real numbers of shape {shape}, "
            f"got {_described(leaf)}"
        ) from None
    if array.squeeze().shape != tuple(length for length in shape if length != 1):
        raise ValueError(
            f"jacobian must give the derivative of {what} with shape {shape}, got {array.shape}"
        )
    return array


def _dense(given: Any) -> Any:
    """A sparse matrix of SciPy's as an array."""
    return given.toarray() if hasattr(given, "toarray") else given


def _described(given: Any) -> str:
    if hasattr(given, "shape"):
        return f"an array of shape {given.shape}"
    length = f" of {len(given)}" if isinstance(given, list | tuple | dict) else ""
    return type(given).__name__ + length
