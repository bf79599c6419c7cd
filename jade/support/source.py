"""Which Jade this is, more finely than its version number tells.

The files are read when `jade` is imported, but most modules load later, on first use. If Jade is
upgraded in between, the process runs a mixture that no set of files describes.
"""

import hashlib
import os
import sys
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parents[1]

Stamp = tuple[int, int, int] | None  # it changes whenever a file is written or replaced


def digest() -> str | None:
    """A digest of every Python file of the package, or `None` if other code has been loaded."""
    for name in [name for name in list(sys.modules) if name.startswith("jade.")]:
        spec: Any = getattr(sys.modules.get(name), "__spec__", None)
        if spec is None or not spec.has_location or _checked.get(name) is spec:
            continue
        if not _is_as_at_import(Path(spec.origin)):
            return None
        _checked[name] = spec
    return _DIGEST


def _is_as_at_import(file: Path) -> bool:
    if file in _STAMPS:
        return _stamp(file) == _STAMPS[file]
    return not file.is_relative_to(_PACKAGE)  # in a checkout the problems lie beside the package


def _stamp(file: Path) -> Stamp:
    try:
        status = os.stat(file)
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def _digest_of(files: list[Path]) -> str | None:
    total = hashlib.sha256()
    try:
        for file in files:
            total.update(file.read_bytes())
    except OSError:
        return None
    return total.hexdigest()


_STAMPS = {file: _stamp(file) for file in sorted(_PACKAGE.rglob("*.py"))}
_DIGEST = _digest_of(list(_STAMPS))
_checked: dict[str, Any] = {}  # the spec of each module that is known to be from those files
