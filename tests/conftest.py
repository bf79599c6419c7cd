import gc
import itertools
import os
import time
from pathlib import Path

import jax
import pytest

# The tests spend their time tracing and compiling, and these settings more than halve that.
flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    flags += " --xla_cpu_use_fusion_emitters=false"
# XLA reads these when the first array is made. The caller's own come last, and so prevail.
os.environ["XLA_FLAGS"] = f"{flags} {os.environ.get('XLA_FLAGS', '')}".strip()
gc.set_threshold(200_000)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

# Every test under these paths counts as marked `quick`. Elsewhere, tests are marked one by one.
QUICK = [
    "local",
    "models/test_differences.py",
    "operators/test_operators.py",
    "runtime/test_packing.py",
    "studies/test_studies.py",
    "test_layout.py",
    "tradeoffs/test_steps.py",
]


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run only the tests marked quick")
    parser.addoption(
        "--shift-keys", type=int, default=0, metavar="N", help="add N to every solver's key"
    )


def pytest_configure(config):
    if config.getoption("--quick"):
        config.option.markexpr = f"quick and ({config.option.markexpr or 'quick'})"
    if shift := config.getoption("--shift-keys"):
        from other_keys import ShiftedKeys

        config.pluginmanager.register(ShiftedKeys(shift))


@pytest.hookimpl(tryfirst=True)  # before pytest selects by marks
def pytest_collection_modifyitems(items):
    paths = [Path(__file__).parent / name for name in QUICK]
    assert all(path.exists() for path in paths), "QUICK names a path that is gone"
    for item in items:
        if any(item.path.is_relative_to(path) for path in paths):
            item.add_marker("quick")


@pytest.fixture(autouse=True)
def own_folders(tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shared = tmp_path_factory.getbasetemp()
    shared = shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared
    monkeypatch.setenv("XDG_CACHE_HOME", str(shared / "cache"))
    monkeypatch.setenv("COLUMNS", "80")


@pytest.fixture
def short_slices(monkeypatch):
    """A solve pauses after every few steps, however fast or busy the machine is.

    The clock moves only when it is read, by a fifth of a slice, and a driver reads it at each step.
    The fused driver counts its steps instead, and is kept from raising their number.
    """
    tick = 1e-3
    readings = itertools.count(time.monotonic(), tick)
    monkeypatch.setattr(time, "monotonic", lambda: next(readings))
    monkeypatch.setattr("jade.runtime.supervisor.SLICE", 5 * tick)
    monkeypatch.setattr("jade.runtime.sliced.MOST_GROWTH", 1)
