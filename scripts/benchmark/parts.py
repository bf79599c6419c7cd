"""The parts of the comparison. Each returns its measurements, and what to show of them."""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmark.many_solves import families
from benchmark.processes import cached_in, measure, run
from benchmark.task import SIX, task_of, timed
from benchmark.waits import BEAM, PROBLEM
from jade.reports import tables

Part = tuple[dict[str, Any], list[Any]]

PEERS = ["SciPy best/1", "SciPy rand/1", "pymoo", "pygmo", "evosax", "mutax"]
PEERS += ["minionpy LSHADE", "minionpy best/1", "minionpy rand/1"]


def overhead(*unused: Any) -> Part:
    found = {label: _work("overhead", s)["found"] for label, s in (("plain", False), ("all", True))}
    rows = [
        [f["devices"], form, f"{ns:.1f}", f"{f['ns']['direct'] / ns:.2f}"]
        for f in found.values()
        for form, ns in f["ns"].items()
    ]
    return found, [tables.table(["devices", "form", "ns/eval", "direct / this"], rows, left=2)]


def throughput(seconds: float, peers: list[str]) -> Part:
    """Weighted as the paper's protocol is: each problem by its budget."""
    ours = ["Jade paper", "Jade paper, one core"]
    found = {s: _work("throughput", s, seconds) for s in [*ours, "pygmo C++", *peers]}
    rows = []
    for solver, measured in found.items():
        measured["ns"] = ns = _ns(measured["found"])
        ratios = (f"{ns / _ns(found[s]['found'], measured['found']):,.1f}" for s in ours)
        members = measured["found"]["himmelblau"]["members"]
        rows.append([solver, members, tables.count(ns), *ratios, *_costs(measured)])
    header = ["", "members", "ns/eval", "/ Jade", "/ one core", "compile s", "cores", "MiB"]
    return found, [tables.table(header, rows)]


def target(seconds: float, peers: list[str]) -> Part:
    """A slow solver's time for 30 runs is scaled up from those that it did."""
    ours = ["Jade, one device", "Jade, all devices"]
    found = {s: _work("to_target", s, seconds) for s in [*ours, *peers, "SLSQP"]}
    times = {
        solver: {name: 30 * f["seconds"] / f["runs"] for name, f in measured["found"].items()}
        for solver, measured in found.items()
    }
    sure = {
        solver: {name: f["successes"] == f["runs"] for name, f in measured["found"].items()}
        for solver, measured in found.items()
    }
    each = [
        [s, *(f"{1e3 * t:,.1f}" + "*" * (not sure[s][n]) for n, t in times[s].items())]
        for s in found
    ]
    rivals = {n: min((times[s][n] for s in peers if sure[s][n]), default=float("nan")) for n in SIX}
    each += [[f"best DE / {s}", *(f"{rivals[n] / times[s][n]:.0f}" for n in SIX)] for s in ours]
    totals = []
    for solver, measured in found.items():
        results, total = measured["found"].values(), sum(times[solver].values())
        rate = f"{sum(f['successes'] for f in results)}/{sum(f['runs'] for f in results)}"
        with_compiling = total + sum(f["compile_seconds"] for f in results)
        totals.append([solver, rate, f"{total:.2f}", f"{with_compiling:.2f}", *_costs(measured)])
    return found, [
        tables.table(["ms for 30 runs", *(name.split("_")[-1][:7] for name in SIX)], each),
        "* Some runs did not get there.",
        tables.table(
            ["", "success", "all six, s", "with compile", "compile s", "cores", "MiB"], totals
        ),
    ]


def reproducing(*unused: Any) -> Part:
    """SciPy's 180 runs are one whole run of each problem, thirty times over."""
    scipy = _work("whole_runs", "SciPy best/1")["found"]
    rival = 30 * sum(f["seconds"] for f in scipy.values())
    with tempfile.TemporaryDirectory() as folder:
        command = ["reproduce", "--solver", "paper"]
        found = {cache: _jade(folder, *command) for cache in ("empty cache", "warm cache")}
    rows = [[cache, f"{s:.1f}", f"{rival:.1f}", f"{rival / s:.1f}"] for cache, s in found.items()]
    return found | {"SciPy": scipy}, [tables.table(["", "Jade, s", "SciPy, s", "ratio"], rows)]


