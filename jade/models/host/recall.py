"""What can be made of the points that a model on the host has evaluated."""

import itertools

import numpy as np

from jade.models.host.host_model import MOST_POINTS, Evaluation, HostModel


def best_points(model: HostModel, evaluations: list[Evaluation], count: int) -> np.ndarray:
    """The coordinates (D, at most `count`) of the best that did not fail."""
    chosen = _best(model, [e for e in evaluations if not e.failed], count)
    numbers = np.array([e.numbers for e in chosen]).reshape(-1, model.box.dimension)
    return model.exact.from_numbers(numbers, np).T.astype(model.box.lower.dtype)


def best_if_exhausted(model: HostModel) -> tuple[np.ndarray, np.ndarray] | None:
    """If every point of the space is done, the best (D, 1) and its values."""
    size = model.size
    others = model.log.count if model.log else 0
    if model.memory is None or len(model.memory) + others < size:
        return None
    everything = {*model.memory.values(), *(model.log.others() if model.log else ())}
    if len(everything) < size or any(e.row is None for e in everything):
        return None
    (best,) = _best(model, sorted(everything, key=lambda e: e.numbers.tolist()), 1)
    point = model.exact.from_numbers(best.numbers[None], np).T
    dtype = model.box.lower.dtype
    return point.astype(dtype), model.reader.stacked([best.row]).astype(dtype)


def with_objective(model: HostModel, fun: float) -> tuple[np.ndarray, np.ndarray]:
    """The remembered points (D, P) at which the objective is `fun`, and their values."""
    dtype = model.box.lower.dtype
    arrays = to_arrays(model)
    with np.errstate(over="ignore"):
        values = arrays["values"].reshape(-1, model.constraints.count + 1).astype(dtype)
    matches = values[:, 0] == fun
    numbers = arrays["numbers"].reshape(-1, model.box.dimension)[matches]
    return model.exact.from_numbers(numbers, np).T.astype(dtype), values[matches].T


def unseen(model: HostModel, count: int) -> np.ndarray | None:
    """In a small space, up to `count` points (D, P) that have not been tried."""
    if model.size > MOST_POINTS or model.memory is None:
        return None
    box = model.exact
    found: list[np.ndarray] = []
    grid = itertools.product(*map(range, box.counts))
    while len(found) < count and (chunk := list(itertools.islice(grid, 1024))):
        points = np.where(box.discrete, box.at_positions(np.array(chunk, float), np), box.lower)
        for point, numbers in zip(points, model.numbers(points), strict=True):
            if numbers.tobytes() not in model.memory and not model.known(numbers):
                found.append(point)
    return np.array(found[:count], model.box.lower.dtype).T if found else None


def to_arrays(model: HostModel) -> dict[str, np.ndarray]:
    done = [e for e in list((model.memory or {}).values()) if e.row is not None]
    return {
        "numbers": np.array([e.numbers for e in done]),
        "values": model.reader.stacked([e.row for e in done]).T,
    }


def from_arrays(model: HostModel, arrays: dict[str, np.ndarray]) -> None:
    assert model.memory is not None
    for numbers, row in zip(arrays.get("numbers", ()), arrays.get("values", ()), strict=True):
        if model.exact.decimals is not None:  # older files have their steps as plain sums
            numbers = model.exact.on_grid(numbers)
        model.memory[numbers.tobytes()] = Evaluation(
            numbers, row[:0] if np.isnan(row).all() else row
        )
        model.replay(numbers)


def _best(model: HostModel, evaluations: list[Evaluation], count: int) -> list[Evaluation]:
    if not evaluations:
        return []
    order = model.constraints.order(model.reader.stacked([e.row for e in evaluations]))
    return [evaluations[index] for index in order[:count]]
