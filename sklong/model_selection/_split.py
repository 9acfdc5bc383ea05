"""GroupTimeSplit."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import check_random_state

from sklong._arrays import Array
from sklong._data.attendance import warn_stray_times
from sklong._data.frames import as_frame, column, locate
from sklong._data.ids import refuse_empty
from sklong._data.keys import key_column
from sklong._data.ranks import row_ranks
from sklong._data.schedule import fit_waves
from sklong._messages import check_choice, check_number, count
from sklong._public import public
from sklong._storage import Stored


@public("sklong.model_selection")
class GroupTimeSplit(Stored, BaseCrossValidator):
    """Cross-validation for panels: hold out later waves, other subjects, or both.

    Folds depend on the keys alone, not on the order of rows.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds.
    subject, time : str or int
        Columns, index levels or positions in X. ``groups`` in `split` can stand in for ``subject``.
    schedule : list, optional
        The planned times, in the units of ``time``. Each row belongs to the nearest, and these are the waves, attended
        or not. By default every distinct time is a wave.
    cluster : str or int, optional
        A column or index level above the subject, such as a clinic. Subjects are then held out in whole clusters, and
        ids may repeat between clusters.
    holdout : {"future", "subjects", "both"}, default="future"
        Train on earlier waves, on other subjects, or on other subjects' earlier waves. The test waves are the last
        ``n_splits * test_size``, in order.
    gap : int, default=0
        Waves left out between training and test. Like the next two, it is unused under ``"subjects"``.
    test_size : int, default=1
        Waves in each test set.
    max_train_size : int, optional
        The most waves to train on, counting back from the gap.
    shuffle : bool, default=False
        Deal subjects, or clusters, to folds at random, instead of in the order of their ids.
    random_state : int, optional
        The seed for ``shuffle``.

    Examples
    --------
    >>> from sklong.datasets import load_wage_panel
    >>> from sklong.model_selection import GroupTimeSplit
    >>> df = load_wage_panel()
    >>> for train, test in GroupTimeSplit(2, subject="id", time="year").split(df):
    ...     print(df["year"].iloc[train].max(), df["year"].iloc[test].unique())
    1985 [1986]
    1986 [1987]
    """

    __metadata_request__split: ClassVar = {"groups": True}

    def __init__(
        self,
        n_splits: int = 5,
        *,
        subject: Any = None,
        time: Any = None,
        schedule: Any = None,
        cluster: Any = None,
        holdout: str = "future",
        gap: int = 0,
        test_size: int = 1,
        max_train_size: int | None = None,
        shuffle: bool = False,
        random_state: Any = None,
    ) -> None:
        self.n_splits = n_splits
        self.subject = subject
        self.time = time
        self.schedule = schedule
        self.cluster = cluster
        self.holdout = holdout
        self.gap = gap
        self.test_size = test_size
        self.max_train_size = max_train_size
        self.shuffle = shuffle
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of folds."""
        return self.n_splits

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Array, Array]]:
        """Yield the positions of each fold's training and test rows."""
        check_choice("holdout", self.holdout, ("future", "subjects", "both"))
        check_number("n_splits", self.n_splits, 1 if self.holdout == "future" else 2, whole=True)
        check_number("gap", self.gap, 0, whole=True)
        check_number("test_size", self.test_size, 1, whole=True)
        if self.max_train_size is not None:
            check_number("max_train_size", self.max_train_size, 1, whole=True)
        frame, named = as_frame(X)
        keys = {"subject": self.subject, "time": self.time, "cluster": self.cluster}
        labels = {role: locate(frame, named, key, role) for role, key in keys.items() if key is not None}

        subjects = key_column(frame, labels.get("subject"), groups, "groups")
        units, unit = subjects, "subject"
        if "cluster" in labels:
            units, unit = column(frame, labels["cluster"]), "cluster"
            if subjects is not None:
                subjects = pd.Series(row_ranks(subjects, within=row_ranks(units, unit)))
        fold = None if self.holdout == "future" else self._folds(units, unit)
        wave = None
        if self.holdout != "subjects":
            wave = self._waves(key_column(frame, labels.get("time"), None, "time"), subjects)
        for k in range(self.n_splits):
            train = test = np.ones(len(frame), dtype=bool)
            if fold is not None:
                train, test = fold != k, fold == k
            if wave is not None:
                first = wave.max() + 1 - (self.n_splits - k) * self.test_size
                end = first - self.gap
                train = train & (wave < end) & (wave >= end - (self.max_train_size or end))
                test = test & (wave >= first) & (wave < first + self.test_size)
            if not (train.any() and test.any()):
                raise ValueError(
                    f"Fold {k + 1} has no {'test' if train.any() else 'training'} row, as few subjects reach its "
                    "waves. Use fewer splits or a larger test_size, or leave out the last waves."
                )
            yield np.flatnonzero(train), np.flatnonzero(test)

    def _folds(self, series: pd.Series | None, unit: str) -> Array:
        if series is None:
            raise ValueError(
                f"holdout={self.holdout!r} needs subjects. Name the id column in subject=, or pass groups."
            )
        rank = row_ranks(series, unit)
        if (n_units := int(rank.max()) + 1) < self.n_splits:
            raise ValueError(f"n_splits={self.n_splits} is more than the {count(n_units, unit)}. Lower it.")
        if self.shuffle:
            rank = check_random_state(self.random_state).permutation(n_units)[rank]
        return rank % self.n_splits

    def _waves(self, series: pd.Series | None, subjects: pd.Series | None) -> Array:
        if series is None:
            raise ValueError(f"holdout={self.holdout!r} needs times. Name the time column in time=.")
        refuse_empty(series, "time")
        grid, wave, _ = fit_waves(series, self.schedule)
        subject = None if subjects is None else pd.factorize(subjects, use_na_sentinel=False)[0]
        warn_stray_times(grid, wave, subject, type(self).__name__)
        needed = self.n_splits * self.test_size + self.gap + 1
        if wave.max() + 1 < needed:
            raise ValueError(
                f"n_splits={self.n_splits}, test_size={self.test_size} and gap={self.gap} need {needed} waves, but "
                f"{series.name!r} has {wave.max() + 1}. Lower n_splits, test_size or gap."
            )
        return wave
