"""What the transformers share: they take and give whole tables, keys included."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from sklong._arrays import Array
from sklong._data import values
from sklong._data.frames import as_frame, column, locate
from sklong._data.new_rows import conform
from sklong._messages import listing
from sklong._storage import Stored


class TableTransformer(Stored, TransformerMixin, BaseEstimator):
    columns: Any
    _columns: list[Hashable]

    def _read_training(self, X: Any, keys: dict[str, Any]) -> tuple[pd.DataFrame, list[Hashable]]:
        """X as a frame, and the columns to work on: by default all but the keys."""
        frame, self._named = as_frame(X)
        self._columns, self.n_features_in_ = list(frame.columns), frame.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        if self._named and all(isinstance(label, str) for label in self._columns):
            self.feature_names_in_ = np.array(self._columns, dtype=object)
        taken = [locate(frame, self._named, key, role) for role, key in keys.items() if key is not None]
        chosen: list[Hashable] = [label for label in frame.columns if label not in taken]
        if self.columns is not None:
            wanted = [self.columns] if isinstance(self.columns, str | int) else self.columns
            chosen = [locate(frame, self._named, key, "columns") for key in wanted]
        for label in chosen:
            if not values.is_numeric(series := column(frame, label)):
                values.distinct(series)  # refuses containers
        return frame, chosen

    def _read(self, X: Any) -> pd.DataFrame:
        """A new frame with the columns seen in fit, in their order."""
        check_is_fitted(self)
        frame = conform(self._columns, self._named, type(self).__name__, X)
        return pd.DataFrame({label: column(frame, label).array for label in self._columns}, index=frame.index)

    def _output(self, frame: pd.DataFrame, X: Any) -> Any:
        return frame if hasattr(X, "columns") else frame.to_numpy()

    def _input_names(self, given: Any) -> list[str]:
        check_is_fitted(self)
        names = [str(label) for label in self._columns]
        if given is not None and (len(given) != len(names) or (self._named and list(given) != names)):
            raise ValueError(
                f"input_features should have length equal to, and be, the columns in fit: {listing(names)}."
            )
        return names if given is None else list(given)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the output's columns."""
        return np.array(self._input_names(input_features), dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
