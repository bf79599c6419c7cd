"""The design chart of a grid of two parameters.

It has a map of the objective, one of the active constraints, and some of choices and variables.
"""

import textwrap
from functools import partial
from typing import Any

import numpy as np

from jade.reports.canvas import (
    BESIDE,
    COLOURS,
    Axes,
    Entries,
    add_colour_bar,
    add_legend,
    categories,
    short,
    tidy,
)
from jade.reports.designs import INFEASIBLE, NONE_FEASIBLE, Designs, cell_edges, is_skewed

MOST_MAPS = 6
MOST_NAMES = 5  # of constraints, in the label of a region
MOST_TICKS = 6  # values of a parameter that each get a tick
LEGEND_WIDTH = 40  # characters in a line


class GridChart:
    def __init__(self, designs: Designs) -> None:
        self._designs = designs
        across, up = designs.parameters.values()
        self._order = np.lexsort((across, up))  # of the cases, row by row
        self._values = np.unique(across), np.unique(up)

    def fill(self, axes: Axes) -> Entries:
        """The objective alone."""
        self._draw_numbers("objective", self._designs.fun, axes)
        return self._hatching()

    def paint(self, figure: Any) -> None:
        designs = self._designs
        maps = [partial(self._draw_numbers, "objective", designs.fun)]
        if any(flags.any() for flags in designs.active.values()):
            maps.append(partial(self._draw_regions, *self._active_sets()))
        maps += [partial(self._draw_regions, short(n), o) for n, o in designs.choices.items()]
        for name in designs.most_varied(MOST_MAPS):
            maps.append(partial(self._draw_numbers, short(name), designs.variables[name]))
        maps = maps[:MOST_MAPS]
        columns = min(len(maps), 2)
        rows = -(-len(maps) // columns)
        figure.set_size_inches(6.6 * columns, 3.6 * rows + 0.8)
        figure.suptitle(designs.title)
        # Each map has its own layout, so that a wide legend narrows no other.
        for draw, part in zip(
            maps, figure.subfigures(rows, columns, squeeze=False).flat, strict=False
        ):
            draw(part.subplots())
        if entries := self._hatching():
            add_legend(figure, entries, loc="outside lower center", frameon=False)

    def _active_sets(self) -> tuple[str, np.ndarray]:
        """A title with the constraints that are always active, and the others of each case."""
        designs = self._designs
        always = [name for name, flags in designs.active.items() if flags[designs.feasible].all()]
        others = {name: flags for name, flags in designs.active.items() if name not in always}
        sets = [[name for name in others if others[name][k]] for k in range(len(designs.fun))]
        title = "active constraints" + f", besides {_listed(always)}" * bool(always)
        return textwrap.fill(title, LEGEND_WIDTH), np.array([_listed(s) or "none" for s in sets])

    def _draw_numbers(self, title: str, values: np.ndarray, axes: Axes) -> None:
        mesh = self._draw_map(axes, title, self._designs.where_feasible(values))
        if self._designs.feasible.any():
            add_colour_bar(axes, mesh, "")

    def _draw_regions(self, title: str, labels: np.ndarray, axes: Axes) -> None:
        from matplotlib.colors import ListedColormap
        from matplotlib.patches import Patch

        feasible = self._designs.feasible
        numbers = np.full(len(labels), np.nan)
        names, numbers[feasible] = categories(labels[feasible].tolist())
        colours = {"cmap": ListedColormap(COLOURS), "vmin": -0.5, "vmax": len(COLOURS) - 0.5}
        self._draw_map(axes, title, numbers, **colours)
        wrapped = [textwrap.fill(name, LEGEND_WIDTH * 3 // 4) for name in names]
        if entries := [(Patch(color=COLOURS[k]), name) for k, name in enumerate(wrapped)]:
            add_legend(axes, entries, **BESIDE)

    def _draw_map(self, axes: Axes, title: str, values: np.ndarray, **colours: Any) -> Any:
        """Cells that have no value show the hatching behind them."""
        from matplotlib.patches import Rectangle

        across, up = self._values
        axes.add_artist(Rectangle((0, 0), 1, 1, transform=axes.transAxes, zorder=0, **INFEASIBLE))
        cells = values[self._order].reshape(len(up), len(across))
        mesh = axes.pcolormesh(cell_edges(across), cell_edges(up), cells, **colours)
        xlabel, ylabel = map(short, self._designs.parameters)
        axes.set(title=title, xlabel=xlabel, ylabel=ylabel)
        for name, axis, centres in (("x", axes.xaxis, across), ("y", axes.yaxis, up)):
            if is_skewed(centres):
                axes.set(**{f"{name}scale": "log"})
            elif len(centres) <= MOST_TICKS:
                axis.set_ticks(centres)
            else:
                axes.locator_params(axis=name, nbins=MOST_TICKS - 1, integer=True)
        tidy(axes)
        axes.grid(visible=False)
        return mesh

    def _hatching(self) -> Entries:
        from matplotlib.patches import Patch

        return [] if self._designs.feasible.all() else [(Patch(**INFEASIBLE), NONE_FEASIBLE)]


def _listed(names: list[str]) -> str:
    more = [f"and {len(names) - MOST_NAMES} more"] * (len(names) > MOST_NAMES)
    return ", ".join([*map(short, names[:MOST_NAMES]), *more])
