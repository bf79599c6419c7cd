"""Which design chart suits a set of cases."""

import numpy as np

from jade.reports.designs import Designs
from jade.reports.grid_chart import GridChart
from jade.reports.sweep_chart import SweepChart


def chart_of(designs: Designs) -> GridChart | SweepChart:
    is_a_map = len(designs.parameters) == 2 and designs.is_a_grid
    return GridChart(designs) if is_a_map else SweepChart(designs)


def chart_of_a_batch(fun: np.ndarray, feasible: np.ndarray) -> GridChart | SweepChart:
    """A result does not know its `args`, so its cases are placed by their indices."""
    places = {"case": np.arange(float(fun.size))}
    if fun.ndim == 2 and min(fun.shape) > 1:
        first, second = np.indices(fun.shape, float).reshape(2, -1)
        places = {"index on axis 0": first, "index on axis 1": second}
    return chart_of(
        Designs(title="", fun=fun.ravel(), feasible=feasible.ravel(), parameters=places)
    )
