"""What an executor does not tell in public: its size, and whether it can still work."""

import os
from concurrent.futures import Executor
from typing import Any


def is_dask(executor: Executor) -> bool:
    return hasattr(executor, "_client")


def is_closed(executor: Executor) -> bool:
    """A closed Dask client takes tasks without complaint, and never finishes them."""
    return getattr(getattr(executor, "_client", None), "status", None) in ("closing", "closed")


def count_workers(executor: Any) -> int:
    """Look where the standard pools and Dask keep their size. A Dask cluster may have none."""
    if is_dask(executor) and not is_closed(executor):
        return sum(executor._client.nthreads().values())
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1
