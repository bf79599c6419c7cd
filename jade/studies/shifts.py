"""Where the shifts and rotations of a CEC 2017 problem come from, for reports and stored work.

Each function takes the name of any problem, and has nothing to say of those of other suites.
"""

from typing import Any

import jade

Data = int | str | None  # a seed, a folder, or `None` for seed 0


def settings(name: str, data: Data) -> dict[str, Any]:
    """For results.json."""
    if name not in jade.problems.names("cec2017"):
        return {}
    return {"data_folder": data} if isinstance(data, str) else {"data_seed": data or 0}


def notes(name: str, data: Data) -> list[str]:
    if name not in jade.problems.names("cec2017"):
        return []
    if isinstance(data, str):
        return [f"The shifts and rotations are read from {data}."]
    return [f"The shifts and rotations are drawn from seed {data or 0}, not the official ones."]


def checksum(name: str, dimension: int | None, data: Data) -> int | None:
    if name not in jade.problems.names("cec2017"):
        return None
    suite = jade.problems.cec2017
    return suite.checksum(name, dimension or suite.DIMENSION, data or 0)
