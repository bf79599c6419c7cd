"""Nothing is lost, limits hold, and JAX's debugging modes are the user's to use."""

import errno
import io
import json
import math
import tracemalloc
import zipfile
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOWL, assert_same_bits, finish, start_python

import jade
from jade.models import TracedModel
from jade.runtime import memory
from jade.support import xla

QUICK = {"solver": jade.DE(), "max_evaluations": 500}
SAVED = QUICK | {"checkpoint": "run.jade"}


@dataclass
class Duty:
    load: float


@pytest.mark.parametrize("on_host", [False, True])
@pytest.mark.parametrize("change", ["closure", "object", "price", "moved"])
def test_a_checkpoint_of_a_model_that_has_changed_is_refused(change, on_host):
    def solve(shift=1.0, load=1.0, price=9.0, moved=False):
        prices = np.append(np.arange(29.0), price * 10)

        def model(x, duty):
            fun = (x["a"] - shift) ** 2 + duty.load + jnp.asarray(prices)[x["k"].astype(int)]
            return (fun, None, x["a"] - 3) if moved else (fun, x["a"] - 3, None)

        problem = jade.Problem.from_model(model, {"a": jade.Real(0, 4), "k": jade.Integer(0, 29)})
        return jade.minimize(
            problem.on_host() if on_host else problem, 0, args=(Duty(load),), **SAVED
        )

    assert_same_bits(solve(), solve())
    changes = {"closure": {"shift": 2.0}, "object": {"load": 2.0}, "price": {"price": -9.0}}
    with pytest.raises(
        ValueError,
        match=r"differs in (objective or constraints|the contents of args|the table prices)",
    ):
        solve(**changes.get(change, {"moved": True}))


def test_a_host_models_args_belong_to_its_checkpoint_but_its_log_and_its_noise_do_not():
    log, rng = [], np.random.default_rng(0)

    def noisy(x, unused):
        log.append(float(x[0]))
        return x[0] + 1 + 1e-4 * rng.random()

    problem = jade.Problem(noisy, BOWL.space).on_host()
    first = jade.minimize(problem, 0, args=(1.0,), **SAVED)
    assert_same_bits(jade.minimize(problem, 0, args=(1.0,), **SAVED), first)
    with pytest.raises(ValueError, match="differs in args"):
        jade.minimize(problem, 0, args=(2.0,), **SAVED)


