"""Time and memory as the data grows."""

from functools import partial

import numpy as np
from sklearn.base import clone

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
    (sklong.MixedClassifier(**KEYS), binary, "y"),
    (sklong.MixedRegressor(**KEYS), real, "y"),
    (sklong.HistoryClassifier(**KEYS), binary, "y"),
    (sklong.HistoryRegressor(**KEYS), real, "y"),
    (sklong.CopulaClassifier(**KEYS), binary, "y"),
    (sklong.DichotomizedClassifier(sklong.GEEClassifier(**KEYS, corr="ar1"), by="wave"), real, "y"),
]


def calls(model, df, response):
    """Fit, and predict: conditionally, where the model can."""
    X, y, model = df.drop(columns=response), df[response], clone(model)
    return partial(model.fit, X, y), partial(model.predict, X, observed=None if hasattr(model, "moments") else y)


def ten_times():
    """Ten small calls are timed together, in turn with one large, so that both meet the same noise."""
    rows = []
    for model, simulate, response in MODELS:
        small, large = (simulate(n, random_state=0) for n in (10_000, 100_000))
        row = {"estimator": type(model).__name__}
        for name, usual, tenfold in zip(
            ["fit", "predict"], *(calls(model, df, response) for df in (small, large)), strict=True
        ):
            pairs = []
            while len(pairs) < 2 or np.sum(pairs) < 4:
                pairs.append([timed(lambda usual=usual: [usual() for _ in range(10)], 1)[0], timed(tenfold, 1)[0]])
            (ten, seconds), memory = np.min(pairs, axis=0), peak_megabytes(tenfold)
            row[f"{name}, s"] = f"{seconds:.3g} ({10 * seconds / ten:.1f}×)"
            row[f"{name}, MB"] = f"{memory:.0f} ({memory / peak_megabytes(usual):.1f}×)"
            if name == "fit":
                outcome = large[np.ravel(response)[0]]
                row["fit / floor"] = seconds / timed(partial(floor, large, outcome > outcome.mean()), 3)[0]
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
