"""The Python values that a model reads, as they are now.

A trace freezes them, so it may be used again only while they stay the same. The walk follows
closures, globals, attributes and containers. Wherever it meets something that it cannot see into,
such as a file or another package, it says so, and the caller assumes the worst.
"""

import builtins
import dis
import hashlib
import sys
import sysconfig
import types
from collections.abc import Hashable
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jade.support.trees import Static

MOST_ENTRIES = 5_000

_JAX = {"jax", "jaxlib", "chex", "optax", "equinox", "diffrax", "lineax", "optimistix"}
_STATELESS = _JAX | {"jade", "numpy", "scipy", "math", "cmath", "builtins", "abc", "enum"}
_STATELESS |= {"operator", "functools", "itertools", "collections", "dataclasses", "typing"}
_STATELESS |= {"types", "copyreg", "copy", "pathlib", "fractions", "numbers"}
_INSTALLED = tuple(map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))

# Names by which even those packages reach outside, and names that do more than compute.
_OUTSIDE = {"open", "input", "eval", "exec", "globals", "vars", "getattr", "__import__", "random"}
_OUTSIDE |= {"load", "loadtxt", "genfromtxt", "fromfile", "read_text", "read_bytes", "rvs", "io"}
_EFFECTS = {"print", "isinstance", "type", "hasattr", "setattr", "next", "save", "savetxt"}
_EFFECTS |= {"append", "extend", "insert", "pop", "update", "setdefault", "write_text", "clear"}
_STORES = {"STORE_GLOBAL", "STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR"}

_SCALARS = (bool, int, float, complex, str, bytes, range, np.generic, np.dtype, types.NoneType)


class Table(NamedTuple):
    """An array, or a container of plain numbers."""

    digest: str


