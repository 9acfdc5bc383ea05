"""What a fit by maximum likelihood reports, and keeps for likelihood ratio tests."""

from typing import Any, TypedDict

import numpy as np
import pandas as pd

from sklong._data.panel import Panel


class Likelihood(TypedDict):
    """Plain data: it is part of the stored format."""

    n_free: int
    data: int  # a fingerprint of the outcomes, indifferent to row order and to how ids are spelled
    weighted: bool


def set_likelihood(estimator: Any, panel: Panel, loglik: float, n_free: int) -> dict[str, str]:
    """Set ``loglik_``, ``aic_`` and ``bic_`` (which counts subjects), and return the summary's line on them."""
    estimator.loglik_ = float(loglik)
    estimator.aic_ = float(2 * n_free - 2 * loglik)
    estimator.bic_ = float(np.log(panel.n_subjects) * n_free - 2 * loglik)
    fingerprint = sum(panel.collect(_fingerprint)) % 2**64
    estimator._likelihood = Likelihood(n_free=int(n_free), data=fingerprint, weighted=panel.weighted)
    return {"Log-likelihood": f"{loglik:.3f} (AIC {estimator.aic_:.1f}, BIC {estimator.bic_:.1f}, {n_free} parameters)"}


def _fingerprint(panel: Panel) -> int:
    y = np.nan_to_num(panel.y[:, np.argsort(panel.responses)], nan=-1.0)
    rows = pd.DataFrame(np.column_stack([panel.wave, y, *panel.numbers.values()]))
    subjects = np.add.reduceat(pd.util.hash_pandas_object(rows, index=False).to_numpy(), panel.starts[:-1])
    return int(pd.util.hash_array(subjects).sum())
