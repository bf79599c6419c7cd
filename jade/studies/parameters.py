"""The names of a model's parameters after x, which `args` gives by position."""

import inspect
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

from jade.problem import Problem

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


class Parameters:
    """Every function gets all of `args`, but each may have its own names for them."""

    def __init__(self, problem: Problem) -> None:
        separate = [problem.objective, problem.inequality, problem.equality]
        functions = [problem.joint] if problem.joint else list(filter(None, separate))
        self._signatures = list(map(_after_x, functions))
        names = (parameter.name for signature in self._signatures for parameter in signature)
        self.names = list(dict.fromkeys(names))

    def position(self, name: str) -> int:
        found = {k for own in self._signatures for k, p in enumerate(own) if p.name == name}
        if not found:
            raise ValueError(f"the model has no parameter {name!r}; {self.advice()}")
        if len(found) > 1:
            raise ValueError(
                f"the functions have {name} in different places; give all the same order"
            )
        return found.pop()

    def name(self, position: int) -> str:
        """A function that ignores a parameter may call it `_`, so such a name comes last."""
        names = [parameter.name for parameter in self._at(position)]
        return min(names, key=lambda name: name.startswith("_"), default=f"args[{position}]")

    def defaults(self, given: Collection[int]) -> dict[int, Any]:
        """The values of the positions that are skipped. After the last, functions use their own."""
        found = {}
        for position in range(max(map(len, self._signatures))):
            if position in given:
                continue
            values = [parameter.default for parameter in self._at(position)]
            is_skipped = position < max(given)
            is_required = any(value is inspect.Parameter.empty for value in values)
            if is_required or (is_skipped and not _agree(values)):
                name = self.name(position)
                raise ValueError(f"{name} needs a value: give --arg {name}=VALUE, or a column")
            if is_skipped:
                found[position] = values[0]
        return found

    def advice(self) -> str:
        if not self.names:
            return "its functions name no positional parameter after x"
        return f"choose from {', '.join(self.names)}"

    def _at(self, position: int) -> list[inspect.Parameter]:
        return [own[position] for own in self._signatures if position < len(own)]


def _after_x(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """A wrapper that names none of its own, such as `jax.jit`, has those of what it wraps."""
    for follows in (False, True):
        with suppress(TypeError, ValueError):  # there is no signature
            parameters = inspect.signature(function, follow_wrapped=follows).parameters.values()
            if named := [p for p in parameters if p.kind in _POSITIONAL][1:]:
                return named
    return []


def _agree(values: list[Any]) -> bool:
    first = values[0]
    return all(v is first or (isinstance(v, int | float | str) and v == first) for v in values)
