"""Whether an OpenMDAO model can give its total derivatives.

OpenMDAO never refuses to compute them. It takes a partial derivative that nobody has declared for
0, and passes once through a cycle that has no linear solver. Such totals are wrong, and the model
is better solved from its values alone.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from jade.compat.openmdao_design import Declared


def has_totals(model: Any, variables: Declared, responses: Declared) -> bool:
    if not model._use_derivatives:
        return False
    between = _between(model, variables, responses)
    if between & set(model._var_allprocs_discrete["output"]):
        return False
    return _is_differentiable(model, between, is_solved=False)


def _between(model: Any, variables: Declared, responses: Declared) -> set[str]:
    """The components and outputs that lie on a way from a design variable to a response."""
    outputs = [*model._var_allprocs_abs2meta["output"], *model._var_allprocs_discrete["output"]]
    edges = [(_owner(output), output) for output in outputs]
    edges += [(source, _owner(name)) for name, source in model._conn_global_abs_in2out.items()]
    varied = _reached(edges, variables)
    needed = _reached(((end, start) for start, end in edges), responses)
    return varied & needed


def _owner(variable: str) -> str:
    return variable.rpartition(".")[0]


def _reached(edges: Iterable[tuple[str, str]], starts: Declared) -> set[str]:
    following = defaultdict(set)
    for start, end in edges:
        following[start].add(end)
    reached: set[str] = set()
    new = {meta["source"] for meta in starts.values()}
    while new:
        reached |= new
        new = {end for start in new for end in following[start]} - reached
    return reached


def _is_differentiable(system: Any, between: set[str], is_solved: bool) -> bool:
    """`is_solved` says whether a group above it has a linear solver that resolves coupling."""
    import openmdao.api as om
    from openmdao.utils.graph_utils import get_sccs_topo

    if not any(f"{name}.".startswith(f"{system.pathname}.".lstrip(".")) for name in between):
        return True
    is_solved = is_solved or not isinstance(system.linear_solver, om.LinearRunOnce | None)
    if isinstance(system, om.Group):
        if system._owns_approx_jac:
            return True
        has_a_cycle = any(len(each) > 1 for each in get_sccs_topo(system.compute_sys_graph()))
        if has_a_cycle and not is_solved:
            return False
        return all(_is_differentiable(s, between, is_solved) for s in system._subsystems_myproc)
    if system.pathname not in between:  # it only holds design variables
        return True
    if isinstance(system, om.ImplicitComponent):
        can_be_solved = is_solved or system._has_solve_linear
        return can_be_solved and _has_partials(system, system._has_linearize)
    return _has_partials(system, system._has_compute_partials)


def _has_partials(component: Any, computes_them: bool) -> bool:
    """Whether it has declared a derivative by an input, and something gives that a value."""
    if component.matrix_free:
        return True
    inputs = component._var_abs2meta["input"]
    declared = [meta for (_, by), meta in component._subjacs_info.items() if by in inputs]
    if computes_them or component._has_approx:
        return bool(declared)
    return any(meta["val"] is not None and np.abs(meta["val"]).sum() > 0 for meta in declared)
