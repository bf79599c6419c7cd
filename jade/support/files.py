"""Writing files that survive a kill, another process, and a spreadsheet."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any


def write_atomically(path: Path, contents: bytes | memoryview) -> None:
    """A kill at any moment leaves the old file or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}-{threading.get_ident()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def held(path: Path, what: str) -> Iterator[Path]:
    """Keep other solves from a file. The system lets go of it if this process dies."""
    import filelock

    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"cannot write the {what} {path}")
    lock = filelock.FileLock(path.resolve().with_name(f".{path.name}.lock"))
    try:
        with suppress(NotImplementedError):  # on a file system without locks
            lock.acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"the {what} {path} is in use by another solve; choose another path"
        ) from None
    try:
        yield path
    finally:
        with suppress(OSError):
            Path(lock.lock_file).unlink()
        lock.release()


def as_text(cell: Any) -> Any:
    """Keep a spreadsheet from taking a name for a formula."""
    formula = isinstance(cell, str) and cell.lstrip(" ").startswith((*"=+-@\t\r\n",))
    return f"'{cell}" if formula else cell
