"""LagFeatures."""

from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data import values
from sklong._data.frames import column
from sklong._data.history import remember, timeline
from sklong._data.new_rows import read_new
from sklong._data.reading import Spec, read_training
from sklong._messages import check_flag, check_number
from sklong._public import public
from sklong.preprocessing._base import TableTransformer


@public("sklong.preprocessing")
class LagFeatures(TableTransformer):
    """Add each subject's values from earlier waves, as columns such as ``hours_lag1``.

    A lag counts waves, not rows: after a missed visit, lag 1 is empty. Rows may come in any order, and a subject's
    earlier waves may lie in the training data.

    Parameters
    ----------
    subject, time : str or int
        Columns, index levels or positions. Without ``time``, row order within a subject is time order.
    schedule : list, optional
        The planned times, in the units of ``time``. Each row belongs to the nearest, and these are the waves, attended
        or not. By default every distinct time is a wave.
    cluster : str or int, optional
        A column or index level above the subject, such as a clinic. A subject is a (cluster, subject) pair, so ids may
        repeat between clusters.
    columns : list of str, optional
        The columns to lag. By default all but the keys.
    lags : int or list of int, default=1
        How many waves back. ``2`` is that lag alone; ``[1, 2]`` is both.
    fill_value : scalar, optional
        The value where there is no such row. By default it is NaN, for an imputer or ``missing="drop"``.
    keep_history : bool, default=True
        Keep the training rows' ids and values. ``False`` keeps none.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklong.preprocessing import LagFeatures
    >>> df = pd.DataFrame({"id": [1, 1, 1, 2, 2], "wave": [1, 2, 3, 1, 3], "x": [10, 20, 30, 40, 50]})
    >>> LagFeatures(subject="id", time="wave").fit_transform(df)["x_lag1"].tolist()
    [nan, 10.0, 20.0, nan, nan]
    """

    def __init__(
        self,
        *,
        subject: Any = None,
        time: Any = None,
        schedule: Any = None,
        cluster: Any = None,
        columns: Any = None,
        lags: Any = 1,
        fill_value: Any = None,
        keep_history: bool = True,
    ) -> None:
        self.subject = subject
        self.time = time
        self.schedule = schedule
        self.cluster = cluster
        self.columns = columns
        self.lags = lags
        self.fill_value = fill_value
        self.keep_history = keep_history

    def fit(self, X: Any, y: Any = None) -> "LagFeatures":
        """Learn the waves, and remember the rows. y is ignored."""
        check_flag("keep_history", self.keep_history)
        lags = list(self.lags) if np.iterable(self.lags) else [self.lags]
        for lag in lags:
            check_number("lags", lag, 1, whole=True)
        frame, chosen = self._read_training(X, {"subject": self.subject, "time": self.time, "cluster": self.cluster})
        spec = Spec(
            type(self).__name__,
            self.subject,
            self.time,
            "1",
            True,
            "raise",
            self.schedule,
            lagged=True,
            cluster=self.cluster,
            dependence="LagFeatures",
        )
        panel = read_training(spec, X, np.zeros(len(frame)))
        panel.require_common_waves("LagFeatures")
        self._schema, self._lagged = panel.schema, [(label, int(lag)) for label in chosen for lag in lags]
        if (names := pd.Index(self.get_feature_names_out())).has_duplicates:
            raise ValueError(
                f"Two columns would be named {names[names.duplicated()][0]!r}. Rename or drop the one in X."
            )
        self._history = remember(panel, panel.rows) if self.keep_history else None
        self._earlier = {label: _plain(column(frame, label)).copy() for label in chosen if self._history is not None}
        return self

    def transform(self, X: Any) -> Any:
        """X with the lagged columns added: a DataFrame for a table, an array for an array."""
        frame = self._read(X)
        panel = read_new(self._schema, frame, keyed=True)
        n_earlier = 0 if self._history is None else len(self._history["values"])
        line = timeline(self._history, panel, n_earlier + panel.rows)
        keys = pd.MultiIndex.from_arrays([line.subject, line.wave])
        sources = {}
        for lag in {lag for _, lag in self._lagged}:
            found = keys.get_indexer(pd.MultiIndex.from_arrays([panel.subject, panel.wave - lag]))
            sources[lag] = np.empty(len(frame), dtype=np.intp)
            sources[lag][panel.rows] = np.where(found >= 0, line.values[found], -1)
        added = {}
        for label, lag in self._lagged:
            pool = pd.concat([*([self._earlier[label]] if n_earlier else []), _plain(column(frame, label))])
            added[f"{label}_lag{lag}"] = pool.array.take(sources[lag], allow_fill=True, fill_value=self.fill_value)
        return self._output(pd.concat([frame, pd.DataFrame(added, index=frame.index)], axis=1), X)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The input's names, then those of the lagged columns."""
        names = self._input_names(input_features)
        renamed = dict(zip(self._columns, names, strict=True))
        return np.array(names + [f"{renamed.get(label, label)}_lag{lag}" for label, lag in self._lagged], dtype=object)


def _plain(series: pd.Series) -> pd.Series:
    """Without its index, and with numbers as floats, which can be empty."""
    numeric = values.is_numeric(series)
    return pd.Series(values.numbers(series, "").astype(float)) if numeric else series.reset_index(drop=True)
