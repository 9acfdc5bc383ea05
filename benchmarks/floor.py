"""Each model's fit, threads and conditional prediction, as multiples of plain logistic regression on the same rows."""

from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
from scipy.special import expit
from sklearn.base import clone

import sklong
from benchmarks.peers import COEF, KEYS, floor, simulated
from benchmarks.tools import in_turn, show
from sklong.datasets import make_correlated_panel

N_SUBJECTS = 20_000


@cache
def models():
    """20,000 subjects, 5 waves and 10 covariates; several responses share part of their noise."""
    X, y = simulated(N_SUBJECTS)
    rng, mean = np.random.default_rng(0), X.filter(like="x") @ COEF
    common, *own = (
        make_correlated_panel(N_SUBJECTS, 5, coef=[0], family="gaussian", corr="ar1", random_state=seed)["y"]
        for seed in range(1, 5)
    )
    latent = X[[]].assign(**{f"y{j}": mean + 0.6 * common + 0.8 * noise for j, noise in enumerate(own, 1)})
    events, grades = (latent > 0) * 1, latent[["y1", "y2"]].apply(np.digitize, bins=[-1, 0, 1])
    counts = rng.binomial(30, expit(latent["y1"]))
    level, slope = rng.normal(size=(2, N_SUBJECTS + 1))[:, X["id"]]
    visits = rng.poisson(np.exp(0.5 + 0.5 * mean + 0.5 * level + 0.15 * slope * X["wave"]))
    poisson = sklong.MixedRegressor(**KEYS, family="poisson", random="1 + wave")
    return [
        ("GEE, exchangeable", sklong.GEEClassifier(**KEYS, corr="exchangeable"), X, y, 1.3),
        ("GMM, logit, default", sklong.GMMClassifier(**KEYS), X, y, 12),
        ("Transition, three responses", sklong.TransitionClassifier(**KEYS), X, events, 12),
        ("Mixture, 30 trials", sklong.LogitNormalBinomial(**KEYS, trials="n"), X.assign(n=30), counts, 25),
        ("Ordinal, two of four categories", sklong.OrdinalGEEClassifier(**KEYS, corr="exchangeable"), X, grades, 25),
        ("MTREM, three responses", sklong.MTREMClassifier(**KEYS), X, events, 45),
        ("Mixed, logistic", sklong.MixedClassifier(**KEYS), X, y, np.nan),
        ("Mixed, logistic, random slope", sklong.MixedClassifier(**KEYS, random="1 + wave"), X, y, np.nan),
        ("Mixed, Poisson, random slope", poisson, X, visits, np.nan),
    ], partial(floor, X, y)


def beside_the_floor():
    (cases, plain), rows = models(), []
    for name, model, X, y, target in cases:
        base, seconds = in_turn(plain, partial(model.fit, X, y)).T
        row = {"Fit": name, "Seconds": np.median(seconds), "Times the floor": np.median(seconds / base)}
        row |= {"Target": target, "Conditional prediction / floor": np.nan}
        if not hasattr(model, "moments"):
            base, seconds = in_turn(plain, partial(model.predict, X, observed=y), seconds=3).T
            row["Conditional prediction / floor"] = np.median(seconds / base)
        rows.append(row)
    show("20,000 subjects, 5 waves, 10 covariates", rows)


def _fit(number, n_jobs=None):
    _, model, X, y, _ = models()[0][number]
    return clone(model).set_params(n_jobs=n_jobs).fit(X, y).params_.to_numpy()


def on_two_threads():
    """Two fits in two processes share no interpreter, and so show the most that this machine's second core can give."""
    rows = []
    with ProcessPoolExecutor(1) as pool:

        def side_by_side(number):
            other = pool.submit(_fit, number)
            _fit(number), other.result()

        for number, (name, *_) in enumerate(models()[0]):
            assert np.array_equal(_fit(number), _fit(number, 2))
            calls = partial(_fit, number), partial(_fit, number, 2), partial(side_by_side, number)
            one, two, both = in_turn(*calls, seconds=25).T
            rows.append({"Fit": name, "n_jobs=2": np.median(one / two), "Two processes": np.median(2 * one / both)})
    show("Speed as a multiple of one thread's", rows)
