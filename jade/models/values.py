"""The values at a point as one vector: the objective, the inequalities, the equalities."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jade.problem import Problem
from jade.trees import Layout, Node, flatten, float_dtype, namespace
from jade.xla import each_row


class Constraints(Node):
    """What the rows of a vector of values mean, and when they hold."""

    _static = ("inequality", "equality")

    def __init__(self, inequality: Layout, equality: Layout, problem: Problem) -> None:
        self.inequality = inequality
        self.equality = equality
        self.tolerance = tolerance_of(problem)

    @property
    def count(self) -> int:
        return self.inequality.size + self.equality.size

    @property
    def is_equality(self) -> np.ndarray:
        return np.arange(self.count) >= self.inequality.size

    def excess(self, values: Any, xp: Any = jnp) -> Any:
        """By how much each constraint passes its limit, for values on the first axis."""
        if not self.equality.size:
            return values[1:]

        def excess(row: Any, is_equality: Any) -> Any:
            return xp.where(is_equality, abs(row) - self.tolerance, row)

        return each_row(excess, values[1:], self.is_equality)

    def unflatten(self, rows: Any) -> tuple[Any, Any]:
        """Return the user's inequalities and equalities, for constraints on the last axis."""
        split = self.inequality.size
        return self.inequality.unflatten(rows[..., :split]), self.equality.unflatten(
            rows[..., split:]
        )


def tolerance_of(problem: Problem) -> Any:
    tolerance = problem.equality_tolerance
    if tolerance is None:
        tolerance = 1e-6 if float_dtype() == np.float64 else 1e-4
    return namespace(tolerance).asarray(tolerance, float_dtype())


def pack(outputs: tuple[Any, Any, Any], points: tuple[int, ...] = ()) -> tuple[Any, Layout, Layout]:
    """Join what the user's functions returned along a last axis, and give the two layouts.

    `points` is the shape of the leading axis that every output must have, if any.
    """
    fun, inequality, equality = outputs
    if isinstance(fun, list | tuple) and points:
        fun = namespace(fun).asarray(fun)
    if not jax.tree_util.all_leaves([fun]):
        raise TypeError(f"the objective must return one number, got {type(fun).__name__}")
    parts = {"objective": fun, "inequality": inequality, "equality": equality}
    for name, part in parts.items():
        for leaf in jax.tree.leaves(part):
            _check_leaf(name, leaf, points)
    layouts, leaves = zip(*(flatten(part, len(points)) for part in parts.values()), strict=True)
    if layouts[0].size != 1:
        raise ValueError(
            f"the objective must return one number per point, got shape {layouts[0].shapes[0]}; "
            "sum it, or pick one element"
        )
    xp = namespace(leaves)
    with np.errstate(over="ignore"):
        rows = [leaf.astype(float_dtype()) for group in leaves for leaf in group]
    return xp.concatenate(rows, axis=-1), layouts[1], layouts[2]


def _check_leaf(name: str, leaf: Any, points: tuple[int, ...]) -> None:
    array = namespace(leaf).asarray(leaf)
    if array.dtype == bool and name != "objective":
        wanted = "a - b for a <= b" if name == "inequality" else "a - b for a == b"
        raise TypeError(f"the {name} function returned True or False; return a number: {wanted}")
    if not (array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise TypeError(f"the {name} function must return real numbers, got {leaf!r}")
    if array.shape[: len(points)] != points:
        raise ValueError(
            f"the {name} values must have a leading axis of {points[0]} points, "
            f"got shape {array.shape}"
        )


def check_layouts(constraints: Constraints, inequality: Layout, equality: Layout) -> None:
    for name, now in (("inequality", inequality), ("equality", equality)):
        before = getattr(constraints, name)
        if now != before:
            raise ValueError(
                f"the {name} values changed form, from {before.treedef} with shapes "
                f"{before.shapes} to {now.treedef} with shapes {now.shapes}"
            )
