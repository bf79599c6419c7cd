"""Programs that depend on shapes alone: compiled once, in the background, and kept on disk."""

import math
import operator
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import lru_cache, partial, wraps
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jade.core.parts import Search
from jade.drivers import program_cache
from jade.support import meshes, settings, xla
from jade.support.trees import in_a_transformation

SMALL = 300  # entries of the largest array, up to which code is not worth optimising
SMALL_IF_RUN_ONCE = 100_000  # the same, for a program that a solve calls only once
MOST_KEPT = 64  # forms of each program

Tree = TypeVar("Tree")
Forms = tuple[tuple[tuple[int, ...], np.dtype], ...]  # the shape and dtype of each leaf

_WITH_A_FORM = (jax.ShapeDtypeStruct, Array)

_deadline = ContextVar("deadline", default=math.inf)
_compiler = futures.ThreadPoolExecutor(2, "jade-compiler")


class NotReadyError(Exception):
    """The deadline came while a program was still being compiled. That goes on."""


@contextmanager
def until(deadline: float) -> Iterator[None]:
    """Leave the block early, rather than wait for a compilation beyond the deadline."""
    before = _deadline.set(deadline)
    try:
        yield
    except NotReadyError:
        pass
    finally:
        _deadline.reset(before)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Wiring:
    """Which arguments the code reads, and where the leaves of the result come from."""

    read: tuple[int, ...]
    sources: tuple[int, ...]  # among the arguments, followed by the arrays that the code makes
    treedef: Any


class Compiled:
    """A function for arguments of one form: traced at once, and compiled or loaded meanwhile.

    Each array that enters or leaves compiled code costs time, so those that are unused or only
    handed on stay outside. With a `key` the code is kept on disk.
    """

    def __init__(
        self, function: Callable[..., Any], treedef: Any, forms: Forms, light: bool, key: Any = None
    ) -> None:
        self._shapes = [jax.ShapeDtypeStruct(*form) for form in forms]
        devices = list(jax.device_put(0).devices())
        options = xla.compiler_options(devices, light)
        entry = program_cache.CacheEntry(key and (key, treedef, forms, options), devices)

        def start() -> tuple[_Wiring, Forms]:
            with settings.own(), xla.compiling_for(devices[0].platform), xla.quick_tracing():
                lowered = _lowered(function, treedef, self._shapes, entry.named)
            wiring, made = lowered.out_info
            summary = wiring, forms_of(made)
            if not made:
                entry.store([], summary)
                return summary
            self._job = _compiler.submit(lambda: [xla.compiled(lowered, options)])
            self._job.add_done_callback(
                lambda job: entry.store(job.result(), summary) if not job.exception() else None
            )
            return summary

        self._code: Any = None
        self._start: Any = start
        if (stored := entry.summary()) is not None and stored[1]:
            self._job = _compiler.submit(entry.load)
        summary: tuple[_Wiring, Forms] = stored or start()
        self._wiring = summary[0]
        made = [jax.ShapeDtypeStruct(*form) for form in summary[1]]
        sources = self._wiring.sources
        arrays = [*self._shapes, *made]
        self.outputs = self._wiring.treedef.unflatten(arrays[index] for index in sources)
        self._handed_on = {index for index in sources if index < len(forms)}
        self._idle = not made
        self._arguments = _picker(self._wiring.read)
        self._results = _picker(sources)

    def __call__(self, leaves: list[Any]) -> Any:
        for index in self._handed_on:
            if isinstance(leaves[index], np.ndarray | np.generic | int | float):
                leaves[index] = jax.device_put(np.array(leaves[index], self._shapes[index].dtype))
        return self._wiring.treedef.unflatten(self.flat(leaves))

    def flat(self, leaves: list[Any]) -> list[Any]:
        """The leaves of the result."""
        if not self._idle:
            self.wait()
            leaves = leaves + self._code(*self._arguments(leaves))[1]
        return list(self._results(leaves))

    def wait(self) -> None:
        """Until the code is there. Within `until`, that is where a block may be left."""
        while self._code is None and not self._idle:
            patience = max(_deadline.get() - time.monotonic(), 0)
            if patience < math.inf and not futures.wait([self._job], patience).done:
                raise NotReadyError
            if error := self._job.exception():
                self._job = _compiler.submit(list)  # so the next call starts again
                raise error
            if found := self._job.result():
                self._code = found[0]
                self._start = None
            else:  # the entry would not load, or the last compilation failed
                self._start()


def _picker(places: tuple[int, ...]) -> Callable[[list[Any]], Sequence[Any]]:
    """A function that takes these items of a list. `itemgetter` is quick, but needs two or more."""
    if len(places) > 1:
        return operator.itemgetter(*places)
    return lambda items: [items[place] for place in places]


def placed(tree: Tree) -> Tree:
    """On the device that programs are compiled for, from wherever the user has put it."""
    if all(isinstance(leaf, Array) and not leaf.committed for leaf in jax.tree.leaves(tree)):
        return tree
    return jax.device_put(jax.device_get(tree))


