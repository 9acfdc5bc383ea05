import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklong import CopulaClassifier, GEEClassifier, GMMClassifier, OrdinalGEEClassifier, TransitionClassifier
from sklong._forecasters import latent
from tests.cases import KEYS, panel, predictions
from tests.support import close

DF = panel(120, 4)
X, Y = DF[["id", "wave", "x1", "x2", "arm"]], DF["event"]


def simulate(n_subjects, n_visits, cuts, level=0.3, drift=0.5, half_life=20.0):
    """The exact model, at irregular times."""
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.exponential(10, (n_subjects, n_visits)), axis=1)
    cov = level + drift * 0.5 ** (np.abs(times[:, :, None] - times[:, None]) / half_life)
    z = np.linalg.cholesky(cov + (1 - level - drift) * np.eye(n_visits)) @ rng.normal(size=(n_subjects, n_visits, 1))
    ids = np.repeat(np.arange(n_subjects), n_visits)
    rows = pd.DataFrame({"id": ids, "wave": times.ravel(), "x": rng.normal(size=n_subjects)[ids]})
    return rows, np.digitize(z.ravel() + 0.5 * rows["x"], cuts)


@pytest.mark.parametrize(("low", "high"), [(-40, 0.3), (1.2, 40), (-0.5, 0.1), (9, 10), (-40, -12)])
def test_truncated_moments(low, high):
    log_mass, mean, variance = latent.truncated(np.array([low]), np.array([high]))
    law, inside = stats.truncnorm(low, high), low + 0.9 * (high - low)
    close(np.r_[mean, variance], law.stats(), 1e-8)
    close(log_mass, stats.norm.logpdf(inside) - law.logpdf(inside), 1e-8)


def test_forecasts_are_those_of_a_literal_filter_and_near_the_exact_ones():
    rows, y = simulate(60, 5, [0.2])
    model = CopulaClassifier(**KEYS).fit(rows, y)
    level, drift, noise, half_life = model.dependence_.iloc[0]
    observed = np.where(np.arange(len(y)) == 2, np.nan, y)
    found, cut = model.predict_proba(rows, observed=observed)[:5, 1], stats.norm.isf(model.predict_proba(rows)[:5, 1])
    times = rows["wave"].to_numpy()[:5]
    prior = level + drift * 0.5 ** (np.abs(times[:, None] - times) / half_life) + noise * np.eye(5)
    mean, cov = np.zeros(5), prior
    for t in range(5):
        sd = np.sqrt(cov[t, t])
        close(found[t], ndtr((mean[t] - cut[t]) / sd), 1e-10)
        if t != 2:
            limit = (cut[t] - mean[t]) / sd
            shift, variance = stats.truncnorm(*((limit, np.inf) if y[t] else (-np.inf, limit))).stats()
            mean, cov = mean + cov[t] / sd * shift, cov - np.outer(cov[t], cov[t]) / sd**2 * (1 - variance)
    events = np.random.default_rng(0).multivariate_normal(np.zeros(5), prior, 200_000) > cut
    close(found[4], events[(events[:, [0, 1, 3]] == y[[0, 1, 3]]).all(axis=1), 4].mean(), 0.02)


@pytest.mark.parametrize("cuts", [[0.0], [-1.0, 0.0, 1.0]], ids=["binary", "ordinal"])
def test_the_dependence_is_recovered_at_irregular_times(cuts):
    rows, y = simulate(1500, 10, cuts)
    found = CopulaClassifier(**KEYS).fit(rows, y).dependence_.iloc[0]
    close(found[["level", "drift", "noise"]], [0.3, 0.5, 0.2], 0.08)
    close(np.log(found["half_life"] / 20), 0, 0.4)