def waiting(*unused: Any) -> Part:
    """Medians of a few rounds, each with caches that begin empty."""
    rounds = [_waits(seed) for seed in range(3)]
    found = {label: np.median([r[label] for r in rounds], axis=0).tolist() for label in rounds[0]}
    rows = [[label, f"{a:.2f}", f"{b:.2f}", f"{a / b:.2f}"] for label, (a, b) in found.items()]
    return found, [tables.table(["", "Jade, s", "other, s", "ratio"], rows)]


def _waits(seed: int) -> dict[str, tuple[float, float]]:
    with tempfile.TemporaryDirectory() as folder:

        def wait(*call: Any) -> Any:
            return measure("waits", call, cached_in(folder))

        def beam(load: int, numpy: str = "jax.numpy") -> str:
            text = BEAM.format(load=load, numpy=numpy) + PROBLEM * (numpy != "numpy")
            (file := Path(folder, "beam.py")).write_text(text)
            return str(file)

        scipy = wait("with_scipy", beam(6000, "numpy"), seed)
        found = {"beam, empty cache / SciPy": (wait("with_jade", beam(6000), seed), scipy)}
        edited, whole, _ = timed(wait, "with_jade", beam(6100), seed)
        found["beam, edited / SciPy"] = edited, scipy
        _jade(folder, "solve", beam(6000))
        found["jade solve, edited / library"] = _jade(folder, "solve", beam(6100)), whole
        wait("front")  # fills the cache
        for name, (first, later) in wait("front").items():
            found[f"front, {name}, first / SciPy"], found[f"front, {name} / SciPy"] = first, later
        alone = wait("heavy", "alone", 0.01)
        found["ODE, empty cache / value and Jacobian"] = wait("heavy", "Jade", 0.01), alone
        found["ODE, edited / value and Jacobian"] = wait("heavy", "Jade", 0.02), alone
    return found


def _jade(folder: str, *arguments: str) -> float:
    """The seconds of a whole command."""
    command = [sys.executable, "-P", "-m", "jade", *arguments, "--out", f"{folder}/out"]
    return timed(run, command, cached_in(folder))[1]


def scaling(*unused: Any) -> Part:
    """One run of the cantilever, with 200·D evaluations so that the peers end in minutes."""
    found, rows = {}, []
    for dimension in (10, 100, 1000):
        for solver in ("Jade, one device", "SciPy best/1", "pymoo"):
            found[f"{solver}, {dimension}"] = measured = _work("scaling", solver, dimension, 200)
            f = measured["found"]
            ns = 1e9 * f["seconds"] / f["evaluations"] / dimension
            row = [
                solver,
                dimension,
                tables.small(f["error"]),
                f"{f['seconds']:.2f}",
                tables.count(ns),
            ]
            rows.append([*row, *_costs(measured | {"found": {"": f}})])
    header = ["", "D", "error", "run s", "ns/eval/D", "compile s", "cores", "MiB"]
    return found, [tables.table(header, rows)]


PARTS = {
    part.__name__: part
    for part in (families, overhead, throughput, target, reproducing, waiting, scaling)
}


def _ns(results: dict[str, Any], names: Any = None) -> float:
    budgets = {name: task_of(name).budget for name in names or results}
    seconds = sum(b * results[n]["seconds"] / results[n]["evaluations"] for n, b in budgets.items())
    return 1e9 * seconds / sum(budgets.values())


def _costs(measured: dict[str, Any]) -> list[str]:
    compiling, processor, clock = (
        sum(f[part] for f in measured["found"].values())
        for part in ("compile_seconds", "processor_seconds", "seconds")
    )
    return [
        f"{compiling:.1f}",
        f"{processor / clock:.1f}",
        tables.count(measured["peak_bytes"] / 2**20),
    ]


def _work(*call: Any) -> dict[str, Any]:
    print(*call[:2], file=sys.stderr)
    return measure("worker", call)
