"""A panel whose rows stay in their partitions."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from sklong._covariance.survey import Clusters
from sklong._dask.blocks import DaskBlocks
from sklong._data.clusters import Membership
from sklong._data.coding import Columns
from sklong._data.panel import Panel, Schema

if TYPE_CHECKING:
    from sklong._dask.parts import Parts


def _elsewhere(panel: Panel) -> NoReturn:
    raise ValueError(
        f"With these arguments {panel.schema['owner']} needs all rows in memory, so it cannot fit a Dask DataFrame. "
        "Call .compute() first."
    )


class PartitionedPanel(Panel):
    """It has the schema, the terms and the counts. Rows are reached through `collect`, `total` and `blocks`.

    Each partition is an ordinary panel of whole subjects and households, in which clusters, PSUs and households have
    their codes in the whole sample. Here those codes are empty arrays.
    """

    in_memory = False
    index = rows = order = numbers = subject = ids = wave = new_times = y = weight = property(_elsewhere)  # type: ignore[assignment]

    def __init__(
        self,
        parts: "Parts",
        fits: bool,
        schema: Schema,
        sizes: tuple[int, int, int],
        weighted: bool,
        cluster: Membership | None,
        survey: Clusters | None,
    ) -> None:
        """`parts` has None for an empty partition, and `sizes` counts rows, subjects and households."""
        self._parts, self._fits, self._sizes = parts, fits, sizes
        self.schema, self.cluster, self.survey, self.weighted = schema, cluster, survey, weighted
        self.household = np.empty(0, dtype=np.intp) if sizes[2] else None
        self.columns = {
            name: Columns(coding["terms"], coding["intercept"], [np.empty(0)] * len(coding["terms"]))
            for name, coding in schema["codings"].items()
        }

    def __repr__(self) -> str:
        return f"PartitionedPanel({len(self):,} rows)"

    def __len__(self) -> int:
        return self._sizes[0]

    @property
    def n_subjects(self) -> int:
        return self._sizes[1]

    @property
    def n_households(self) -> int:
        return self._sizes[2]

    def collect(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return [result for part in self._parts.map(_collect, function, args).compute() for result in part]

    def blocks(self, cut: Callable[[Panel], list[Any]]) -> DaskBlocks:
        return DaskBlocks(self._parts.map(_cut, cut).held(self._fits), self._fits)


def _collect(panel: Panel | None, function: Callable[..., Any], args: tuple[Any, ...]) -> list[Any]:
    return [] if panel is None else [function(panel, *args)]


def _cut(panel: Panel | None, cut: Callable[[Panel], list[Any]]) -> list[Any]:
    return [] if panel is None else cut(panel)
