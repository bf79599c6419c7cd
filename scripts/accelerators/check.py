"""Check an accelerator's answers against the CPU's, and measure the speed of both.

The exit code is 1 if an answer is wrong.
"""

import argparse
import sys
import time
from typing import Any

import jax
import numpy as np

import jade
from jade.cli.output import show
from jade.reports import tables

RUNS = 30


def differences(problem: Any, device: Any, cpu: Any) -> list[float]:
    """Each relative: after a generation, of `fun` from a plain call, and of the worst run."""
    solver = jade.DE()
    first = [
        jade.minimize(problem, 0, solver=solver, runs=RUNS, max_evaluations=100, devices=[where])
        for where in (device, cpu)
    ]
    found = jax.device_get(jade.minimize(problem, 0, runs=RUNS, devices=[device]))
    with jax.default_device(cpu):
        plain = np.asarray(jax.vmap(problem.objective)(found.x))
    worst = np.where(found.feasible, found.fun, np.inf).max()
    pairs = [(first[0].fun, first[1].fun), (found.fun, plain), (worst, problem.best_value)]
    return [float(np.max(abs(np.asarray(a) / np.asarray(b) - 1))) for a, b in pairs]


def nanoseconds(solver: Any, runs: int, device: Any) -> float:
    """Per evaluation on the welded beam: the quicker of two calls, after one that compiles."""
    problem, seconds = jade.problems.get("welded_beam"), []
    for _ in range(3):
        began = time.perf_counter()
        nfev = np.sum(jade.minimize(problem, 0, solver=solver, runs=runs, devices=[device]).nfev)
        seconds.append(time.perf_counter() - began)
    return 1e9 * min(seconds[1:]) / nfev


def main() -> int:
    parser = argparse.ArgumentParser("scripts/accelerator check", description=__doc__)
    parser.add_argument("--problem", action="append", choices=jade.problems.names("paper"))
    parser.add_argument("--runs", type=int, action="append", help="by default 30, 300 and 3,000")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    device, cpu = jax.devices()[0], jax.devices("cpu")[0]
    if device == cpu:
        show("JAX has found no accelerator, so the CPU is compared with itself.")
    limits = (1e-3, 1e-5, 1e-3) if options.float32 else (1e-5, 1e-12, 1e-6)

    rows, wrong = [], False
    for name in options.problem or jade.problems.names("paper"):
        found = differences(jade.problems.get(name), device, cpu)
        right = all(error <= limit for error, limit in zip(found, limits, strict=True))
        rows.append([name, *map(tables.small, found), "right" if right else "WRONG"])
        wrong |= not right
    header = ["a generation, from the CPU's", "fun, from a plain call", "worst run, from the best"]
    show(tables.heading(f"{device.device_kind}: relative differences"))
    show(tables.table(["", *header, ""], rows))

    rows = []
    for name, solver in {"paper": jade.ADE.paper(), "default": jade.ADE()}.items():
        alone = nanoseconds(solver, RUNS, cpu)
        for runs in options.runs or [30, 300, 3_000]:
            cost = nanoseconds(solver, runs, device)
            rows.append([name, tables.count(runs), f"{cost:.3g}", f"{alone / cost:.3g}"])
    show(tables.table(["", "runs", "ns per evaluation", "times one CPU device"], rows))
    return int(wrong)


if __name__ == "__main__":
    sys.exit(main())
