"""The panel: usable rows as arrays, sorted by subject and time."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, TypedDict

import numpy as np
import pandas as pd

from sklong._arrays import Array, run_starts
from sklong._covariance.survey import Clusters, Replicates
from sklong._data.attendance import Attendance, attendance, check_common_waves, combined
from sklong._data.clusters import Membership
from sklong._data.coding import Coding, Columns
from sklong._data.targets import Target
from sklong._data.waves import Grid, is_even, is_scheduled
from sklong._engine.blocks import add_up
from sklong._messages import count, listing, show
from sklong._notes import warn
from sklong.exceptions import DataWarning

MAIN = "formula"  # the name of the main coding


class _Flags(TypedDict, total=False):
    repeats: bool  # a subject may have several rows at one wave
    lagged: bool  # the model takes all steps between waves to be equally long
    by_time: bool  # under a schedule, rows are ordered and told apart by their actual times, not by their waves
    on_schedule: list[str]  # the codings that see planned times in the time column
    cluster: Hashable | None  # the label of that column
    own_codings: list[str]  # with a formula per response, the name of each one's coding; the first is MAIN
    weighted: bool  # fit had unequal sample_weight


class Schema(_Flags):
    """What fit learned about the layout of the data. Plain data: it is part of the stored format."""

    owner: str
    columns: list[Hashable]
    named: bool  # X came with column names
    subject: Hashable | None  # labels of the key columns
    time: Hashable | None
    has_subject: bool  # from a column or from an argument of fit
    has_time: bool
    numbers: dict[str, Hashable]  # role -> label
    missing: str
    codings: dict[str, Coding]
    by_response: bool  # the codings see one copy of each row per response
    grid: Grid
    target: Target


def coding_name(schema: Schema, response: int | str) -> str:
    """The name of the coding of a response's mean. The response is given by its position or its name."""
    at = schema["target"]["names"].index(response) if isinstance(response, str) else response
    return schema["own_codings"][at] if "own_codings" in schema else MAIN


@dataclass(frozen=True)
class Attrition:
    """Who stays in the study. Arrays have an entry for every wave of every subject, from its first outcome on."""

    subject: Array
    seen: Array  # the row of the panel, or -1 for a missed visit
    at_risk: Array  # the subject was in the study at the wave before
    stays: Array  # it has an outcome at this wave or a later one
    columns: Columns  # the dropout model's terms, at the visits at risk
    planned: "Panel | None"  # these visits as a panel, if the equations need the missed ones


