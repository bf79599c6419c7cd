"""Jade: constrained global optimisation for engineering design, in JAX."""

import importlib
import importlib.util
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jade.support import source as _source  # noqa: F401  (it notes the files as they are now)
from jade.version import VERSION

if TYPE_CHECKING:
    from jade.conflicts.relaxations import relaxations
    from jade.core.parts import Run
    from jade.front import Front
    from jade.operators.population import Population
    from jade.problem import Problem
    from jade.result import Result, Status
    from jade.runtime.minimize import minimize
    from jade.sensitivity.optimality import Optimality, optimality
    from jade.solvers.classic import DE
    from jade.solvers.default import ADE
    from jade.solvers.local import Local
    from jade.solvers.solver import Solver
    from jade.space import Choice, Integer, Real
    from jade.storage.archive import load, save
    from jade.tradeoffs.pareto import pareto

__version__ = VERSION

__all__ = [
    "ADE",
    "DE",
    "Choice",
    "Front",
    "Integer",
    "Local",
    "Optimality",
    "Population",
    "Problem",
    "Real",
    "Result",
    "Run",
    "Solver",
    "Status",
    "load",
    "minimize",
    "optimality",
    "pareto",
    "relaxations",
    "save",
]

# Names load on first use, so that `jade --help` does not wait for JAX.
_HOMES = {
    "ADE": "solvers.default",
    "DE": "solvers.classic",
    "Choice": "space",
    "Front": "front",
    "Integer": "space",
    "Local": "solvers.local",
    "Optimality": "sensitivity.optimality",
    "Population": "operators.population",
    "Problem": "problem",
    "Real": "space",
    "Result": "result",
    "Run": "core.parts",
    "Solver": "solvers.solver",
    "Status": "result",
    "load": "storage.archive",
    "minimize": "runtime.minimize",
    "optimality": "sensitivity.optimality",
    "pareto": "tradeoffs.pareto",
    "relaxations": "conflicts.relaxations",
    "save": "storage.archive",
}


def __getattr__(name: str) -> Any:
    if name in ("compat", "problems"):
        return importlib.import_module(f"jade.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'jade' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"jade.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "compat", "problems"]


class _CheckoutFinder:
    """Finds `jade.problems` in a checkout, where it lies beside this package, not inside it."""

    folder = Path(__file__).parent.parent / "problems"

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "jade.problems":
            return None
        return importlib.util.spec_from_file_location(name, self.folder / "__init__.py")


if not (Path(__file__).parent / "problems").is_dir():
    sys.meta_path.insert(0, _CheckoutFinder())
