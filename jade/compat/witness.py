"""Whether a function only computes with JAX, so that nobody could tell if it were compiled.

Tracing it to find out would itself be noticed, by a function that stores or prints its argument.
So its first real call is watched, and all the code that runs in it is read.
"""

import dis
import sys
from collections.abc import Callable
from types import CodeType, FrameType
from typing import Any

import jax

# The packages whose own code is known to do nothing but compute.
_TRUSTED = {"jax", "jaxlib", "ml_dtypes", "opt_einsum", "numpy", "scipy", "jade", "jaxtyping"}
_TRUSTED |= {"chex", "optax", "equinox", "diffrax", "lineax", "optimistix", "wadler_lindig"}

# Names by which code reaches outside, keeps something, or asks a value its type.
_OUTSIDE = {"open", "input", "eval", "exec", "globals", "vars", "getattr", "random", "rvs", "time"}
_OUTSIDE |= {"load", "loadtxt", "genfromtxt", "fromfile", "save", "savetxt", "print", "write"}
_KEEPING = {"append", "extend", "insert", "pop", "update", "setdefault", "clear", "setattr", "next"}
_ASKING = {"isinstance", "type", "hasattr"}
_STORING = {"STORE_GLOBAL", "STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR"}


class Witness:
    """Calls a function, and watches the first call.

    Attributes:
        only_computes: what that call has shown, or `None` before it.
        gave_a_jax_array: whether its result holds one.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.only_computes: bool | None = None
        self.gave_a_jax_array = False

    def __call__(self, *arguments: Any) -> Any:
        if self.only_computes is not None:
            return self.function(*arguments)
        codes: set[CodeType] = set()

        def on_call(frame: FrameType, event: str, details: Any) -> None:
            if _is_the_users(frame, codes):
                codes.add(frame.f_code)

        self.only_computes = False
        before = sys.gettrace()
        sys.settrace(on_call)
        try:
            result = self.function(*arguments)
        finally:
            sys.settrace(before)
        self.only_computes = all(map(_only_computes, codes))
        self.gave_a_jax_array = any(isinstance(a, jax.Array) for a in jax.tree.leaves(result))
        return result


def _is_the_users(frame: FrameType, known: set[CodeType]) -> bool:
    """The standard library, and code that it has generated, count if the user's code calls them."""
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    generated = frame.f_code.co_filename == "<string>" and package != "__main__"
    if generated or package in sys.stdlib_module_names or package.startswith("_frozen"):
        return frame.f_back is not None and frame.f_back.f_code in known
    return package not in _TRUSTED


def _only_computes(code: CodeType) -> bool:
    def does_more(step: dis.Instruction) -> bool:
        stores_outside = step.opname == "STORE_DEREF" and step.argval in code.co_freevars
        catches = step.opname == "PUSH_EXC_INFO"
        return step.opname in _STORING or stores_outside or catches

    names = set(code.co_names) & (_OUTSIDE | _KEEPING | _ASKING)
    return not names and not any(map(does_more, dis.get_instructions(code)))
