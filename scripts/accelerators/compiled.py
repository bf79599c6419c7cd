"""Compile Jade for an A100 and a TPU v5e, with no device, and count what the programs do.

This shows that they compile, their kernels and their memory. It shows neither answers nor speed.
"""

import argparse
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.experimental import topologies

import jade
from accelerators.hlo import Cost, Module
from jade.cli.output import show
from jade.reports import tables
from jade.runtime.memory import size
from jade.support import xla

RUNS = 30
SOLVERS = {
    "paper": jade.ADE.paper(),
    "printed": jade.ADE.printed(),
    "de": jade.DE(),
    "no-derivatives": jade.ADE(derivatives=False),
    "default": jade.ADE(),
}

# The assumptions of the model of an A100.
LAUNCH, WAIT = 4e-6, 20e-6  # seconds
BANDWIDTH = 0.75 * 2039e9  # bytes a second


def programs() -> dict[str, Callable[[Any], Any]]:
    beam = jade.problems.get("welded_beam")
    loaded = jade.Problem(
        lambda x, limit: beam.objective(x),
        beam.space,
        lambda x, limit: jax.tree.map(lambda g: g - limit, beam.inequality(x)),
    )
    both = jade.Problem(lambda x: [beam.objective(x), -x[2] * x[3]], beam.space, beam.inequality)

    def solve(solver: jade.Solver) -> Callable[[Any], Any]:
        return lambda key: jade.minimize(beam, key, solver=solver, runs=RUNS)

    def derivatives(key: Any) -> Any:
        return jax.jacfwd(lambda limit: jade.minimize(loaded, key, args=(limit,)).x)(0.0)

    others = {"derivatives": derivatives, "pareto": lambda key: jade.pareto(both, key)}
    return {name: solve(solver) for name, solver in SOLVERS.items()} | others


def device_of(platform: str) -> Any:
    if platform == "a100":
        card = Path(__file__).with_name("a100.txtpb").read_text()
        found = topologies.get_topology_desc(platform="cuda", target_config=card, topology="1x1x1")
    else:
        # Without these, libtpu would ask a cloud's metadata server what it runs on.
        os.environ.update(TPU_SKIP_MDS_QUERY="1", TPU_WORKER_HOSTNAMES="localhost")
        os.environ.update(TPU_ACCELERATOR_TYPE="v5litepod-4", TPU_WORKER_ID="0")
        found = topologies.get_topology_desc("v5e:2x2", "tpu")
    return found.devices[0]


def report(platform: str, names: list[str]) -> dict[str, Cost]:
    """Show the counts, and return those of each solver's generation."""
    where = jax.NamedSharding(jax.sharding.Mesh([device_of(platform)], "x"), jax.P())
    rows, costs, key = [], {}, jax.ShapeDtypeStruct((2,), "uint32", sharding=where)
    for name in names:
        with jax.enable_x64(platform == "a100"):
            program = jax.jit(programs()[name]).lower(key).compile()
        module, memory = Module(program.as_text()), program.memory_analysis()
        costs[name] = each = module.generation()
        used = memory.temp_size_in_bytes + memory.output_size_in_bytes
        waits = [each.waits, module.cost().waits] if platform == "a100" else ["", ""]
        rows.append([name, each.kernels, waits[0], size(each.bytes), module.cost().kernels])
        rows[-1] += [waits[1], size(used)]
    header = ["kernels", "waits", "moved", "all kernels", "all waits", "memory"]
    title = "A100, float64" if platform == "a100" else "TPU v5e, float32"
    show(tables.heading(f"{title}: one generation, and one pass through the whole program"))
    show(tables.table(["", *header], rows))
    return costs


def estimate(costs: dict[str, Cost]) -> None:
    batches, rows = [30, 300, 3_000, 30_000], []
    for name in filter(SOLVERS.__contains__, costs):
        trials, members = SOLVERS[name].shape(4)
        fixed = costs[name].kernels * LAUNCH + (costs[name].waits + 1 / xla.BLOCK) * WAIT
        seconds = [fixed / runs + costs[name].bytes / RUNS / BANDWIDTH for runs in batches]
        rows.append([name, *(f"{1e9 * each / (trials * members):.2g}" for each in seconds)])
    show(tables.heading("A model, not a measurement: ns per evaluation of the search on an A100"))
    show(tables.table(["runs", *map(tables.count, batches)], rows))


def main() -> None:
    parser = argparse.ArgumentParser("scripts/accelerator compile", description=__doc__)
    parser.add_argument("--for", dest="platforms", action="append", choices=["a100", "tpu"])
    parser.add_argument("--program", action="append", choices=list(programs()))
    options = parser.parse_args()
    for platform in options.platforms or ["a100", "tpu"]:
        costs = report(platform, options.program or list(programs()))
        if platform == "a100":
            estimate(costs)


if __name__ == "__main__":
    main()