def test_margins_that_memorise_subjects_do_not_hide_the_dependence():
    rows, y = simulate(300, 6, [0.0])
    train = (rows["id"] < 200).to_numpy()
    neighbours = KNeighborsClassifier(18)  # three subjects, a training row's own among them
    model = CopulaClassifier(neighbours, **KEYS).fit(rows[train], y[train])
    frozen = FrozenEstimator(neighbours.fit(rows.loc[train, ["x"]], y[train]))
    naive = CopulaClassifier(frozen, **KEYS).fit(rows[train], y[train])
    assert model.dependence_["level"].item() > naive.dependence_["level"].item() + 0.2
    guarded, unguarded = (each.predict_proba(rows[~train], observed=y[~train]) for each in (model, naive))
    assert log_loss(y[~train], guarded) < log_loss(y[~train], unguarded)
    assert guarded.min() >= 1e-6


@pytest.mark.parametrize(
    ("inner", "names"),
    [
        (GMMClassifier(formula="x1 + x2", moments="III"), "event"),
        (GEEClassifier(formula="x1 + wave", corr="ar1"), "event"),
        (TransitionClassifier(formula="x1"), ["event", "event2"]),
        (OrdinalGEEClassifier(formula="x1", categories=[2, 1, 0]), "grade"),
    ],
    ids=["gmm", "gee", "transition", "ordinal"],
)
def test_an_sklong_estimator_gives_its_own_margins(inner, names):
    model = CopulaClassifier(inner, **KEYS).fit(DF, DF[names])
    assert inner.subject is None
    close(predictions(model, DF), predictions(inner.set_params(**KEYS).fit(DF, DF[names]), DF), 1e-12)
    assert np.abs(predictions(model, DF, observed=DF[names]) - predictions(model, DF)).max() > 0.1


def test_empty_outcomes_and_covariates():
    holed, y = X.assign(x1=X["x1"].mask(X.index % 13 == 0)), Y.mask(X.index % 7 == 0)
    complete, kept = holed["x1"].notna(), holed["x1"].notna() & y.notna()
    model = CopulaClassifier(GEEClassifier(missing="drop"), **KEYS).fit(holed, y)
    proba = model.predict_proba(holed, observed=y)
    assert (np.isfinite(proba[:, 1]) == complete).all()
    close(proba[kept], CopulaClassifier(**KEYS).fit(X[kept], Y[kept]).predict_proba(X[kept], observed=Y[kept]), 1e-5)


def test_weights_shift_the_dependence():
    noise = pd.Series(np.random.default_rng(0).integers(2, size=len(Y)))
    real = (X["id"] % 2 == 0).to_numpy()
    fits = [
        CopulaClassifier(LogisticRegression(), **KEYS).fit(X, Y.where(real, noise), np.where(rows, 1, 0.01))
        for rows in (real, ~real)
    ]
    tables = pd.concat([fit.dependence_ for fit in fits])
    one_wave_apart = tables.eval("level + drift * 0.5 ** (1 / half_life)").to_numpy()
    assert one_wave_apart[0] > one_wave_apart[1] + 0.2


def test_text_needs_an_order():
    words = DF["grade"].map({0: "low", 1: "medium", 2: "high"})
    with pytest.raises(ValueError, match="'grade' holds text with no stated order.*HistoryClassifier"):
        CopulaClassifier(**KEYS).fit(X, words)
    words = words.astype(pd.CategoricalDtype(["low", "medium", "high"], ordered=True))
    for inner in (None, LogisticRegression(tol=1e-8)):
        found, expected = (
            CopulaClassifier(inner, **KEYS).fit(X, y).predict_proba(X, observed=y) for y in (words, DF["grade"])
        )
        close(found, expected, 1e-5)


def test_margins_need_no_keys():
    numbers, scaled = X.drop(columns="arm"), make_pipeline(StandardScaler(), GEEClassifier())
    found, expected = (CopulaClassifier(inner, **KEYS).fit(numbers, Y) for inner in (scaled, None))
    close(found.predict_proba(X[["x1", "x2"]]), expected.predict_proba(X[["x1", "x2"]]), 1e-7)
