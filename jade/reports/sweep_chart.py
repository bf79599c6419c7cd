"""The design chart of cases in a row: along their one parameter, or side by side.

The objective and the variables are curves above one another. Below them, bars show in which cases
each constraint is active and each option is chosen.
"""

import textwrap
from typing import Any

import numpy as np

from jade.reports.canvas import COLOURS, Axes, Entries, add_legend, short, tidy
from jade.reports.designs import INFEASIBLE, NONE_FEASIBLE, Designs, cell_edges, is_skewed

MOST_CURVES = 5  # of variables, and again of parameters
MOST_BARS = 24  # rows of them
MOST_NAMED = 30  # cases side by side. More are put in the order of their objectives
MOST_MARKED = 60  # cases along a parameter that each get a dot
MOST_CHANGES = 16  # that get a line through the whole chart
LABEL_WIDTH = 16  # characters in a line beside a curve

# Heights, in inches.
OBJECTIVE_HEIGHT = 2.0
CURVE_HEIGHT = 1.0
BAR_HEIGHT = 0.24
MARGIN_HEIGHT = 1.4

_BAR_COLOURS = {"active": COLOURS[0], "violated": COLOURS[1], "chosen": COLOURS[2]}

Row = tuple[str, dict[str, np.ndarray]]  # a label, and the cases that have a bar of each kind


