"""What the user's functions return, checked and joined into one vector."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jade.core.constraints import AfterObjectives, Constraints
from jade.problem import Problem, is_nan
from jade.support.trees import Layout, flatten, float_dtype, namespace


class Several(Problem):
    """A problem whose objective is to return two or more values."""

    def __init__(self, problem: Problem) -> None:
        vars(self).update({name: vars(problem)[name] for name in vars(problem) if name in _FIELDS})


class SeveralObjectivesError(ValueError, TypeError):
    """The objective returned several values where one was wanted."""


_FIELDS = Problem.static_names | {"space", "equality_tolerance"}
_USE_PARETO = "for the trade-off between several objectives, use jade.pareto"


class Reader:
    """Turns what a model on the host returns into rows. That of a failed point is empty."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.knows_the_form = False
        nothing = flatten(None)[0]
        self.several = isinstance(problem, Several)
        self.constraints = Constraints(nothing, nothing, problem)  # until a point has worked
        self._checked: set[Any] = set()

    @property
    def rows(self) -> int:
        return self.constraints.count + 1

    def expect(self, stored: Any) -> None:
        """Learn the form of the values from a stored result or front."""
        self._learn(*layouts_in(stored))

    def row(self, outputs: tuple[Any, Any, Any] | None) -> np.ndarray:
        """The checks cost more than a cheap model does, so each form of output has them once."""
        leaves, treedef = jax.tree.flatten(outputs)
        if any(isinstance(leaf, np.ma.MaskedArray) for leaf in leaves):
            return self.row(unmasked(outputs))
        arrays = [np.asarray(float(a) if type(a) is int else a) for a in leaves]
        form = (treedef, *((array.shape, array.dtype) for array in arrays))
        if form not in self._checked:
            if outputs is None or any(map(is_nan, outputs)):
                return np.zeros(0)
            self._learn(*pack(jax.tree.unflatten(treedef, arrays), several=self.several)[1:])
            self._checked.add(form)
        return np.concatenate(arrays, axis=None, dtype=float, casting="unsafe")

    def table(self, outputs: tuple[Any, Any, Any] | None, count: int) -> np.ndarray:
        """A row for each point, and empty rows if the call has failed."""
        if outputs is None or is_nan(unmasked(outputs[0])):
            return np.zeros((count, 0))
        values, *layouts = pack(outputs, (count,), float, self.several)
        self._learn(*layouts)
        return values

    def stacked(self, rows: Sequence[np.ndarray | None]) -> np.ndarray:
        return stacked(rows, self.rows)

    def _learn(self, inequality: Layout, equality: Layout) -> None:
        if not self.knows_the_form:
            self.constraints = Constraints(inequality, equality, self._problem)
            self.knows_the_form = True
        check_layouts(self.constraints, inequality, equality)


def unmasked(output: Any) -> Any:
    """NaN in the place of each masked value. NumPy would give whatever lies under the mask."""

    def is_masked(leaf: Any) -> bool:
        return isinstance(leaf, np.ma.MaskedArray)

    def filled(leaf: Any) -> Any:
        if not is_masked(leaf):
            return leaf
        return np.where(leaf.mask, np.nan, leaf.data) if leaf.mask.any() else leaf.data

    return jax.tree.map(filled, output) if any(map(is_masked, jax.tree.leaves(output))) else output


def stacked(rows: Sequence[np.ndarray | None], size: int) -> np.ndarray:
    """Values (size, P), with NaN for a point that failed or is not done."""
    missing = np.full(size, np.nan)
    table = [row if row is not None and len(row) else missing for row in rows]
    return np.array(table).reshape(-1, size).T


def layouts_in(stored: Any) -> tuple[Layout, Layout]:
    """Those of the inequalities and the equalities of a result or a front."""
    parts = (stored.fun, stored.inequality, stored.equality)
    fun, inequality, equality = (flatten(part, np.ndim(stored.feasible))[0] for part in parts)
    return _after(fun, inequality), equality


def _after(objectives: Layout, inequality: Layout) -> Layout:
    if objectives.size == 1:
        return inequality
    return AfterObjectives(inequality.treedef, inequality.shapes, objectives)


def pack(
    outputs: tuple[Any, Any, Any],
    points: tuple[int, ...] = (),
    dtype: Any = None,
    several: bool = False,
) -> tuple[Any, Layout, Layout]:
    """Join what the user's functions returned along a last axis, and give the two layouts.

    `points` is the shape of the leading axis that every output must have, if any.
    """
    fun, inequality, equality = map(unmasked, outputs)
    if several and type(fun) in (list, tuple) and len({*map(np.shape, fun)}) == 1:
        if jax.tree_util.all_leaves(fun):  # an item for each objective, as an array would have
            for item in fun:
                _check_leaf("objective", item, points)
            fun = namespace(fun).stack(list(map(namespace(fun).asarray, fun)), len(points))
    elif isinstance(fun, list | tuple) and points and not several:
        fun = namespace(fun).asarray(fun)
    if not several and not jax.tree_util.all_leaves([fun]):
        wrong = f"the objective must return one number, got {type(fun).__name__}"
        if len(jax.tree.leaves(fun)) > 1:
            raise SeveralObjectivesError(f"{wrong}; {_USE_PARETO}")
        raise TypeError(wrong)
    parts = {"objective": fun, "inequality": inequality, "equality": equality}
    for name, part in parts.items():
        for leaf in jax.tree.leaves(part):
            _check_leaf(name, leaf, points)
    layouts, leaves = zip(*(flatten(part, len(points)) for part in parts.values()), strict=True)
    if several and layouts[0].size < 2:
        raise ValueError(
            "for a front the objective must return an array or a dict of two or more values, got "
            f"{layouts[0].size}; for one objective, use jade.minimize"
        )
    if not several and layouts[0].size != 1:
        raise (SeveralObjectivesError if layouts[0].size else ValueError)(
            f"the objective must return one number per point, got shape {layouts[0].shapes[0]}; "
            f"sum it or pick one element, or {_USE_PARETO}"
        )
    xp = namespace(leaves)
    with np.errstate(over="ignore"):
        rows = [leaf.astype(dtype or float_dtype()) for group in leaves for leaf in group]
    return xp.concatenate(rows, axis=-1), _after(layouts[0], layouts[1]), layouts[2]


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
    forms: list[tuple[str, Any, Any]] = [
        ("objective", constraints.objectives, getattr(inequality, "objectives", None)),
        ("inequality", constraints.inequality, inequality),
        ("equality", constraints.equality, equality),
    ]
    for name, before, now in forms:
        if now != before:
            raise ValueError(
                f"the {name} values changed form, from {before.treedef} with shapes "
                f"{before.shapes} to {now.treedef} with shapes {now.shapes}"
            )
