"""One lazy value per partition."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, is_dataclass
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import pandas as pd
from dask.base import get_scheduler
from dask.local import get_sync
from dask.sizeof import sizeof
from dask.task_spec import DataNode, Task, TaskRef
from dask.threaded import get as get_threaded

from sklong._data.panel import Panel
from sklong._engine.blocks import Block


def cluster_client() -> Any:
    """The ``distributed.Client`` in use, or None."""
    client = getattr(get_scheduler(), "__self__", None)
    return client if hasattr(client, "scheduler_info") else None


def memory_limit() -> float:
    """The bytes that the workers have in all, or this machine if its threads do the work."""
    if (client := cluster_client()) is not None:
        workers = client.scheduler_info()["workers"].values()  # a large cluster lists only some
        limits = [worker["memory_limit"] or np.inf for worker in workers]
        return min(limits, default=0) * len(client.nthreads())
    try:
        from distributed.system import MEMORY_LIMIT
    except ImportError:
        return 0
    return MEMORY_LIMIT if get_scheduler() in (None, get_sync, get_threaded) else 0


@dataclass(frozen=True)
class Parts:
    """A plain task graph. Chains of ``dask.delayed`` on a frame's partitions can lose tasks when Dask culls them."""

    graph: dict[Any, Any]
    keys: list[Any]

    @classmethod
    def of(cls, frame: Any) -> "Parts":
        frame = frame.optimize()
        # An alias may come without its own key, and an array's optimiser would then drop it.
        graph = {
            k: type(v)(k, v.target) if type(v).__name__ == "Alias" else v for k, v in frame.__dask_graph__().items()
        }
        return cls(graph, list(frame.__dask_keys__()))

    def map(self, function: Callable[..., Any], *args: Any, each: Sequence[Any] = (), axes: int = 1) -> "Parts":
        """``function(value, *args)`` for each value, with its own entry of `each` as a last argument.

        Keys have as many `axes` as the array that they may become.
        """
        name = f"sklong{getattr(function, '__name__', '')}-{uuid4().hex}"
        keys = [(name, at, *[0] * (axes - 1)) for at in range(len(self.keys))]
        tasks = {
            new: Task(new, _Call(new, function, (*args, *each[at : at + 1])), TaskRef(old))
            for at, (new, old) in enumerate(zip(keys, self.keys, strict=True))
        }
        return Parts(self.graph | tasks, keys)

    def compute(self) -> list[Any]:
        return list((get_scheduler() or get_threaded)(self.graph, self.keys))

    def held(self, fits: bool) -> "Parts":
        """Kept on a cluster's workers, which spill to disk, or here if it `fits`. Otherwise each pass computes it."""
        if (client := cluster_client()) is not None:
            return Parts(dict(zip(self.keys, client.get(self.graph, self.keys, sync=False), strict=True)), self.keys)
        if not fits:
            return self
        return Parts({key: DataNode(key, v) for key, v in zip(self.keys, self.compute(), strict=True)}, self.keys)

    def as_array(self, empty: Any) -> Any:
        """The values stacked lazily. `empty` is such a value with no rows."""
        chunks = ((np.nan,) * len(self.keys), *((size,) for size in empty.shape[1:]))
        return da.Array(self.graph, self.keys[0][0], chunks, meta=empty)


@dataclass(frozen=True)
class _Call:
    key: Any
    function: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, value: Any) -> Any:
        pin = _free_heap()
        result = self.function(value, *self.args)
        del pin
        return result

    def __dask_tokenize__(self) -> Any:
        """The key is unique. Dask would otherwise pickle the arguments several times over, to hash them."""
        return self.key


def _free_heap() -> Any:
    """Leave some 30 MB free in the heap, for as long as the result lives above them. Unused pages cost nothing.

    Dask starts workers with MALLOC_TRIM_THRESHOLD_, under which glibc maps fresh pages for each array over 128 kB that
    finds no room in the heap. For a block's temporaries that costs more than the arithmetic.
    """
    if "MALLOC_TRIM_THRESHOLD_" not in os.environ:
        return None
    chunks = [np.empty(120_000, dtype=np.uint8) for _ in range(256)]
    return chunks[-1]


@sizeof.register((Block, Panel))
def _size(value: Any) -> int:
    """The bytes in a block's or panel's arrays, by which workers decide when to spill."""
    total, seen, todo = 0, set(), [value]
    while todo:
        if id(item := todo.pop()) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, np.ndarray | pd.Index):
            total += item.nbytes
        elif isinstance(item, list | tuple):
            todo += item
        elif isinstance(item, dict) or is_dataclass(item):
            todo += (item if isinstance(item, dict) else vars(item)).values()
    return total
