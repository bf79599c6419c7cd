"""Jade's solvers behind SciPy's `differential_evolution`, and behind an OpenMDAO driver."""

import importlib
from typing import Any

from jade.compat.scipy_interface import differential_evolution

__all__ = ["differential_evolution"]


def __getattr__(name: str) -> Any:
    """OpenMDAO is optional, and is imported only on first use."""
    if name == "openmdao":
        return importlib.import_module("jade.compat.openmdao")
    raise AttributeError(f"module 'jade.compat' has no attribute {name!r}")
