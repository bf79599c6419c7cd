"""The domains from which a design space is built."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

# Loading `xla` changes the key of every `jit`. If it came with `minimize`, which may first be named
# while a user's function is traced, the second call of that function would compile it again.
from jade.support import xla  # noqa: F401
from jade.support.checks import check_flag, check_whole
from jade.support.trees import Node, flatten, float_dtype, indexed, is_traced, namespace, path_name

Numbers = ArrayLike | list[Any] | tuple[Any, ...]


class Domain(Node):
    """The values that one variable, or one array of variables, may take.

    Domains check their values when a `Problem` is made of them, since only then have they names.
    """

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def grid(self) -> tuple[Any, Any, np.ndarray]:
        """Return the first value, the last value and the step, which is 0 where continuous."""
        raise NotImplementedError

    def check(self, name: str) -> None:
        raise NotImplementedError

    @property
    def whole(self) -> Any:
        """Whether the values are all whole numbers."""
        return False


class Real(Domain, static=("step", "log")):
    """An interval, or with `step` the values `lower + k·step` within it.

    Array bounds give an array of variables, and in an array of steps 0 means continuous.
    Equal bounds fix a variable. Bounds may be traced; steps may not. With `log`, solvers search
    the logarithm, which suits bounds that span decades.
    """

    def __init__(
        self, lower: Numbers, upper: Numbers, step: Numbers | None = None, log: bool = False
    ) -> None:
        check_flag("Real: log", log)
        self.log = bool(log)
        if is_traced(step):
            raise TypeError("Real: step must be a concrete number; only bounds may be traced")
        self.lower, self.upper = _numbers(lower, "Real: lower"), _numbers(upper, "Real: upper")
        self.step = None if step is None else _hashable(_numbers(step, "Real: step").tolist())

    @property
    def shape(self) -> tuple[int, ...]:
        return _common_shape(self.lower, self.upper, self.step or 0)

    def grid(self) -> tuple[Any, Any, np.ndarray]:
        return self.lower, self.upper, np.asarray(self.step or 0.0)

    def check(self, name: str) -> None:
        _check_interval(name, self)
        if self.log and not is_traced(self):
            tiny = np.finfo(float_dtype()).tiny
            _refuse(name, self, self.lower < tiny, "must be positive, for log=True")
        if self.step is not None:
            step = np.asarray(self.step)
            if not np.all(np.isfinite(step) & (step >= 0 if step.ndim else step > 0)):
                raise ValueError(f"variable {name}: step must be positive and finite, got {step}")

    @property
    def whole(self) -> Any:
        if self.step is None or is_traced(self):
            return False
        step = np.asarray(self.step)
        return (step > 0) & (step % 1 == 0) & (np.asarray(self.lower) % 1 == 0)

    def __repr__(self) -> str:
        step = "" if self.step is None else f", step={self.step}"
        return f"Real({self.lower}, {self.upper}{step}{', log=True' * self.log})"


class Integer(Domain):
    """The whole numbers from `lower` to `upper`, both included. Array bounds give an array."""

    def __init__(self, lower: Numbers, upper: Numbers) -> None:
        self.lower = _numbers(lower, "Integer: lower")
        self.upper = _numbers(upper, "Integer: upper")

    @property
    def shape(self) -> tuple[int, ...]:
        return _common_shape(self.lower, self.upper)

    def grid(self) -> tuple[Any, Any, np.ndarray]:
        xp = namespace(self)
        return xp.ceil(self.lower), xp.floor(self.upper), np.asarray(1.0)

    def check(self, name: str) -> None:
        _check_interval(name, self)
        if not is_traced(self):
            first, last, _ = self.grid()
            _refuse(name, self, first > last, "holds no whole number")
            largest = 2.0 ** np.finfo(float_dtype()).nmant
            too_large = np.maximum(abs(first), abs(last)) > largest
            _refuse(name, self, too_large, f"holds whole numbers that {float_dtype()} cannot")

    @property
    def whole(self) -> bool:
        return True

    def __repr__(self) -> str:
        return f"Integer({self.lower}, {self.upper})"


class Choice(Domain, static=("dimensions", "names")):
    """One option of a catalogue, or with `shape` an array of them.

    Args:
        values: numbers, such as stock wire sizes; or words, for a model on the host; or a dict
            from names to rows, each any pytree of numbers; or a pandas table, taken by rows.
            The functions get the number, the word or the row.
    """

    def __init__(self, values: Any, shape: int | tuple[int, ...] = ()) -> None:
        self.dimensions = tuple(
            check_whole("Choice: shape", n, 0) for n in np.ravel(shape).tolist()
        )
        self.names: tuple[str, ...] = ()
        self.values: Any = None  # each leaf with a first axis of options; `None` for words
        if isinstance(values, set | frozenset):
            values = sorted(values)
        if hasattr(values, "iterrows"):
            self._from_rows([(name, dict(row)) for name, row in values.iterrows()])
        elif isinstance(values, Mapping):
            self._from_rows(list(values.items()))
        elif not is_traced(values) and _are_words(values):
            self.names = tuple(dict.fromkeys(map(str, values)))
        else:
            self.values = _numbers(values, "Choice: values")
            if self.values.ndim == 1:  # neighbours in the search are then neighbours in value
                self.values = self.values.sort() if is_traced(self) else np.unique(self.values)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dimensions

    @property
    def whole(self) -> bool:
        return not self.names and not is_traced(self) and bool(np.all(self.values % 1 == 0))

    def grid(self) -> tuple[Any, Any, np.ndarray]:
        """The grid of positions in the catalogue."""
        return 0.0, len(self.names or self.values) - 1.0, np.asarray(1.0)

    def check(self, name: str) -> None:
        if not self.names and (np.ndim(self.values) != 1 or not len(self.values)):
            raise ValueError(
                f"variable {name}: Choice needs one or more options: a flat list of numbers or of "
                "words, or a dict of rows"
            )
        for leaf in () if is_traced(self) else jax.tree.leaves(self.values):
            for index, *_ in np.argwhere(~(abs(leaf) <= np.finfo(float_dtype()).max)):
                which = f", and {self.names[index]!r} has one that is not" if self.names else ""
                raise ValueError(f"variable {name}: every value of a Choice must be finite{which}")

    def __repr__(self) -> str:
        shape = f", shape={self.shape}" if self.shape else ""
        return f"Choice({list(self.names) or self.values}{shape})"

    def _from_rows(self, rows: list[tuple[Any, Any]]) -> None:
        self.names = tuple(str(name) for name, _ in rows)
        if len(set(self.names)) < len(rows):
            twice = next(name for name in self.names if self.names.count(name) > 1)
            raise ValueError(f"Choice: two options are named {twice!r}")
        checked = [_row(name, row) for name, row in rows]
        forms = [flatten(row)[0] for row in checked]
        for name, form in zip(self.names, forms, strict=True):
            if form != forms[0] or not form.size:
                raise ValueError(
                    f"Choice: rows need the same fields, but {name!r} has {form.names('row')} "
                    f"and {self.names[0]!r} has {forms[0].names('row')}"
                )
        if rows:
            self.values = jax.tree.map(lambda *column: namespace(column).stack(column), *checked)


def is_domain(node: Any) -> bool:
    return isinstance(node, Domain)


def check_space(space: Any) -> None:
    """Raise an error that names the first variable whose domain is unusable."""
    domains = jax.tree.leaves_with_path(space, is_leaf=is_domain)
    for path, domain in domains:
        name = path_name(path, "x")
        if not is_domain(domain):
            raise TypeError(
                f"variable {name}: expected jade.Real, jade.Integer or jade.Choice, got "
                f"{domain!r}; write bounds as jade.Real(lower, upper)"
            )
        domain.check(name)
    if not any(0 not in domain.shape for _, domain in domains):
        raise ValueError("the space has no variables")


def _are_words(values: Any) -> bool:
    listed = (
        hasattr(values, "__len__")
        and np.iterable(values)
        and not isinstance(values, str)
        and len([*values]) > 0
    )
    return listed and all(isinstance(value, str) for value in values)


def _row(name: Any, row: Any) -> Any:
    def numbers(path: tuple[Any, ...], leaf: Any) -> Any:
        return _numbers(leaf, f"Choice: {path_name(path, 'the row')} of {name!r}")

    return jax.tree.map_with_path(numbers, row)


def _numbers(value: Any, what: str) -> Any:
    try:
        array = namespace(value).asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError):
        raise TypeError(f"{what} must be a number or an array of numbers, got {value!r}") from None
    return array.astype(float)


def _common_shape(*arrays: Any) -> tuple[int, ...]:
    shapes = set(map(np.shape, arrays)) - {()}
    return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)


def _hashable(nested: Any) -> Any:
    return tuple(map(_hashable, nested)) if isinstance(nested, list) else nested


def _check_interval(name: str, domain: Real | Integer) -> None:
    try:
        _ = domain.shape
    except ValueError:
        raise ValueError(f"variable {name}: the shapes in {domain!r} do not match") from None
    if is_traced(domain):
        return
    lower, upper = np.asarray(domain.lower), np.asarray(domain.upper)
    overflows = np.maximum(abs(lower), abs(upper)) > np.finfo(float_dtype()).max / 4
    if ((lower <= upper) & ~overflows).all():
        return
    _refuse(name, domain, ~(np.isfinite(lower) & np.isfinite(upper)), "is not finite")
    _refuse(name, domain, lower > upper, "has its lower bound above its upper bound")
    _refuse(name, domain, overflows, f"overflows {float_dtype()}")


def _refuse(name: str, domain: Real | Integer, wrong: Any, why: str) -> None:
    for index in map(tuple, np.argwhere(np.broadcast_to(wrong, domain.shape))):
        lower, upper = (
            np.broadcast_to(b, domain.shape)[index] for b in (domain.lower, domain.upper)
        )
        raise ValueError(f"variable {indexed(name, index)}: the range [{lower:g}, {upper:g}] {why}")
