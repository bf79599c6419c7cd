"""A problem from the user's own file, and errors in terms of that file."""

import importlib.util
import sys
import sysconfig
import traceback
from pathlib import Path
from typing import Any

import jade

_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib", "scripts")),
    str(Path(jade.__file__).parent),
    "<",
)


def find(name: str, dimension: int | None) -> "jade.Problem":
    """`name` is FILE.py, FILE.py:NAME or a built-in problem."""
    file, marker, variable = name.rpartition(".py:")
    if not marker and not name.endswith(".py"):
        return jade.problems.get(name, dimension)
    if dimension is not None:
        raise ValueError("--dimension is for the built-in scalable problems")
    path = Path(f"{file}.py" if marker else name)
    names = _run(path)
    problems = [key for key, value in names.items() if isinstance(value, jade.Problem)]
    if not marker:
        variable = problems[0] if len(problems) == 1 else "problem"
    if variable in problems:
        return names[variable]
    if not problems:
        raise ValueError(f"{path} defines no jade.Problem; write `problem = jade.Problem(...)`")
    wrong = f"has no problem named {variable!r}" if marker else "has several problems"
    raise ValueError(f"{path} {wrong}; write {path}:NAME, choosing from {', '.join(problems)}")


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


def _run(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise ValueError(f"no such file: {path}")
    if b"\0" in path.read_bytes():
        raise ValueError(f"{path} is not UTF-8 text; save it as UTF-8")
    sys.path.append(str(path.absolute().parent))
    name = path.stem if _importable(path) else "__problem__"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return vars(module)


def _importable(path: Path) -> bool:
    """Whether the file's name imports that very file, as the workers of a process pool need."""
    if not path.stem.isidentifier() or path.stem in sys.modules:
        return False
    spec = importlib.util.find_spec(path.stem)
    return spec is not None and Path(spec.origin or "").resolve() == path.resolve()
