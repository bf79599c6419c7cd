"""Options that commands share, and lists typed as text."""

from pathlib import Path
from typing import Annotated

from typer import Option

Seed = Annotated[int, Option(help="Seeds all runs.")]
Out = Annotated[
    Path | None,
    Option(metavar="DIR", help="For results and plots.", show_default="jade-results/COMMAND"),
]
Json = Annotated[bool, Option("--json", help="Print JSON in place of tables.")]
Args = Annotated[
    list[float] | None,
    Option(metavar="NUMBER", help="A further argument of its functions. Repeatable."),
]
NamedArgs = Annotated[
    list[str] | None,
    Option(
        metavar="[NAME=]VALUE",
        help="A parameter of its functions: a number, or START:STOP:COUNT. Repeatable.",
    ),
]
Budget = Annotated[int | None, Option(min=1, help="Per run.")]
DataFolder = Annotated[
    Path | None, Option(metavar="DIR", help="For CEC 2017: the organisers' shifts and rotations.")
]
DataSeed = Annotated[
    int | None,
    Option(min=0, help="For CEC 2017: draws other shifts and rotations.", show_default="0"),
]
Coordinator = Annotated[
    str | None,
    Option(
        metavar="HOST:PORT",
        help="Share the runs among processes; the address of process 0.",
    ),
]
Processes = Annotated[int | None, Option(min=1, help="How many processes.")]
ProcessId = Annotated[int | None, Option(min=0, help="Which of them this is, from 0.")]

SOLVER_NAMES = "default, no-derivatives, local, paper, printed, de or FILE.py:NAME"


def data(folder: Path | None, seed: int | None) -> str | int | None:
    if folder is not None and seed is not None:
        raise ValueError("give --data or --data-seed, but not both")
    return seed if folder is None else str(folder)


def numbers(option: str, text: str | None) -> list[float]:
    try:
        return [] if text is None else list(map(float, text.split(",")))
    except ValueError:
        raise ValueError(f"{option} takes numbers with commas between, got {text!r}") from None


def counts(option: str, text: str | None) -> list[int]:
    values = list(dict.fromkeys(numbers(option, text)))
    if not all(value >= 1 and value.is_integer() for value in values):
        raise ValueError(f"{option} takes whole numbers from 1, such as 10,100; got {text!r}")
    return [int(value) for value in values]


def settings(texts: list[str]) -> dict[str, list[float]]:
    pairs = [text.partition("=") for text in texts]
    for name, marker, _ in pairs:
        if not marker:
            raise ValueError(f"--set takes NAME=VALUES, such as decay=0,2,4; got {name!r}")
    return {
        name.strip(): list(dict.fromkeys(numbers(f"--set {name}", values)))
        for name, _, values in pairs
    }
