"""Mixed models: speed beside GPBoost, if it is installed, and the coverage of intervals."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.tools import run, show
from sklong import MixedClassifier, MixedRegressor

KEYS = {"subject": "id", "time": "wave"}


def simulated(n_subjects, coef, spread=1.0, family="binomial", n_waves=5, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n_subjects * n_waves, len(coef)))
    subject, wave = np.divmod(np.arange(len(x)), n_waves)
    eta = x @ coef + spread * rng.normal(size=n_subjects)[subject]
    draw = {"binomial": lambda: rng.binomial(1, expit(eta)), "poisson": lambda: rng.poisson(np.exp(eta))}
    y = draw[family]() if family in draw else rng.normal(eta)
    return pd.DataFrame(x).add_prefix("x").assign(id=subject, wave=wave), y


def gpboost_fit(X, y):
    """Laplace's approximation, on one thread, with no standard errors."""
    import gpboost

    model = gpboost.GPModel(group_data=X["id"].to_numpy(), likelihood="bernoulli_logit", num_parallel_threads=1)
    return model.fit(y=y, X=np.column_stack([np.ones(len(X)), X.filter(like="x")]))


def in_turns(calls, repeats=3):
    """Each call's least processor time. They take turns, so that a busy moment hurts all alike."""
    seconds = dict.fromkeys(calls, np.inf)
    for _ in range(repeats):
        for name, call in calls.items():
            began = time.process_time()
            call()
            seconds[name] = min(seconds[name], time.process_time() - began)
    return seconds


def speed():
    rows = []
    for spread in (1.0, 2.0):
        X, y = simulated(20_000, np.linspace(-0.5, 0.5, 10), spread)
        laplace, default = MixedClassifier(**KEYS, n_nodes=1), MixedClassifier(**KEYS)
        calls = {"n_nodes=1": partial(laplace.fit, X, y), "default": partial(default.fit, X, y)}
        calls["conditional prediction"] = partial(default.predict_proba, X, observed=y)
        try:
            peer = np.asarray(gpboost_fit(X, y).get_coef(), dtype=float).reshape(-1, 11)[0]
            assert np.abs(laplace.fit(X, y).params_["fixed"] - peer).max() < 0.01
            calls["GPBoost"] = partial(gpboost_fit, X, y)
        except ImportError:
            pass
        seconds = in_turns(calls)
        ratios = {f"{name} / GPBoost": seconds[name] / seconds.get("GPBoost", np.nan) for name in list(calls)[:2]}
        rows.append({"SD of the intercept": spread} | {f"{name}, s": value for name, value in seconds.items()} | ratios)
    show("A logistic random intercept: 20,000 subjects, 5 waves, 10 covariates", rows)


def coverage(n_panels=200):
    rows, truth = [], np.array([0.0, 0.5, 2.25])
    for name, family, model in [
        ("logistic", "binomial", MixedClassifier(**KEYS)),
        ("logistic, n_nodes=1", "binomial", MixedClassifier(**KEYS, n_nodes=1)),
        ("poisson", "poisson", MixedRegressor(**KEYS, family="poisson")),
        ("gaussian", "gaussian", MixedRegressor(**KEYS)),
    ]:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            panels = (simulated(200, truth[1:2], 1.5, family, seed=seed) for seed in range(n_panels))
            tables = np.array([model.fit(*data).summary().table.iloc[:3] for data in panels])
        covered = ((tables[:, :, 4] < truth) & (truth < tables[:, :, 5])).mean(axis=0)
        means = {"mean slope": tables[:, 1, 0].mean(), "mean variance": tables[:, 2, 0].mean()}
        rows.append({"model": name} | means | {"slope covered": covered[1], "variance covered": covered[2]})
    show(f"95% intervals in {n_panels} panels of 200 subjects and 5 waves: slope 0.5, variance 2.25", rows)


if __name__ == "__main__":
    run(speed, coverage)
