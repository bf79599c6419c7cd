"""What executors tell about themselves. The standard interface has no way to ask."""

from typing import Any


def dask_client_of(executor: Any) -> Any:
    """The `distributed.Client` that it is or that it sends to, or `None`. Dask is not imported."""
    client = getattr(executor, "_client", executor)
    return client if hasattr(client, "nthreads") and hasattr(client, "get_executor") else None


def capacity_of(executor: Any) -> int:
    """How many calls it can run at once just now, or 1 if it does not say."""
    if (client := dask_client_of(executor)) is not None:
        return sum(client.nthreads().values())
    return getattr(executor, "_max_workers", None) or getattr(executor, "_processes", 1)
