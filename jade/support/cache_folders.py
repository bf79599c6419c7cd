"""The folders in which compiled code is kept: where they are, who may write there, and their size.

They lie in a home that the user may share with other files, so only files whose names Jade or JAX
gave them are counted or deleted.
"""

import os
import re
import stat
from contextlib import suppress
from pathlib import Path

import jax

MOST_BYTES = 400 * 2**20  # in each folder

PROGRAMS = "programs"  # the folder of Jade's own programs
MODELS = "jade-models"  # the folder in which the command line has JAX keep its cache


def home() -> Path | None:
    """The folder that holds the others, or `None` if it is not on this machine."""
    given = str(jax.config.jax_compilation_cache_dir or "")  # type: ignore[attr-defined]
    if "://" in given:
        return None
    if given:
        return Path(given).parent if Path(given).name == MODELS else Path(given)
    with suppress(RuntimeError):  # the user has no home
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jade")
    return None


def private(name: str) -> Path | None:
    """Make a folder in the home. Entries are code, so it is `None` if others could write there."""
    if (parent := home()) is None:
        return None
    folder = parent / name
    with suppress(OSError):
        parent.mkdir(0o700, parents=True, exist_ok=True)
        folder.mkdir(0o700, exist_ok=True)
        if not hasattr(os, "getuid") or _is_private(folder):
            return folder
    return None


def is_the_users(status: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or status.st_uid == os.getuid()


def prune(folder: Path, names: re.Pattern[str]) -> None:
    """Keep the files with such names within `MOST_BYTES`. Those longest unused go first."""
    entries = []
    with suppress(OSError):
        for name in filter(names.fullmatch, os.listdir(folder)):
            with suppress(OSError):  # another process has deleted it
                status = os.lstat(folder / name)
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, name))
    total = 0
    for _, size, name in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            with suppress(OSError):
                (folder / name).unlink()


def _is_private(folder: Path) -> bool:
    status = folder.stat()
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    around = folder.parent.stat().st_mode
    replaceable = around & stat.S_IWOTH and not around & stat.S_ISVTX
    return is_the_users(status) and not shared and not replaceable
