"""A problem, a suite or a solver from the user's own file, and errors in terms of that file."""

import hashlib
import importlib.util
import sys
import sysconfig
import traceback
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jade
from jade.studies.shifts import Data

_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib", "scripts")),
    str(Path(jade.__file__).parent),
    str(Path(jade.__file__).parents[1] / "problems"),  # in a checkout
    "<",
)


def is_file(name: str) -> bool:
    return name.endswith(".py") or ".py:" in name


def problem_named(name: str, dimension: int | None, data: Data = None) -> "jade.Problem":
    """`name` is FILE.py, FILE.py:NAME or a built-in problem.

    In a file, a function of the dimension may stand for a problem of any size.
    """
    if not is_file(name):
        if name not in jade.problems.names() and Path(f"{name}.py").is_file():
            raise ValueError(f"unknown problem {name!r}; for your own file, write {name}.py")
        return jade.problems.get(name, dimension, data=data)
    if data is not None:
        raise ValueError("--data and --data-seed are for the problems of CEC 2017")
    advice = "write `problem = jade.Problem(...)`"
    found = _find(name, "problem", lambda value: isinstance(value, jade.Problem), advice, callable)
    if isinstance(found, jade.Problem) == (dimension is not None):
        raise ValueError(
            f"{name} is a function, so give it a dimension"
            if dimension is None
            else f"{name} has one size; for several, name a function from a dimension to a Problem"
        )
    problem = found if dimension is None else found(dimension)
    if not isinstance(problem, jade.Problem):
        raise TypeError(f"{name} must return a jade.Problem, got {type(problem).__name__}")
    return problem


def contents(name: str) -> tuple[Path, str | None, dict[str, Any]]:
    """Of FILE.py or FILE.py:NAME: the path, the name if there is one, and all that it defines."""
    path, variable = _split(name)
    return path, variable, _run(path)


def solver_in(name: str) -> "jade.Solver[Any]":
    """`name` is FILE.py or FILE.py:NAME, for a solver or a class of them."""

    def is_solver(value: Any) -> bool:
        written_here = isinstance(value, type) and not value.__module__.startswith("jade.")
        return issubclass(value, jade.Solver) if written_here else isinstance(value, jade.Solver)

    found = _find(name, "solver", is_solver, "write a subclass of jade.Solver", is_solver)
    return found() if isinstance(found, type) else found


def digest(name: str) -> str | None:
    """Of a file that has been run, and the modules beside it that are loaded."""
    if not is_file(name):
        return None
    path = _split(name)[0].resolve()
    files = {Path(getattr(module, "__file__", None) or path) for module in [*sys.modules.values()]}
    own = (f for f in files if f.is_relative_to(path.parent) and not str(f).startswith(_LIBRARIES))
    return hashlib.sha256(b"".join(f.read_bytes() for f in sorted({path, *own}))).hexdigest()


def explain(error: BaseException) -> str | None:
    """The user's own lines that led to an error, and its message. `None` if there are none."""
    frames = _own_frames(error) or (_own_frames(error.__cause__) if error.__cause__ else [])
    if not frames and not isinstance(error, SyntaxError):
        return None
    vars(error).pop("__notes__", None)
    lines = traceback.format_list(frames) + traceback.format_exception_only(error)
    return "".join(lines).rstrip()


def _own_frames(error: BaseException) -> list[traceback.FrameSummary]:
    frames = traceback.extract_tb(error.__traceback__)
    return [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)]


def _split(name: str) -> tuple[Path, str | None]:
    file, marker, variable = name.rpartition(".py:")
    return Path(f"{file}.py" if marker else name).expanduser(), variable if marker else None


def _find(
    name: str, kind: str, fits: Callable[[Any], bool], advice: str, may: Callable[[Any], bool]
) -> Any:
    """The only thing in a file that `fits`, or one that is named and `may` serve."""
    path, variable, names = contents(name)
    fitting = [key for key, value in names.items() if fits(value)]
    wanted = variable or (fitting[0] if len(fitting) == 1 else kind)
    if wanted in fitting or may(names.get(wanted)):
        return names[wanted]
    if not fitting:
        raise ValueError(f"{path} defines no jade.{kind.title()}; {advice}")
    wrong = f"has no {kind} named {variable!r}" if variable else f"has several {kind}s"
    raise ValueError(f"{path} {wrong}; write {path}:NAME, choosing from {', '.join(fitting)}")


def _run(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise ValueError(f"no such file: {path}")
    source = path.read_bytes()
    try:
        text = importlib.util.decode_source(source)
    except (SyntaxError, UnicodeError):
        text = "\0"
    if "\0" in text:
        raise ValueError(f"{path} is not UTF-8 text; save it as UTF-8")
    return _executed(path.resolve(), source)


@cache  # one file may hold the problem and the solver
def _executed(path: Path, source: bytes) -> dict[str, Any]:
    sys.path.append(str(path.absolute().parent))
    name = path.stem if _importable(path) else f"__{path.stem}__"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    # Python's own loader would trust its bytecode after a quick edit that keeps the file's size.
    exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    return vars(module)


def _importable(path: Path) -> bool:
    """Whether the file's name imports that very file, as the workers of a process pool need."""
    if not path.stem.isidentifier() or path.stem in sys.modules:
        return False
    spec = importlib.util.find_spec(path.stem)
    return spec is not None and Path(spec.origin or "").resolve() == path.resolve()
