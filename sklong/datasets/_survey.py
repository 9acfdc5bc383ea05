"""Stratified, clustered and informatively sampled panels of ordinal responses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sklong._arrays import Array
from sklong._messages import check_number
from sklong.datasets._frame import generator, long_frame

# Shares of the latent variance, by what has the effect in common. The rest belongs to one response at one wave.
_SHARES = {"psu": 0.02, "household": 0.2, "subject": 0.15, "subject's response": 0.25, "row": 0.1}
_LEAST_CHANCE = 0.2


def make_survey_panel(
    n_subjects: int = 1600,
    n_waves: int = 4,
    *,
    n_households: int | None = None,
    n_categories: Sequence[int] = (4, 3),
    coef: Any = (0.5, -0.5),
    n_strata: int = 5,
    n_psus: int = 12,
    informative: float = 1.0,
    missed: float = 0.0,
    random_state: Any = None,
) -> pd.DataFrame:
    """Simulate a household survey whose population follows the proportional odds model exactly.

    In the population, a response with J categories has logit P(Y ≤ j) = logit(j / J) − x'β. A Gaussian copula ties
    the outcomes: its correlation is 0.62 between a subject's waves, 0.47 between responses at a wave, 0.22 between
    members of a household and 0.02 between households of a PSU.

    Parameters
    ----------
    n_subjects, n_waves : int
        The size of the panel.
    n_households : int, optional
        By default 3 for every 8 subjects. Each has at least one member.
    n_categories : sequence of int, default=(4, 3)
        One number per response.
    coef : array-like that broadcasts to (n_responses, n_covariates), default=(0.5, -0.5)
        β, for standard normal covariates. ``x1``, ``x3``, ... vary over time; ``x2``, ``x4``, ... are the household's.
    n_strata, n_psus : int
        Strata, and PSUs in each. The last stratum is sampled at half the rate of the first.
    informative : float, default=1.0
        How strongly a household's chance of selection rises with its latent effect, the more so where ``x2`` is high.
        Unless it is 0, an unweighted fit is biased.
    missed : float, default=0.0
        The share of rows to remove completely at random.
    random_state : int or Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        Columns ``id``, ``wave``, ``household``, ``stratum``, ``psu``, ``weight``, ``x1``, ``x2``, ... and ``y1``,
        ``y2``, ..., whose categories count from 1.

    Examples
    --------
    >>> from sklong.datasets import make_survey_panel
    >>> list(make_survey_panel(400, random_state=0).columns)
    ['id', 'wave', 'household', 'stratum', 'psu', 'weight', 'x1', 'x2', 'y1', 'y2']
    """
    rng = generator(n_subjects, n_waves, random_state)
    n_households = max(3 * n_subjects // 8, 1) if n_households is None else n_households
    check_number("n_households", n_households, 1, n_subjects, whole=True)
    check_number("n_strata", n_strata, 1, whole=True)
    check_number("n_psus", n_psus, 1, whole=True)
    check_number("informative", informative, 0)
    if np.ndim(n_categories) != 1 or not len(n_categories):
        raise ValueError(f"n_categories must list one number per response, such as (4, 3); got {n_categories!r}.")
    for size in n_categories:
        check_number("Each of n_categories", size, 2, whole=True)
    slopes = np.atleast_2d(np.asarray(coef, dtype=float))
    if slopes.ndim != 2 or len(slopes) not in (1, len(n_categories)) or not np.isfinite(slopes).all():
        raise ValueError(f"coef must be one row of numbers, or one for each of the {len(n_categories)} responses.")

    effect, x2, chance = _select(n_households, informative, rng)
    extra = rng.integers(n_households, size=n_subjects - n_households)
    home = np.sort(np.concatenate([np.arange(n_households), extra]))[:, None]
    psu = home % (n_strata * n_psus)
    stratum = psu % n_strata
    weight = 100 * np.linspace(1, 2, n_strata)[stratum] / chance[home]
    columns = {"household": home + 1, "stratum": stratum + 1, "psu": psu + 1, "weight": weight}
    shape = (n_subjects, n_waves)
    eta = np.zeros((len(n_categories), *shape))
    for j, slope in enumerate(slopes.T):
        x = (x2 if j == 1 else rng.standard_normal(n_households))[home] if j % 2 else rng.standard_normal(shape)
        columns[f"x{j + 1}"] = x
        eta += slope[:, None, None] * x

    effects = [rng.standard_normal(n_strata * n_psus)[psu], effect[home]]
    effects += [rng.standard_normal(size) for size in ((n_subjects, 1), (len(eta), n_subjects, 1), shape, eta.shape)]
    shares = [*_SHARES.values(), 1 - sum(_SHARES.values())]
    normal = sum(np.sqrt(share) * part for share, part in zip(shares, effects, strict=True))
    latent = eta + special.log_ndtr(normal) - special.log_ndtr(-normal)
    for j, size in enumerate(n_categories):
        columns[f"y{j + 1}"] = 1 + np.digitize(latent[j], special.logit(np.arange(1, size) / size))
    return long_frame(columns, missed, rng)


def _select(size: int, informative: float, rng: np.random.Generator) -> Array:
    """The latent effect, ``x2`` and chance of selection of the first `size` households to be selected."""
    chosen = np.empty((3, 0))
    while chosen.shape[1] < size:
        effect, x2 = rng.standard_normal((2, 2 * size))
        chance = _LEAST_CHANCE + (1 - _LEAST_CHANCE) * special.expit(informative * effect * 4 * special.ndtr(2 * x2))
        chosen = np.hstack([chosen, np.array([effect, x2, chance])[:, rng.random(2 * size) < chance]])
    return chosen[:, :size]
