"""Workers that are real processes: they have their own precision, and they die."""

import csv
import multiprocessing
import os
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import worker_models
from helpers import PATIENCE, wait_until

import jade
from jade.models import HostModel
from jade.models.host.process_pool import SurvivingPool
from jade.models.host.workers import Workers

SPACE = jade.Real([0, 0], 4)
SPAWN = multiprocessing.get_context("spawn")
FATAL_AND_INNOCENT = np.array([[4.0, 4.0], [3.0, 3.0]])


@pytest.fixture(scope="module")
def client():
    """One process with two threads. Dask gives up on a call at the first death."""
    dask = pytest.importorskip("dask")
    distributed = pytest.importorskip("distributed")
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}):
        cluster = distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
        )
        with cluster, distributed.Client(cluster) as client:
            yield client


def rows():
    with open("j.csv", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def failed_points():
    return [(row["x[0]"], row["x[1]"]) for row in rows() if row["objective"] in ("nan", "failed")]


@pytest.fixture
def float32_by_default():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
def test_workers_compute_in_the_callers_precision(kind, request, float32_by_default):
    pools = {
        "threads": lambda: ThreadPoolExecutor(1),
        "processes": lambda: ProcessPoolExecutor(1, SPAWN),
        "dask": lambda: nullcontext(request.getfixturevalue("client")),
    }
    with pools[kind]() as pool:
        problem = jade.Problem(worker_models.in_jax, SPACE).on_host(executor=pool)
        for x64, dtype in ((True, np.float64), (False, np.float32)):
            with jax.enable_x64(x64):
                model = HostModel(problem, (jnp.array([0.1, 0.0]),))
                assert model.again(np.array([0.7, 0.0]))[0] == dtype(0.7) + dtype(0.1)


def test_a_point_that_kills_its_process_fails_alone():
    options = {"args": (os.getcwd(),), "x0": FATAL_AND_INNOCENT, "journal": "j.csv"}
    problem = jade.Problem.from_model(worker_models.fatal_at_four, SPACE)
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(2, SPAWN) as pool:
        surviving = problem.on_host(executor=pool, failures=BrokenProcessPool)
        result = jade.minimize(surviving, 0, max_evaluations=40, **options)
    assert result.fun == pytest.approx(2, rel=1e-4) and result.nfev == len(rows())
    assert result.failed == 1 and failed_points() == [("4.0", "4.0")]
    assert set(multiprocessing.active_children()) <= others
    with ThreadPoolExecutor(2) as pool:  # a second visit to that point would end this process
        again = jade.minimize(problem.on_host(executor=pool), 0, max_evaluations=40, **options)
    assert again.fun == result.fun and again.failed == 1


class SlowToStart(ProcessPoolExecutor):
    """It has gone back to sleep by the time that it has a new process."""

    def _spawn_process(self):
        time.sleep(0.2)
        super()._spawn_process()


def test_the_death_of_the_newest_process_is_seen_while_the_others_work():
    call = partial(worker_models.fatal_at_four, folder=os.getcwd())
    with SlowToStart(2, SPAWN) as pool:
        pool.submit(call, np.array([3.0, 3.0]))
        surviving = SurvivingPool(pool)
        fatal = surviving.submit(call, np.array([4.0, 4.0]))
        assert fatal.result(PATIENCE / 2) is None
        surviving.close()


def test_processes_that_cannot_start_are_no_failure_of_a_point():
    with ProcessPoolExecutor(1, SPAWN, os._exit, (1,)) as pool:
        problem = jade.Problem.from_model(worker_models.bowl, SPACE)
        with pytest.raises(RuntimeError, match="die before they call the model"):
            jade.minimize(problem.on_host(executor=pool, failures=BrokenProcessPool), 0)


def test_a_death_that_is_not_among_the_failures_ends_the_solve_with_advice():
    with ProcessPoolExecutor(1, SPAWN, os._exit, (1,)) as pool:
        problem = jade.Problem.from_model(worker_models.bowl, SPACE).on_host(executor=pool)
        with pytest.raises(BrokenProcessPool, match="failures=BrokenProcessPool"):
            jade.minimize(problem, 0)


@pytest.mark.parametrize("end", ["time limit", "Ctrl-C"])
def test_on_dask_the_calls_under_way_reach_the_journal(client, end, monkeypatch):
    """The solve is ended while two calls are under way and others wait. Only then may they end."""
    cancel = Workers.cancel
    wait = Workers.wait

    def calls():
        return len(list(Path().glob("call-*")))

    def wait_for_both_to_begin(workers, keys, deadline, least=0):
        wait_until(lambda: calls() == 2)
        if end == "Ctrl-C":
            raise KeyboardInterrupt
        wait(workers, keys, deadline)

    def cancel_and_let_them_end(workers):
        cancel(workers)
        Path("go").touch()

    monkeypatch.setattr(Workers, "wait", wait_for_both_to_begin)
    monkeypatch.setattr(Workers, "cancel", cancel_and_let_them_end)
    problem = jade.Problem.from_model(worker_models.gated, SPACE)
    problem = problem.on_host(executor=client.get_executor())
    assert problem.host.workers == 2
    with pytest.raises(KeyboardInterrupt) if end == "Ctrl-C" else nullcontext():
        jade.minimize(problem, 0, args=(os.getcwd(),), journal="j.csv", time_limit=0)
    assert len(rows()) == calls() == 2


def test_a_call_that_fails_after_ctrl_c_is_not_held_against_its_point(monkeypatch):
    pressed = threading.Event()
    together = threading.Barrier(3)
    cancel = Workers.cancel

    def model(x):
        together.wait(PATIENCE)
        pressed.wait(PATIENCE)
        return np.nan if x[0] == 4 else worker_models.bowl(x)

    def press(*_, **__):
        together.wait(PATIENCE)
        raise KeyboardInterrupt

    monkeypatch.setattr(Workers, "wait", press)
    monkeypatch.setattr(Workers, "cancel", lambda workers: (cancel(workers), pressed.set()))
    with ThreadPoolExecutor(2) as pool, pytest.raises(KeyboardInterrupt):
        problem = jade.Problem.from_model(model, SPACE).on_host(executor=pool)
        jade.minimize(problem, 0, x0=FATAL_AND_INNOCENT, journal="j.csv")
    assert [row["x[0]"] for row in rows()] == ["3.0"]


def test_on_dask_a_point_that_kills_its_worker_fails_alone(client):
    from distributed import KilledWorker

    problem = jade.Problem.from_model(worker_models.fatal_together, SPACE)
    model = HostModel(problem.on_host(executor=client, failures=KilledWorker), (os.getcwd(),))
    np.testing.assert_array_equal(model.evaluate(FATAL_AND_INNOCENT.T)[0], [np.nan, 18])
