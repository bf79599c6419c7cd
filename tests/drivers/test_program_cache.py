"""Jade's programs on disk: found again, never trusted blindly, and bounded."""

import os
import shutil
import sys
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import finish, start_python, wait_until

import jade
from jade.drivers import program_cache
from jade.drivers.compiling import Compiled
from jade.support import cache_folders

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
UPGRADE = """
import pathlib, jade
file = pathlib.Path(jade.__file__).with_name("drivers") / "history.py"
assert "copy" in file.parts
from jade.support import source
before = source.digest()
from jade.drivers.program_cache import CacheEntry
early = CacheEntry("early", [])
early.store([])
pending = CacheEntry("pending", [])
file.write_text(file.read_text() + "# newer")
print(source.digest() == before)  # no new code has been loaded yet
import jade.drivers.history
pending.store([])
CacheEntry("late", []).store([])
print(source.digest())
"""
COMMAND = """
import jax
from jade.cli import machine
from jade.support import cache_folders
cache_folders.MOST_BYTES = 10**6
machine.set_up()
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append("cache_hits" in event))
jax.jit(lambda x: 2 * x)(1.0)
print(any(hits))
"""
WITHOUT_EXPERIMENTS = """
import sys, jax
for name in ("serialize_executable", "xla_metadata"):
    sys.modules[f"jax.experimental.{name}"] = None
import jade
problem = jade.Problem(lambda x: (x - 1) ** 2, jade.Real(0, 4))
solve = lambda key: jade.minimize(problem, key, solver=jade.DE(), max_evaluations=2000).x
many = jax.jit(jax.vmap(solve)).lower(jax.numpy.arange(2))
answers = solve(0), many.compile()(jax.numpy.arange(2))[1]
print("small_call" in many.as_text(), *(f"{x:.2f}" for x in answers))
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
    wait_until(lambda: any(path.suffix == ".program" for path in folder.iterdir()))
    monkeypatch.setattr(program_cache, "deserialize_and_load", refuse)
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
    monkeypatch.setattr(cache_folders, "MOST_BYTES", 2.5 * newest.stat().st_size)
    assert entry("a").load()
    entry("c").store([doubling])
    assert [bool(entry(key).load()) for key in "abc"] == [True, False, True]


def test_the_users_own_files_are_neither_counted_nor_deleted(folder, doubling, monkeypatch):
    folder.mkdir(0o700, parents=True)
    theirs = [folder / name for name in ("thesis.py", "a" * 64, "jade-notes.program")]
    for path in theirs:
        path.write_bytes(bytes(10**6))
    monkeypatch.setattr(cache_folders, "MOST_BYTES", 10**6)
    entry("a").store([doubling])
    entry("b").store([doubling])
    assert entry("a").load()
    monkeypatch.setattr(cache_folders, "MOST_BYTES", 0)
    entry("c").store([doubling])
    assert set(folder.iterdir()) == set(theirs)


def test_a_key_has_the_settings_of_jax_and_the_version_of_optax(folder, doubling, monkeypatch):
    entry().store([doubling])
    with jax.default_matmul_precision("bfloat16"):
        assert not entry().load()
    with jax.threefry_partitionable(False):
        assert not entry().load()
    with jax.log_compiles():
        assert entry().load()
    monkeypatch.setitem(sys.modules, "optax", types.SimpleNamespace(__version__="99"))
    assert not entry().load()


def test_nothing_is_stored_once_a_module_of_another_version_is_loaded(folder, tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(jade.__file__).parent, tmp_path / "copy" / "jade", ignore=ignored)
    code = f"import sys; sys.path.insert(0, 'copy')\n{UPGRADE}"
    assert finish(start_python("-c", code)).stdout.split() == ["True", "None"]
    assert len(list(folder.iterdir())) == 1


def test_the_command_lines_cache_of_models_is_bounded_and_private(folder):
    def finds_its_program():
        return finish(start_python("-c", COMMAND)).stdout.split() == ["True"]

    models = folder.with_name("jade-models")
    assert not finds_its_program()
    old = models / f"jit_old-{'0' * 64}-cache"
    theirs = models / "notes"
    for path in (old, theirs):
        path.write_bytes(bytes(10**6))
        os.utime(path, (0, 0))
    assert finds_its_program()
    assert theirs.exists() and not old.exists()
    models.chmod(0o777)
    assert not finds_its_program()


def test_jade_solves_without_the_experimental_modules_of_jax(folder):
    printed = finish(start_python("-c", WITHOUT_EXPERIMENTS)).stdout
    assert printed.split() == ["False", "1.00", "1.00"]
    assert not folder.exists()
