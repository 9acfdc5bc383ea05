"""The fitted attributes that describe the training data."""

from typing import Any

import numpy as np

from sklong._data.panel import Schema
from sklong._data.waves import planned_waves


def set_data_attributes(estimator: Any, schema: Schema, n_rows: int, n_subjects: int) -> None:
    estimator.n_rows_, estimator.n_subjects_ = n_rows, n_subjects
    estimator.waves_ = planned_waves(schema["grid"])[0]
    estimator.n_features_in_ = len(schema["columns"])
    if schema["named"] and all(isinstance(label, str) for label in schema["columns"]):
        estimator.feature_names_in_ = np.array(schema["columns"], dtype=object)
    if (classes := schema["target"]["classes"]) is not None:
        estimator.classes_ = classes[0] if len(classes) == 1 else list(classes)
