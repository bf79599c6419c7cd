"""What a trace holds, in a form by which two traces can be compared.

Operations, parameters and numbers go into a digest. A custom derivative rule is Python code that
JAX runs only when it differentiates, so it is traced here, and its trace goes in too. What is left
cannot be read at all, such as the function of a callback. Those objects are listed as `opaque`.
"""

import hashlib
import itertools
import weakref
from collections import defaultdict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jade.support.trees import is_traced, plain_key

_LABELS = ("name", "debug_info")  # parameters that do not change what is computed
_DIFFERENTIATED_BY_RULE = ("custom_jvp_call", "custom_vjp_call")
_PLAIN = (int, bool, float, str, type(None))

# Of objects that cannot change, for as long as they exist. A JAX array has no hash, but an `id`.
_array_digests: dict[tuple[int, Any], str] = {}
_traced_rules: weakref.WeakKeyDictionary[Jaxpr, dict[int, Any]] = weakref.WeakKeyDictionary()


class Contents(NamedTuple):
    digest: str  # the same in any process with this version of JAX
    opaque: tuple[Any, ...]  # the parameters that the digest cannot see into


def contents_of(jaxpr: Jaxpr, constants: list[Any], rounded_to: type | None = None) -> Contents:
    """A constant that is a tracer or `None` counts by its type. Floats may be rounded first."""
    reader = _JaxprReader(rounded_to)
    reader.read(jaxpr, constants, with_rules=True)
    digest = hashlib.sha256("\n".join(reader.words).encode()).hexdigest()
    return Contents(digest=digest, opaque=tuple(reader.opaque))


class _JaxprReader:
    def __init__(self, rounded_to: type | None) -> None:
        self.words: list[str] = []
        self.opaque: list[Any] = []
        self._rounded_to = rounded_to

    def read(self, jaxpr: Jaxpr, constants: list[Any], with_rules: bool) -> None:
        """A variable is named by the order in which it first appears."""
        numbers: dict[int, int] = defaultdict(itertools.count().__next__)

        def names(variables: Any) -> str:
            return repr(
                [self._literal(v) if type(v) is Literal else numbers[id(v)] for v in variables]
            )

        inputs = (*jaxpr.constvars, *jaxpr.invars)
        self.words += [names(inputs), *(v.aval.str_short() for v in inputs)]
        self.words += [self._array(c) for c in constants if c is not None and not is_traced(c)]
        for place, equation in enumerate(jaxpr.eqns):
            if _changes_only_weakness(equation):
                numbers[id(equation.outvars[0])] = numbers[id(equation.invars[0])]
                continue
            self.words += [equation.primitive.name, names(equation.invars), names(equation.outvars)]
            if equation.primitive.name in _DIFFERENTIATED_BY_RULE:
                self._parameter(equation.params["call_jaxpr"], with_rules=False)
                self._parameter(_rule_at(jaxpr, place) if with_rules else None, with_rules=False)
                continue
            for name, value in sorted(equation.params.items()):
                if name not in _LABELS:
                    self._parameter(value, with_rules)
        self.words.append(names(jaxpr.outvars))

    def _parameter(self, value: Any, with_rules: bool) -> None:
        if type(value) in _PLAIN:
            self.words.append(repr(value))
        elif isinstance(value, tuple | list):
            self.words.append(f"{len(value)} items")
            for item in value:
                self._parameter(item, with_rules)
        elif hasattr(value, "eqns"):
            self.read(getattr(value, "jaxpr", value), getattr(value, "consts", []), with_rules)
        elif isinstance(value, np.ndarray | jax.Array):
            self.words.append(self._array(value))
        elif isinstance(value, jax.sharding.Mesh):  # it can be called, but says all that it is
            self.words.append(repr(value))
        elif hasattr(value, "expand") and hasattr(value, "params"):  # a primitive that is an object
            self._parameter([type(value).__name__, *value.params.items()], with_rules)
        elif callable(value) or " at 0x" in (text := repr(value)) or hasattr(value, "call_wrapped"):
            self.words.append(type(value).__name__)
            self.opaque.append(value)
        else:
            self.words.append(text)

    def _literal(self, literal: Any) -> str:
        return f"{literal.aval.dtype.char} {self._array(literal.val)}"

    def _array(self, array: Any) -> str:
        """One that lies on a device is fetched only once."""
        if not isinstance(array, jax.Array):
            return self._digest(array)
        key = id(array), self._rounded_to
        if key not in _array_digests:
            _array_digests[key] = self._digest(plain_key(array))
            weakref.finalize(array, _array_digests.pop, key, None)
        return _array_digests[key]

    def _digest(self, array: Any) -> str:
        array = np.asarray(array)
        if self._rounded_to and array.dtype.kind == "f":
            with np.errstate(over="ignore"):
                array = array.astype(self._rounded_to)
        data = hashlib.sha256(array.tobytes()).digest() if array.ndim else array.tobytes()
        return f"{array.dtype.str}{array.shape}{data.hex()}"


def _changes_only_weakness(equation: JaxprEqn) -> bool:
    """Such a cast computes nothing, so 2.0 and np.float64(2) in `args` have the same program."""
    if equation.primitive.name != "convert_element_type" or type(equation.invars[0]) is Literal:
        return False
    before: Any = equation.invars[0].aval
    return before.dtype == equation.params["new_dtype"]


def _rule_at(jaxpr: Jaxpr, place: int) -> ClosedJaxpr | None:
    rules = _traced_rules.setdefault(jaxpr, {})
    if place not in rules:
        rules[place] = _traced_rule(jaxpr.eqns[place])
    return rules[place]


def _traced_rule(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The derivative of one equation in all its real arguments, unless its rule refuses that."""
    types: list[Any] = [variable.aval for variable in equation.invars]
    arguments = range(equation.params["num_consts"], len(types))
    places = [k for k in arguments if jnp.issubdtype(types[k].dtype, jnp.inexact)]
    inputs = equation.params["call_jaxpr"].jaxpr.invars  # distinct, and none is a literal
    alone = equation.params["call_jaxpr"].jaxpr.replace(
        eqns=[equation.replace(invars=inputs)], outvars=equation.outvars
    )

    def derivative(given: list[Any]) -> Any:
        def apply(*varied: Any) -> list[Any]:
            changed = dict(zip(places, varied, strict=True))
            return jax.core.eval_jaxpr(
                alone, [], *(changed.get(*item) for item in enumerate(given))
            )

        point = [given[k] for k in places]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(apply, point, point)
        outputs, pull_back = jax.vjp(apply, *point)
        return pull_back(outputs)

    try:
        return jax.make_jaxpr(derivative)(types)
    except Exception:  # if the solver needs this rule, the error shows again there
        return None
