"""Line plots, and pages of plots as files.

A second process draws the files, so that a study need not wait for matplotlib.
"""

import io
import multiprocessing
import warnings
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from jade.reports.canvas import COLOURS, Axes, Entries, Picture, Plot, add_legend, plain_text, tidy
from jade.support.files import write_atomically
from jade.support.processes import follow_parent


@dataclass
class Curve:
    label: str
    x: Any
    y: Any
    band: tuple[Any, Any] | None = None
    style: str = "-"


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

    def fill(self, axes: Axes) -> Entries:
        from matplotlib.ticker import LogFormatter

        entries = []
        for index, line in enumerate(self.lines):
            colour = COLOURS[index % len(COLOURS)]
            (drawn,) = axes.plot(line.x, line.y, line.style, color=colour, markersize=4)
            entries.append((drawn, line.label))
            if line.band is not None:
                axes.fill_between(line.x, *line.band, color=colour, alpha=0.15, linewidth=0)
        axes.set(title=self.title, xlabel=self.xlabel, ylabel=self.ylabel)
        for axis, scale, values in (
            (axes.xaxis, self.xscale, [v for line in self.lines for v in line.x]),
            (axes.yaxis, self.yscale, [v for line in self.lines for v in line.y]),
        ):
            if scale == "log" and any(0 < value < float("inf") for value in values):
                (axes.set_xscale if axis is axes.xaxis else axes.set_yscale)("log")
                axis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
        if self.xlimits is not None:
            axes.set_xlim(self.xlimits)
        if self.ylimits is not None:
            axes.set_ylim(self.ylimits)
        tidy(axes)
        return entries


@dataclass
class Page:
    """Plots in rows, with the legend of the first below them all, where it hides nothing."""

    plots: tuple[Plot, ...]
    banner: Plot | None = None  # as wide as the page, and above the others

    def paint(self, figure: Any) -> None:
        columns = min(len(self.plots), 2 if len(self.plots) == 4 else 3)
        above = int(self.banner is not None)
        rows = above + -(-len(self.plots) // columns)
        figure.set_size_inches(
            (7, 4.8) if rows * columns == 1 else (4.4 * columns, 3.5 * rows + 0.4)
        )
        grid = figure.add_gridspec(rows, columns)
        if self.banner is not None:
            self.banner.fill(figure.add_subplot(grid[0, :]))
        places = enumerate(self.plots, above * columns)
        entries, *_ = [plot.fill(figure.add_subplot(grid[place])) for place, plot in places]
        across = 3 if len(entries) == 3 or len(entries) > 8 else 2
        add_legend(figure, entries, loc="outside lower center", ncols=across, frameon=False)


class Painter:
    """Takes plots as they become ready. With no folder, or no matplotlib, it draws nothing."""

    def __init__(self, folder: Path | None) -> None:
        self.available = find_spec("matplotlib") is not None
        self._folder = folder
        self._pictures: dict[Path, Picture] = {}
        self._jobs: dict[Path, Future[None]] = {}
        self._pool = None
        if folder is not None and self.available:
            self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
            self._pool.submit(_warm_up)

    def add(self, name: str, *plots: Plot) -> None:
        self.add_picture(name, Page(plots))

    def add_picture(self, name: str, picture: Picture) -> None:
        if self._pool is not None and self._folder is not None:
            self._pictures[path := self._folder / f"{name}.png"] = picture
            with suppress(BrokenExecutor):
                self._jobs[path] = self._pool.submit(draw, path, picture)

    def close(self) -> None:
        """Drop the plots that are not begun, and leave no process behind."""
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    def finish(self) -> None:
        """What the second process left undone, because it died or failed, is drawn here."""
        if self._pool is not None:
            self._pool.shutdown()
        for path, picture in self._pictures.items():
            if path not in self._jobs or self._jobs[path].exception():
                draw(path, picture)


def draw(path: Path, picture: Picture) -> None:
    from matplotlib.figure import Figure

    image = io.BytesIO()
    with plain_text(), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of glyphs that the font lacks
        figure = Figure(dpi=110, layout="constrained")
        picture.paint(figure)
        figure.savefig(image, format="png")
    write_atomically(path, image.getbuffer())


def _warm_up() -> None:
    follow_parent()
    import matplotlib.backends.backend_agg
    import matplotlib.figure  # noqa: F401