def test_a_full_disk_does_not_lose_the_result(monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.warns(UserWarning, match="was not written.*No space"):
        assert jade.minimize(BOWL, 0, args=(2.0,), **SAVED).nfev == 500


def test_a_path_serves_one_solve_at_a_time_and_may_be_at_home(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    options = QUICK | {"args": (2.0,), "checkpoint": "~/c.jade"}
    with pytest.raises(ValueError, match="in use by another solve"):
        jade.minimize(BOWL, 0, progress=lambda _: jade.minimize(BOWL, 0, **options), **options)
    assert jade.minimize(BOWL, 0, **options).fun == jade.load("~/c.jade").fun
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["c.jade"]


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def repack(contents, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile("bad.jade", "w", compression) as archive:
        for name, data in contents.items():
            archive.writestr(name, data)


def npy(shape, data=b""):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        stream, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return stream.getvalue() + data


def test_a_file_that_claims_to_be_huge_is_damaged_and_costs_no_memory():
    jade.minimize(BOWL, 0, args=(2.0,), **SAVED)
    whole = members("run.jade")
    name = next(name for name in whole if name.startswith("result"))
    for data, compression in ((npy((10**12,)), 0), (npy((2**24,), bytes(2**27)), 8)):
        repack(whole | {name: data}, compression)
        tracemalloc.start()
        with pytest.raises(ValueError, match="is damaged"):
            jade.load("bad.jade")
        assert tracemalloc.get_traced_memory()[1] < 2**22
        tracemalloc.stop()


def mutated(node, rng):
    """The same JSON, but for one place."""
    if not isinstance(node, dict | list) or not node or rng.random() < 0.15:
        return [None, 7, -1, "result/0", [], {}, 1e300, True][rng.integers(8)]
    copy = node.copy()
    key = list(node)[rng.integers(len(node))] if isinstance(node, dict) else rng.integers(len(node))
    if rng.random() < 0.2:
        del copy[key]
    else:
        copy[key] = mutated(node[key], rng)
    return copy


def test_a_fuzz_of_the_reader_gives_whole_results_or_the_error_for_damage():
    result = jade.minimize(BOWL, 0, args=(2.0,), runs=2, **SAVED)
    whole, rng, refused = members("run.jade"), np.random.default_rng(0), 0
    for case in range(600):
        contents, name = dict(whole), str(rng.choice(list(whole)))
        if case % 4 == 0:
            contents["header.json"] = json.dumps(mutated(json.loads(whole["header.json"]), rng))
        elif case % 4 == 1:
            del contents[name]
        elif case % 4 == 2:
            contents[name] = [whole[name][: rng.integers(200)], npy((3,), bytes(24))][case % 8 // 4]
        repack(contents)
        if case % 4 == 3:
            data = bytearray(Path("bad.jade").read_bytes())
            data[(start := rng.integers(len(data))) : start + 4] = rng.bytes(rng.integers(9))
            Path("bad.jade").write_bytes(data)
        try:
            loaded = jade.load("bad.jade")
        except ValueError as error:
            refused += 1
            assert "is damaged" in str(error) or "upgrade" in str(error)
        else:
            assert_same_bits(
                (loaded.fun, loaded.x, loaded.history), (result.fun, result.x, result.history)
            )
            assert repr(loaded) and len(loaded.table()) == 2
    assert refused > 150


def test_the_estimate_sees_inside_jit():
    def bulky(x):
        return jnp.sin(x[0] * jnp.arange(1e6)).sum()

    for objective in (bulky, jax.jit(bulky)):
        with pytest.raises(MemoryError, match=r"about \d{3}\.\d MiB"):
            jade.minimize(jade.Problem(objective, BOWL.space), 0, max_memory=1e8)


@pytest.mark.parametrize("limit", [None, math.inf])
def test_without_a_limit_a_gpu_takes_all_runs_at_once(limit):
    class Card(SimpleNamespace):
        __hash__ = object.__hash__

    card = Card(platform="gpu", memory_stats=lambda: None)
    assert memory.batches_needed(jade.ADE(), TracedModel(BOWL, (2.0,)), 1000, (card,), limit) == 1


def test_the_limits_of_a_job_and_of_ulimit_are_heeded(tmp_path, monkeypatch):
    files = {"proc/self/cgroup": "0::/batch/job", "sys/fs/cgroup/batch/memory.max": "5000"}
    for name, text in (files | {"sys/fs/cgroup/batch/job/memory.max": "max"}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    assert memory._container_limits(tmp_path) == [5000]
    monkeypatch.setattr("resource.getrlimit", lambda kind: (10**6, 10**6))
    with pytest.raises(MemoryError):
        jade.minimize(BOWL, 0, args=(2.0,))


MODES = {
    "nans": lambda: jax.debug_nans(True),
    "infs": lambda: jax.debug_infs(True),
    "dtypes": lambda: jax.numpy_dtype_promotion("strict"),
    "ranks": lambda: jax.numpy_rank_promotion("raise"),
    "transfers": lambda: jax.transfer_guard("disallow"),
    "mesh": lambda: jax.set_mesh(jax.make_mesh((2,), ("a",))),
    "philox": nullcontext,
}


@pytest.mark.core
@pytest.mark.parametrize("mode", MODES)
def test_jaxs_modes_do_not_trip_over_jades_own_code(mode):
    impl = "rbg" if jax.__version_info__ < (0, 10, 2) else "philox2x32"
    key = jax.random.key(3, impl=impl) if mode == "philox" else 0
    with MODES[mode]():
        result = jade.minimize(BOWL, key, args=(2.0,), max_evaluations=300)
        found = jade.optimality(BOWL, result, args=(2.0,))
        assert "Converged" in repr(result.best)
    assert result.fun == pytest.approx(2) and found.inequality == pytest.approx(2)


def test_a_user_can_debug_their_own_nan():
    problem = jade.Problem(lambda x: jnp.log(x[0] - 1), BOWL.space)
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log"):
        jade.minimize(problem, 0, **QUICK)


def test_an_option_that_xla_has_dropped_is_left_out(monkeypatch):
    options = xla.compiler_options
    monkeypatch.setattr(xla, "compiler_options", lambda *a: options(*a) | {"xla_cpu_gone": True})
    problem = jade.Problem(lambda x: x[0] + 0.125, BOWL.space)
    assert jade.minimize(problem, 0, **QUICK).fun == pytest.approx(0.125, abs=0.01)


def test_a_forked_process_is_told_at_once():
    code = """if True:
        import multiprocessing
        from jade.compat import differential_evolution

        def solve(_=None):
            return differential_evolution(sum, [(0, 1)], maxiter=1, polish=False).fun

        solve()
        with multiprocessing.get_context("fork").Pool(1) as pool:
            pool.map(solve, [0])
    """
    assert 'get_context("spawn")' in finish(start_python("-c", code), 100).stderr
