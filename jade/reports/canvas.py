"""What all plots share: their colours and ticks, and how one gets onto matplotlib's axes.

matplotlib is imported only when something is drawn.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any, Protocol

# Okabe and Ito's colours, which most colour-blind readers can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"]
LONGEST_LABEL = 40  # characters
OTHERS = "others"  # the label of the categories for which no colour is left

# The place of a legend at the right of its axes.
BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}

Axes = Any  # matplotlib's
Entries = list[tuple[Any, str]]  # of a legend: each an artist and its label


class Plot(Protocol):
    def fill(self, axes: Axes) -> Entries:
        """Draw on one pair of axes."""


class Picture(Protocol):
    def paint(self, figure: Any) -> None:
        """Draw a whole figure, and set its size."""


def on_axes(plot: Plot, axes: Axes | None, legend_beside: bool = False) -> Axes:
    """Draw on the user's axes, or on those of a new figure of pyplot's."""
    if find_spec("matplotlib") is None:
        raise ImportError("plots need matplotlib: pip install matplotlib")
    with plain_text():
        if axes is None:
            from matplotlib import pyplot

            axes = pyplot.subplots(layout="constrained")[1]
        if entries := plot.fill(axes):
            add_legend(axes, entries, **(BESIDE if legend_beside else {"loc": "best"}))
        # The user's axes had these before `plain_text` began.
        for label in (axes.title, axes.xaxis.label, axes.yaxis.label, *axes.get_xticklabels()):
            label.set(parse_math=False, usetex=False)
    return axes


@contextmanager
def plain_text() -> Iterator[None]:
    """Text that is made within this is never read as mathematics or as LaTeX."""
    import matplotlib

    with matplotlib.rc_context({"text.parse_math": False, "text.usetex": False}):
        yield


def add_legend(owner: Any, entries: Entries, **place: Any) -> None:
    owner.legend(*zip(*entries, strict=True), fontsize="small", **place)


def tidy(axes: Axes) -> None:
    from matplotlib.ticker import FuncFormatter

    axes.xaxis.set_major_formatter(FuncFormatter(tick))
    axes.yaxis.set_major_formatter(FuncFormatter(tick))
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def add_colour_bar(axes: Axes, coloured: Any, label: str, whole: bool = False) -> None:
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    ticks = MaxNLocator(6, integer=whole)
    axes.figure.colorbar(coloured, ax=axes, label=label, ticks=ticks, format=FuncFormatter(tick))


def tick(value: float, position: Any = None) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 and value % 1 == 0 else f"{value:.7g}"


def short(label: str, most: int = LONGEST_LABEL) -> str:
    """The middle is left out, since names that are alike often differ at their ends."""
    half = most // 2
    return label if len(label) <= most else f"{label[: half - 2]}..{label[-half:]}"


def categories(labels: Sequence[str]) -> tuple[list[str], list[int]]:
    """The distinct labels, and the number of each of `labels` among them.

    If there are more than colours, the rarest share the last number.
    """
    kept = list(dict.fromkeys(labels))
    if len(kept) <= len(COLOURS):
        return kept, [kept.index(label) for label in labels]
    commonest = dict(Counter(labels).most_common(len(COLOURS) - 1))
    kept = [label for label in kept if label in commonest]
    return [*kept, OTHERS], [kept.index(k) if k in commonest else len(kept) for k in labels]
