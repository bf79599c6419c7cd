"""Measure Jade beside its peers, or beside another commit. Run nothing else meanwhile."""

import argparse
import sys
from importlib.metadata import distributions
from pathlib import Path

from benchmark.against import against
from benchmark.parts import PARTS, PEERS
from benchmark.processes import ProcessError
from benchmark.uses import USES
from jade.cli import machine
from jade.cli.output import show
from jade.reports import tables
from jade.reports.study import FORMAT_VERSION, environment, to_json
from jade.support.files import write_atomically

PACKAGES = ("scipy", "casadi", "pymoo", "pygmo", "minionpy", "evosax", "mutax")

parser = argparse.ArgumentParser("scripts/compare", description=__doc__)
either = parser.add_mutually_exclusive_group()
either.add_argument("--part", action="append", choices=PARTS, help="repeatable; by default all")
either.add_argument("--against", metavar="COMMIT", help="run the main uses on it, and on this one")
parser.add_argument("--use", action="append", choices=USES, help="repeatable; by default all")
parser.add_argument("--peer", action="append", choices=PEERS, help="repeatable; by default all")
parser.add_argument("--seconds", type=float, default=30, help="per slow peer and problem")
parser.add_argument("--out", type=Path, default=Path("jade-results/compare"))
options = parser.parse_args()
if options.use and not options.against:
    parser.error("--use goes with --against")

results = {}
try:
    if options.against:
        results["against"], shown = against(options.against, options.use or list(USES))
        show(tables.heading(f"against {options.against}"), *shown)
    else:
        for name in options.part or PARTS:
            results[name], shown = PARTS[name](options.seconds, options.peer or PEERS)
            show(tables.heading(name), *shown)
except ProcessError as error:
    sys.exit(str(error))

machine.set_up()  # only now, so that this process holds no GPU while others are measured
peers = {name: found.version for name in PACKAGES for found in distributions(name=name)}
document = {"format_version": FORMAT_VERSION, "peers": peers, "seconds": options.seconds}
write_atomically(options.out / "results.json", to_json(document | environment() | results).encode())
show(f"\n{environment()}\nResults are in {options.out}.")
