"""Time and memory as the data grows."""

from functools import partial

import numpy as np

import sklong
from benchmarks.peers import COEF, KEYS, floor, simulated
from benchmarks.tools import peak_megabytes, show, timed
from sklong import datasets

SIGNS = ["y1", "y2", "y3"]
binary = partial(datasets.make_correlated_panel, n_waves=5, coef=COEF)
real = partial(binary, family="gaussian")
counts = partial(datasets.make_binomial_panel, n_waves=4)
moments = partial(datasets.make_gmm_panel, n_waves=5, types=["I"] * 3, coef=0.3)


def answers(n_subjects, random_state):
    df = datasets.make_survey_panel(n_subjects, 4, random_state=random_state)
    return df[["id", "wave", "x1", "x2", "y1", "y2"]]


MODELS = [
    (sklong.GEEClassifier(**KEYS, corr="exchangeable"), binary, "y"),
    (sklong.GEERegressor(**KEYS, corr="unstructured"), real, "y"),
    (sklong.QLSClassifier(**KEYS), binary, "y"),
    (sklong.QLSRegressor(**KEYS, corr="unstructured"), real, "y"),
    (sklong.QLSBinomial(**KEYS, trials="trials"), counts, "y"),
    (sklong.LogitNormalBinomial(**KEYS, trials="trials"), counts, "y"),
    (sklong.GMMClassifier(**KEYS), partial(moments, family="binomial"), "y"),
    (sklong.GMMRegressor(**KEYS), moments, "y"),
    (sklong.TransitionClassifier(**KEYS), partial(datasets.make_transition_panel, n_responses=3), SIGNS),
    (sklong.MTREMClassifier(**KEYS), partial(datasets.make_mtrem_panel, n_responses=3), SIGNS),
    (sklong.OrdinalGEEClassifier(**KEYS, corr="exchangeable"), answers, SIGNS[:2]),
    (sklong.DichotomizedClassifier(sklong.GEEClassifier(**KEYS, corr="ar1"), by="wave"), real, "y"),
]


def costs(model, df, response):
    """Seconds and megabytes to fit, and to predict (conditionally, where the model can)."""
    X, y = df.drop(columns=response), df[response]
    fit = partial(model.fit, X, y)
    predict = partial(model.predict, X, observed=None if hasattr(model, "moments") else y)
    first = timed(fit, 1)[0]
    seconds = min(first, timed(fit, 4)[0]) if first < 3 else first
    return np.array([seconds, peak_megabytes(fit), timed(predict, 3)[0], peak_megabytes(predict)])


def ten_times():
    rows = []
    for model, simulate, response in MODELS:
        small, large = (simulate(n, random_state=0) for n in (10_000, 100_000))
        usual, tenfold = costs(model, small, response), costs(model, large, response)
        outcome = large[np.ravel(response)[0]]
        plain = partial(floor, large, outcome > outcome.mean())
        row = {"estimator": type(model).__name__, "fit / floor": tenfold[0] / timed(plain, 3)[0]}
        for at, name in enumerate(["fit, s", "fit, MB", "predict, s", "predict, MB"]):
            row[name] = f"{tenfold[at]:.3g} ({tenfold[at] / usual[at]:.1f}×)"
        rows.append(row)
    show("100,000 subjects, and the multiple of the cost at 10,000", rows)


def ten_million_rows():
    X, y = simulated(2_000_000)
    size, rows = (X.memory_usage().sum() + y.nbytes) / 1e6, []
    formula = " + ".join(X.filter(like="x"))
    for name, order, arguments in [
        ("sorted", slice(None), {}),
        ("shuffled, with a formula", np.random.default_rng(0).permutation(len(y)), {"formula": formula}),
    ]:
        X, y = X.iloc[order], y.iloc[order]
        fit = partial(sklong.GEEClassifier(**KEYS, corr="exchangeable", **arguments).fit, X, y)
        seconds, base = timed(fit, 1)[0], timed(partial(floor, X, y), 1)[0]
        row = {"rows": name, "sklong, s": seconds, "sklong / floor": seconds / base}
        rows.append(row | {"extra memory / input": peak_megabytes(fit) / size})
    show(f"10 million rows, 10 covariates ({size:,.0f} MB)", rows)
