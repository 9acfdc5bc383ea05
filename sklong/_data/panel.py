"""The panel: usable rows as arrays, sorted by subject and time."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypedDict

import numpy as np
import pandas as pd

from sklong._arrays import Array, run_starts
from sklong._covariance.survey import Clusters, Replicates
from sklong._data.coding import Coding, Columns
from sklong._data.targets import Target
from sklong._data.waves import Grid
from sklong._messages import count, listing, show

MAIN = "formula"  # the name of the main coding


class Schema(TypedDict):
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


@dataclass
class Panel:
    """Unless it says otherwise, each array has one entry per usable row, sorted by subject and then time."""

    schema: Schema
    index: pd.Index  # of all rows of X
    rows: Array  # positions in X
    order: Array  # positions among the usable rows of X, which is how `columns` runs
    columns: dict[str, Columns]
    numbers: dict[str, Array]  # by role: offset, exposure, trials
    subject: Array  # codes 0, 1, ... in order
    ids: Array  # (subjects,) the id of each code
    wave: Array  # integers, except in prediction at times between two waves
    new_times: Array | None = None  # in prediction; in fit the waves give them
    y: Array = field(default_factory=lambda: np.empty((0, 0)))  # (rows, responses), NaN for an empty cell
    weight: Array | None = None  # positive, with mean 1
    household: Array | None = None  # (subjects,) codes 0, 1, ...
    survey: Clusters | Replicates | None = None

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
    def n_waves(self) -> int:
        """In the grid seen in fit."""
        return len(self.schema["grid"]["times"])

    @property
    def waves(self) -> pd.Index:
        return self.schema["grid"]["labels"]

    @property
    def time(self) -> Array:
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
        total = np.zeros(len(self.order) * (len(self.responses) if self.schema["by_response"] else 1))
        for array, coefficient in zip(self.columns[name].arrays, params, strict=True):
            total += np.multiply(array, coefficient, dtype=float)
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
        """Refuse times that subjects do not share, and more than `most` waves, for a model that counts waves."""
        same = self.subject[1:] == self.subject[:-1]
        longest = int(np.diff(self.starts).max())
        adjacent = int((np.diff(self.wave)[same] == 1).sum())
        check_common_waves(self.schema["grid"], longest, int(same.sum()), adjacent, model, most)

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


def check_common_waves(grid: Grid, longest: int, steps: int, adjacent: int, model: str, most: int | None) -> None:
    """`steps` counts pairs of a subject's successive rows, and `adjacent` those of them one wave apart."""
    n_waves = len(grid["times"])
    if n_waves > 2 * longest and adjacent < 0.25 * steps:
        raise ValueError(
            f"Time {grid['name']!r} looks continuous: it has {n_waves:,} distinct values, such as "
            f"{listing(grid['labels'][1:4])}, and no subject has more than {longest}. But {model} needs waves that "
            'subjects share. Use GEE or QLS with corr="markov", which works on elapsed time, or give a visit number.'
        )
    if most is not None and n_waves > most:
        raise ValueError(
            f"Time {grid['name']!r} has {n_waves:,} waves, and the limit for {model} is {most:,}. Group the times, or "
            'use GEE or QLS with corr="ar1", "markov" or "exchangeable", which have no limit.'
        )
