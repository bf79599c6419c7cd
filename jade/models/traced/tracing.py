"""From a problem to its program. Every call traces the functions, and so sees them as they are now.

A trace that holds what an earlier one held gets that one's program, and all that was compiled for
it. A new trace is first checked to compute what the functions do.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from jade.core.box import Box
from jade.core.constraints import Constraints
from jade.models.traced import faithful, kept
from jade.models.traced.contents import Contents, contents_of
from jade.models.traced.program import Program
from jade.models.values import Several, pack
from jade.problem import Function, Problem, check_signatures
from jade.support import meshes, settings
from jade.support.trees import Layout, float_dtype, is_key, is_traced, plain_key

PROBES = 3  # points at which a doubtful trace is compared with plain calls

_ROLES = {"objective": "objective", "inequality": "inequality", "equality": "equality"}
_ROLES["joint"] = "model"


class UntraceableError(TypeError):
    """The functions do something that a trace cannot follow."""


def program_of(problem: Problem, box: Box, args: tuple[Any, ...]) -> tuple[Program, list[Any]]:
    """Return a program and its inputs. The same `Program` is the same compilation.

    Whole numbers among `args` are inputs too, unless the functions need them for a shape.
    """
    if box.has_words:
        raise TypeError(
            "JAX cannot trace a Choice of words. Run the problem with problem.on_host(), or give "
            'each word its numbers: Choice({"flat": 1.0, "ribbed": 1.4})'
        )
    check_signatures(problem, len(args))
    try:
        return _Tracing(problem, box, args, holds_whole_numbers=False).program()
    except UntraceableError:
        if not any(map(_is_whole_number, jax.tree.leaves(args))):
            raise
    return _Tracing(problem, box, args, holds_whole_numbers=True).program()


class _Trace(NamedTuple):
    closed: ClosedJaxpr
    layouts: tuple[Layout, ...]  # of the inequalities and the equalities
    contents: Contents
    looked_for_tracers: bool  # whether the functions were seen to ask if a value is traced

    @property
    def key(self) -> tuple[Any, ...]:
        return self.layouts, self.contents.digest


class _Tracing:
    def __init__(
        self, problem: Problem, box: Box, args: tuple[Any, ...], holds_whole_numbers: bool
    ) -> None:
        self.problem = problem
        self.box = box
        self.args = args
        self._treedef: Any
        self._leaves, self._treedef = jax.tree.flatten(args)
        self._holds = holds_whole_numbers
        self._arrays = [plain_key(leaf) for leaf in self._leaves if self._is_input(leaf)]
        forms = tuple(map(_signature, self._arrays))
        self._x = box.layout_of_x
        self._pack = partial(pack, several=isinstance(problem, Several))
        self._form = (self._x, forms, settings.in_force())

    def program(self) -> tuple[Program, list[Any]]:
        """Watching the functions doubles the time of a trace, so those that passed are spared."""
        watched = not kept.has_passed(self.problem, self._form)
        trace = self._trace(watched)
        if captured := list(filter(is_traced, trace.closed.consts)):
            # They belong to the caller's trace and end with it, so this program is not kept.
            program = self._made(trace if watched else self._trace(watched=True))
            return program, captured + self._arrays
        found = kept.find(self._form, trace.key, trace.contents.opaque)
        if found is not None and any(map(_holds_indices, self._arrays)):
            self._check_indices(found)
        if found is not None and trace.looked_for_tracers:  # another function may have made it
            self._check_values(found)
        program = found or self._checked(trace, watched)
        kept.keep(program, self.problem, self._form, trace.key, trace.contents.opaque)
        return program, self._arrays

    def _checked(self, trace: _Trace, watched: bool) -> Program:
        """A second trace shows random numbers and state. Plain calls are dear, and settle doubt."""
        program = self._made(trace)
        second = self._trace(not watched)
        program.repeats = second.key == trace.key
        if not program.repeats or trace.looked_for_tracers or second.looked_for_tracers:
            self._check_values(program)
        return program

    def _made(self, trace: _Trace) -> Program:
        program = Program(trace.closed, len(self._x.shapes), *trace.layouts)
        self._check_indices(program)
        return program

    def _is_input(self, leaf: Any) -> bool:
        if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "biufc":
            return False
        numeric = isinstance(leaf, Array | np.ndarray | np.generic | int | float | complex)
        return numeric and not (self._holds and _is_whole_number(leaf))

    def _trace(self, watched: bool) -> _Trace:
        layouts: list[Layout] = []
        watch = faithful.Watch(watched)
        problem = _explained(self.problem, watch)

        # JAX finds a trace by the identity of the function, and this one is new each time.
        def values(arrays: list[Array], x: list[Array]) -> Array:
            outputs = problem.evaluate(self._x.treedef.unflatten(x), *self._args_with(arrays))
            packed, *layouts[:] = self._pack(outputs)
            return jnp.asarray(packed)

        x = [jax.ShapeDtypeStruct(shape, float_dtype()) for shape in self._x.shapes]
        closed = meshes.traced(values, self._arrays, x)
        return _Trace(
            closed=closed,
            layouts=tuple(layouts),
            contents=contents_of(closed.jaxpr, closed.consts),
            looked_for_tracers=watch.looked_for_tracers,
        )

    def _args_with(self, arrays: list[Array]) -> tuple[Any, ...]:
        """`args`, with these in the places of the program's inputs."""
        supply = iter(arrays)
        leaves = [_as_given(next(supply), a) if self._is_input(a) else a for a in self._leaves]
        return self._treedef.unflatten(leaves)

    def _check_indices(self, program: Program) -> None:
        unknown = [None] * len(self._x.shapes)
        faithful.check_indices(program.jaxpr, program.constants, [*self._arrays, *unknown])

    def _check_values(self, program: Program) -> None:
        """Compare the program with plain calls. Those of a callback would go uncounted."""
        if program.calls_out or is_traced((self.box, self.args)):
            return
        leaves, treedef = jax.tree.flatten(self.box.decode(self.box.scattered(PROBES).T, np))
        problem = _explained(self.problem, faithful.Watch(on=False))
        plain = []
        traced = []
        with jax.ensure_compile_time_eval():
            inputs = list(map(jnp.asarray, self._arrays))
            args = self._args_with(inputs)
            for point in zip(*leaves, strict=True):
                x = list(map(jnp.asarray, point))
                outputs = problem.evaluate(jax.tree.unflatten(treedef, x), *args)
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


def _explained(problem: Problem, watch: faithful.Watch) -> Problem:
    """Return the problem with JAX's tracing errors turned into advice that names the function."""

    def explain(name: str, function: Function) -> Function:
        def explained(*arguments: Any) -> Any:
            try:
                with settings.users(), watch:
                    outputs = function(*arguments)
                for error in watch.errors:
                    raise error
            except Exception as error:
                # A framework may have caught the tracing error, and raised one of its own.
                advice = next(filter(None, map(faithful.advice, [error, *watch.errors])), None)
                if advice is None:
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
