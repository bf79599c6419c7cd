"""Line plots. A second process draws them, so that a study need not wait for matplotlib."""

import io
import multiprocessing
import warnings
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from jade.support.files import write_atomically
from jade.support.processes import follow_parent

# Okabe and Ito's colours, which most colour-blind readers can tell apart.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"]


@dataclass
class Curve:
    label: str
    x: Any
    y: Any
    band: tuple[Any, Any] | None = None
    style: str = "-"
    size: float | None = None  # of markers that ring other points
    shade: tuple[str, Any] | None = None  # the name and values of what colours the markers


@dataclass
class Panel:
    title: str
    xlabel: str
    ylabel: str
    lines: list[Curve]
    xscale: str = "linear"
    yscale: str = "log"
    xlimits: tuple[float, float] | None = None  # by default, those of the lines
    ylimits: tuple[float, float] | None = None


class Painter:
    """Takes plots as they become ready. With no folder, or no matplotlib, it draws nothing."""

    def __init__(self, folder: Path | None) -> None:
        self.available = find_spec("matplotlib") is not None
        self._folder = folder
        self._plots: dict[Path, tuple[Panel, ...]] = {}
        self._jobs: dict[Path, Future[None]] = {}
        self._pool = None
        if folder is not None and self.available:
            self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
            self._pool.submit(_warm_up)

    def add(self, name: str, *panels: Panel) -> None:
        if self._pool is not None and self._folder is not None:
            self._plots[path := self._folder / f"{name}.png"] = panels
            with suppress(BrokenExecutor):
                self._jobs[path] = self._pool.submit(draw, path, panels)

    def close(self) -> None:
        """Drop the plots that are not begun, and leave no process behind."""
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    def finish(self) -> None:
        """What the second process left undone, because it died or failed, is drawn here."""
        if self._pool is not None:
            self._pool.shutdown()
        for path, panels in self._plots.items():
            if path not in self._jobs or self._jobs[path].exception():
                draw(path, panels)


def draw(path: Path, panels: tuple[Panel, ...]) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    columns = min(len(panels), 2 if len(panels) == 4 else 3)
    rows = -(-len(panels) // columns)
    image = io.BytesIO()
    with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of glyphs that the font lacks
        size = (7, 4.8) if len(panels) == 1 else (4.4 * columns, 3.5 * rows + 0.4)
        figure = Figure(size, dpi=110, layout="constrained")
        for index, panel in enumerate(panels):
            _fill(figure.add_subplot(rows, columns, index + 1), panel, legend=index == 0)
        figure.savefig(image, format="png")
    write_atomically(path, image.getbuffer())


def _fill(axes: Any, panel: Panel, legend: bool) -> None:
    from matplotlib.ticker import FuncFormatter, LogFormatter

    handles = []
    for index, line in enumerate(panel.lines):
        colour = _COLOURS[index % len(_COLOURS)]
        ring = {"markerfacecolor": "none", "markeredgewidth": 1.6} if line.size else {}
        size = line.size or 4
        handles += axes.plot(line.x, line.y, line.style, color=colour, markersize=size, **ring)
        if line.shade is not None:
            dots = axes.scatter(line.x, line.y, 24, line.shade[1], zorder=2)
            axes.figure.colorbar(dots, label=line.shade[0], format=FuncFormatter(_tick))
        if line.band is not None:
            axes.fill_between(line.x, *line.band, color=colour, alpha=0.15, linewidth=0)
    axes.set(title=panel.title, xlabel=panel.xlabel, ylabel=panel.ylabel)
    for axis, scale, values in (
        (axes.xaxis, panel.xscale, [v for line in panel.lines for v in line.x]),
        (axes.yaxis, panel.yscale, [v for line in panel.lines for v in line.y]),
    ):
        if scale == "log" and any(0 < value < float("inf") for value in values):
            (axes.set_xscale if axis is axes.xaxis else axes.set_yscale)("log")
            axis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
        axis.set_major_formatter(FuncFormatter(_tick))
    if panel.xlimits is not None:
        axes.set_xlim(panel.xlimits)
    if panel.ylimits is not None:
        axes.set_ylim(panel.ylimits)
    if panel.lines[-1].size:  # objectives may have many digits
        axes.locator_params(axis="x", nbins=4)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    if legend:
        labels = [line.label for line in panel.lines]  # below the axes, where it hides nothing
        place = {
            "loc": "outside lower center",
            "ncols": 3 if panel.lines[-1].size else 2,
            "frameon": False,
            "fontsize": "small",
        }
        axes.figure.legend(handles, labels, **place)


def _tick(value: float, _: Any) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 and value % 1 == 0 else f"{value:.7g}"


def _warm_up() -> None:
    follow_parent()
    import matplotlib.backends.backend_agg
    import matplotlib.figure  # noqa: F401