@dataclass
class Panel:
    """Unless it says otherwise, each array has one entry per usable row, sorted by subject and then time.

    A fit that is to run on Dask reads rows only through `collect` and `total`, since its panel may be in partitions.
    """

    in_memory: ClassVar[bool] = True
    schema: Schema
    index: pd.Index  # of all rows of X
    rows: Array  # positions in X
    order: Array  # positions among the usable rows of X, which is how `columns` runs
    columns: dict[str, Columns]
    numbers: dict[str, Array]  # by role: offset, exposure, trials
    subject: Array  # codes 0, 1, ... in order
    ids: Array  # (subjects,) the id of each code
    wave: Array  # integers, except in prediction at times between two waves
    new_times: Array | None = None  # in prediction and under a schedule; otherwise the waves give them
    y: Array = field(default_factory=lambda: np.empty((0, 0)))  # (rows, responses), NaN for an empty cell
    weight: Array | None = None  # positive, with mean 1
    household: Array | None = None  # (subjects,) codes 0, 1, ... of the household in which each is first seen
    linked: Array | None = None  # (subjects,) if some move, the same for the connected sets of households
    cluster: Membership | None = None
    attrition: Attrition | None = None
    survey: Clusters | Replicates | None = None
    warned_of_times: bool = False  # of stray times or uneven steps

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def starts(self) -> Array:
        """Subject i has the rows from ``starts[i]`` up to ``starts[i + 1]``."""
        return run_starts(self.subject)

    @property
    def n_subjects(self) -> int:
        return len(self.ids)

    @property
    def n_households(self) -> int:
        return 0 if self.household is None else int(self.household.max()) + 1

    @cached_property
    def shares_households(self) -> bool:
        """Whether any two subjects of the whole sample do."""
        return 0 < self.n_households < self.n_subjects

    @cached_property
    def weighted(self) -> bool:
        """Whether the weights are unequal."""
        return self.weight is not None and bool(np.ptp(self.weight) > 1e-12)

    def collect(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """The results of ``function(part, *args)`` for the parts of whole subjects. In memory there is one."""
        return [function(self, *args)]

    def total(self, function: Callable[..., tuple[Any, ...]], *args: Any) -> tuple[Any, ...]:
        """Add up, entry by entry, the tuples that `collect` gives."""
        return add_up(self.collect(function, *args))

    @property
    def subject_index(self) -> pd.Index:
        """The subjects' ids, under their clusters' if there are any."""
        if self.cluster is None:
            return pd.Index(self.ids, name=self.schema["subject"])
        names = [self.schema.get("cluster"), self.schema["subject"]]
        return pd.MultiIndex.from_arrays([self.cluster.ids[self.cluster.codes], self.ids], names=names)

    @property
    def n_waves(self) -> int:
        """In the grid seen in fit."""
        return len(self.schema["grid"]["times"])

    @property
    def waves(self) -> pd.Index:
        return self.schema["grid"]["labels"]

    @property
    def time(self) -> Array:
        """Actual times, also under a schedule."""
        return self.schema["grid"]["times"][self.wave] if self.new_times is None else self.new_times

    @property
    def responses(self) -> list[str]:
        return self.schema["target"]["names"]

    def matrix(self, name: str = MAIN) -> Array:
        """A coding's terms as (rows, terms) or, if the schema is by response, (rows, responses, terms)."""
        at = self.order
        if self.schema["by_response"]:
            at = at[:, None] + len(at) * np.arange(len(self.responses))
        return np.moveaxis(self.columns[name].take(at), 0, -1)

    def predictor(self, params: Array, name: str = MAIN) -> Array:
        """``matrix(name) @ params`` for one vector, without building the matrix."""
        n_rows = len(self.order) * (len(self.responses) if self.schema["by_response"] else 1)
        total = self.columns[name].times(params, n_rows)
        return total.reshape(len(self.responses), -1).T[self.order] if self.schema["by_response"] else total[self.order]

    def in_input_order(self, values: Array) -> Array:
        """Spread values over the rows of X, with NaN for rows that were left out."""
        out = np.full((len(self.index), *values.shape[1:]), np.nan)
        out[self.rows] = values
        return out

    def refuse(self, bad: Array, values: Array, rule: str, cure: str) -> None:
        """Raise with an example if any row is `bad`."""
        if bad.any():
            at = int(np.argmax(bad))
            raise ValueError(
                f"{rule}, but is {values[at]:g} at row {show(self.index[self.rows[at]])} "
                f"({count(int(bad.sum()), 'row')} in all). {cure}"
            )

    def require_common_waves(self, model: str, most: int | None = None) -> None:
        """For a model that counts waves: refuse unshared times and more than `most` waves, and warn of stray times."""
        longest, steps, adjacent = self.total(_steps)
        self.warned_of_times = check_common_waves(
            self.schema["grid"],
            max(longest),
            steps,
            adjacent,
            model,
            most,
            lambda: combined(self.collect(_attendance)),
            self.schema.get("lagged", False),
        )

    def require_known_waves(self, model: str) -> None:
        """In prediction: refuse a time before the first wave or between two, where `model` has no estimate."""
        bad = (self.wave < 0) | (self.wave % 1 != 0)
        if bad.any():
            grid, at = self.schema["grid"], int(np.argmax(bad))
            raise ValueError(
                f"Time {grid['name']!r} at row {show(self.index[self.rows[at]])} lies before or between the waves seen "
                f"in fit ({listing(grid['labels'])}), so {model} has no estimate for it. Fit on data with that wave, "
                'or use GEE with corr="markov", which takes any time.'
            )


def _steps(panel: Panel) -> tuple[list[int], int, int]:
    gaps = np.diff(panel.wave)[panel.subject[1:] == panel.subject[:-1]]
    return [int(np.diff(panel.starts).max())], int(np.count_nonzero(gaps)), int((gaps == 1).sum())


def _attendance(panel: Panel) -> Attendance:
    return attendance(panel.subject, panel.wave)


def warn_uneven(panel: Panel, consequence: str) -> None:
    """Warn of uneven steps, unless `require_common_waves` has. `consequence` follows "but", and ends with a cure."""
    grid = panel.schema["grid"]
    if not panel.warned_of_times and not is_even(grid):
        skipped = "" if is_scheduled(grid) else " If everybody skipped a wave, list all waves in schedule=[...]."
        warn(
            f"The waves of {grid['name']!r} are unevenly spaced ({listing(grid['labels'])}), but "
            f"{consequence}{skipped}",
            DataWarning,
        )
