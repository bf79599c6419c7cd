"""Measure Jade beside its peers. Run nothing else on the machine meanwhile."""

import argparse
from importlib.metadata import version
from pathlib import Path

from benchmark.parts import PARTS, PEERS
from jade.cli import machine
from jade.cli.output import show
from jade.reports import tables
from jade.reports.study import FORMAT_VERSION, environment, to_json
from jade.support.files import write_atomically

parser = argparse.ArgumentParser("scripts/compare", description=__doc__)
parser.add_argument("--part", action="append", choices=PARTS, help="repeatable; by default all")
parser.add_argument("--peer", action="append", choices=PEERS, help="repeatable; by default all")
parser.add_argument("--seconds", type=float, default=30, help="per slow peer and problem")
parser.add_argument("--out", type=Path, default=Path("jade-results/compare"))
options = parser.parse_args()

results = {}
for name in options.part or PARTS:
    results[name], shown = PARTS[name](options.seconds, options.peer or PEERS)
    show(tables.heading(name), *shown)

machine.set_up()  # only now, so that this process holds no GPU while others are measured
peers = {peer: version(peer) for peer in ("scipy", "pymoo", "pygmo", "minionpy", "evosax", "mutax")}
document = {"format_version": FORMAT_VERSION, "peers": peers, "seconds": options.seconds}
write_atomically(options.out / "results.json", to_json(document | environment() | results).encode())
show(f"\n{environment()}\nResults are in {options.out}.")
