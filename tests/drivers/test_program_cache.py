"""Jade's programs on disk: found again, never trusted blindly, and bounded."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import finish, start_python, wait_until

from jade.drivers import program_cache
from jade.drivers.compiling import Compiled

FORM = jax.tree.structure((0,)), (((3,), np.dtype(float)),)
SOLVE = """
import sys, jax, jade
from helpers import compilations
centre = float(sys.argv[1])
problem = jade.Problem(lambda x: (x[0] - centre) ** 2, jade.Real([0.0], 4))
with compilations() as seen:
    result = jade.minimize(problem, 0, solver=jade.DE(), max_evaluations=2000)
print(len(seen), round(float(result.x[0]), 3))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "jade" / "programs"


@pytest.fixture(scope="module")
def doubling():
    return jax.jit(lambda x: 2 * x).lower(np.ones(3)).compile()


def entry(key="key"):
    return program_cache.CacheEntry(key, jax.devices()[:1])


@pytest.mark.core
def test_processes_share_it_and_compile_only_their_own_model(folder):
    together = [start_python("-c", SOLVE, centre) for centre in (1, 2)]
    assert [finish(process).stdout.split()[1] for process in together] == ["1.0", "2.0"]
    stored = {path: path.read_bytes() for path in folder.iterdir()}
    assert finish(start_python("-c", SOLVE, 3)).stdout.split() == ["1", "3.0"]
    assert stored == {path: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.quick
def test_a_damaged_entry_is_passed_by_and_replaced(folder, doubling):
    entry().store([doubling])
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    for damaged in (b"", whole[: len(whole) // 2], whole[:-99] + b"x" + whole[-98:]):
        path.write_bytes(damaged)
        assert entry().load() == []
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: entry().store([doubling]), range(8)))
    assert entry().load()[0](np.ones(3)).tolist() == [2, 2, 2]


def test_a_program_that_will_not_load_is_compiled_again(folder, monkeypatch):
    def doubled():
        return Compiled(lambda x: 2 * x, *FORM, light=True, key="key")([np.ones(3)]).tolist()

    def refuse(*arguments, **options):
        refused.append(arguments)
        raise RuntimeError

    refused, _ = [], doubled()
    # The program is stored in the background.
    wait_until(lambda: any(len(path.name) == 64 for path in folder.iterdir()))
    monkeypatch.setattr(program_cache.executables, "deserialize_and_load", refuse)
    assert doubled() == [2, 2, 2] and len(refused) == 1


def test_it_is_not_used_after_an_upgrade_or_if_others_may_write(folder, doubling, monkeypatch):
    entry().store([doubling])
    assert entry().load() and not entry("another").load()
    with monkeypatch.context() as later:
        later.setattr(program_cache, "_surroundings", lambda: "another JAX, or another processor")
        assert not entry().load()
    folder.chmod(0o777)
    assert not entry().load()


@pytest.mark.parametrize("fault", ["off", "no folder", "read-only"])
def test_without_it_nothing_fails(fault, folder, doubling, monkeypatch, request):
    def refuse(*arguments):
        raise PermissionError

    if fault == "off":
        jax.config.update("jax_enable_compilation_cache", False)
        request.addfinalizer(lambda: jax.config.update("jax_enable_compilation_cache", True))
    elif fault == "no folder":
        Path(folder.parent).write_text("a file")
    else:
        monkeypatch.setattr(os, "replace", refuse)
    entry().store([doubling])
    assert entry().load() == [] and not (folder.is_dir() and any(folder.iterdir()))


def test_a_key_that_hides_its_contents_has_no_entry(folder, doubling):
    entry(object()).store([doubling])
    assert not any(folder.iterdir())


def test_the_least_used_go_first(folder, doubling, monkeypatch):
    for age, key in enumerate("ba"):
        entry(key).store([doubling])
        newest = max(folder.iterdir(), key=lambda path: path.stat().st_mtime)
        os.utime(newest, (100 - age, 100 - age))
    monkeypatch.setattr(program_cache, "MOST_BYTES", 2.5 * newest.stat().st_size)
    assert entry("a").load()
    entry("c").store([doubling])
    assert [bool(entry(key).load()) for key in "abc"] == [True, False, True]
