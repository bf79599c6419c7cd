"""What `pareto` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jade.reports import canvas, text
from jade.reports.front_plots import FrontPoints, ParallelCoordinates
from jade.reports.legend import Legend
from jade.result import Status
from jade.support.trees import Node, distinct, flatten, is_traced, namespace

_STILL_MOVING = 1e-3  # of the front's extent
_LEAST_BULGE = 0.01  # by which a knee's sum of scaled objectives is below that of every end
_TIED = 1e-5  # sums of scaled objectives that are this close count as equal, whatever the rounding
_CONSTANT = 16  # rounding errors. An objective whose range is no wider counts as constant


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

    @property
    def knee(self) -> Any:
        """The index of the row with the least sum of the objectives, each scaled from 0 to 1.

        A front that nowhere bulges towards the ideal point has no knee, and gives its middle: the
        row whose worst scaled objective is least. A batch gives an array of indices.
        """
        row, _ = _knee(_scaled(self))
        return row if is_traced(row) or np.ndim(row) else int(row)

    def plot(self, ax: Any = None, *, objectives: Sequence[str | int] | None = None) -> Any:
        """Draw the marked rows, with the ends and the knee, and return matplotlib's axes.

        Two objectives are drawn against each other, a third as colour, and four or more in
        parallel coordinates. The options of a `Choice` that has names are told apart, and the
        fronts of a batch are drawn together.

        Args:
            ax: the axes to draw on. By default those of a new figure.
            objectives: the names or the positions of those to draw. By default all.
        """
        whole = jax.device_get(self)
        names = flatten(whole.fun, whole.mask.ndim)[0].names("f")
        plot = points_to_plot("", whole).plot(_positions(objectives, names))
        return canvas.on_axes(plot, ax, legend_beside=isinstance(plot, ParallelCoordinates))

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
    """The rows of a single front's ends, and of its knee or else its middle."""
    count = front.mask.sum()
    if count < 2:
        return {"the only point" if count else "least violating": 0}
    scaled = _scaled(front)
    pairs = zip(objectives_of(front)[0], _ends(scaled).tolist(), strict=True)
    ends = {f"least {name}": row for name, row in pairs}
    row, bulges = _knee(scaled)
    return ends | {"knee" if bulges else "middle": int(row)} if count > 2 else ends


def points_to_plot(title: str, front: Front) -> FrontPoints:
    """Of a front or a batch of them, on the host. Only a single front has its landmarks drawn."""
    layout, leaves = flatten(front.fun, front.mask.ndim)
    is_a_batch = front.mask.ndim > 1
    marks = {} if is_a_batch or front.mask.sum() < 2 else landmarks(front)
    numbers = np.nonzero(front.mask.reshape(-1, front.mask.shape[-1]))[0]
    return FrontPoints(
        title=text.printable(title) if front.mask.any() else "no feasible point",
        names=list(map(text.printable, layout.names("f"))),
        fun=np.concatenate(leaves, axis=-1)[front.mask],
        options=_choices(front),
        fronts=numbers if is_a_batch else None,
        ends=[row for label, row in marks.items() if label.startswith("least ")],
        knee=next((mark for mark in marks.items() if not mark[0].startswith("least ")), None),
    )


def _choices(front: Front) -> list[str]:
    """For each marked row, its options that have names. Those that all share are left out."""
    if front.options is None or front.legend is None or not front.mask.any():
        return ["the front"] * front.mask.sum()
    named = [pair for pair in zip(front.legend.names, front.legend.options, strict=True) if pair[1]]
    positions = front.options[front.mask]
    shown = np.flatnonzero(np.ptp(positions, axis=0)).tolist() or range(len(named))
    labels = (
        ", ".join(f"{named[k][0]}: {named[k][1][row[k]]}" for k in shown) for row in positions
    )
    return list(map(text.printable, labels))


def _positions(objectives: Sequence[str | int] | None, names: list[str]) -> list[int]:
    places: dict[str | int, int] = {key: k for k, name in enumerate(names) for key in (k, name)}
    wanted = names if objectives is None else objectives
    if isinstance(wanted, str | int) or len(wanted) < 2 or not set(wanted) <= set(places):
        raise ValueError(f"objectives must be two or more of {names}, got {objectives!r}")
    return [places[key] for key in wanted]


def _scaled(front: Front) -> Any:
    """The objectives (..., points, M), each from 0 to 1. Unmarked rows repeat the first."""
    xp = namespace(front)
    mask = xp.asarray(front.mask)[..., None]
    fun = xp.concatenate(flatten(front.fun, front.mask.ndim)[1], axis=-1)
    fun = xp.where(mask & xp.isfinite(fun), fun, xp.where(mask, fun, 0)[..., :1, :])
    least = fun.min(axis=-2, keepdims=True)
    extent = fun.max(axis=-2, keepdims=True) - least
    varies = extent > _CONSTANT * np.finfo(fun.dtype).eps * abs(least)
    return (fun - least) / xp.where(varies, extent, np.inf)


def _ends(scaled: Any) -> Any:
    """The rows (..., M) that are least in each objective. The sum of all decides a tie."""
    xp = namespace(scaled)
    return xp.where(scaled == 0, scaled.sum(axis=-1, keepdims=True), np.inf).argmin(axis=-2)


def _knee(scaled: Any) -> tuple[Any, Any]:
    """The row of the knee or the middle, and whether it is a knee. A tie goes to the first row."""
    xp = namespace(scaled)
    total = scaled.sum(axis=-1)
    at_the_ends = xp.take_along_axis(total, _ends(scaled), axis=-1)
    bulges = total.min(axis=-1) < at_the_ends.min(axis=-1) - _LEAST_BULGE
    score = xp.where(bulges[..., None], total, scaled.max(axis=-1))
    return (score <= score.min(axis=-1, keepdims=True) + _TIED).argmax(axis=-1), bulges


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
