"""SciPy's `differential_evolution`, with Jade's default solver behind it."""

from jade.compat.front import differential_evolution

__all__ = ["differential_evolution"]
