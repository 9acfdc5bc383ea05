"""Panels with a known marginal model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sklong._arrays import Array
from sklong._messages import check_choice, check_number
from sklong._structures.families import FAMILIES
from sklong._structures.links import LINKS
from sklong.datasets._frame import generator, long_frame


def make_correlated_panel(
    n_subjects: int = 200,
    n_waves: int = 5,
    *,
    coef: Sequence[float] = (0.5, -0.5),
    intercept: float = 0.0,
    family: str = "binomial",
    corr: Any = "exchangeable",
    alpha: float = 0.5,
    missed: float = 0.0,
    random_state: Any = None,
) -> pd.DataFrame:
    """Simulate correlated outcomes whose marginal mean follows a generalised linear model exactly.

    Outcomes are tied by a Gaussian copula, so ``alpha`` is their own correlation only in the gaussian family; in the
    others it is lower.

    Parameters
    ----------
    n_subjects, n_waves : int
        The size of the panel.
    coef : sequence of float, default=(0.5, -0.5)
        One coefficient per standard normal covariate. ``x1``, ``x3``, ... vary over time; ``x2``, ``x4``, ... do not.
    intercept : float, default=0.0
        The intercept.
    family : {"binomial", "gaussian", "poisson", "gamma"}, default="binomial"
        The outcome's distribution, with GEE's default link. Gaussian errors have variance 1; the gamma has shape 2.
    corr : {"exchangeable", "ar1", "markov", "tridiagonal", "independence"} or matrix, default="exchangeable"
        The copula's correlation. ``"markov"`` adds a column ``time`` with irregular gaps from 0.2 to 1.8.
    alpha : float, default=0.5
        Its parameter.
    missed : float, default=0.0
        The share of rows to remove completely at random.
    random_state : int or Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        Columns ``id``, ``wave``, ``x1``, ``x2``, ... and ``y``.

    Examples
    --------
    >>> from sklong.datasets import make_correlated_panel
    >>> list(make_correlated_panel(100, 4, corr="ar1", random_state=0).columns)
    ['id', 'wave', 'x1', 'x2', 'y']
    """
    check_choice("family", family, ("binomial", "gaussian", "poisson", "gamma"))
    rng = generator(n_subjects, n_waves, random_state)
    columns, noise = _copula(rng.standard_normal((n_subjects, n_waves)), corr, alpha, rng)
    eta = np.full((n_subjects, n_waves), float(intercept))
    for j, slope in enumerate(coef):
        columns[f"x{j + 1}"] = rng.standard_normal((n_subjects, 1 if j % 2 else n_waves))
        eta += slope * columns[f"x{j + 1}"]
    mean = LINKS[FAMILIES[family].links[0]].mean(eta)
    if family == "gaussian":
        columns["y"] = mean + noise
    elif family == "binomial":
        columns["y"] = (special.ndtr(noise) < mean).astype(int)
    elif family == "gamma":
        columns["y"] = mean * special.gammaincinv(2.0, special.ndtr(noise)) / 2
    else:
        from scipy.stats import poisson

        columns["y"] = np.asarray(poisson.ppf(special.ndtr(noise), mean), int)
    return long_frame(columns, missed, rng)


def _copula(noise: Array, corr: Any, alpha: float, rng: np.random.Generator) -> tuple[dict[str, Array], Array]:
    """Correlate independent normal draws within each row. Also returns the times, under markov."""
    size = noise.shape[1]
    if isinstance(corr, str):
        check_choice("corr", corr, ("exchangeable", "ar1", "markov", "tridiagonal", "independence"))
        check_number("alpha", alpha, 0 if corr == "markov" else -0.9999, 0.9999)
        if corr == "independence":
            return {}, noise
        if corr == "exchangeable" and 1 + (size - 1) * alpha > 0:
            mean = noise.mean(axis=1, keepdims=True)
            return {}, np.sqrt(1 - alpha) * (noise - mean) + np.sqrt(1 + (size - 1) * alpha) * mean
        if corr in ("ar1", "markov"):
            gaps = rng.uniform(0.2, 1.8, noise.shape) if corr == "markov" else np.ones((1, size))
            for t in range(1, size):
                rho = alpha ** gaps[:, t]
                noise[:, t] = rho * noise[:, t - 1] + np.sqrt(1 - rho**2) * noise[:, t]
            return ({"time": gaps.cumsum(axis=1)} if corr == "markov" else {}), noise
        lag = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
        corr = np.where(lag == 0, 1.0, alpha * ((lag == 1) | (corr == "exchangeable")))
    matrix = np.asarray(corr, dtype=float)
    if matrix.shape != (size, size) or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ValueError(f"corr and alpha must give a positive definite {size} by {size} matrix. Use a smaller alpha.")
    return {}, noise @ np.linalg.cholesky(matrix).T
