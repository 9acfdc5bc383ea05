"""GEE's dropout weights, nested correlations, odds ratios and Firth's penalty; and how often its checks cry wolf.

python -m benchmarks.gee [part ...]
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.peers import KEYS, by_geepack, floor, simulated
from benchmarks.tools import peak_megabytes, run, show, timed
from sklong import Dropout, GEEClassifier, GEERegressor, QLSClassifier
from sklong.datasets import make_correlated_panel


def separation(runs=1000):
    """10 to 30 subjects, of whom the treated never have the event."""
    rows = []
    for corr in ("independence", "exchangeable", "ar1", "odds_ratio"):
        sound = 0
        for seed in range(runs):
            df = make_correlated_panel(10 + seed % 21, 4, missed=0.1, random_state=seed).assign(
                arm=lambda d: d["id"] % 2
            )
            y = df["y"] * (1 - df["arm"])
            y[df["arm"].idxmin()] = 1
            model = GEEClassifier(**KEYS, formula="arm + x1 + x2", corr=corr, penalty="firth").fit(df, y)
            sound += model.converged_ and np.isfinite(model.std_errors_).all() and model.params_.abs().max() < 30
        rows.append({"corr": corr, "converged and finite": sound})
    show(f"Firth's penalty on {runs} separated panels", rows)


def odds_ratios():
    X, y = simulated(20_000)
    peer, rows = by_geepack(X, y, "exchangeable"), []
    for corr in ("odds_ratio", "odds_ratio_unstructured"):
        seconds = timed(partial(GEEClassifier(**KEYS, corr=corr).fit, X, y))[0]
        rows.append(
            {"corr": corr, "s": seconds, "geepack's exchangeable / sklong": peer[0] / seconds if peer else np.nan}
        )
    show("100,000 rows", rows)


def large_clusters():
    rows = []
    for n_subjects in (20_000, 200_000):
        X, y = simulated(n_subjects)
        base, X = timed(partial(floor, X, y), 3)[0], X.assign(site=X["id"] % 20)
        for corr in ("nested", "block_exchangeable"):
            fit = partial(GEEClassifier(**KEYS, cluster="site", corr=corr).fit, X, y)
            seconds = timed(fit, 3)[0]
            rows.append(
                {
                    "rows each": len(X) // 20,
                    "corr": corr,
                    "s": seconds,
                    "/ floor": seconds / base,
                    "MB": peak_megabytes(fit),
                }
            )
    show("20 clusters", rows)


def dropout():
    X, y = simulated(20_000)
    stays = np.random.default_rng(0).random(len(X)) < expit(2.6 - y.groupby(X["id"]).shift().fillna(-99))
    y, rows = y.where(stays.groupby(X["id"]).cummin()), []
    for corr in ("independence", "exchangeable", "ar1"):
        plain, weighted = (
            timed(partial(GEEClassifier(**KEYS, corr=corr, **arguments).fit, X, y))[0]
            for arguments in ({"missing": "drop"}, {"dropout": Dropout()})
        )
        rows.append({"corr": corr, "weighted / unweighted": weighted / plain})
    show("100,000 rows", rows)


def false_alarms(runs=500):
    """Correctly specified panels of 20 to 500 subjects, with a tenth of the visits missed."""
    checks = {"far from independence": "far from that", "few effective subjects": "determine", "dropout": "drop out"}
    rows = []
    for model, family in [
        (GEERegressor(corr="ar1"), "gaussian"),
        (GEEClassifier(corr="exchangeable"), "binomial"),
        (QLSClassifier(), "binomial"),
    ]:
        counts = pd.Series(0, index=list(checks))
        for seed in range(runs):
            df = make_correlated_panel(
                [20, 50, 100, 200, 500][seed % 5], 5, family=family, corr="ar1", missed=0.1, random_state=seed
            )
            notes = " ".join(model.set_params(**KEYS, formula="x1 + x2").fit(df, df["y"]).summary().notes)
            counts += [text in notes for text in checks.values()]
        rows.append({"model": f"{type(model).__name__}, {model.corr}", **counts})
    show(f"Alarms in {runs} sound panels", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run(separation, odds_ratios, large_clusters, dropout, false_alarms)
