"""What a solve on the host costs beyond its model, and how busy it keeps its workers.

Usage: .venv/bin/python scripts/workers.py [--dask]
With --dask the workers are the processes of a dask.distributed cluster on this machine.
Run nothing else on the machine meanwhile. Each case is solved once before, to compile it.
"""

import argparse
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jade
from jade.cli.output import show
from jade.reports import tables

WORKERS, SECONDS = 8, 0.05
DASK_WORKERS, DASK_SECONDS = 4, 0.2


def model_of(variables: int, constraints: int, seconds: float, spent: list[float]) -> jade.Problem:
    rng = np.random.default_rng(0)
    rows, centre = rng.normal(size=(constraints, variables)), rng.normal(size=variables)

    def model(x: np.ndarray) -> tuple[float, np.ndarray]:
        began = time.perf_counter()
        time.sleep(seconds)
        values = np.sum(np.cosh(x - centre)), np.sin(rows @ x / 3) + 0.02 * x @ x - 0.6
        spent.append(time.perf_counter() - began)
        return values

    return jade.Problem.from_model(model, jade.Real([-3] * variables, 3))


def timed(problem: jade.Problem, spent: list[float], **options: Any) -> float:
    spent.clear()
    began = time.perf_counter()
    jade.minimize(problem, 0, **options)
    return time.perf_counter() - began


def own_work(journal: Path | None) -> list[str]:
    spent: list[float] = []
    problem = model_of(30, 60, 0, spent).on_host()
    timed(problem, spent, max_evaluations=100)
    seconds = timed(problem, spent, max_evaluations=400, journal=journal) - sum(spent)
    label = "D = 30, 60 constraints" + ", with a journal" * (journal is not None)
    return [label, f"{1e3 * seconds / len(spent):.1f} ms of Jade's per evaluation"]


def busy(variables: int, runs: int, budget: int) -> list[str]:
    spent: list[float] = []
    options: dict[str, Any] = {"runs": runs, "max_evaluations": budget}
    timed(model_of(variables, 6, 0, spent).on_host(workers=WORKERS), spent, **options)
    with ThreadPoolExecutor(WORKERS) as pool:
        seconds = timed(
            model_of(variables, 6, SECONDS, spent).on_host(executor=pool), spent, **options
        )
    label = f"D = {variables}, {runs} run(s) of {budget:,}"
    return [label, f"{sum(spent) / WORKERS / seconds:.0%} busy"]


def busy_on_dask(executor: Any, variables: int, budget: int) -> list[str]:
    """Each call counts as its sleep alone, so all that dask and Jade add counts as idle."""
    for seconds in (0, DASK_SECONDS):
        problem = model_of(variables, 6, seconds, []).on_host(executor=executor)
        began = time.perf_counter()
        result = jade.minimize(problem, 0, max_evaluations=budget)
        elapsed = time.perf_counter() - began
    share = int(result.nfev) * DASK_SECONDS / DASK_WORKERS / elapsed
    return [f"dask, D = {variables}, 1 run of {budget:,}", f"{share:.0%} busy"]


def on_threads() -> list[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        rows = [own_work(None), own_work(Path(folder, "journal.csv"))]
    return rows + [busy(*case) for case in ((4, 1, 400), (4, 1, 1600), (10, 1, 800), (4, 4, 200))]


def on_dask() -> list[list[str]]:
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=DASK_WORKERS, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        return [busy_on_dask(client.get_executor(), *case) for case in ((4, 200), (10, 400))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dask", action="store_true")
    jax.config.update("jax_enable_x64", True)
    rows = on_dask() if parser.parse_args().dask else on_threads()
    show(tables.table(["case", "measured"], rows, left=2))
