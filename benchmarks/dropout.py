"""Bias and coverage under dropout that depends on the previous outcome: unweighted, weighted and imputed fits.

python -m benchmarks.dropout [binary] [gaussian] [ordinal]
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit, logit, ndtr
from sklearn.base import clone

import sklong
from benchmarks.tools import run, show
from sklong.inference import contrast, pool
from sklong.preprocessing import impute_panel

RUNS, SUBJECTS, WAVES, IMPUTATIONS = 500, 1000, 5, 10
TRUTH = pd.Series({"t": 0.0, "arm:t": -0.3})
METHODS = ("unweighted", "weighted", "imputed")
ESTIMATORS = {"binary": sklong.GEEClassifier, "gaussian": sklong.GEERegressor, "ordinal": sklong.OrdinalGEEClassifier}


def trial(kind, seed):
    """Two arms and five waves, tied by a normal copula. y is empty after dropout, and two in five leave."""
    rng, t = np.random.default_rng(seed), np.arange(WAVES)
    arm = (np.arange(SUBJECTS) % 2)[:, None]
    copula = 0.35 + 0.35 * 0.6 ** np.abs(t[:, None] - t) + 0.3 * np.eye(WAVES)
    z = rng.standard_normal((SUBJECTS, WAVES)) @ np.linalg.cholesky(copula).T
    mean = -0.3 + 0.2 * arm + TRUTH["t"] * t + TRUTH["arm:t"] * arm * t
    latent = mean + logit(ndtr(z))
    y = {"binary": 1.0 * (latent > 0), "gaussian": mean + z, "ordinal": 1.0 * np.digitize(latent, [-0.8, 0.8])}[kind]
    # The log odds of staying are linear in the previous outcome, which is put on about the scale of a binary one.
    previous = {"binary": y, "gaussian": 0.5 + 0.4 * y, "ordinal": y / 2}[kind][:, :-1]
    stays = rng.random(previous.shape) < expit(2.6 - 1.8 * previous + 1.2 * arm * previous)
    y[:, 1:][~np.logical_and.accumulate(stays, axis=1)] = np.nan
    keys = {"id": np.repeat(np.arange(SUBJECTS), WAVES), "t": np.tile(t, SUBJECTS), "arm": np.repeat(arm, WAVES)}
    return pd.DataFrame(keys | {"y": y.ravel()})


def one_run(kind, seed, methods=METHODS):
    """The error of each estimate, and whether its interval covers. All fits share one panel and its imputations."""
    warnings.simplefilter("ignore")
    df, rows = trial(kind, seed), []
    if "imputed" in methods:
        frames = impute_panel(df, subject="id", time="t", by="arm", n_imputations=IMPUTATIONS, random_state=[seed, 1])
    for corr in ("independence", "ar1"):
        model = ESTIMATORS[kind](subject="id", time="t", formula="arm * t", corr=corr)
        for method in methods:
            if method == "imputed":
                fit = pool([clone(model).fit(frame, frame["y"]) for frame in frames])
            else:
                remedy = {"dropout": sklong.Dropout("previous * arm")} if method == "weighted" else {"missing": "drop"}
                fit = clone(model).set_params(**remedy).fit(df, df["y"])
            for term, truth in TRUTH.items():
                name = next(label for label in fit.params_.index if np.atleast_1d(label)[-1] == term)
                row = contrast(fit, {name: 1}).iloc[0]
                covers = row["conf_low"] <= truth <= row["conf_high"]
                rows.append((corr, term, method, row["estimate"] - truth, covers))
    return rows


def report(kind, rows):
    results = pd.DataFrame(rows, columns=["corr", "term", "method", "error", "covers"])
    cells = {
        key: f"{part['error'].mean():+.4f} ({part['error'].sem():.4f}), {part['covers'].mean():.1%}"
        for key, part in results.groupby(["corr", "term", "method"], sort=False)
    }
    pairs = dict.fromkeys(key[:2] for key in cells)
    table = [{"corr": c, "term": t} | {method: cells.get((c, t, method)) for method in METHODS} for c, t in pairs]
    show(f"{kind}: bias (its Monte Carlo error) and coverage of 95% intervals, {RUNS} runs", table)


def study(kind):
    runs = Parallel(n_jobs=-1)(delayed(one_run)(kind, seed) for seed in range(RUNS))
    report(kind, [row for rows in runs for row in rows])


def binary():
    study("binary")


def gaussian():
    study("gaussian")


def ordinal():
    study("ordinal")


if __name__ == "__main__":
    run(binary, gaussian, ordinal)
