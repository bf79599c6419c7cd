"""What a checkpoint keeps of runs on the host, beside their states.

| array | |
|---|---|
| `next` | the run that is served next |
| `counts` | for each run: evaluations and failures before it had a state, and its idle requests |
| `numbers`, `values` | the points that the model remembers |
| `paid/K` | which points of the request under way run K pays for |
| `charged` | the points whose Jacobians have been charged for |
| `unbilled` | remembered points that a request for derivatives has yet to pay for |
"""

import itertools

import numpy as np

from jade.drivers.host_run import Count, HostRun
from jade.front import Front
from jade.models import HostModel
from jade.models.host import recall
from jade.result import Result

Arrays = dict[str, np.ndarray]


def to_arrays(model: HostModel, runs: list[HostRun], served_next: int) -> Arrays:
    return {
        "next": np.asarray(served_next),
        "counts": np.array([(*run.early, run.idle) for run in runs]),
        **recall.to_arrays(model),
        **_of_jacobians(model, runs),
        **{f"paid/{index}": run.batch.paid for index, run in enumerate(runs) if run.batch},
    }


def _of_jacobians(model: HostModel, runs: list[HostRun]) -> Arrays:
    """The matrices are not kept, since the solver has taken all but the one under way."""
    if model.jacobians is None:
        return {}
    batches = [batch for run in runs if run.derivatives for batch in run.batches]
    paid = (e for batch in batches for e in itertools.compress(batch.evaluations, batch.paid))
    unbilled = model.unbilled | {evaluation.numbers.tobytes() for evaluation in paid}
    keys = {"charged": model.jacobians.charged, "unbilled": unbilled}
    return {name: np.array(list(map(np.frombuffer, sorted(keys[name])))) for name in keys}


def restore(model: HostModel, runs: list[HostRun], arrays: Arrays) -> int:
    """Give the model its memory and the runs their counts. Return the run that is served next."""
    recall.from_arrays(model, arrays)
    if model.jacobians is not None:
        model.jacobians.charged = {numbers.tobytes() for numbers in arrays.get("charged", ())}
        model.unbilled = {numbers.tobytes() for numbers in arrays.get("unbilled", ())}
    for run, (evaluations, failed, idle) in zip(runs, arrays.get("counts", []), strict=False):
        run.early = Count(int(evaluations), int(failed))
        run.idle = int(idle)
    return int(arrays.get("next", 0))


def paid_by(index: int, arrays: Arrays) -> np.ndarray | None:
    """`None` if that run had no request out."""
    return arrays.get(f"paid/{index}")


def settle(model: HostModel, run: HostRun, index: int, reported: Result | Front) -> None:
    """Enter what a lost request had cost and found, which the reported result shows."""
    spent = Count._make(int(np.asarray(n).flat[index]) for n in (reported.nfev, reported.failed))
    bill = Count(spent.evaluations - run.entered.evaluations, spent.failed - run.entered.failed)
    if run.state is None:
        run.early = run.early.plus(bill)
        return
    fun = np.nan if isinstance(reported, Front) else np.ravel(reported.fun)[index]
    ledger = run.state.ledger.enter_on_host(*recall.with_objective(model, fun), *bill)
    run.move_to(run.state._replace(ledger=ledger), run.idle)
