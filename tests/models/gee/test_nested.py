"""Correlations across the subjects of a cluster, against dense matrices on unbalanced clusters."""

import numpy as np
import pandas as pd
import pytest

from sklong import GEEClassifier, GEERegressor
from tests.support import close

MODEL = {"subject": "id", "time": "wave", "cluster": "site", "formula": "x + arm", "tol": 1e-11}


def sites(seed=0, strength=0.5):
    rng = np.random.default_rng(seed)
    keys = [(site, i, t) for site in range(14) for i in range(rng.integers(2, 12)) for t in range(4)]
    df = pd.DataFrame(keys, columns=["site", "id", "wave"]).sample(frac=0.75, random_state=seed)
    site, person, wave = (df[name].to_numpy() for name in df)
    y = strength * (rng.normal(size=14)[site] + rng.normal(size=(14, 4))[site, wave])
    y += 0.8 * rng.normal(size=(14, 12))[site, person] + rng.normal(size=len(df))
    return df.assign(x=rng.normal(size=len(df)), arm=site % 2, y=y, event=1 * (y > 0))


def classes(rows, corr):
    """Which pairs of a cluster's rows each correlation is for."""
    own, same = (rows[name].to_numpy()[:, None] == rows[name].to_numpy() for name in ("id", "wave"))
    others = (
        {"between_subjects": ~own} if corr == "nested" else {"same_wave": ~own & same, "different_waves": ~own & ~same}
    )
    return {"within_subject": own & ~same, **others}


@pytest.mark.parametrize("corr", ["nested", "block_exchangeable"])
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("design", ["cohort", "cross-sectional"])
@pytest.mark.filterwarnings("ignore:.*passes the bounds")
def test_dense_equations(corr, binary, design):
    df, (cls, name) = sites(), (GEEClassifier, "event") if binary else (GEERegressor, "y")
    settings = MODEL | {"corr": corr}
    if design == "cross-sectional":
        df["id"], settings["subject"] = np.arange(len(df)), None
    fits = {kind: cls(**settings, cov_type=kind).fit(df, df[name]) for kind in ("robust", "model", "mancl_derouen")}
    model = fits["robust"]
    mean = model.predict_proba(df)[:, 1] if binary else model.predict(df)
    spread = np.sqrt(mean * (1 - mean)) if binary else np.ones(len(df))
    df = df.assign(e=(df[name] - mean) / spread, spread=spread)
    totals, parts = {kind: np.zeros(2) for kind in model.alpha_.index}, []
    for _, rows in df.groupby("site"):
        e, pairs = rows["e"].to_numpy(), classes(rows, corr)
        z = np.c_[np.ones(len(rows)), rows[["x", "arm"]]] * rows[["spread"]].to_numpy()
        inverse = np.linalg.inv(np.eye(len(rows)) + sum(alpha * pairs[kind] for kind, alpha in model.alpha_.items()))
        parts.append((z, inverse, e))
        for kind, total in totals.items():
            total += [e @ pairs[kind] @ e / 2, pairs[kind].sum() / 2]
    assert ("within_subject" in totals) == (design == "cohort")
    close(model.alpha_, [products / (n - 3) / model.scale_ for products, n in totals.values()], 1e-8)
    bread = np.linalg.inv(sum(z.T @ inverse @ z for z, inverse, _ in parts))
    plain = np.array([bread @ z.T @ inverse @ e for z, inverse, e in parts])
    inflated = np.array(
        [
            bread @ z.T @ inverse @ np.linalg.solve(np.eye(len(e)) - z @ bread @ z.T @ inverse, e)
            for z, inverse, e in parts
        ]
    )
    close(plain.sum(axis=0), 0, 1e-8)
    for kind, expected in zip(fits, (plain.T @ plain, model.scale_ * bread, inflated.T @ inflated), strict=True):
        close(fits[kind].cov_params_, expected, 1e-8)
    assert "intraclass correlations" in str(model.summary())


@pytest.mark.parametrize("corr", ["nested", "block_exchangeable"])
@pytest.mark.filterwarnings("ignore::sklong.exceptions.CorrelationWarning")
def test_a_negative_correlation_leaves_every_cluster_positive_definite(corr):
    df = sites(strength=0)
    df["y"] -= df.groupby(["site", "wave"])["y"].transform("mean")
    model = GEERegressor(**MODEL, corr=corr).fit(df, df["y"])
    assert "shrunk" in " ".join(model.summary().notes)
    for _, rows in df.groupby("site"):
        matrix = np.eye(len(rows)) + sum(alpha * classes(rows, corr)[kind] for kind, alpha in model.alpha_.items())
        assert np.linalg.eigvalsh(matrix)[0] > 0.01


def test_forecasts_use_the_subjects_own_correlation():
    df = sites().sort_values(["site", "id", "wave"])
    model = GEERegressor(**MODEL, corr="nested").fit(df, df["y"])
    error = (df["y"] - model.predict(df)).groupby([df["site"], df["id"]])
    second = (error.cumcount() == 1).to_numpy()
    shift = model.predict(df, observed=df["y"]) - model.predict(df)
    close(shift[second], model.alpha_["within_subject"] * error.shift()[second], 1e-10)
    with pytest.raises(ValueError, match="Name that column in cluster="):
        model.set_params(cluster=None).fit(df, df["y"])
