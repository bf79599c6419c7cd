"""SciPy's `differential_evolution`, with Jade's solvers behind it."""

from jade.compat.scipy_interface import differential_evolution

__all__ = ["differential_evolution"]
