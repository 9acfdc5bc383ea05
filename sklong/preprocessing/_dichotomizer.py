"""QuantileDichotomizer."""

from typing import Any

import pandas as pd

from sklong._data.cutoffs import apply_cutoffs, fit_cutoffs
from sklong._data.frames import column, locate
from sklong._public import public
from sklong.preprocessing._base import TableTransformer


@public("sklong.preprocessing")
class QuantileDichotomizer(TableTransformer):
    """Turn scores into 0 and 1 at cutoffs learned in ``fit``. Other columns and empty cells pass through.

    Parameters
    ----------
    quantile : float, default=0.8
        The cutoff is this quantile of the training scores, unweighted and interpolated as by ``numpy.quantile``.
    threshold : float, list or dict, optional
        Fixed cutoffs, for all scores or for each, in place of ``quantile``.
    by : str or int, optional
        A column or index level of X, such as the wave, whose values each get their own quantile. A wave not seen in
        ``fit`` takes the latest cutoff before it.
    inclusive : bool, default=False
        Count a score equal to the cutoff as 1.
    columns : list of str, optional
        The scores to cut. By default every column but ``by``.

    Attributes
    ----------
    cutoffs_ : DataFrame
        One row per value of ``by``, and one column per score.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklong.preprocessing import QuantileDichotomizer
    >>> scores = pd.DataFrame({"wave": [1, 1, 1, 2, 2, 2], "anxiety": [1, 2, 3, 4, 5, 6]})
    >>> QuantileDichotomizer(quantile=0.5, by="wave").fit_transform(scores)["anxiety"].tolist()
    [0.0, 0.0, 1.0, 0.0, 0.0, 1.0]
    """

    def __init__(
        self,
        *,
        quantile: float = 0.8,
        threshold: Any = None,
        by: Any = None,
        inclusive: bool = False,
        columns: Any = None,
    ) -> None:
        self.quantile = quantile
        self.threshold = threshold
        self.by = by
        self.inclusive = inclusive
        self.columns = columns

    def fit(self, X: Any, y: Any = None) -> "QuantileDichotomizer":
        """Learn the cutoffs. y is ignored."""
        frame, chosen = self._read_training(X, {"by": self.by})
        self._by = None if self.by is None or self.threshold is not None else locate(frame, self._named, self.by, "by")
        self._cutoffs = fit_cutoffs(frame[chosen], self._groups(frame), self.quantile, self.threshold, self.inclusive)
        self.cutoffs_ = self._cutoffs["table"]
        return self

    def _groups(self, frame: pd.DataFrame) -> pd.Series | None:
        return None if self._by is None else column(frame, self._by)

    def transform(self, X: Any) -> Any:
        """X with each score replaced by 0, 1 or NaN: a DataFrame for a table, an array for an array."""
        frame = self._read(X)
        chosen = list(self.cutoffs_.columns)
        frame[chosen] = apply_cutoffs(self._cutoffs, frame[chosen], self._groups(frame))
        return self._output(frame, X)