class Snapshot:
    """What can be reached from `roots`, by the name under which it was found.

    Attributes:
        complete: nothing else can change what the functions compute.
        plain: they only compute: they store nothing, catch nothing, and ask no value its type.
        uses_jax: they name JAX or a package built on it.
        objects: the identities of what was found, which equal values do not show.
    """

    def __init__(self, **roots: Any) -> None:
        self.entries: dict[str, Any] = {}
        self.complete = True
        self.uses_jax = False
        self._effects = False
        self._seen: dict[Hashable, tuple[str, Any]] = {}
        try:
            for name, root in roots.items():
                self._visit(name, root, frozenset())
        except RecursionError:
            self.complete = False
        self.objects = tuple(id(v) for _, v in self._seen.values() if type(v) is not tuple)
        self._seen.clear()
        self.plain = self.complete and not self._effects

    @property
    def key(self) -> Hashable:
        return tuple(self.entries.items())

    def _visit(self, path: str, value: Any, names: frozenset[str]) -> None:
        """`names` are those that the code in hand uses, and so could look up in a module."""
        if isinstance(value, _SCALARS):
            self.entries[path] = type(value), repr(value)
        elif len(self.entries) > MOST_ENTRIES or isinstance(value, jax.core.Tracer):
            self.complete = False
        elif isinstance(value, jax.Array):  # immutable
            self.entries[path] = Static(value)
            self.uses_jax = True
        elif isinstance(value, np.ndarray) and value.dtype != object:
            self.entries[path] = table_of(value)
            self._seen[id(value)] = (path, value)
        elif isinstance(value, types.ModuleType):
            self._module(path, value, names)
        elif id(value) in self._seen:
            self.entries[path] = self._seen[id(value)][0]
        else:
            self._seen[id(value)] = path, value
            self._inside(path, value, names)

    def _inside(self, path: str, value: Any, names: frozenset[str]) -> None:
        if type(value) in (tuple, list, dict):
            self._container(path, value, names)
        elif isinstance(value, types.FunctionType):
            self._function(path, value)
        elif isinstance(value, types.MethodType):
            self._visit(f"{path}.function", value.__func__, names)
            self._visit(f"{path}.self", value.__self__, names)
        elif isinstance(value, type):
            self._class(path, value, names)
        elif isinstance(value, property):
            self._visit(path, value.fget, names)
        elif callable(value) and hasattr(value, "__wrapped__") and not self._is_own(type(value)):
            self._visit(path, value.__wrapped__, names)  # such as `jax.jit`
        else:
            self._object(path, value, names)

    def _container(self, path: str, value: Any, names: frozenset[str]) -> None:
        pairs = list(value.items() if isinstance(value, dict) else enumerate(value))
        if len(pairs) > 1 and all(type(item) in (int, float) for _, item in pairs):
            self.entries[path] = Table(hashlib.sha256(repr(value).encode()).hexdigest())
            return
        self.entries[path] = type(value), len(pairs)
        for key, item in pairs[: MOST_ENTRIES + 1]:
            self._visit(f"{path}[{key!r}]", item, names)

    def _function(self, path: str, function: types.FunctionType) -> None:
        code = function.__code__
        names: frozenset[str] = frozenset()
        self.entries[path] = code
        if self._is_own(function):
            names, read, imported, effects = _uses(code)
            self._effects |= effects
            self.complete &= not names & _OUTSIDE
            for name in read:
                found = function.__globals__.get(name, getattr(builtins, name, None))
                self._visit(f"{path} → {name}", found, names)
            for name in imported:
                self._visit(f"{path} → {name}", sys.modules.get(name), names)
        elif not function.__closure__:
            return
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not yet assigned
                self._visit(f"{path} → {name}", cell.cell_contents, names)
        for name in ("__defaults__", "__kwdefaults__", "__dict__"):
            if held := getattr(function, name):
                self._visit(f"{path}.{name}", held, names)

    def _module(self, path: str, module: types.ModuleType, names: frozenset[str]) -> None:
        self.entries[path] = module.__name__
        if (id(module), names) not in self._seen and self._is_own(module):
            self._seen[id(module), names] = path, module
            for name in sorted(names & vars(module).keys()):
                self._visit(f"{path}.{name}", vars(module)[name], names)

    def _class(self, path: str, kind: type, names: frozenset[str]) -> None:
        self.entries[path] = kind.__qualname__
        for base in filter(self._is_own, kind.__mro__):
            for name, member in vars(base).items():
                member = getattr(member, "__func__", getattr(member, "func", member))
                written = isinstance(member, types.FunctionType)
                if written and (
                    name.endswith("init__") or member.__code__.co_filename == "<string>"
                ):
                    continue  # constructors have run, and a dataclass's methods only read fields
                if (written or name[:2] != "__") and name != "_abc_impl":
                    self._visit(f"{path}.{name}", member, names)

    def _object(self, path: str, value: Any, names: frozenset[str]) -> None:
        """Pickle's protocol gives the state of anything that can say what its state is."""
        try:
            reduced = value.__reduce_ex__(2)
        except Exception:
            self.entries[path] = type(value).__qualname__
            self.complete &= isinstance(value, types.MemberDescriptorType)
            return
        if isinstance(reduced, str):  # a built-in function, or the like
            self.entries[path] = reduced
            self.complete &= not self._is_own(value) and reduced not in _OUTSIDE
            return
        self._visit(f"{path}.class", type(value), names)
        self._visit(f"{path}.parts", reduced[1], names)
        state = reduced[2] if len(reduced) > 2 else None
        for name, item in state.items() if type(state) is dict else [("state", state)]:
            self._visit(f"{path}.{name}", item, names)
        for items in filter(None, reduced[3:5]):
            self._visit(path, list(items), names)

    def _is_own(self, thing: Any) -> bool:
        """Whether it is the user's code. If it is a library's, note what is known of that."""
        module = thing.__name__ if isinstance(thing, types.ModuleType) else None
        module = module or getattr(thing, "__module__", None) or getattr(type(thing), "__module__")  # noqa: B009
        package = module.partition(".")[0].lstrip("_")
        self.uses_jax |= package in _JAX
        if package in _STATELESS:
            self.complete &= not module.startswith(("numpy.random", "scipy.io"))
            return False
        file = getattr(sys.modules.get(module), "__file__", None) or ""
        installed = package in sys.stdlib_module_names or file.startswith(_INSTALLED)
        self.complete &= not installed
        return not installed


def table_of(array: Any) -> Table:
    if not isinstance(array.dtype, np.dtype):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    digest = hashlib.sha256(f"{array.shape}{array.dtype}".encode())
    digest.update(array.tobytes())
    return Table(digest.hexdigest())


@lru_cache(1024)
def _uses(code: types.CodeType) -> tuple[frozenset[str], tuple[str, ...], tuple[str, ...], bool]:
    """Of some code and that within it: all names, globals, imports, and whether it has effects."""
    instructions = list(dis.get_instructions(code))
    names = set(code.co_names)
    read = {i.argval for i in instructions if i.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    imported = {i.argval for i in instructions if i.opname == "IMPORT_NAME"}
    effects = bool(names & _EFFECTS) or any(
        i.opname in _STORES
        or i.opname == "PUSH_EXC_INFO"
        or (i.opname == "STORE_DEREF" and i.argval in code.co_freevars)
        for i in instructions
    )
    for inner in (_uses(c) for c in code.co_consts if isinstance(c, types.CodeType)):
        names |= inner[0]
        read |= {*inner[1]}
        imported |= {*inner[2]}
        effects |= inner[3]
    return frozenset(names), tuple(sorted(read)), tuple(sorted(imported)), effects
