"""A space flattened to a box of search coordinates."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jade.core.decimals import DecimalGrid
from jade.reports.legend import Entry, Legend, Value
from jade.space import Choice, Domain, is_domain
from jade.support.trees import Layout, Node, float_dtype, is_traced, namespace, path_name

MOST_SLOTS = 4
GOLDEN_FRACTION = 0.618034  # its multiples, modulo 1, fall into no pattern
DECADES = 1e4  # positive bounds this far apart are taken to mean orders of magnitude


class Box(
    Node, static=("layout", "step_bytes", "log_bytes", "decade_bytes", "slot_bytes", "legend")
):
    """The bounds of the search, and the way from its coordinates to the user's `x`.

    A continuous variable is its own coordinate, or with `log` its logarithm is. A discrete one with
    n values has a coordinate in [-0.5, n - 0.5] that rounds to a position, so its end values have
    as much room as inner ones.
    """

    def __init__(self, space: Any, dtype: np.dtype | None = None) -> None:
        dtype = dtype or float_dtype()
        xp = namespace(space)
        named, treedef = jax.tree.flatten_with_path(space, is_leaf=is_domain)
        domains = [domain for _, domain in named]
        self.layout = Layout(treedef, tuple(domain.shape for domain in domains))
        self.legend = Legend(tuple(_entry(path_name(path, "x"), d) for path, d in named))

        def joined(parts: list[Any], xp: Any) -> Any:
            pairs = zip(parts, self.layout.shapes, strict=True)
            return xp.concatenate([xp.full(shape, part, float).ravel() for part, shape in pairs])

        grids = [domain.grid() for domain in domains]
        first, last, steps = (joined([g[k] for g in grids], m) for k, m in enumerate((xp, xp, np)))
        log = joined([getattr(domain, "log", False) for domain in domains], np) > 0
        self.step_bytes = steps.tobytes()
        self.log_bytes = log.tobytes()
        wide = (first > 0) & (last >= DECADES * first) & ~log & (steps == 0)
        self.decade_bytes = (np.zeros_like(log) if is_traced(wide) else wide).tobytes()
        # Traced bounds cannot raise. Bad ones are searched as one point and flagged.
        usable = xp.isfinite(last - first) & (first <= last) & (~log | (first > 0))
        first, last = xp.where(usable, first, 1.0 * log), xp.where(usable, last, 1.0 * log)
        self.usable = xp.all(usable)
        self.first, self.last = first.astype(dtype), last.astype(dtype)
        self.lower, self.upper = self.first, self.last
        if log.any():
            self.lower, self.upper = (self._logarithm(b, xp) for b in (self.first, self.last))
        self.decimals = DecimalGrid.of(self.first, self.last, steps)
        slots = np.zeros(len(steps), np.int8)
        if self.discrete.any():
            steps = np.where(self.discrete, steps, 1)
            rounding = 2 * np.finfo(first.dtype).eps * (abs(first) + abs(last)) / steps
            top = xp.floor((last - first) / steps + xp.minimum(rounding, 0.25))
            self.lower = xp.where(self.discrete, -0.5, self.lower).astype(dtype)
            self.upper = xp.where(self.discrete, top + 0.5, self.upper).astype(dtype)
            slots[self.discrete] = (
                MOST_SLOTS if is_traced(top) else top[self.discrete].clip(1, MOST_SLOTS)
            )
        self.slot_bytes = slots.tobytes()
        room = self.upper > self.lower
        self.per_width = xp.where(room, 1 / xp.where(room, self.width, 1), 0).astype(dtype)
        self.catalogues = [
            jax.tree.map(lambda a: a.astype(dtype), d.values) if isinstance(d, Choice) else None
            for d in domains
        ]

    @property
    def dimension(self) -> int:
        return self.layout.size

    @property
    def discrete(self) -> np.ndarray:
        return np.frombuffer(self.step_bytes) > 0

    @property
    def log(self) -> np.ndarray:
        return np.frombuffer(self.log_bytes, bool)

    @property
    def spans_decades(self) -> np.ndarray:
        """The variables that might have had `log`, and have not."""
        return np.frombuffer(self.decade_bytes, bool)

    @property
    def slots(self) -> np.ndarray:
        """How many other values of each variable a discrete search tries at once."""
        return np.frombuffer(self.slot_bytes, np.int8).astype(int)

    @property
    def layout_of_x(self) -> Layout:
        """It differs from that of the coordinates where a `Choice` has rows."""
        if not any(entry.options for entry in self.legend.entries):
            return self.layout
        leaves, treedef = jax.tree.flatten(jax.eval_shape(self.decode, self.lower))
        return Layout(treedef, tuple(leaf.shape for leaf in leaves))

    @property
    def has_words(self) -> bool:
        pairs = zip(self.legend.entries, self.catalogues, strict=True)
        return any(entry.options and catalogue is None for entry, catalogue in pairs)

    @property
    def counts(self) -> list[int]:
        """How many values each discrete variable has, and 1 for the others. Only on the host."""
        return [int(count) for count in np.where(self.discrete, self.width, 1)]

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def free_width(self) -> Array:
        """The width of the variables that a local solve may move, and 0 for the others."""
        return jnp.where(self.discrete, 0, self.width)

    def scattered(self, count: int) -> np.ndarray:
        """Fixed points (D, count) in no special position, at which to compare two models."""
        lower, upper = np.asarray(self.lower)[:, None], np.asarray(self.upper)[:, None]
        squares = np.arange(1.0, self.dimension * count + 1).reshape(-1, count) ** 2
        unit = squares * GOLDEN_FRACTION % 1
        return np.minimum(lower + unit.astype(lower.dtype) * (upper - lower), upper)

    def scale_at(self, point: Array) -> Array:
        """`free_width`, but over decades no more than ten times the variable itself."""
        if not self.spans_decades.any():
            return self.free_width
        return jnp.where(
            self.spans_decades, jnp.minimum(self.width, 10 * abs(point)), self.free_width
        )

    def size_at(self, point: Array) -> Array:
        """The size of each variable, of which its rounding is a share. A wide box adds nothing."""
        return jnp.maximum(abs(point), jnp.minimum(self.scale_at(point), 1))

    def extent_at(self, point: Array) -> Array:
        """The size of each variable, or its scale if that is less."""
        return jnp.minimum(self.scale_at(point), self.size_at(point))

    def to_unit(self, point: Array) -> Array:
        """From coordinates on the last axis to the unit box, over decades by the logarithm."""
        lower, upper = (self._even(_like(point, bound)) for bound in (self.lower, self.upper))
        return jnp.where(upper > lower, (self._even(point) - lower) / (upper - lower), 0)

    def from_unit(self, unit: Array) -> Array:
        lower, upper = (self._even(_like(unit, bound)) for bound in (self.lower, self.upper))
        even = lower * (1 - unit) + upper * unit
        wide = _like(unit, self.spans_decades)
        if not wide.any():
            return even
        point = jnp.where(wide, jnp.exp(jnp.where(wide, even, 0)), even)
        return jnp.where(
            unit <= 0, _like(unit, self.lower), jnp.where(unit >= 1, _like(unit, self.upper), point)
        )

    def just_inside(self, point: Array) -> Array:
        """Step off the bounds, where a root or a logarithm has no finite slope."""
        gap = np.finfo(point.dtype).eps ** 0.75 * self.extent_at(point)
        return clamp(point, self.lower + gap, self.upper - gap)

    def clip(self, points: Array) -> Array:
        """Bring points, with variables on the first axis, into the box. NaN goes to `lower`."""
        axes = range(1, points.ndim)
        return clamp(points, *(jnp.expand_dims(b, axes) for b in (self.lower, self.upper)))

    def positions(self, point: Any, xp: Any = jnp) -> Any:
        """For coordinates on the last axis, which of its values each discrete variable has."""
        upper = _like(point, self.upper)
        if (self.log & self.discrete).any():
            ratio = self._growth(point, xp)
            top = upper + 0.5
            warped = top * xp.expm1(ratio * (point + 0.5) / top) / xp.expm1(ratio) - 0.5
            point = xp.where(_like(point, self.log), warped, point)
        return xp.clip(xp.floor(point + 0.5), 0, xp.floor(upper))

    def at_positions(self, positions: Any, xp: Any = jnp) -> Any:
        """The coordinates of those values."""
        if not (self.log & self.discrete).any():
            return positions
        ratio = self._growth(positions, xp)
        top = _like(positions, self.upper) + 0.5
        share = xp.clip((positions + 0.5) / xp.maximum(top, 1), 0, 1)
        warped = top * xp.log1p(share * xp.expm1(ratio)) / ratio - 0.5
        return xp.where(_like(positions, self.log), warped, positions)

    def numbers(self, point: Any, xp: Any = jnp) -> Any:
        """A number for each variable: its value, or for a `Choice` the position of its option."""
        first = _like(point, self.first)
        last = _like(point, self.last)
        values = point
        if (log := _like(point, self.log & ~self.discrete)).any():
            raw = xp.exp(xp.where(log, point, 0))
            exact = xp.where(point <= _like(point, self.lower), first, xp.clip(raw, first, last))
            exact = xp.where(point >= _like(point, self.upper), last, exact)
            if xp is jnp:  # the bounds to the bit, with the slope of the exponential
                exact = lax.stop_gradient(exact) + (raw - lax.stop_gradient(raw))
            values = xp.where(log, exact, point)
        if self.discrete.any():
            steps = _like(point, np.frombuffer(self.step_bytes).astype(point.dtype))
            if self.decimals is None:
                stepped = first + self.positions(point, xp) * steps
            else:
                stepped = self.decimals.at(self.positions(point, xp), xp)
                if xp is jnp:  # the grid moves with its first value
                    stepped = stepped + (first - lax.stop_gradient(first))
            values = xp.where(steps > 0, xp.where(stepped > last, last, stepped), values)
        return values

    def from_numbers(self, numbers: Any, xp: Any = jnp) -> Any:
        """The coordinates that come nearest to `numbers`, on the last axis."""
        steps = np.where(self.discrete, np.frombuffer(self.step_bytes), 1).astype(numbers.dtype)
        nearest = xp.round((numbers - _like(numbers, self.first)) / _like(numbers, steps))
        points = xp.where(
            _like(numbers, self.discrete),
            self.at_positions(nearest, xp),
            self._logarithm(numbers, xp),
        )
        return xp.clip(xp.nan_to_num(points), _like(points, self.lower), _like(points, self.upper))

    def decode(self, point: Any, xp: Any = jnp) -> Any:
        """Return the user's `x` for coordinates on the last axis. In JAX a word is its position."""
        return self.x_of(self.numbers(point, xp), xp)

    def x_of(self, numbers: Any, xp: Any = jnp) -> Any:
        parts = []
        leaves = self.layout.split(numbers)
        for leaf, entry, catalogue in zip(
            leaves, self.legend.entries, self.catalogues, strict=True
        ):
            if catalogue is None and entry.options and xp is np:
                catalogue = np.array(entry.options)
            index = None if catalogue is None else leaf.astype(int)
            rows = jax.tree.map(lambda column, index=index: xp.asarray(column)[index], catalogue)
            parts.append(leaf if catalogue is None else rows)
        return self.layout.treedef.unflatten(parts)

    def options(self, point: Any, xp: Any = jnp) -> Any:
        """The positions of the options that have names; `None` if there are none."""
        named = np.array([bool(options) for options in self.legend.options])
        return self.positions(point, xp)[..., named].astype(np.int32) if named.any() else None

    def shown(self, numbers: np.ndarray) -> list[Value]:
        """One point's variables as a report has them."""
        named = np.array([bool(options) for options in self.legend.options])
        return self.legend.values(self.x_of(numbers, np), numbers[named].astype(int))

    def from_shown(self, shown: list[float | str]) -> np.ndarray | None:
        """The reverse, for values typed to ten digits. `None` if they are not of the space."""
        pairs = zip(self.legend.entries, self.catalogues, strict=True)
        catalogues: list[Any] = [catalogue for entry, catalogue in pairs for _ in entry.whole]
        numbers = np.empty(self.dimension)
        for k, (value, options) in enumerate(zip(shown, self.legend.options, strict=True)):
            if options:
                numbers[k] = options.index(value) if value in options else np.nan
            elif not np.isfinite(float(value)):
                return None
            elif catalogues[k] is not None:
                gaps = abs(catalogues[k] - value)
                numbers[k] = gaps.argmin() if gaps.min() <= 1e-9 * abs(float(value)) else np.nan
            else:
                numbers[k] = value
        nearest = self.numbers(self.from_numbers(numbers[None], np), np)[0]
        return (
            nearest
            if np.all(abs(nearest - numbers) <= 1e-9 * (abs(numbers) + 1e-6 * abs(self.first)))
            else None
        )

    def holds(self, numbers: np.ndarray) -> np.ndarray:
        """Which concrete numbers are values of their variables."""
        box = jax.tree.map(np.asarray, self)
        # A stepped value that the user typed may differ from the computed one by rounding.
        rounding = 4 * np.finfo(numbers.dtype).eps * np.maximum(abs(numbers), abs(box.first))
        on_grid = abs(box.numbers(box.from_numbers(numbers, np), np) - numbers) <= rounding
        return np.where(self.discrete, on_grid, (box.first <= numbers) & (numbers <= box.last))

    def on_grid(self, numbers: np.ndarray) -> np.ndarray:
        """Concrete numbers, with each discrete one moved to the nearest of its values."""
        nearest = self.numbers(self.from_numbers(numbers, np), np) + 0.0  # -0 and 0 are one point
        return np.where(self.discrete, nearest, numbers)

    def _even(self, point: Array) -> Array:
        wide = _like(point, self.spans_decades)
        return jnp.where(wide, jnp.log(jnp.where(wide, point, 1)), point) if wide.any() else point

    def _logarithm(self, numbers: Any, xp: Any) -> Any:
        log = _like(numbers, self.log)
        tiny = np.finfo(numbers.dtype).tiny
        if not log.any():
            return numbers
        return xp.where(log, xp.log(xp.maximum(xp.where(log, numbers, 1), tiny)), numbers)

    def _growth(self, point: Any, xp: Any) -> Any:
        spread = self._logarithm(self.last, xp) - self._logarithm(self.first, xp)
        return _like(point, xp.where(self.log, xp.maximum(spread, 1e-3), 1))


def _like(point: Any, row: Any) -> Any:
    return row.reshape([1] * (point.ndim - 1) + [-1])


def _entry(name: str, domain: Domain) -> Entry:
    leaves = len(jax.tree.leaves(domain.values)) if isinstance(domain, Choice) else 1
    whole = np.full(domain.shape, domain.whole).tobytes()
    return Entry(name, domain.shape, leaves or 1, whole, getattr(domain, "names", ()))


def clamp(values: Array, lower: Array | float, upper: Array | float) -> Array:
    """`jnp.clip` that sends NaN to `lower`. It is faster too: one instruction a side on a CPU."""
    values = jnp.where(values > lower, values, lower)
    return jnp.where(values < upper, values, upper)
