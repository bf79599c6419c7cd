"""What `pareto` returns."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jade.reports import text
from jade.reports.legend import Legend
from jade.result import Status
from jade.support.trees import Node, distinct, flatten, is_traced

_STILL_MOVING = 1e-3  # of the front's extent


@dataclass(frozen=True, eq=False, repr=False)
class Front(Node, static=("legend",)):
    """The best trade-offs that were found, a pytree with a row for each of `points`.

    The marked rows come first, in the order of the first objective. The others repeat the last of
    them, or if there is none are the least violating points.

    Attributes:
        x: the points, in the structure of the space.
        fun: the objectives at `x`, in the structure in which they were returned.
        inequality: what the inequality function returns at `x`.
        equality: what the equality function returns at `x`.
        feasible: whether every constraint holds at `x`.
        mask: the rows of the front: feasible, distinct, and dominated by no other.
        converged: whether the derivatives at a row show that no small move improves on it.
        exchange: in the structure of `fun`, how far the first objective falls along the front per
            unit that each rises. It is 1 for the first itself, and NaN without a local solve.
        nfev: evaluations for the whole front, with derivatives at the price of differences.
        failed: how many of them gave NaN.
        status: a `Status`, as an integer; `message` explains it.
    """

    x: Any
    fun: Any
    inequality: Any
    equality: Any
    feasible: Array
    mask: Array
    converged: Array
    exchange: Any
    nfev: Array
    failed: Array
    status: Array
    advance: Array  # how far the front moved in the last part of the search, by its extent
    options: Array | None = None  # the positions of the named options in `x`
    legend: Legend | None = None

    @property
    def message(self) -> Any:
        """What is known of the front, and what to try next; a list of those for a batch."""
        whole = jax.device_get(self)
        messages = np.empty(np.shape(whole.nfev), object)
        for index in np.ndindex(messages.shape):
            messages[index] = " ".join(_sentences(text.at(whole, index)))
        return messages.tolist()

    def table(self) -> list[dict[str, Any]]:
        """A row for each marked point: the variables, objectives and constraints by name.

        If none is marked, the one row is the least violating point. Rows of a batch of fronts
        begin with `front`, its number. `pandas.DataFrame` and `csv.DictWriter` take them.
        """
        whole = jax.device_get(self)
        rows = []
        for number, index in enumerate(np.ndindex(np.shape(whole.nfev))):
            one = text.at(whole, index)
            for row in range(max(one.mask.sum(), 1)):
                pairs = [("front", number)] * bool(index) + _cells(point_of(one, row))
                rows.append(
                    dict(zip(distinct(n for n, _ in pairs), (v for _, v in pairs), strict=True))
                )
        return rows

    def __repr__(self) -> str:
        concrete = all(hasattr(leaf, "dtype") for leaf in jax.tree.leaves(self))
        if not concrete or is_traced(self) or isinstance(self.nfev, jax.ShapeDtypeStruct):
            return f"Front(x={self.x!r}, fun={self.fun!r}, ...)"
        whole = jax.device_get(self)
        if np.ndim(whole.nfev):
            sizes = whole.mask.sum(axis=-1)
            cases = " x ".join(map(str, whole.nfev.shape))
            return f"Front of {cases} cases, with {sizes.min():,} to {sizes.max():,} points each"
        title = f"Front of {whole.mask.sum():,} point(s), from {whole.nfev:,} evaluations"
        return "\n".join([title, *_overview(whole), f"  {whole.message}"])


def point_of(front: Front, row: int) -> Front:
    """One row of a single front on the host."""
    whole = {name: getattr(front, name) for name in ("nfev", "failed", "status", "advance")}
    return text.at(front._replace(**dict.fromkeys(whole)), (row,))._replace(**whole)


def objectives_of(front: Front) -> tuple[list[str], np.ndarray]:
    """The names of a single front's objectives, and their values at its marked rows, (P, M)."""
    layout, leaves = flatten(front.fun, 1)
    return layout.names("f"), np.concatenate(leaves, axis=1)[front.mask]


def landmarks(front: Front) -> dict[str, int]:
    """The rows of the ends and the knee, which has the least sum of objectives scaled to [0, 1].

    A front that nowhere bulges towards the ideal has no knee, and gives its middle instead.
    """
    names, fun = objectives_of(front)
    if len(fun) < 2:
        return {"the only point" if len(fun) else "least violating": 0}
    z = (fun - fun.min(axis=0)) / np.where(np.ptp(fun, axis=0) > 0, np.ptp(fun, axis=0), 1)
    total = z.sum(axis=1)
    ends = {f"least {n}": int(np.lexsort((total, z[:, k]))[0]) for k, n in enumerate(names)}
    if total.min() < total[list(ends.values())].min() - 0.01:
        return ends | {"knee": int(total.argmin())}
    return ends | {"middle": int(z.max(axis=1).argmin())} if len(fun) > 2 else ends


def _cells(point: Front) -> list[tuple[str, Any]]:
    flags = [("feasible", bool(point.feasible)), ("converged", bool(point.converged))]
    limits = text.named(point.inequality, "g") + text.named(point.equality, "h")
    fun = text.named(point.fun, "f")
    rates = text.named(point.exchange, "f")
    exchange = [(f"{fun[0][0]} per {name}", rate) for name, rate in rates[1:]]
    return [*text.variables(point), *fun, *flags, *limits, *exchange]


def _overview(front: Front) -> list[str]:
    cells = [["", *objectives_of(front)[0]]]
    for label, row in landmarks(front).items():
        cells.append([label, *(f"{v:.7g}" for _, v in text.named(point_of(front, row).fun, ""))])
    cells = [list(map(text.printable, line)) for line in cells]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  " + "  ".join(map(str.ljust, line, widths)).rstrip() for line in cells]


def _sentences(front: Front) -> list[str]:
    status = Status(int(front.status))
    count = front.mask.sum()
    exact = front.converged[front.mask].sum()
    failures = [f"{front.failed:,} of {front.nfev:,} evaluations failed."] * bool(front.failed)
    if status != Status.FINISHED:
        return [status.message, *failures]
    if exact == count:
        sentences = ["Converged: no small move improves on any point."]
    elif not front.advance <= _STILL_MOVING and 2 * exact < count:
        sentences = ["Doubtful: the front has not settled. Raise max_evaluations."]
    elif exact:
        sentences = [f"Local solves confirmed {exact:,} of {count:,} points."]
        sentences.append("The others lie at a kink, or need a larger max_evaluations.")
    else:
        sentences = ["Settled, but no point is known to be a local optimum."]
    if exact == count == 1 < len(front.mask):
        sentences.append("One point is best in every objective, so no trade-off was found.")
    elif count < len(front.mask):
        sentences.append(f"Only {count:,} of the {len(front.mask):,} rows are on the front.")
    return sentences + failures
