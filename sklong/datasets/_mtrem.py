"""Panels from the marginalised transition random effects model."""

from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._messages import check_number, show
from sklong._models.mtrem.constraint import exact
from sklong.datasets._frame import generator, long_frame


def make_mtrem_panel(
    n_subjects: int = 250,
    n_waves: int = 4,
    *,
    n_responses: int = 2,
    baseline_intercept: Any = -0.5,
    baseline_coef: Any = 0.5,
    intercept: Any = -0.7,
    coef: Any = 0.7,
    transition_coef: Any = 0.5,
    baseline_loadings: Any = 1.0,
    loadings: Any = 1.0,
    sigma: Any = 0.6,
    missed: float = 0.0,
    random_state: Any = None,
) -> pd.DataFrame:
    """Simulate binary responses from the model of `MTREMClassifier`, with the exact constraint.

    The covariate x is uniform between 0 and 1, and constant within a subject. The random effect is drawn anew at each
    wave, as the model's likelihood has it.

    Parameters
    ----------
    n_subjects, n_waves : int
        The size of the panel.
    n_responses : int, default=2
        Columns of outcomes.
    baseline_intercept, baseline_coef : float, or one per response
        The marginal probit at the first wave is ``baseline_intercept + baseline_coef * x``.
    intercept, coef : float, or one per response
        The same at later waves.
    transition_coef : float, or one per wave after the first
        What an event at the previous wave adds to the probit.
    baseline_loadings, loadings : float, or one per response
        What multiplies the random effect, at the first wave and after it.
    sigma : float, or one per wave
        The standard deviation of the random effect.
    missed : float, default=0.0
        The share of rows to remove completely at random.
    random_state : int or Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        Columns ``id``, ``wave``, ``x``, ``y1``, ``y2``, ...

    Examples
    --------
    >>> from sklong.datasets import make_mtrem_panel
    >>> make_mtrem_panel(100, n_responses=3, loadings=[1, 0.8, 1.5], random_state=0).shape
    (400, 6)
    """
    check_number("n_responses", n_responses, 1, whole=True)
    rng = generator(n_subjects, n_waves, random_state)

    def by_response(name: str, value: Any) -> Array:
        return _one_each(name, value, n_responses, "response")

    gamma = _one_each("transition_coef", transition_coef, n_waves - 1, "wave after the first")
    sigma = _one_each("sigma", sigma, n_waves, "wave")
    check_number("sigma", sigma.min(), 0)
    x = rng.random((n_subjects, 1))
    first = by_response("baseline_intercept", baseline_intercept) + by_response("baseline_coef", baseline_coef) * x
    later = by_response("intercept", intercept) + by_response("coef", coef) * x
    weights = by_response("baseline_loadings", baseline_loadings), by_response("loadings", loadings)

    y = np.empty((n_subjects, n_waves, n_responses), dtype=int)
    for t in range(n_waves):
        probit, spread = first, sigma[t] * weights[t > 0]
        if t:
            delta = exact(later, first if t == 1 else later, np.full(later.shape, gamma[t - 1]))
            probit = delta + gamma[t - 1] * y[:, t - 1]
        noise = spread * rng.standard_normal((n_subjects, 1)) + rng.standard_normal((n_subjects, n_responses))
        y[:, t] = np.sqrt(1 + spread**2) * probit + noise > 0
    return long_frame({"x": x} | {f"y{j + 1}": y[:, :, j] for j in range(n_responses)}, missed, rng)


def _one_each(name: str, value: Any, size: int, noun: str) -> Array:
    numbers = np.asarray(value, dtype=float)
    if numbers.shape not in ((), (size,)) or not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be a finite number, or one per {noun} ({size} in all); got {show(value)}.")
    return np.broadcast_to(numbers, size)
