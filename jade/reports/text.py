"""A result as plain text."""

import sys
from typing import Any

import jax
import numpy as np

from jade.reports.legend import Legend, Value
from jade.support.trees import distinct, flatten

_MOST_ROWS = 24


Result = Any  # `jade.Result`, which imports this module


def describe(result: Result) -> str:
    fun = np.asarray(result.fun)
    feasible = np.asarray(result.feasible)
    if fun.ndim == 0:
        return "\n".join(["Result", *_one_run(result)])
    nouns = ["cases"] * (fun.ndim - result.has_runs) + ["runs"] * result.has_runs
    count = " x ".join(f"{size:,} {noun}" for size, noun in zip(fun.shape, nouns, strict=True))
    lines = [f"Result of {count}, {feasible.sum():,} feasible"]
    if feasible.any():
        low, middle, high = np.quantile(fun[feasible], [0, 0.5, 1], method="lower")
        lines.append(f"  fun from {low:.10g} to {high:.10g}, median {middle:.10g}")
    if result.has_runs and fun.ndim == 1:
        lines += ["Best run", *_one_run(result.best)]
    return "\n".join(lines)


def at(result: Result, index: tuple[int, ...]) -> Result:
    return jax.tree.map(lambda leaf: leaf[index], result) if index else result


def variables(run: Result) -> list[tuple[str, Value]]:
    x, options = jax.device_get((run.x, run.options))
    legend = run.legend
    if legend is None or sum(e.leaves for e in legend.entries) != len(jax.tree.leaves(x)):
        legend = Legend.plain(flatten(x)[0])
    return list(zip(legend.names, legend.values(x, options), strict=True))


def row(run: Result) -> dict[str, Any]:
    x = variables(run)
    limits = named(run.inequality, "g") + named(run.equality, "h")
    pairs = [("fun", float(run.fun)), ("feasible", bool(run.feasible)), *x, *limits]
    named_apart = list(zip(distinct(name for name, _ in pairs), pairs, strict=True))
    ordered = named_apart[2 : 2 + len(x)] + named_apart[:2] + named_apart[2 + len(x) :]
    return {name: value for name, (_, value) in ordered}


def named(tree: Any, root: str) -> list[tuple[str, float]]:
    """Every number in a pytree, with its name."""
    layout, leaves = flatten(jax.device_get(tree))
    numbers = [float(number) for leaf in leaves for number in leaf]
    return list(zip(layout.names(root), numbers, strict=True))


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey, and any that it cannot show."""
    text = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _one_run(result: Result) -> list[str]:
    feasible = "yes" if result.feasible else f"no, by {float(result.violation):.3g}"
    lines = _table(
        [
            ("fun", _number(result.fun, result.fun.dtype)),
            ("feasible", feasible),
            ("nfev", f"{int(result.nfev):,}"),
        ]
    )
    sections: list[tuple[str, list[Any], Any]] = [
        ("x", variables(result), None),
        ("inequalities (<= 0)", named(result.inequality, "g"), lambda pair: -pair[1]),
        ("equalities (= 0)", named(result.equality, "h"), lambda pair: -abs(pair[1])),
    ]
    for title, rows, tightness in sections:
        if len(rows) > _MOST_ROWS and tightness is not None:
            title = f"{title}, the tightest first"
            rows = sorted(rows, key=tightness)
        if rows:
            shown = [(name, _number(value, result.fun.dtype)) for name, value in rows[:_MOST_ROWS]]
            lines += [f"  {title}", *("  " + line for line in _table(shown))]
        if len(rows) > _MOST_ROWS:
            lines.append(f"    and {len(rows) - _MOST_ROWS:,} more")
    return [*lines, f"  {result.message}"]


def _number(value: Any, dtype: np.dtype) -> str:
    if isinstance(value, str | int):
        return printable(str(value))
    return f"{float(value):.{10 if dtype == np.float64 else 7}g}"


def _table(rows: list[tuple[str, str]]) -> list[str]:
    rows = [(printable(name), value) for name, value in rows]
    width = max(len(name) for name, _ in rows)
    return [f"  {name:<{width}}  {value}" for name, value in rows]
