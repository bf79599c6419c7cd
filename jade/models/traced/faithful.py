"""Checks that a trace computes what the user's functions do."""

import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, Literal

ON_HOST = "or run it as it is with problem.on_host()."

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_BY_MESSAGE = {
    "immutable": "writes into an array. Use x = x.at[i].set(value),",
    "unhashable": "looks up x in a dict or a set. Index a jnp.array with x.astype(int),",
    "Slice entries": "slices by a traced number. Use a mask with jnp.where,",
    "slice indices": "slices by a traced number. Use a mask with jnp.where,",
    "Shapes must be": "takes a shape from a traced number. Use a mask with jnp.where,",
}


def advice(error: BaseException) -> str | None:
    """What a function did that tracing cannot follow, and what to do instead."""
    # NumPy reports a traced value stored into its array as a ValueError.
    causes = (error, error.__cause__)
    if any(isinstance(e, jax.errors.TracerArrayConversionError) for e in causes):
        return (
            "passes x or args to NumPy, or indexes a NumPy table with them. Write it with "
            "jax.numpy, and make tables with jnp.array,"
        )
    if any(isinstance(e, _NEEDS_A_VALUE) for e in causes):
        return (
            "uses `if`, `math`, a list index or another Python value of x or args. Write it with "
            "jax.numpy (jnp.where for `if`),"
        )
    if isinstance(error, jax.errors.UnexpectedTracerError):
        return "keeps a traced value from one call to the next. Make that value outside it,"
    text = str(error) if isinstance(error, TypeError | IndexError) else ""
    about_tracing = "JAX" in text or "tracer" in text.lower() or "slice" in text.lower()
    return next(
        (said for sign, said in _BY_MESSAGE.items() if about_tracing and sign in text), None
    )


class Watch:
    """A context that notes what the user's code does about being traced, if it is `on`.

    Attributes:
        errors: the tracing errors that have reached that code, which may have caught them.
        looked_for_tracers: whether it has a way of telling a traced value from a concrete one.
    """

    def __init__(self, on: bool) -> None:
        self.errors: list[BaseException] = []
        self.looked_for_tracers = False
        self._on = on

    def __enter__(self) -> None:
        if self._on:
            self._before = sys.gettrace()
            sys.settrace(self._on_call)

    def __exit__(self, *error: object) -> None:
        if self._on:
            sys.settrace(self._before)

    def _on_call(self, frame: FrameType, event: str, details: Any) -> Any:
        if str(frame.f_globals.get("__name__")).partition(".")[0] in _CAREFUL:
            return None
        self.looked_for_tracers |= not _TESTS_FOR_TRACERS.isdisjoint(frame.f_code.co_names)
        if not frame.f_code.co_exceptiontable:
            return None
        frame.f_trace_lines = False
        return self._within

    def _within(self, frame: FrameType, event: str, details: Any) -> Any:
        if event == "exception" and advice(details[1]):
            self.errors.append(details[1])
        return self._within


# These tell a traced value from a concrete one on purpose, and compute the same for both.
_CAREFUL = {"jax", "jade", "chex", "optax", "equinox", "diffrax", "lineax", "optimistix", "flax"}
_CAREFUL |= {"contextlib", "jaxtyping"}
_TESTS_FOR_TRACERS = {"Tracer", "is_concrete"}


def differs(plain: np.ndarray, traced: np.ndarray) -> np.ndarray:
    """Which of two sets of values (points, rows) differ by far more than rounding."""
    with np.errstate(invalid="ignore", over="ignore"):
        scale = np.where(np.isfinite(plain), abs(plain), 0).max(axis=0, keepdims=True)
        close = abs(plain - traced) <= np.finfo(traced.dtype).eps ** 0.35 * scale
    return ~(close | (~np.isfinite(plain) & ~np.isfinite(traced)))


_FOLDED: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "lt": np.less,
    "select_n": lambda which, *cases: np.choose(np.asarray(which, int), cases),
    "convert_element_type": lambda a, new_dtype, **_: np.asarray(a).astype(new_dtype),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "iota": lambda shape, dimension, **_: np.indices(shape)[dimension],
    "broadcast_in_dim": lambda a, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(a, tuple(set(range(len(shape))) - set(broadcast_dimensions))), shape
    ),
}


def check_indices(jaxpr: Jaxpr, constants: list[Any], inputs: list[Any]) -> None:
    """Refuse a constant index that is out of range. JAX would take the nearest element.

    `None` stands for a value that is not known.
    """
    pairs = zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True)
    known = {id(variable): value for variable, value in pairs if _is_whole(value)}
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        parameters = equation.params
        given = [v.val if isinstance(v, Literal) else known.get(id(v)) for v in equation.invars]
        if name in _FOLDED and all(map(_is_whole, given)):
            folded = _FOLDED[name]
            result = (
                folded(*given) if isinstance(folded, np.ufunc) else folded(*given, **parameters)
            )
            known[id(equation.outvars[0])] = result
        elif name == "dynamic_slice":
            for axis, start in enumerate(given[1:]):
                _check_range(equation, axis, start)
        elif name == "gather" and parameters["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
            for column, axis in enumerate(parameters["dimension_numbers"].start_index_map):
                _check_range(equation, axis, None if given[1] is None else given[1][..., column])
        for value in parameters.values():
            for inner in value if type(value) is tuple else (value,):
                if hasattr(inner, "eqns") and hasattr(inner, "consts"):
                    count = len(inner.jaxpr.invars)
                    check_indices(
                        inner.jaxpr, inner.consts, given if name == "jit" else [None] * count
                    )


def _is_whole(value: Any) -> bool:
    if value is None or isinstance(value, jax.core.Tracer):
        return False
    return isinstance(value, int) or getattr(getattr(value, "dtype", None), "kind", "") in tuple(
        "biu"
    )


def _check_range(equation: Any, axis: int, starts: Any) -> None:
    if not _is_whole(starts):
        return
    size = equation.invars[0].aval.shape[axis]
    starts = np.asarray(starts)
    for start in starts[(starts < 0) | (starts > size - equation.params["slice_sizes"][axis])]:
        frames = getattr(equation.source_info.traceback, "frames", [])
        own = (f for f in frames if "/jax/" not in f.file_name.replace("\\", "/"))
        where = next((f" in {f.function_name}, line {f.line_num}" for f in own), "")
        index = start if start >= 0 else start - size
        raise ValueError(f"index {index} is out of bounds for an axis of size {size}{where}")
