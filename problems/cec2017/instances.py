"""A problem's shift and matrices: read from the organisers' files, or drawn from a seed."""

import os
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jade.support.checks import check_whole

Data = int | str | os.PathLike[str]  # a seed, or a folder

# Drawn data have the ranges of the official ones. The organisers' rotations also stretch, so each
# matrix is given here by the start of its file's name and its condition number.
_MATRICES = {2: {"M": 3.0}, 5: {"M1": 3.0, "M2": 5.0}} | {n: {"M": 3.0} for n in range(21, 29)}
_LARGEST_SHIFTS = dict.fromkeys(range(1, 29), 50) | {4: 5, 5: 5} | dict.fromkeys(range(6, 10), 10)
_LARGEST_SHIFTS |= {11: 10}


class Instance(NamedTuple):
    shift: np.ndarray  # (D,)
    matrices: list[np.ndarray]  # none, one or two of (D, D)

    @property
    def checksum(self) -> int:
        numbers = np.concatenate([self.shift, *self.matrices], axis=None)
        return zlib.crc32(numbers.astype("<f8").tobytes())


def instance_of(number: int, dimension: int, data: Data) -> Instance:
    if isinstance(data, str | os.PathLike):
        return _read(number, dimension, Path(data).expanduser())
    return _drawn(number, dimension, check_whole("the seed of the data", data, 0))


def _drawn(number: int, dimension: int, seed: int) -> Instance:
    random = np.random.default_rng([seed, number, dimension])
    reach = _LARGEST_SHIFTS[number]
    shift = random.uniform(-reach, reach, dimension)
    conditions = _MATRICES.get(number, {}).values()
    return Instance(shift, [_drawn_matrix(random, dimension, each) for each in conditions])


def _drawn_matrix(random: np.random.Generator, dimension: int, condition: float) -> np.ndarray:
    """U·diag(s)·V, for orthogonal U and V, with s log-uniform from exactly 1 to `condition`."""
    exponents = np.concatenate([[0, 1], random.uniform(size=dimension - 2)])
    stretch = np.diag(condition**exponents)
    return _orthogonal(random, dimension) @ stretch @ _orthogonal(random, dimension)


def _orthogonal(random: np.random.Generator, dimension: int) -> np.ndarray:
    """The signs make it uniformly distributed, and the same with any LAPACK."""
    q, r = np.linalg.qr(random.standard_normal((dimension, dimension)))
    return q * np.sign(np.diag(r))


def _read(number: int, dimension: int, folder: Path) -> Instance:
    if not folder.is_dir():
        raise ValueError(f"no such folder: {folder}; it should hold the files of CEC 2017")
    path = folder / f"shift_data_{number}.txt"
    shift = _numbers_in(path)
    if len(shift) < dimension:
        raise ValueError(f"{path} has {len(shift)} numbers, and needs at least {dimension}")
    paths = [folder / f"{start}_{number}_D{dimension}.txt" for start in _MATRICES.get(number, {})]
    return Instance(shift[:dimension], [_matrix_in(path, dimension) for path in paths])


def _matrix_in(path: Path, dimension: int) -> np.ndarray:
    numbers = _numbers_in(path)
    if len(numbers) != dimension**2:
        raise ValueError(f"{path} has {len(numbers)} numbers, and needs {dimension} x {dimension}")
    matrix = numbers.reshape(dimension, dimension)
    if np.linalg.matrix_rank(matrix) < dimension:
        raise ValueError(f"the matrix in {path} is singular, so it is no rotation")
    return matrix


def _numbers_in(path: Path) -> np.ndarray:
    if not path.is_file():
        raise ValueError(
            f"{path} is missing; name the folder that holds the organisers' files for this "
            "dimension, or leave it out to draw the data from a seed"
        )
    try:
        numbers = np.array([float(word) for word in path.read_text("utf-8-sig").split()])
    except ValueError:
        raise ValueError(f"{path} must hold only numbers, with spaces between them") from None
    if not np.isfinite(numbers).all():
        raise ValueError(f"{path} holds a number that is not finite")
    return numbers
