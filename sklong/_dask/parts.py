"""One lazy value per partition."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.base import get_scheduler
from dask.task_spec import Task, TaskRef
from dask.threaded import get as get_threaded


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

    def map(self, function: Callable[..., Any], *args: Any, axes: int = 1) -> "Parts":
        """``function(value, *args)`` for each value. Keys have as many `axes` as the array that they may become."""
        name, task = f"sklong{function.__name__}-{uuid4().hex}", partial(_call, function, args)
        keys = [(name, at, *[0] * (axes - 1)) for at in range(len(self.keys))]
        return Parts(
            self.graph | {new: Task(new, task, TaskRef(old)) for new, old in zip(keys, self.keys, strict=True)}, keys
        )

    def compute(self) -> list[Any]:
        return list((get_scheduler() or get_threaded)(self.graph, self.keys))

    def held(self) -> "Parts":
        """Kept on a cluster's workers, which spill to disk. Without a cluster, each pass computes them again."""
        client = getattr(get_scheduler(), "__self__", None)
        if not hasattr(client, "scheduler_info"):
            return self
        futures = client.get(self.graph, self.keys, sync=False)  # type: ignore[union-attr]
        return Parts(dict(zip(self.keys, futures, strict=True)), self.keys)

    def as_array(self, empty: Any) -> Any:
        """The values stacked lazily. `empty` is such a value with no rows."""
        chunks = ((np.nan,) * len(self.keys), *((size,) for size in empty.shape[1:]))
        return da.Array(self.graph, self.keys[0][0], chunks, meta=empty)


def _call(function: Callable[..., Any], args: tuple[Any, ...], value: Any) -> Any:
    return function(value, *args)
