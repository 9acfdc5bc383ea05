"""Each model's fit, threads and conditional prediction, as multiples of plain logistic regression on the same rows."""

from functools import partial

import numpy as np
from scipy.special import expit
from sklearn.base import clone

import sklong
from benchmarks.peers import COEF, KEYS, floor, simulated
from benchmarks.tools import show, timed
from sklong.datasets import make_correlated_panel

N_SUBJECTS = 20_000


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
    return [
        ("GEE, exchangeable", sklong.GEEClassifier(**KEYS, corr="exchangeable"), X, y, 1.3),
        ("GMM, logit, default", sklong.GMMClassifier(**KEYS), X, y, 12),
        ("Transition, three responses", sklong.TransitionClassifier(**KEYS), X, events, 12),
        ("Mixture, 30 trials", sklong.LogitNormalBinomial(**KEYS, trials="n"), X.assign(n=30), counts, 25),
        ("Ordinal, two of four categories", sklong.OrdinalGEEClassifier(**KEYS, corr="exchangeable"), X, grades, 25),
        ("MTREM, three responses", sklong.MTREMClassifier(**KEYS), X, events, 45),
        ("Mixed, logistic", sklong.MixedClassifier(**KEYS), X, y, np.nan),
    ], partial(floor, X, y)


def beside_the_floor():
    (cases, plain), rows = models(), []
    for name, model, X, y, target in cases:
        base, (seconds, _) = timed(plain)[0], timed(partial(model.fit, X, y), 3)
        threaded = timed(partial(clone(model).set_params(n_jobs=2).fit, X, y), 2)[0]
        forecast = np.nan if hasattr(model, "moments") else timed(partial(model.predict, X, observed=y), 2)[0]
        base = min(base, timed(plain)[0])
        row = {"Fit": name, "Seconds": seconds, "Times the floor": seconds / base, "Target": target}
        rows.append(row | {"Gain from n_jobs=2": seconds / threaded, "Conditional prediction / floor": forecast / base})
    show("20,000 subjects, 5 waves, 10 covariates", rows)
