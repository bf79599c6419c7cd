"""Models that other processes can import."""

import os
import time
from pathlib import Path

import jax.numpy as jnp

PATIENCE = 240  # seconds


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "the wait was in vain"
        time.sleep(0.01)


def in_jax(x, shift):
    return jnp.sum(jnp.asarray(x) + shift)


def bowl(x):
    return x @ x, 2 - x.sum()


def fatal_at_four(x, folder):
    """At (4, 4) the process dies, while the call at (3, 3) is under way for the first time."""
    begun = Path(folder, "begun")
    if x.tolist() == [4, 4]:
        wait_for(begun.exists)
        os._exit(1)
    if x.tolist() == [3, 3] and not begun.exists():
        begun.touch()
        time.sleep(PATIENCE)
    return bowl(x)


def fatal_together(x, folder):
    """The same for two threads of one process."""
    begun = Path(folder, f"begun-{os.getpid()}")
    tries = len(list(Path(folder).glob("died-*")))
    if x.tolist() == [4, 4]:
        wait_for(lambda: tries > 0 or begun.exists())
        Path(folder, f"died-{os.getpid()}").touch()
        os._exit(1)
    if x.tolist() == [3, 3] and tries == 0:
        begun.touch()
        time.sleep(PATIENCE)
    return bowl(x)


def gated(x, folder):
    """Leave a file as the call begins, and end once there is one named "go"."""
    Path(folder, f"call-{x.tobytes().hex()}").touch()
    wait_for(Path(folder, "go").exists)
    return bowl(x)
