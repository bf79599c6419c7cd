"""Whether the values in a checkpoint are those of the model as it is now."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from jade.core.constraints import Constraints
from jade.core.encoding import encode
from jade.front import Front
from jade.models import HostModel, Model, TracedModel, recheck
from jade.models.recheck import Recheck
from jade.models.values import layouts_in
from jade.result import Result
from jade.storage.archive import Arrays

PROBES = 4  # fixed points at which a traced model is evaluated
TOLERANCE_POWER = 0.6  # of the precision's epsilon, by which two programs may differ in a value
LEAST_SIZE = 1e-3  # of a point's largest value, taken as the size of each if nothing else tells it


def change_in(model: Model, result: Result | Front, arrays: Arrays) -> str | None:
    """Evaluate the best stored point again, or points along a front, and say what has changed."""
    inequality, equality = layouts_in(result)
    constraints = Constraints(inequality, equality, None)
    points, values = _stored(model, result, arrays)
    chosen = recheck.worth_checking(constraints, values.T)
    if not len(chosen) or not np.any(result.nfev):
        return None
    tolerance = float(np.finfo(model.box.lower.dtype).eps) ** TOLERANCE_POWER
    sizes = _sizes(model, values, values[chosen[0]])
    call = _calls_at(model, points[chosen])
    checks = [Recheck(values[k], partial(call, points[k]), tolerance, sizes) for k in chosen]
    if found := recheck.first_change(checks, constraints.names):
        place = "a point of its front" if isinstance(result, Front) else "its best point"
        return f"at {place}, {found[1]}"
    now = model.constraints
    if (now.inequality.size, now.equality.size) != (inequality.size, equality.size):
        return "a constraint has moved between inequality and equality"
    return None


def at_the_probes(model: TracedModel) -> np.ndarray:
    """Values (rows, PROBES), or none for a model with a callback, whose calls would be real."""
    if model.program.calls_out:
        return np.zeros((0, 0))
    return np.asarray(model.compiled_evaluate(model.box.scattered(PROBES)))


def _stored(model: Model, result: Result | Front, arrays: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """Points (P, D), in the form in which this model takes them, and their values (P, rows)."""
    if len(arrays.get("under_way/values", ())):
        return arrays["under_way/numbers"], arrays["under_way/values"]
    points = arrays["states/ledger/point"]
    values = arrays["states/ledger/values"]
    if isinstance(result, Front) and result.mask.any():
        points = encode(model.box, result.x, "the checkpoint's x").T[result.mask]
        leaves = jax.tree.leaves((result.fun, result.inequality, result.equality))
        values = np.hstack([a.reshape(len(result.mask), -1) for a in leaves])[result.mask]
    return model.numbers(points) if isinstance(model, HostModel) else points, values.astype(float)


def _sizes(model: Model, values: np.ndarray, best: np.ndarray) -> np.ndarray:
    known = list(at_the_probes(model).T if isinstance(model, TracedModel) else values)
    if len(known) < 2:
        return np.full_like(best, LEAST_SIZE * abs(best).max())
    return recheck.typical_sizes(known, len(best))


def _calls_at(model: Model, points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function that gives the model's values at any one of these points."""
    if isinstance(model, TracedModel):
        return lambda point: np.asarray(model.compiled_evaluate(point[:, None]), float)[:, 0]
    calls = recheck.FreshValues(model)
    calls.make_together(list(points))
    return calls.at
