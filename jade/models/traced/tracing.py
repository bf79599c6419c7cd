"""From a problem to its program: traced, checked, and kept while it is true of the functions."""

import gc
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jade.core.box import Box
from jade.core.constraints import Constraints
from jade.models.snapshot import Snapshot
from jade.models.traced import faithful
from jade.models.traced.program import Program
from jade.models.values import Several, pack
from jade.problem import Function, Problem, check_signatures
from jade.support import meshes, settings
from jade.support.trees import Layout, float_dtype, is_key, is_traced, plain_key

MOST_KEPT = 128  # programs
MOST_ORPHANS = 8  # programs whose functions are gone, in case they are made anew for each solve
PROBES = 3

_ROLES = {"objective": "objective", "inequality": "inequality", "equality": "equality"}
_ROLES["joint"] = "model"


class UntraceableError(TypeError):
    """The functions do something that a trace cannot follow."""


@dataclass
class _Kept:
    program: Program
    owner: Callable[[], Any]  # a weak reference to one of the functions


_kept: OrderedDict[Hashable, _Kept] = OrderedDict()
_lock = threading.Lock()


def program_of(problem: Problem, box: Box, args: tuple[Any, ...]) -> tuple[Program, list[Any]]:
    """Return a program and its inputs. The same `Program` is the same compilation.

    Whole numbers among `args` are inputs too, unless the functions need them for a shape.
    """
    if box.has_words:
        raise TypeError(
            "JAX cannot trace a Choice of words. Run the problem with problem.on_host(), or give "
            'each word its numbers: Choice({"flat": 1.0, "ribbed": 1.4})'
        )
    trace = _Trace(problem, box, args, holds_whole_numbers=False)
    if not any(map(_is_whole_number, trace.leaves)):
        return trace.find() or trace.make()
    holding = _Trace(problem, box, args, holds_whole_numbers=True)
    try:
        return trace.find() or holding.find() or trace.make()
    except UntraceableError:
        return holding.make()


class _Trace:
    def __init__(
        self, problem: Problem, box: Box, args: tuple[Any, ...], holds_whole_numbers: bool
    ) -> None:
        self.problem = problem
        self.box = box
        self.args = args
        self._treedef: Any
        self.leaves, self._treedef = jax.tree.flatten(args)
        self._holds = holds_whole_numbers
        self._arrays = [plain_key(leaf) for leaf in self.leaves if self._is_input(leaf)]
        forms = tuple(_signature(a) if self._is_input(a) else None for a in self.leaves)
        self._x = box.layout_of_x
        self._pack = partial(pack, several=isinstance(problem, Several))
        self._form = (self._x, float_dtype(), self._treedef, forms, isinstance(problem, Several))

    def find(self) -> tuple[Program, list[Any]] | None:
        """The program of an earlier trace, if nothing that the functions read has changed."""
        self._before = self._snapshot()
        program = _fetch((self._form, self._before.key)) if self._before.complete else None
        if program is not None and any(map(_holds_indices, self._arrays)):
            self._check_indices(program)
        return None if program is None else (program, self._arrays)

    def make(self) -> tuple[Program, list[Any]]:
        program, captured = self._trace()
        self._check_indices(program)
        if captured:  # they belong to the caller's trace, and end with it
            return program, captured + self._arrays
        after = self._snapshot()
        by_contents = (self._form, program.digest())
        # A callback or a derivative rule that is made anew may hold other values than the last.
        by_surroundings = (*by_contents, after.key, program.calls_out and after.objects)
        same = _fetch(by_contents)
        if same is not None and same.hidden != program.hidden:
            same = _fetch(by_surroundings)
        if same is None and not (after.plain and after.key == self._before.key):
            self._check_values(program)
            after = self._snapshot()
        program = same or program
        keys = [by_contents, by_surroundings]
        if after.complete and not program.calls_out:
            keys.append((self._form, after.key))
        _keep(keys, _Kept(program, _weakly(self.problem)))
        return program, self._arrays

    def _is_input(self, leaf: Any) -> bool:
        if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "biufc":
            return False
        numeric = isinstance(leaf, Array | np.ndarray | np.generic | int | float | complex)
        return numeric and not (self._holds and _is_whole_number(leaf))

    def _snapshot(self) -> Snapshot:
        problem = self.problem
        roles = ["joint"] if problem.joint is not None else ["objective", "inequality", "equality"]
        held = [leaf for leaf in self.leaves if not self._is_input(leaf)]
        # What a pytree keeps in its structure can be mutable too.
        held += [] if self._treedef.num_nodes == len(self.leaves) + 1 else [_labels(self._treedef)]
        return Snapshot(**{role: getattr(problem, role) for role in roles}, args=held)

    def _trace(self) -> tuple[Program, list[Array]]:
        check_signatures(self.problem, len(self.args))
        layouts: list[Layout] = []
        problem = _explained(self.problem, watched=not self._before.plain)

        def values(arrays: list[Array], x: list[Array]) -> Array:
            supply = iter(arrays)
            leaves = [_as_given(next(supply), a) if self._is_input(a) else a for a in self.leaves]
            x = self._x.treedef.unflatten(x)
            packed, *layouts[:] = self._pack(problem.evaluate(x, *self._treedef.unflatten(leaves)))
            return jnp.asarray(packed)

        x = [jax.ShapeDtypeStruct(shape, float_dtype()) for shape in self._x.shapes]
        traced = meshes.traced(values, self._arrays, x)
        return Program(traced, len(x), *layouts), list(filter(is_traced, traced.consts))

    def _check_indices(self, program: Program) -> None:
        unknown = [None] * len(self._x.shapes)
        faithful.check_indices(program.jaxpr, program.constants, [*self._arrays, *unknown])

    def _check_values(self, program: Program) -> None:
        """Compare the program with plain calls. Those of a callback would go uncounted."""
        if program.calls_out or is_traced((self.box, self.args)):
            return
        leaves, treedef = jax.tree.flatten(self.box.decode(self.box.scattered(PROBES).T, np))
        plain = []
        traced = []
        with jax.ensure_compile_time_eval():
            inputs = list(map(jnp.asarray, self._arrays))
            supply = iter(inputs)
            args = [_as_given(next(supply), a) if self._is_input(a) else a for a in self.leaves]
            for point in zip(*leaves, strict=True):
                x = list(map(jnp.asarray, point))
                outputs = self.problem.evaluate(
                    jax.tree.unflatten(treedef, x), *self._treedef.unflatten(args)
                )
                plain.append(self._pack(outputs)[0])
                traced.append(np.asarray(program(inputs, x)))
        if np.shape(plain) != np.shape(traced):
            raise UntraceableError(f"the functions return other values when traced; {_UNLIKE}")
        wrong = faithful.differs(np.array(plain), np.array(traced))
        for point, row in np.argwhere(wrong):
            names = [
                "the objective",
                *Constraints(program.inequality, program.equality, self.problem).names,
            ]
            raise UntraceableError(
                f"{names[row]} is {traced[point][row]:g} when traced, but {plain[point][row]:g} in "
                f"a plain call at the same x; {_UNLIKE}"
            )


