import json
import os
import signal
import time
import zipfile
from pathlib import Path

import chex
import numpy as np
import pytest
from helpers import BOWL, assert_same_bits, finish, killed_at_the_end, start_python, wait_until

import jade

OPTIONS = {"args": (2.0,), "max_evaluations": 2000}


@pytest.mark.quick
def test_a_result_comes_back_whole():
    result = jade.minimize(BOWL, 0, **OPTIONS)
    result = result._replace(x={"=a": [result.x, (result.fun, None)], "b": {3: result.x}})
    jade.save("folder/result.jade", result)
    loaded = jade.load("folder/result.jade")
    chex.assert_trees_all_equal(loaded, result, strict=True)
    assert os.listdir("folder") == ["result.jade"]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"key": 1}, "key"),
        ({"args": (3.0,)}, "args"),
        ({"runs": 2}, "runs"),
        ({"max_evaluations": 3000}, r"max_evaluations \(2000, now 3000\)"),
        ({"solver": jade.DE()}, "solver"),
        ({"solver": jade.ADE(crossover_rate=0.1)}, "solver setting crossover_rate"),
        ({"solver": jade.ADE(stop_early=False)}, "solver setting stop_early"),
        ({"problem": jade.Problem(BOWL.objective, jade.Real([0, 0], 5), BOWL.inequality)}, "space"),
        ({"problem": jade.Problem(BOWL.inequality, BOWL.space, BOWL.inequality)}, "objective"),
    ],
)
@pytest.mark.quick
def test_a_checkpoint_of_another_solve_is_refused_and_left_alone(change, named):
    call = {"problem": BOWL, "key": 0, "checkpoint": "run.jade"} | OPTIONS
    jade.minimize(**call)
    before = Path("run.jade").read_bytes()
    with pytest.raises(ValueError, match=f"run.jade is from another solve: it differs in {named}"):
        jade.minimize(**(call | change))
    assert Path("run.jade").read_bytes() == before


def test_damage_is_refused_or_harmless():
    result = jade.minimize(BOWL, 0, checkpoint="run.jade", **OPTIONS)
    whole, rng = Path("run.jade").read_bytes(), np.random.default_rng(0)
    for damaged in (b"", b"notes", whole[: len(whole) // 2]):
        Path("run.jade").write_bytes(damaged)
        with pytest.raises(ValueError, match=r"run\.jade is damaged"):
            jade.minimize(BOWL, 0, checkpoint="run.jade", **OPTIONS)
        assert Path("run.jade").read_bytes() == damaged
    for place in rng.integers(len(whole), size=150):
        Path("run.jade").write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            assert_same_bits(jade.load("run.jade"), result)
        except ValueError as error:
            assert "is damaged" in str(error)


def test_a_later_format_asks_for_an_upgrade():
    with zipfile.ZipFile("new.jade", "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "jade", "version": 99}))
    with pytest.raises(ValueError, match=r"format version 99.*upgrade"):
        jade.load("new.jade")


def test_a_time_limit_keeps_the_best_so_far(capsys):
    result = jade.minimize(
        BOWL, 0, args=(2.0,), max_evaluations=10**12, time_limit=0.3, progress=True
    )
    assert result.status == jade.Status.UNFINISHED and result.feasible
    assert f"best {result.fun:.8g}" in capsys.readouterr().err


@pytest.mark.unshifted
def test_killed_at_random_moments_and_resumed():
    code = """if True:
        import sys, time, jade, helpers, jade.runtime.supervisor

        def never_finish(result):  # however late the kill comes
            if result.nfev > int(sys.argv[1]) + 500_000:
                time.sleep(helpers.PATIENCE)

        jade.runtime.supervisor.SLICE = 0.002
        jade.minimize(helpers.BOWL, 3, args=(2.0,), max_evaluations=2_000_000,
                      solver=jade.ADE(stop_early=False),
                      checkpoint="run.jade", checkpoint_every=0, progress=never_finish)
    """
    cache = {
        "JAX_COMPILATION_CACHE_DIR": "cache",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def done():
        return jade.load("run.jade").nfev if Path("run.jade").exists() else 0

    for delay in np.random.default_rng(0).uniform(0, 0.05, 2):
        before = done()
        with killed_at_the_end(start_python("-c", code, before, **cache)) as process:
            wait_until(lambda before=before: done() > before, process)
            time.sleep(delay)
        assert finish(process).returncode == -signal.SIGKILL
    options = {"args": (2.0,), "max_evaluations": 2_000_000, "solver": jade.ADE(stop_early=False)}
    assert 0 < done() < 1_999_000
    resumed = jade.minimize(BOWL, 3, **options, checkpoint="run.jade")
    assert_same_bits(resumed, jade.minimize(BOWL, 3, **options))
