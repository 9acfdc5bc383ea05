"""Panels from the marginalised transition random effects model."""

from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._messages import check_choice, check_flag, check_number, show
from sklong._models.mtrem.links import LINKS
from sklong._models.mtrem.recursion import MAX_ORDER, forward
from sklong.datasets._frame import generator, long_frame


def make_mtrem_panel(
    n_subjects: int = 250,
    n_waves: int = 4,
    *,
    n_responses: int = 2,
    order: int = 1,
    link: str = "probit",
    share_baseline: bool = False,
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
    order : int, default=1
        How many of its own earlier outcomes a response depends on.
    link : {"probit", "logit"}, default="probit"
        The scale of all coefficients.
    share_baseline : bool, default=False
        The first wave takes ``intercept``, ``coef`` and ``loadings``, in place of the three baseline arguments.
    baseline_intercept, baseline_coef : float, or one per response
        The marginal predictor at the first wave is ``baseline_intercept + baseline_coef * x``.
    intercept, coef : float, or one per response
        The same at later waves.
    transition_coef : float, or one per wave after the first
        What an event at the previous wave adds to the predictor. With ``order`` above 1: a float, one per lag (the
        latest first), or an array of shape (n_waves - 1, order). A wave skips the lags that it lacks.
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
    check_number("order", order, 1, MAX_ORDER, whole=True)
    check_choice("link", link, tuple(LINKS))
    check_flag("share_baseline", share_baseline)
    rng = generator(n_subjects, n_waves, random_state)

    def by_response(name: str, value: Any) -> Array:
        return _one_each(name, value, n_responses, "response")

    gamma = _by_wave_and_lag(transition_coef, n_waves - 1, int(order))
    sigma = _one_each("sigma", sigma, n_waves, "wave")
    check_number("sigma", sigma.min(), 0)
    x = rng.random((n_subjects, 1))
    first = by_response("baseline_intercept", baseline_intercept) + by_response("baseline_coef", baseline_coef) * x
    later = by_response("intercept", intercept) + by_response("coef", coef) * x
    weights = by_response("baseline_loadings", baseline_loadings), by_response("loadings", loadings)

    if share_baseline:
        first, weights = later, (weights[1], weights[1])

    y, history = np.empty((n_subjects, n_waves, n_responses), dtype=int), np.zeros(later.size, dtype=np.intp)
    marginal, gamma = np.array([first.ravel(), *[later.ravel()] * (n_waves - 1)]), np.insert(gamma, 0, 0.0, axis=0)
    gamma = np.broadcast_to(gamma[:, :, None], (*gamma.shape, later.size))
    for t, step in enumerate(forward(LINKS[link], marginal, gamma, np.zeros((n_waves, 1)))):
        predictor, spread = step.given[history, np.arange(later.size)] + step.beyond, sigma[t] * weights[t > 0]
        centre = LINKS[link].centre(predictor.reshape(later.shape), spread, int(min(40 + 10 * max(spread**2), 1000)))
        effect = spread * rng.standard_normal((n_subjects, 1))
        noise = rng.standard_normal(later.shape) if link == "probit" else rng.logistic(size=later.shape)
        y[:, t] = centre.value + (effect + noise) > 0
        history = (2 * history + y[:, t].ravel()) % len(step.given)
    return long_frame({"x": x} | {f"y{j + 1}": y[:, :, j] for j in range(n_responses)}, missed, rng)


def _by_wave_and_lag(value: Any, n_later: int, order: int) -> Array:
    if np.shape(value) == (n_later, order):
        return np.array([_one_each("transition_coef", row, order, "lag") for row in value]).reshape(n_later, order)
    if order == 1:
        return _one_each("transition_coef", value, n_later, "wave after the first")[:, None]
    return np.tile(_one_each("transition_coef", value, order, "lag"), (n_later, 1))


def _one_each(name: str, value: Any, size: int, noun: str) -> Array:
    numbers = np.asarray(value, dtype=float)
    if numbers.shape not in ((), (size,)) or not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be a finite number, or one per {noun} ({size} in all); got {show(value)}.")
    return np.broadcast_to(numbers, size)
