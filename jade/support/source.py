"""Which Jade this is, more finely than its version number tells."""

import hashlib
from functools import cache
from pathlib import Path


@cache
def digest() -> str:
    """Of every Python file of the package."""
    total = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        total.update(file.read_bytes())
    return total.hexdigest()
