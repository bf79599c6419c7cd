"""Where runs go: which process does which, and how it spreads them over its devices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jade.runtime.packing import is_small

Tree = TypeVar("Tree")


@dataclass(frozen=True)
class Sharding:
    """Runs are shared evenly among `devices`. Each does its own in `batches`, one by one."""

    devices: tuple[Any, ...]
    batches: int = 1

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("runs",))

    @property
    def whole(self) -> NamedSharding:
        """A copy on each device."""
        return NamedSharding(self.mesh, PartitionSpec())

    @property
    def split(self) -> NamedSharding:
        """Some runs on each device."""
        return NamedSharding(self.mesh, PartitionSpec("runs"))

    def place(self, value: Any) -> Any:
        """Make an argument that all devices share."""
        if not is_small(value):
            return jax.device_put(value, self.whole)
        value = np.asarray(value)
        return value.astype(jax.dtypes.canonicalize_dtype(value.dtype), copy=False)

    def pad(self, tree: Tree) -> Tree:
        """Repeat the last run, until all devices and batches have as many."""
        count = len(jax.tree.leaves(tree)[0])
        multiple = len(self.devices) * self.batches
        index = np.minimum(np.arange(-(-count // multiple) * multiple), count - 1)
        return jax.tree.map(lambda leaf: leaf[index], tree)

    def pad_numbers(self, numbers: np.ndarray) -> np.ndarray:
        """`pad` the numbers of runs with -1, which marks a spare place."""
        padded = self.pad(numbers)
        return np.where(np.arange(len(padded)) < len(numbers), padded, -1)

    def map(self, function: Callable[..., Tree], *arguments: Any) -> Tree:
        """Call `function`, whose last argument and whose result have a leading axis of runs."""
        if self.batches > 1:
            function = partial(_in_batches, function, self.batches)
        if len(self.devices) == 1:
            return function(*arguments)
        # Runs never talk to each other, so each device has its own loop and ends when it is done.
        whole = self.whole.spec
        split = self.split.spec
        return jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=(*[whole] * (len(arguments) - 1), split),
            out_specs=split,
            check_vma=False,
        )(*arguments)


@dataclass(frozen=True)
class Processes:
    """The processes that share a solve, each with a block of its runs."""

    size: int
    index: int

    @staticmethod
    def of(devices: Sequence[Any]) -> "Processes":
        processes = {device.process_index for device in devices}
        if processes == {jax.process_index()}:
            return Processes(1, 0)
        if len(processes) != jax.process_count():
            raise ValueError("devices must be this process's own, or include some of every process")
        return Processes(jax.process_count(), jax.process_index())

    def share(self, runs: int) -> np.ndarray:
        """The numbers of this process's runs. Shares are equal, and a spare place has -1."""
        each = -(-runs // self.size)
        numbers = self.index * each + np.arange(each)
        return np.where(numbers < runs, numbers, -1)

    def own(self, path: Path) -> Path:
        """A file of this process alone, so that hosts need share no folder."""
        return path if self.size == 1 else Path(f"{path}.{self.index + 1}-of-{self.size}")

    def gather(self, tree: Tree) -> Tree:
        """Join the processes' arrays along their first axis. All must call this together."""
        if self.size == 1:
            return tree
        from jax.experimental import multihost_utils

        try:
            return multihost_utils.process_allgather(tree, tiled=True)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            raise ConnectionError(f"another process of this solve was lost: {error}") from error


def check_devices(devices: Any) -> tuple[Any, ...]:
    if isinstance(devices, jax.Device):
        return (devices,)
    listed = tuple(devices) if isinstance(devices, list | tuple | np.ndarray) else ()
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"devices must be a list such as jax.devices(), got {devices!r}")
    return tuple(dict.fromkeys(listed))


def _in_batches(function: Callable[..., Tree], batches: int, *arguments: Any) -> Tree:
    *shared, runs = arguments
    cut = jax.tree.map(lambda a: a.reshape(batches, len(a) // batches, *a.shape[1:]), runs)
    done = lax.map(partial(function, *shared), cut)
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), done)