class SweepChart:
    def __init__(self, designs: Designs) -> None:
        self._designs = designs
        self._along_one = len(designs.parameters) == 1 and designs.is_a_grid
        count = len(designs.fun)
        self._order = np.arange(count)  # of the cases, from left to right
        self._places = np.arange(1.0, count + 1)
        self._xlabel = "case"
        if self._along_one:
            ((self._xlabel, values),) = designs.parameters.items()
            self._order = np.argsort(values)
            self._places = values[self._order]
        elif count > MOST_NAMED:
            self._order = np.argsort(designs.where_feasible(designs.fun), kind="stable")
            self._xlabel = "cases, in the order of their objectives"
        self._edges = cell_edges(self._places)

    def fill(self, axes: Axes) -> Entries:
        """The objective alone."""
        designs = self._designs
        self._draw_curve(axes, "objective", designs.where_feasible(designs.fun), COLOURS[0])
        self._label_cases(axes)
        return self._hatch(axes)

    def paint(self, figure: Any) -> None:
        designs = self._designs
        curves = self._curves()
        rows = self._most_telling(self._rows())
        heights = [OBJECTIVE_HEIGHT] + [CURVE_HEIGHT] * (len(curves) - 1)
        heights += [BAR_HEIGHT * (len(rows) + 1)] * bool(rows)
        figure.set_size_inches(8, sum(heights) + MARGIN_HEIGHT)
        stack = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[
            :, 0
        ]
        for axes, curve in zip(stack, curves, strict=False):
            self._draw_curve(axes, *curve)
        entries = self._draw_bars(stack[-1], rows) if rows else []
        changes = self._changes(rows)
        for axes in stack:
            hatching = self._hatch(axes)
            for edge in changes:
                axes.axvline(edge, color="grey", linewidth=0.7, linestyle="--")
        stack[0].set_title(designs.title)
        self._label_cases(stack[-1])
        if entries := entries + hatching:
            add_legend(figure, entries, loc="outside lower center", ncols=4, frameon=False)

    def _curves(self) -> list[tuple[str, np.ndarray, str]]:
        """Each with its name and its colour."""
        designs = self._designs
        answers = [("objective", designs.fun)]
        answers += [(name, designs.variables[name]) for name in designs.most_varied(MOST_CURVES)]
        curves = [(name, designs.where_feasible(values), COLOURS[0]) for name, values in answers]
        if not self._along_one:
            given = list(designs.parameters.items())[:MOST_CURVES]
            curves += [(f"{name} (given)", values, "dimgrey") for name, values in given]
        return curves

    def _rows(self) -> list[Row]:
        designs = self._designs
        rows: list[Row] = []
        for name in designs.violated | designs.active:
            kinds = {"active": designs.active, "violated": designs.violated}
            rows.append((name, {kind: of[name] for kind, of in kinds.items() if name in of}))
        for name, options in designs.choices.items():
            for option in dict.fromkeys(options[self._order]):
                chosen = (options == option) & designs.feasible
                rows.append((f"{name}: {option}", {"chosen": chosen}))
        return [row for row in rows if any(flags.any() for flags in row[1].values())]

    def _most_telling(self, rows: list[Row]) -> list[Row]:
        """If there are too many, those with a bar in every feasible case are the first to go."""

        def is_constant(index: int) -> bool:
            return any(np.array_equal(f, self._designs.feasible) for f in rows[index][1].values())

        if len(rows) <= MOST_BARS:
            return rows
        kept = sorted(range(len(rows)), key=is_constant)[:MOST_BARS]
        return [*(rows[k] for k in sorted(kept)), (f"and {len(rows) - MOST_BARS:,} more", {})]

    def _changes(self, rows: list[Row]) -> np.ndarray:
        """Where along the parameter a constraint becomes active or slack, or a choice changes."""
        flags = [f for _, bars in rows for kind, f in bars.items() if kind != "violated"]
        differs = np.diff(np.array([self._designs.feasible, *flags])[:, self._order]).any(axis=0)
        changes = self._edges[1:-1][differs]
        return changes if self._along_one and len(changes) <= MOST_CHANGES else changes[:0]

    def _draw_curve(self, axes: Axes, name: str, values: np.ndarray, colour: str) -> None:
        few = len(values) <= MOST_MARKED
        style = "o" if not self._along_one else "o-" if few else ".-"
        size = 4 if few else 1.5
        axes.plot(self._places, values[self._order], style, color=colour, markersize=size)
        label = textwrap.fill(short(name), LABEL_WIDTH)
        axes.set_ylabel(label, rotation=0, ha="right", va="center", labelpad=12)
        axes.margins(y=0.1)
        tidy(axes)
        axes.grid(axis="x", visible=not self._along_one and len(values) <= MOST_NAMED)
        if np.isnan(values).all():
            axes.set_yticks([])

    def _draw_bars(self, axes: Axes, rows: list[Row]) -> Entries:
        drawn = {}
        for height, (_, bars) in enumerate(rows):
            for kind, flags in bars.items():
                if spans := self._spans(flags):
                    style = {"facecolor": _BAR_COLOURS[kind], "zorder": 2}
                    drawn[kind] = axes.broken_barh(spans, (height - 0.3, 0.6), **style)
        tidy(axes)
        axes.grid(axis="x", visible=False)
        labels = [short(name) for name, _ in rows]
        axes.set_yticks(range(len(labels)), labels, size="small")
        axes.set_ylim(len(labels) - 0.4, -0.6)
        return [(artist, kind) for kind, artist in drawn.items()]

    def _hatch(self, axes: Axes) -> Entries:
        spans = self._spans(~self._designs.feasible)
        if not spans:
            return []
        whole_height = axes.get_xaxis_transform()
        drawn = axes.broken_barh(spans, (0, 1), transform=whole_height, zorder=0, **INFEASIBLE)
        return [(drawn, NONE_FEASIBLE)]

    def _spans(self, flags: np.ndarray) -> list[tuple[float, float]]:
        """The start and the width of each stretch of cases that have the flag."""
        turns = np.flatnonzero(np.diff(flags[self._order], prepend=False, append=False))
        return [(start, end - start) for start, end in self._edges[turns].reshape(-1, 2)]

    def _label_cases(self, axes: Axes) -> None:
        if is_skewed(self._places):
            formatter = axes.xaxis.get_major_formatter()
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter(formatter)
        elif not self._along_one and len(self._places) <= MOST_NAMED:
            labels = self._designs.labels
            slant = {} if all(map(str.isdigit, labels)) else {"rotation": 35, "ha": "right"}
            axes.set_xticks(self._places, labels, **slant)
        elif np.all(self._places % 1 == 0):
            axes.locator_params(axis="x", integer=True)
        axes.set(xlabel=short(self._xlabel), xlim=self._edges[[0, -1]])
