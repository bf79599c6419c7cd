"""A front as a plot of two objectives, or in parallel coordinates."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jade.reports.canvas import (
    COLOURS,
    Axes,
    Entries,
    Plot,
    add_colour_bar,
    categories,
    short,
    tidy,
)
from jade.reports.plots import Page

MOST_PAIRS = 15  # on a page
LEAST_PARALLEL = 4  # objectives for parallel coordinates
MOST_UPRIGHT = 60  # characters of the objectives' names that fit side by side
_MARKERS = "o^X*Pv<>"  # one for each colour
_RING = {"markerfacecolor": "none", "markeredgewidth": 1.4, "markersize": 11, "color": "black"}


@dataclass
class FrontPoints:
    """The P marked rows of a front, or of all the fronts of a batch."""

    title: str
    names: list[str]  # (M,), of the objectives
    fun: np.ndarray  # (P, M)
    options: list[str]  # (P,), the legend's label for each point's categorical choices
    fronts: np.ndarray | None  # (P,), the number of each point's front, in a batch
    ends: list[int]  # rows
    knee: tuple[str, int] | None  # its label, "knee" or "middle", and its row

    def plot(self, objectives: list[int]) -> Plot:
        """Of these objectives, on one pair of axes."""
        kind = ParallelCoordinates if len(objectives) >= LEAST_PARALLEL else PairPlot
        return kind(self, objectives)

    def page(self) -> Page:
        """Each pair of objectives. Of three, the one that a pair leaves out gives the colours."""
        every = list(range(len(self.names)))
        pairs = [list(pair) for pair in itertools.combinations(every, 2)][:MOST_PAIRS]
        if len(every) == 3:
            pairs = [[a, b, 3 - a - b] for a, b in pairs]
        untitled = replace(self, title="")
        plots = [PairPlot(untitled, pair) for pair in pairs]
        if len(every) >= LEAST_PARALLEL:
            return Page(tuple(plots), banner=self.plot(every))
        return Page((self.plot(pairs[0]), *plots[1:]))


@dataclass
class PairPlot:
    """Markers show the options. So do colours, unless they show a third objective or a batch."""

    points: FrontPoints
    objectives: list[int]  # across, up, and perhaps that of the colours

    def fill(self, axes: Axes) -> Entries:
        points = self.points
        x, y = points.fun[:, self.objectives[:2]].T
        entries = self._draw_points(axes, x, y)
        if rows := points.ends:
            entries.append((axes.plot(x[rows], y[rows], "s", **_RING)[0], "ends"))
        if points.knee is not None:
            label, row = points.knee
            entries.append((axes.plot(x[row], y[row], "D", **_RING)[0], label))
        xlabel, ylabel = (short(points.names[k]) for k in self.objectives[:2])
        axes.set(title=points.title, xlabel=xlabel, ylabel=ylabel)
        axes.locator_params(axis="x", nbins=5)  # objectives may have many digits
        tidy(axes)
        return entries

    def _draw_points(self, axes: Axes, x: np.ndarray, y: np.ndarray) -> Entries:
        from matplotlib.lines import Line2D

        points = self.points
        shade, meaning = points.fronts, "front"
        if len(self.objectives) > 2:
            shade, meaning = points.fun[:, self.objectives[2]], points.names[self.objectives[2]]
        labels, numbers = categories(points.options)
        entries: Entries = []
        for number, label in enumerate(labels):
            own = np.equal(numbers, number)
            style: dict[str, Any] = {"marker": _MARKERS[number], "color": COLOURS[number]}
            if shade is None:
                axes.scatter(x[own], y[own], 20, zorder=2, **style)
            else:
                style["color"] = "grey"
                scale = {"vmin": shade.min(), "vmax": shade.max()}
                dots = axes.scatter(x[own], y[own], 24, shade[own], marker=style["marker"], **scale)
            entries.append((Line2D([], [], linestyle="", markersize=5, **style), short(label)))
        if shade is not None and labels:
            add_colour_bar(axes, dots, short(meaning), whole=shade is points.fronts)
        return entries


@dataclass
class ParallelCoordinates:
    """An upright axis for each objective, over its range, and a line for each point.

    Colours show the options, or in a batch the fronts.
    """

    points: FrontPoints
    objectives: list[int]

    def fill(self, axes: Axes) -> Entries:
        points = self.points
        names = [short(points.names[k]) for k in self.objectives]
        slant = {"rotation": 30, "ha": "right"} if sum(map(len, names)) > MOST_UPRIGHT else {}
        axes.set_xticks(range(len(names)), names, **slant)
        axes.set(title=points.title, yticks=[], xlim=(-0.3, len(names) - 0.7), ylim=(-0.1, 1.1))
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
        if not len(points.fun):
            return []
        fun = points.fun[:, self.objectives]
        extent = np.ptp(fun, axis=0)
        heights = (fun - fun.min(axis=0)) / np.where(extent > 0, extent, 1)
        entries = self._draw_lines(axes, heights)
        if points.knee is not None:
            label, row = points.knee
            drawn = axes.plot(heights[row], "D-", color="black", linewidth=2, markersize=5)
            entries.append((drawn[0], label))
        for place, values in enumerate(fun.T):
            axes.vlines(place, 0, 1, color="black", linewidth=0.8)
            axes.text(place, -0.03, f"{values.min():.4g}", ha="center", va="top", size="small")
            axes.text(place, 1.02, f"{values.max():.4g}", ha="center", va="bottom", size="small")
        return entries

    def _draw_lines(self, axes: Axes, heights: np.ndarray) -> Entries:
        fronts = self.points.fronts
        groups = self.points.options if fronts is None else [f"front {k}" for k in fronts]
        labels, numbers = categories(groups)
        entries = []
        for number, label in enumerate(labels):
            own = heights[np.equal(numbers, number)]
            drawn = axes.plot(own.T, color=COLOURS[number], alpha=0.5, linewidth=0.8)
            entries.append((drawn[0], short(label)))
        return entries