def forms_of(leaves: list[Any]) -> Forms:
    types = [a if isinstance(a, _WITH_A_FORM) else jax.typeof(a) for a in leaves]
    return tuple([(form.shape, form.dtype) for form in types])


class Precompiled:
    """Like `jax.jit`, for a function whose first `static` arguments are Python values."""

    def __init__(self, function: Callable[..., Any], static: int = 0, small: int = SMALL) -> None:
        self._function = function
        self._small = small
        self.static = static

        @wraps(function)
        def traced(*arguments: Any) -> Any:
            return meshes.untyped(partial(function, *arguments[:static]))(*arguments[static:])

        self._within_a_trace = jax.jit(traced, static_argnums=range(static))
        self._compiled = lru_cache(MOST_KEPT)(self._compile)

    def __call__(self, *arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments[self.static :])
        if in_a_transformation(leaves):
            return self._within_a_trace(*arguments)
        return self.compiled(arguments)(leaves)

    def compiled(self, arguments: tuple[Any, ...], mapped: int = 0) -> Compiled:
        """The last `mapped` arguments, and the result, have a leading axis of runs."""
        leaves, treedef = jax.tree.flatten(arguments[self.static :])
        static = arguments[: self.static]
        return self._compiled(static, mapped, treedef, forms_of(leaves), settings.in_force())

    def _compile(
        self, static: tuple[Any, ...], mapped: int, treedef: Any, forms: Forms, in_force: str
    ) -> Compiled:
        function = partial(self._function, *static)
        arguments = treedef.unflatten(forms)
        if mapped:
            function = jax.vmap(function, (None,) * (len(arguments) - mapped) + (0,) * mapped)
        largest = max(math.prod(shape) for shape, dtype in forms if dtype.kind != "b")
        ours = all(program_cache.is_jades(a) for a in arguments if isinstance(a, Search))
        key = (self._function.__qualname__, static, mapped) if ours else None
        return Compiled(function, treedef, forms, largest <= self._small, key)


class Bound:
    """A program with the first arguments of one solve, whose others keep their shapes.

    With `many`, those have a leading axis of runs.
    """

    def __init__(self, program: Precompiled, *first: Any, many: bool = False) -> None:
        self._program = program
        self._first = first
        self._many = many
        self._leaves = jax.tree.leaves(first[program.static :])
        self._treedef = None

    def prepare(self, *rest: Any) -> Any:
        """Begin to compile, for arrays or their shapes, and return the shapes of the result."""
        self._compiled = self._program.compiled((*self._first, *rest), self._many * len(rest))
        self._treedef = jax.tree.structure(rest)
        return self._compiled.outputs

    def __call__(self, *rest: Any) -> Any:
        leaves, treedef = jax.tree.flatten(rest)
        if self._treedef is None or treedef != self._treedef:
            self.prepare(*rest)
        return self._compiled(self._leaves + leaves)

    @property
    def is_prepared(self) -> bool:
        return self._treedef is not None

    def expect(self, *rest: Any) -> None:
        """Begin to compile for arguments that are likely to come."""
        self._program.compiled((*self._first, *rest), self._many * len(rest))

    def wait(self) -> None:
        self._compiled.wait()

    def flat(self, leaves: list[Any]) -> list[Any]:
        """From leaves to leaves, in the form that was prepared."""
        return self._compiled.flat(self._leaves + leaves)


def _lowered(
    function: Callable[..., Any], treedef: Any, shapes: list[Any], named: Callable[[Any], Any]
) -> jax.stages.Lowered:
    @jax.jit
    def whole(*leaves: Array) -> tuple[_Wiring, list[Array]]:
        outputs, structure = jax.tree.flatten(function(*treedef.unflatten(leaves)))
        places = {id(leaf): index for index, leaf in enumerate(leaves)}
        made = list({id(leaf): leaf for leaf in outputs if id(leaf) not in places}.values())
        places |= {id(leaf): index for index, leaf in enumerate(made, len(leaves))}
        return _Wiring((), tuple(places[id(leaf)] for leaf in outputs), structure), made

    jaxpr = whole.trace(*shapes).jaxpr.jaxpr
    used = {id(variable) for equation in jaxpr.eqns for variable in equation.invars}
    read = tuple(index for index, variable in enumerate(jaxpr.invars) if id(variable) in used)

    def pruned(*given: Array) -> tuple[_Wiring, list[Array]]:
        leaves = dict(zip(read, given, strict=True))
        spare = (np.broadcast_to(np.zeros((), shape.dtype), shape.shape) for shape in shapes)
        wiring, made = whole(*(leaves.get(index, zeros) for index, zeros in enumerate(spare)))
        return replace(wiring, read=read), made

    return jax.jit(named(pruned)).lower(*(shapes[index] for index in read))
