"""How often 95% intervals cover, and how wide they are, by cov_type, with few clusters or subjects.

python -m benchmarks.small_samples [clusters] [nested] [subjects] [ordinal] [transition] [mtrem]
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.tools import run, show
from sklong import GEEClassifier, GEERegressor, MTREMClassifier, OrdinalGEEClassifier, TransitionClassifier
from sklong._base.units import units_of
from sklong._covariance.estimate import estimate_covariance
from sklong._results.table import critical_value
from sklong.datasets import make_correlated_panel, make_mtrem_panel, make_transition_panel

COV_TYPES = ["robust", "kauermann_carroll", "fay_graubard", "mancl_derouen", "morel"]
KEYS = {"subject": "id", "time": "wave"}
RUNS = 1000
# With these arguments a fit keeps its blocks, and has the scale that Morel's correction needs.
GEE = {
    outcome: partial(estimator, keep_history=False, cov_type="morel")
    for outcome, estimator in (("binary", GEEClassifier), ("gaussian", GEERegressor))
}


def intervals(model, X, y, truth):
    """Whether each interval covers, and its width, as (2, cov_type, term). One fit serves every cov_type."""
    try:
        fit = model._fit_panel(panel := model._read(X, y, None, None, None))
    except ValueError:  # a sample that the model refuses, as when a move is never seen
        return None
    if not model.converged_:
        return None
    at = [model.params_.index.get_loc(term) for term in truth]
    error, margins = np.abs(model.params_.to_numpy()[at] - list(truth.values())), []
    for name in COV_TYPES:
        found = estimate_covariance(fit, units_of(panel), name)
        margins.append(critical_value(0.95, found.df) * np.sqrt(np.diag(found.matrix)[at]))
    return np.array([error <= margins, 2 * np.array(margins)])


def measure(design, size):
    """A table's cells, from the runs in which the fit converges. `design` gives the arguments of `intervals`."""
    results = []
    for seed in range(RUNS):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results.append(intervals(*design(size, seed)))
    kept = [result for result in results if result is not None]
    coverage, width = np.mean(kept, axis=0)
    cells = [f"{100 * a.min():.1f} ({b.mean():.2f})" for a, b in zip(coverage, width, strict=True)]
    return {"Fits": f"{len(kept):,}"} | dict(zip(COV_TYPES, cells, strict=True))


def cluster_trial(n_clusters, seed, mean_size=12, n_waves=3):
    """Half the clusters are treated. Their sizes have a coefficient of variation of 0.6.

    A normal `noise` has correlation 0.4 within a subject, and 0.1 between the subjects of a cluster.
    """
    rng = np.random.default_rng(seed)
    sizes = np.maximum(rng.gamma(1 / 0.6**2, mean_size * 0.6**2, n_clusters).round().astype(int), 2)
    subject = np.repeat(np.arange(sizes.sum()), n_waves)
    cluster = np.repeat(np.arange(n_clusters), sizes)[subject]
    noise = np.sqrt(0.1) * rng.normal(size=n_clusters)[cluster] + np.sqrt(0.3) * rng.normal(size=sizes.sum())[subject]
    noise += np.sqrt(0.6) * rng.normal(size=len(subject))
    wave = np.arange(len(subject)) % n_waves
    return pd.DataFrame({"clinic": cluster, "id": subject, "wave": wave, "arm": cluster % 2, "noise": noise})


def trial_design(outcome, corr, n_clusters, seed):
    df = cluster_trial(n_clusters, seed)
    eta = -0.7 + 0.5 * df["arm"] + 0.2 * df["wave"]
    y = eta + df["noise"] if outcome == "gaussian" else special.ndtr(df["noise"]) < special.expit(eta)
    return GEE[outcome](**KEYS, cluster="clinic", formula="arm + wave", corr=corr), df, y, {"arm": 0.5}


def gee_covers(family, n_subjects, names, seed):
    """By cov_type and slope. An interval that is not given does not cover."""
    df = make_correlated_panel(n_subjects, 5, family=family, corr="ar1", alpha=0.6, missed=0.1, random_state=seed)
    y, cls = df.pop("y"), GEEClassifier if family == "binomial" else GEERegressor
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tables = [cls(**KEYS, corr="exchangeable", cov_type=name).fit(df, y).summary().table[1:] for name in names]
    return [(table["conf_low"] <= [0.5, -0.5]) & (table["conf_high"] >= [0.5, -0.5]) for table in tables]


def ordinal_design(n_subjects, seed):
    df = make_correlated_panel(n_subjects, 4, family="gaussian", corr="ar1", alpha=0.6, coef=(0, 0), random_state=seed)
    latent = 0.5 * df["x1"] - 0.5 * df["x2"] + special.logit(special.ndtr(df["y"]))
    y = pd.Series(np.digitize(latent, [-0.7, 0.7]), name="y")
    return (
        OrdinalGEEClassifier(**KEYS, formula="x1 + x2", corr="exchangeable"),
        df,
        y,
        {("y", "x1"): 0.5, ("y", "x2"): -0.5},
    )


def transition_design(n_subjects, seed):
    df = make_transition_panel(n_subjects, 6, random_state=seed)
    slopes = {"0 -> 1": 0.5, "1 -> 0": -0.5}
    truth = {("transition", f"{y}: {move}", "x"): slope for y in ("y1", "y2") for move, slope in slopes.items()}
    return TransitionClassifier(**KEYS, formula="x"), df, df[["y1", "y2"]], truth


def mtrem_design(n_subjects, seed):
    df = make_mtrem_panel(n_subjects, 4, random_state=seed)
    return MTREMClassifier(**KEYS, formula="x", pool_waves=True), df, df[["y1", "y2"]], {("marginal", "x"): 0.7}


def _trials(structures):
    rows = [
        {"Outcome": outcome, "corr": corr, "Clusters": k} | measure(partial(trial_design, outcome, corr), k)
        for outcome in GEE
        for corr in structures
        for k in (10, 16, 30)
    ]
    show("Coverage in percent (mean width) for a treatment given to clusters", rows)


def _panels(designs):
    rows = [{"Model": name, "Subjects": n} | measure(design, n) for name, design in designs.items() for n in (20, 50)]
    show("The lowest coverage among the slopes, in percent (their mean width)", rows)


def clusters():
    _trials(["independence", "exchangeable"])


def nested():
    _trials(["nested"])


def subjects():
    rows, names = [], ["robust", "model", "kauermann_carroll", "fay_graubard", "mancl_derouen", "jackknife"]
    for family in ("binomial", "gaussian"):
        for n, runs in ((10, 2000), (20, 2000), (50, 1000), (200, 500)):
            shares = np.mean([gee_covers(family, n, names, seed) for seed in range(runs)], axis=0)
            cells = [f"{within:.3f} / {between:.3f}" for within, between in shares]
            rows.append({"family": family, "subjects": n, "runs": runs} | dict(zip(names, cells, strict=True)))
    show("Coverage for a time-varying / a time-constant covariate: 5 waves, true ar1, exchangeable fitted", rows)


def ordinal():
    _panels({"ordinal": ordinal_design})


def transition():
    _panels({"transition": transition_design})


def mtrem():
    _panels({"MTREM": mtrem_design})


if __name__ == "__main__":
    run(clusters, nested, subjects, ordinal, transition, mtrem)
