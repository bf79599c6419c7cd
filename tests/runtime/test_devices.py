import json
import socket
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
from helpers import BOWL, compilations, finish, killed_at_the_end, start_python, wait_until

import jade
from jade.cli.machine import HEARTBEAT

SPRING = jade.problems.get("spring")
ONE_GENERATION = {"solver": jade.DE(), "runs": 5, "max_evaluations": 100}


def two_processes(*arguments):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        team = ["--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--processes", 2]
    command = ["-m", "jade", "solve", "spring", "--solver", "de", *arguments, *team]
    return [start_python(*command, "--process-id", index) for index in range(2)]


@pytest.mark.unshifted
def test_devices_processes_and_batches_agree():
    processes = two_processes("--runs", 5, "--max-evaluations", 100, "--json")
    alone = jade.minimize(SPRING, 0, devices=jax.devices()[:1], **ONE_GENERATION)
    chex.assert_trees_all_close(jade.minimize(SPRING, 0, **ONE_GENERATION), alone, rtol=1e-12)
    batched = jade.minimize(SPRING, 0, max_memory=150_000, **ONE_GENERATION)
    chex.assert_trees_all_close(batched, alone, rtol=1e-12)
    first, second = map(finish, processes)
    assert (first.returncode, second.returncode, second.stdout) == (0, 0, ""), first.stderr
    found = json.loads(first.stdout)
    assert found["device"]["processes"] == 2
    np.testing.assert_allclose([list(run["x"].values()) for run in found["runs"]], alone.x, 1e-12)


def test_a_lost_process_is_an_error_not_a_hang():
    first, second = two_processes("--max-evaluations", 10**13, "--checkpoint", "run")
    with killed_at_the_end(first):
        with killed_at_the_end(second):
            wait_until(Path("run.2-of-2").exists, second)
        finish(second)
        survivor = finish(first, 6 * HEARTBEAT)
    assert survivor.returncode != 0 and "lost" in survivor.stderr
    assert jade.load("run.1-of-2").fun.shape == (5,)


def test_too_large_a_request_is_refused_at_once():
    with compilations() as seen, pytest.raises(MemoryError, match=r"about [\d.,]+ TiB.*lower runs"):
        jade.minimize(BOWL, 0, args=(2.0,), runs=10**9)
    assert not seen


def test_the_program_grows_with_neither_runs_nor_generations_nor_dimension():
    def size(dimension, runs, budget):
        problem = jade.problems.get("keane", dimension)
        options = {"solver": jade.ADE.paper(), "runs": runs, "max_evaluations": budget}
        return (
            jax.jit(lambda: jade.minimize(problem, 0, **options).fun).lower().as_text().count("\n")
        )

    assert size(300, 9, 10**9) <= 1.05 * size(100, 3, 10**5)
