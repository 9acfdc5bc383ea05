"""Time and memory as the data grows."""

from functools import partial

import numpy as np
import pandas as pd
from sklearn.base import clone

import sklong
from benchmarks.peers import COEF, KEYS, floor, simulated
from benchmarks.tools import in_turn, peak_megabytes, show, timed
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
            tens, times = in_turn(lambda usual=usual: [usual() for _ in range(10)], tenfold, seconds=8).T
            seconds, memory = np.median(times), peak_megabytes(tenfold)
            row[f"{name}, s"] = f"{seconds:.3g} ({10 * np.median(times / tens):.1f}×)"
            row[f"{name}, MB"] = f"{memory:.0f} ({memory / peak_megabytes(usual):.1f}×)"
            if name == "fit":
                outcome = large[np.ravel(response)[0]]
                row["fit / floor"] = seconds / timed(partial(floor, large, outcome > outcome.mean()), 3)[0]
        rows.append(row)
    show("100,000 subjects, and the multiple of the cost at 10,000", rows)


def ten_million_rows():
    rows = []
    for name, X, y, arguments in large_inputs(2_000_000):
        size = (pd.DataFrame(X, copy=False).memory_usage(index=False).sum() + y.nbytes) / 1e6
        model = sklong.GEEClassifier(**KEYS | arguments, corr="exchangeable")
        fit, predict = partial(model.fit, X, y), partial(model.predict_proba, X)
        covariates = X if isinstance(X, pd.DataFrame) else pd.DataFrame(X[:, 2:], copy=False).add_prefix("x")
        seconds, base = timed(fit, 1)[0], timed(partial(floor, covariates, y), 1)[0]
        row = {"rows": name, "input, MB": size, "terms": len(model.params_), "sklong, s": seconds}
        row |= {"sklong / floor": seconds / base, "extra memory / input": peak_megabytes(fit) / size}
        rows.append(row | {"in predict": peak_megabytes(predict) / size})
    show("10 million rows, 10 covariates", rows)


def large_inputs(n_subjects):
    """The same rows in several forms, made one at a time."""
    X, y = simulated(n_subjects)
    names, order = list(X.filter(like="x")), np.random.default_rng(0).permutation(len(y))
    single = dict.fromkeys(names, np.float32)
    yield "sorted", X, y, {}
    yield "float32, sorted", X.astype(single), y, {}
    terms = ["np.log(x1 + 10) + center(x2) + x3 * x4 + I(x3**2) + C(wave)", *names[4:]]
    yield "sorted, with transforms, an interaction and C()", X, y, {"formula": " + ".join(terms)}
    yield "sorted, with two splines", X, y, {"formula": " + ".join(["bs(x1, df=5) + ns(x2, 3)", *names[2:]])}
    X, y = X.iloc[order], y.iloc[order]
    yield "shuffled, with a sum as formula", X, y, {"formula": " + ".join(names)}
    array = np.ascontiguousarray(X[["id", "wave", *names]], dtype=np.float32)
    yield "float32 array, shuffled", array, y.to_numpy(np.float32), {"subject": 0, "time": 1}
    del array
    yield (
        "float32, shuffled, with transforms, an interaction and C()",
        X.astype(single),
        y,
        {"formula": " + ".join(terms)},
    )
