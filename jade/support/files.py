"""Writing files that survive a kill, another process, and a spreadsheet."""

import os
import stat
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any


def write_atomically(
    path: Path, contents: bytes | memoryview, like: os.stat_result | None = None
) -> None:
    """A kill at any moment leaves the old file or the new one, which has the rights of `like`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}-{threading.get_ident()}.partial")
    try:
        with partial.open("wb") as file:
            if like is not None:
                _copy_rights(like, partial)
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_through(path: Path, contents: bytes) -> None:
    """Give a user's file new contents, and keep its links, its mode and its owner."""
    target = path.resolve()
    if not target.exists():
        write_atomically(target, contents)
        return
    with target.open("r+b") as file:  # this fails if the user has made it read-only
        status = os.fstat(file.fileno())
        if status.st_nlink > 1 or status.st_size == 0:
            # A new file would part it from its hard links. It first grows to its new size, so that
            # a full disk shows before anything is overwritten.
            append_whole(target, contents[status.st_size :])
            file.write(contents)
            file.truncate()
            return
    write_atomically(target, contents, like=status)


def append_whole(path: Path, contents: bytes) -> None:
    """Append all the bytes or none. A disk that fills up takes some before it fails."""
    with path.open("ab", buffering=0) as file:
        size = file.tell()
        try:
            while contents:
                contents = contents[file.write(contents) :]
        except OSError:
            with suppress(OSError):
                os.truncate(path, size)
            raise


def _copy_rights(status: os.stat_result, path: Path) -> None:
    """Copy what the file system and this user's own rights allow."""
    if hasattr(os, "chown"):
        for owner in (-1, status.st_uid):  # the group alone, and then the owner too
            with suppress(OSError):
                os.chown(path, owner, status.st_gid)
    with suppress(OSError):
        path.chmod(stat.S_IMODE(status.st_mode))


@contextmanager
def held(path: Path, what: str) -> Iterator[Path]:
    """Keep other solves from a file. The system lets go of it if this process dies."""
    import filelock

    path.parent.mkdir(parents=True, exist_ok=True)
    target = path.resolve()  # so that a symbolic link has the lock of its file
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"cannot write the {what} {path}")
    lock = filelock.FileLock(target.with_name(f".{target.name}.lock"))
    with ExitStack() as stack:
        try:
            with suppress(NotImplementedError):  # on a file system without locks
                lock.acquire(blocking=False)
            stack.callback(lock.release)
            stack.callback(_remove, Path(lock.lock_file))
            _lock_the_hard_links(target, stack)
        except (filelock.Timeout, BlockingIOError):
            raise ValueError(
                f"the {what} {path} is in use by another solve; choose another path"
            ) from None
        yield path


def _lock_the_hard_links(target: Path, stack: ExitStack) -> None:
    """A file with several names has a lock beside each, so the file itself is locked too.

    Other files are not, because on some network drives such a lock keeps everyone from writing.
    """
    if sys.platform != "win32" and target.is_file() and target.stat().st_nlink > 1:
        import fcntl

        try:
            fcntl.flock(stack.enter_context(target.open("r+b")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise
        except OSError:  # on a file system without locks
            pass


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def as_text(cell: Any) -> Any:
    """Keep a spreadsheet from taking a name for a formula."""
    formula = isinstance(cell, str) and cell.lstrip(" ").startswith((*"=+-@\t\r\n",))
    return f"'{cell}" if formula else cell
