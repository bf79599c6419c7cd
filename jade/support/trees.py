"""Pytree plumbing: classes that are pytrees, and pytrees laid out as one flat axis."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

Tree = TypeVar("Tree")


class Node:
    """A class whose attributes are pytree children.

    Those named by the class's keyword `static`, and any that hold a function, are part of the
    structure instead, so changing them compiles anew. JAX rebuilds nodes without calling
    `__init__`, which leaves constructors free to check their arguments.
    """

    static_names: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls, static: Iterable[str] = ()) -> None:
        super().__init_subclass__()
        cls.static_names = cls.static_names.union(static)

        def flatten(node: Node) -> tuple[list[Any], Any]:
            children = {}
            static = []
            for name, value in sorted(vars(node).items()):
                if name in cls.static_names or callable(value):
                    static.append((name, Static(value)))
                else:
                    children[name] = value
            return list(children.values()), (tuple(children), tuple(static))

        def with_keys(node: Node) -> tuple[list[Any], Any]:
            children, structure = flatten(node)
            keys = map(jax.tree_util.GetAttrKey, structure[0])
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: Any, children: Any) -> Node:
            names, static = structure
            node = object.__new__(cls)
            vars(node).update(zip(names, children, strict=True))
            vars(node).update((name, held.value) for name, held in static)
            return node

        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)

    def _replace(self, **changes: Any) -> Self:
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node


class Static:
    """Any object as part of a compilation key: by value if it hashes, otherwise by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key

    def __repr__(self) -> str:
        return repr(self.value)


@dataclass(frozen=True)
class Layout:
    """Where each leaf of a pytree of arrays lies along one flat axis."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def split(self, flat: Any) -> list[Any]:
        """Cut the last axis of `flat` into leaves; leading axes are kept."""
        leaves = []
        start = 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return leaves

    def unflatten(self, flat: Any) -> Any:
        return self.treedef.unflatten(self.split(flat))

    def leaf_names(self, root: str) -> list[str]:
        """Dict keys and attribute names where there are any, otherwise `root` with indices."""
        numbered = self.treedef.unflatten(range(len(self.shapes)))
        return [path_name(path, root) for path, _ in jax.tree.leaves_with_path(numbered)]

    def names(self, root: str) -> list[str]:
        """A name of its own for each position on the flat axis."""
        return distinct(
            indexed(name, index)
            for name, shape in zip(self.leaf_names(root), self.shapes, strict=True)
            for index in np.ndindex(shape)
        )


def distinct(names: Iterable[str]) -> list[str]:
    """Number the names that repeat."""
    taken: dict[str, None] = {}
    for name in names:
        numbered = (name if count == 1 else f"{name} ({count})" for count in itertools.count(1))
        taken[next(new for new in numbered if new not in taken)] = None
    return list(taken)


def flatten(tree: Any, leading: int = 0) -> tuple[Layout, list[Any]]:
    """Return the layout of `tree` and its leaves, each raveled behind its `leading` axes."""
    leaves, treedef = jax.tree.flatten(tree)
    leaves = [namespace(leaf).asarray(leaf) for leaf in leaves]
    layout = Layout(treedef, tuple(leaf.shape[leading:] for leaf in leaves))
    return layout, [
        leaf.reshape(*leaf.shape[:leading], math.prod(leaf.shape[leading:])) for leaf in leaves
    ]


def path_name(path: tuple[Any, ...], root: str) -> str:
    name = ""
    for entry in path:
        if isinstance(entry, jax.tree_util.SequenceKey):
            name = f"{name or root}[{entry.idx}]"
        else:
            key = jax.tree_util.keystr((entry,), simple=True)
            name = f"{name}.{key}" if name else key
    return name or root


def indexed(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_key(leaf: Any) -> bool:
    """Whether it is a typed random key, which NumPy cannot hold."""
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def plain_key(leaf: Any) -> Any:
    """A typed key as its array of integers. Any other leaf is returned as it is."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def in_a_transformation(*given: Any) -> bool:
    """Under `jit` even a constant becomes a tracer. Outside one, `settings.own` leaves no mesh."""
    has_a_mesh = not jax.sharding.get_abstract_mesh().empty
    return has_a_mesh or is_traced((given, jax.device_put(np.False_)))


def namespace(tree: Any) -> Any:
    """NumPy for concrete values, since each eager JAX operation would compile; else jax.numpy."""
    return jnp if is_traced(tree) else np


def float_dtype() -> np.dtype:
    """The caller's precision."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def choose(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees of one structure. A Python `bool` decides while tracing."""
    if isinstance(condition, bool):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def zeros(make: Callable[[], Tree]) -> Tree:
    """Zeros in the form of what `make` would return."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(make))


def stack(trees: Iterable[Tree]) -> Tree:
    """Join trees of one structure along a new first axis, on the host."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def unstack(tree: Tree) -> list[Tree]:
    leaves, treedef = jax.tree.flatten(jax.device_get(tree))
    return [jax.tree.unflatten(treedef, row) for row in zip(*leaves, strict=True)]