_UNLIKE = (
    "it catches errors, draws NumPy's random numbers or keeps state. Write it as a pure function "
    f"with jax.numpy, {faithful.ON_HOST}"
)


def _explained(problem: Problem, watched: bool) -> Problem:
    """Return the problem with JAX's tracing errors turned into advice that names the function."""

    def explain(name: str, function: Function) -> Function:
        def explained(*arguments: Any) -> Any:
            try:
                with settings.users(), faithful.swallowed_errors(watched) as swallowed:
                    outputs = function(*arguments)
                for error in swallowed:
                    raise error
            except Exception as error:
                if not (advice := faithful.advice(error)):
                    raise
                raise UntraceableError(
                    f"JAX cannot trace the {name} function: it {advice} {faithful.ON_HOST}"
                ) from error
            return outputs

        return explained

    functions = {field: getattr(problem, field) for field in _ROLES}
    return problem._replace(
        **{k: explain(_ROLES[k], f) for k, f in functions.items() if f is not None}
    )


def _fetch(key: Hashable) -> Program | None:
    with _lock:
        if key not in _kept:
            return None
        _kept.move_to_end(key)
        return _kept[key].program


def _keep(keys: list[Any], kept: _Kept) -> None:
    with _lock:
        before = {entry.program for entry in _kept.values()}
        for key in keys:
            _kept[key] = kept
            _kept.move_to_end(key)
        latest = list(dict.fromkeys(entry.program for entry in reversed(_kept.values())))
        owned = {entry.program for entry in _kept.values() if entry.owner() is not None}
        orphans = [program for program in latest if program not in owned]
        dropped = {*latest[MOST_KEPT:], *orphans[MOST_ORPHANS:]}
        for place, (key, entry) in enumerate(reversed(list(_kept.items()))):
            if entry.program in dropped or place >= 4 * MOST_KEPT:
                del _kept[key]
        released = before - {entry.program for entry in _kept.values()}
    for program in released:
        program.release()
    if released:
        gc.collect()  # compiled code hangs in cycles, and Python does not see its size


def _weakly(problem: Problem) -> Callable[[], Any]:
    function = problem.joint or problem.objective
    with suppress(TypeError):
        return weakref.ref(getattr(function, "__self__", function))
    return lambda: None


def _labels(treedef: Any) -> list[Any]:
    return [treedef.node_data(), *map(_labels, treedef.children())]


def _as_given(array: Array, leaf: Any) -> Array:
    """A program's inputs are plain arrays, so a typed key among `args` is made again from one."""
    return (
        jax.random.wrap_key_data(array, impl=jax.random.key_impl(leaf)) if is_key(leaf) else array
    )


def _is_whole_number(leaf: Any) -> bool:
    return isinstance(leaf, int | np.integer | np.bool_)


def _holds_indices(array: Any) -> bool:
    return isinstance(array, int) or getattr(getattr(array, "dtype", 0), "kind", 0) in ("i", "u")


def _signature(array: Any) -> tuple[Any, ...]:
    kind = jax.typeof(array)
    return kind.shape, kind.dtype
