"""The commands and their arguments."""

import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import jade
from jade.cli import machine, options
from jade.cli.options import (
    SOLVER_NAMES,
    Args,
    Budget,
    Coordinator,
    DataFolder,
    DataSeed,
    Json,
    NamedArgs,
    Out,
    Processes,
    ProcessId,
    Seed,
)
from jade.cli.output import Presenter, prints_to_stderr, show

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
closing = ExitStack()  # what must be shut when a command ends, however it does


def _version(asked: bool) -> None:
    if asked:
        print(jade.__version__)
        raise typer.Exit


@app.callback()
def _jade(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Constrained global optimisation for engineering design, in JAX.

    Exit codes: 0 done, 1 a check missed or nothing was feasible, 2 bad input.
    """


@app.command()
def reproduce(
    problems: Annotated[list[str] | None, Argument(help="By default all six.")] = None,
    solver: Annotated[
        list[str] | None,
        Option(
            help="paper, printed, de, default or FILE.py:NAME. Repeatable.", show_default="all four"
        ),
    ] = None,
    runs: Annotated[int, Option(min=1, help="Per problem and solver.")] = 30,
    seed: Seed = 0,
    out: Out = None,
    json: Json = False,
    coordinator: Coordinator = None,
    processes: Processes = None,
    process_id: ProcessId = None,
) -> int:
    """Compute the tables and figures of Ao and Chi (2010) again."""
    machine.expect_short_solves()
    output = _start("reproduce", out, json, coordinator, processes, process_id)
    machine.cache_programs()
    from jade.studies.reproduce import study

    with prints_to_stderr():
        report = study(problems or [], solver or [], runs, seed, output.painter)
    return output.deliver(report)


@app.command()
def solve(
    problem: Annotated[str, Argument(help="FILE.py, FILE.py:NAME or a built-in name.")],
    arg: NamedArgs = None,
    cases: Annotated[
        Path | None,
        Option(metavar="FILE", help="A CSV file with a column per parameter and a row per case."),
    ] = None,
    dimension: Annotated[int | None, Option(help="Of a problem of any size.")] = None,
    solver: Annotated[str, Option(help=f"{SOLVER_NAMES}.")] = "default",
    runs: Annotated[
        int | None, Option(min=1, show_default="10; fewer for many cases; 1 for on_host")
    ] = None,
    seed: Seed = 0,
    max_evaluations: Budget = None,
    target: Annotated[float | None, Option(help="End a run at this objective.")] = None,
    points: Annotated[
        int | None, Option(min=1, help="Of the front, for several objectives.", show_default="100")
    ] = None,
    time_limit: Annotated[float | None, Option(min=0, help="In seconds.")] = None,
    checkpoint: Annotated[
        Path | None, Option(metavar="FILE", help="Save here, and resume from here.")
    ] = None,
    journal: Annotated[
        Path | None, Option(metavar="FILE", help="For on_host: a CSV file of every evaluation.")
    ] = None,
    out: Out = None,
    json: Json = False,
    coordinator: Coordinator = None,
    processes: Processes = None,
    process_id: ProcessId = None,
) -> int:
    """Solve a problem of your own, or a built-in one. Several objectives give a front."""
    output = _start("solve", out, json, coordinator, processes, process_id)
    from jade.cli.solving import SolveCommand

    return SolveCommand(
        name=problem,
        arguments=arg or [],
        cases=cases,
        dimension=dimension,
        solver=solver,
        runs=runs,
        seed=seed,
        max_evaluations=max_evaluations,
        target=target,
        points=points,
        time_limit=time_limit,
        checkpoint=checkpoint,
        journal=journal,
        processes=processes,
        output=output,
    ).run()


@app.command()
def bench(
    suite: Annotated[
        str, Argument(help="FILE.py, cec2006, cec2017, cec2020, trusses, paper or design.")
    ],
    problem: Annotated[list[str] | None, Option(help="Only this one. Repeatable.")] = None,
    solver: Annotated[
        list[str] | None, Option(help=f"{SOLVER_NAMES}. Repeatable.", show_default="default")
    ] = None,
    runs: Annotated[int | None, Option(min=1, help="Per problem and solver.")] = None,
    max_evaluations: Budget = None,
    tolerance: Annotated[
        float | None, Option(min=0, help="Of success: absolute in cec2006, else relative.")
    ] = None,
    dimension: Annotated[int | None, Option(help="For CEC 2017.", show_default="30")] = None,
    data: DataFolder = None,
    data_seed: DataSeed = None,
    seed: Seed = 0,
    out: Out = None,
    json: Json = False,
    coordinator: Coordinator = None,
    processes: Processes = None,
    process_id: ProcessId = None,
) -> int:
    """Run a suite by its protocol, and compare solvers. The same command again goes on."""
    origin = options.data(data, data_seed)
    output = _start("bench", out, json, coordinator, processes, process_id)
    from jade.studies.bench import protocol_of, study
    from jade.studies.runs import solver_named
    from jade.studies.userfile import is_file

    if not is_file(suite):
        machine.cache_programs()
    protocol = protocol_of(suite, runs=runs, max_evaluations=max_evaluations, tolerance=tolerance)
    with prints_to_stderr():
        solvers = {name: solver_named(name) for name in solver or ["default"]}
        where: dict[str, Any] = {"dimension": dimension, "data": origin, "folder": output.folder}
        report = study(suite, problem or [], solvers, protocol, seed, output.painter, **where)
    return output.deliver(report)


@app.command()
def scale(
    problem: Annotated[str, Argument(help="FILE.py, FILE.py:NAME or a built-in name.")],
    arg: Args = None,
    dimensions: Annotated[str | None, Option(metavar="LIST", help="Such as 10,100,1000.")] = None,
    runs: Annotated[str, Option(metavar="LIST", help="Runs per cell.")] = "10",
    population: Annotated[str | None, Option(metavar="LIST", help="Population sizes.")] = None,
    solver: Annotated[
        list[str] | None, Option(help=f"{SOLVER_NAMES}. Repeatable.", show_default="default")
    ] = None,
    set_: Annotated[
        list[str] | None,
        Option("--set", metavar="NAME=LIST", help="Values of a solver setting. Repeatable."),
    ] = None,
    evaluations_per_variable: Annotated[int, Option(min=1, help="A run's budget over D.")] = 2000,
    tolerance: Annotated[
        float, Option(min=0, help="The relative error that is the target.")
    ] = 1e-4,
    best_values: Annotated[
        str | None, Option(metavar="LIST", help="The optimum at each dimension, for the error.")
    ] = None,
    data: DataFolder = None,
    data_seed: DataSeed = None,
    seed: Seed = 0,
    out: Out = None,
    json: Json = False,
) -> int:
    """Measure error, time and memory over a grid. The same command again goes on from there."""
    grid: dict[str, Any] = {
        "problem": problem,
        "dimensions": options.counts("--dimensions", dimensions),
        "solvers": list(dict.fromkeys(solver or ["default"])),
        "runs": options.counts("--runs", runs),
        "varied": options.settings(set_ or []),
        "per_variable": evaluations_per_variable,
        "tolerance": tolerance,
        "seed": seed,
        "args": arg or [],
        "best_values": options.numbers("--best-values", best_values),
    }
    if population is not None:
        grid["varied"]["population_size"] = options.counts("--population", population)
    origin = options.data(data, data_seed)
    output = _start("scale", out, json)
    from jade.studies.grid import cells
    from jade.studies.scale import study

    set_up = partial(machine.set_up, cache=False)
    with prints_to_stderr():
        report = study(cells(**grid, data=origin), grid, output.folder, set_up, output.painter)
    return output.deliver(report)


@app.command("problems")
def list_problems(json: Json = False) -> int:
    """List the built-in problems."""
    machine.set_up()
    from jade.reports.study import to_json
    from jade.studies import catalogue

    entries = catalogue.entries()
    sys.stdout.write(to_json(entries)) if json else show(*catalogue.shown(entries))
    return 0


def _start(
    command: str,
    out: Path | None,
    json: bool,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
) -> Presenter:
    output = Presenter(command, out, json, speaks=not process_id)
    closing.callback(output.painter.close)
    machine.set_up()
    machine.connect(coordinator, processes, process_id)
    return output
