import warnings

import numpy as np
import pytest
from scipy.optimize import brentq, minimize, minimize_scalar
from scipy.special import expit, logit, ndtr, ndtri
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import Pipeline

from sklong import GEERegressor, QLSBinomial, QLSClassifier, QLSRegressor
from sklong._models.qls.unstructured import whittle
from sklong.datasets import make_correlated_panel
from sklong.exceptions import CorrelationWarning
from sklong.metrics import make_scorer
from tests import literal
from tests.cases import KEYS
from tests.support import METHODS, close, load, scrambled

EGGS = load("sole_eggs")
EGG_KEYS = {"subject": "solution", "time": "tank", "formula": "salinity + temperature"}
STRUCTURES = ["ar1", "exchangeable", "tridiagonal", "markov", "unstructured"]


def test_table_4_of_the_paper():
    model = QLSBinomial(**EGG_KEYS, trials="eggs", cov_type="model").fit(EGGS, EGGS["hatched"])
    close(model.params_, [-1.936, -0.018, 0.370], 2e-3)
    close(model.std_errors_, [1.623, 0.042, 0.147], 2e-3)
    close(model.working_correlation_[np.triu_indices(4, 1)], [0.968, 0.920, 0.940, 0.931, 0.912, 0.874], 2e-3)


@pytest.mark.parametrize("df", [EGGS, scrambled(EGGS, "solution")])
def test_sole_eggs_reference(df):
    expected = METHODS["qls_sole_eggs"]
    for model in (
        QLSBinomial(**EGG_KEYS, trials="eggs", cov_type="model").fit(df, df["hatched"]),
        QLSRegressor(**EGG_KEYS, corr="unstructured", cov_type="model").fit(df, logit(df["hatched"] / df["eggs"])),
    ):
        close(model.params_, expected["coef"], 1e-5)
        close(model.std_errors_, expected["se_model"], 1e-5)
        close(model.working_correlation_, expected["corr"], 1e-5)
        close(model.scale_, expected["scale"], 1e-5)


@pytest.mark.parametrize("name", ["ohio_ar1", "ohio_exchangeable", "epilepsy_exchangeable"])
def test_qlspack(name):
    expected, (data, corr) = METHODS["qls_qlspack_2.2"][name], name.split("_")
    df, arguments = load(data), {"corr": corr, "formula": expected["formula"]}
    if data == "ohio":
        model = QLSClassifier(subject="id", time="age", **arguments).fit(df, df["wheeze"])
        close(model.std_errors_, expected["se_robust"], 2e-3)
    else:
        model = QLSRegressor(subject="subject", time="period", family="poisson", **arguments).fit(df, df["seizures"])
    close(model.params_, expected["coef"], 2e-3)
    close(model.alpha_, expected["alpha"], 2e-3)


def residuals(model, df, time="wave"):
    for x, y, wave, times in literal.subjects(df, ["x1", "x2"], "y", time=time):
        yield y - x @ model.params_.to_numpy(), wave, times


FORMS = {
    "ar1": lambda a, lag: a**lag,
    "markov": lambda a, lag: a**lag,
    "exchangeable": lambda a, lag: np.where(lag == 0, 1, a),
    "tridiagonal": lambda a, lag: (lag == 0) + a * (lag == 1),
}


@pytest.mark.parametrize(
    ("corr", "alpha"),
    [
        ("ar1", 0.7),
        ("ar1", -0.6),
        ("markov", 0.6),
        ("exchangeable", 0.5),
        ("exchangeable", -0.15),
        ("tridiagonal", 0.4),
    ],
)
def test_both_stages_by_their_definitions_on_an_unbalanced_panel(corr, alpha):
    df = make_correlated_panel(80, 5, family="gaussian", corr=corr, alpha=alpha, missed=0.2, random_state=1)
    time = "time" if corr == "markov" else "wave"
    model = QLSRegressor(subject="id", time=time, formula="x1 + x2", corr=corr, tol=1e-11).fit(df, df["y"])
    parts = [(e, np.abs(np.subtract.outer(t, t))) for e, _, t in residuals(model, df, time)]
    form = FORMS[corr]
    bounds = {"ar1": (-0.95, 0.95), "markov": (0.01, 0.95), "exchangeable": (-0.24, 0.95), "tridiagonal": (-0.5, 0.5)}

    def criterion(a):
        return sum(e @ np.linalg.solve(form(a, lag), e) for e, lag in parts)

    a = minimize_scalar(criterion, bounds=bounds[corr], options={"xatol": 1e-10}).x
    slopes = [np.linalg.inv(form(a + 1e-6, lag)) - np.linalg.inv(form(a - 1e-6, lag)) for _, lag in parts]

    def stage_two(b):
        return sum(np.trace(slope @ form(b, lag)) for slope, (_, lag) in zip(slopes, parts, strict=True))

    close(model.alpha_, brentq(stage_two, *bounds[corr]), 1e-6)
    close(model.scale_, criterion(model.alpha_) / (len(df) - 3), 1e-8)


def test_unstructured_stages_by_their_definitions_on_an_unbalanced_panel():
    df = make_correlated_panel(90, 3, family="gaussian", corr="ar1", alpha=0.7, missed=0.2, random_state=2)
    model = QLSRegressor(**KEYS, formula="x1 + x2", corr="unstructured", tol=1e-11).fit(df, df["y"])
    parts = [(e, np.ix_(wave, wave)) for e, wave, _ in residuals(model, df)]

    def matrix(r):
        return np.array([[1, r[0], r[1]], [r[0], 1, r[2]], [r[1], r[2], 1]])

    def criterion(r):
        return sum(e @ np.linalg.solve(matrix(r)[at], e) for e, at in parts)

    first = minimize(criterion, [0.3, 0.2, 0.3], method="SLSQP", jac="3-point", bounds=[(0, 0.6)] * 3, tol=1e-14).x
    for h in 1e-6 * np.eye(3):
        slopes = [(np.linalg.inv(matrix(first + h)[at]) - np.linalg.inv(matrix(first - h)[at]), at) for _, at in parts]
        close(np.mean([np.trace(slope @ model.working_correlation_[at]) for slope, at in slopes]) / 2e-6, 0, 1e-5)


def test_whittle_factorises():
    root = np.random.default_rng(0).normal(size=(6, 9)) * np.arange(1, 7)[:, None]
    first = whittle(root @ root.T)
    middle = np.linalg.solve(first, np.linalg.solve(first, root @ root.T).T)
    close(np.diag(first), np.ones(6), 1e-12)
    close(middle, np.diag(np.diag(middle)), 1e-7)


def test_the_fallback_is_the_residuals_own_correlation():
    df = make_correlated_panel(100, 4, coef=[0], family="gaussian", alpha=0.0, random_state=0)
    df["y"] = df["y"].mask(df["wave"] == 2, 2 * (df.groupby("id")["y"].transform("sum") - df["y"]))
    model = QLSRegressor(**KEYS, formula="x1", corr="unstructured").fit(df, df["y"])
    wide = (df["y"] - model.predict(df)).to_numpy().reshape(-1, 4)
    spread = np.sqrt((wide**2).sum(axis=0))
    assert "Stage two gave no positive definite matrix" in " ".join(model.summary().notes)
    close(model.working_correlation_, wide.T @ wide / np.outer(spread, spread), 1e-6)


@pytest.mark.parametrize("missed", [0, 0.2])
@pytest.mark.parametrize("corr", STRUCTURES)
def test_stage_two_removes_the_bias(corr, missed):
    """Stage one alone would give under 0.3 here: see the benchmark."""
    truth = "ar1" if corr == "unstructured" else corr
    df = make_correlated_panel(6000, 4, family="gaussian", corr=truth, alpha=0.45, missed=missed, random_state=3)
    time = "time" if corr == "markov" else "wave"
    model = QLSRegressor(subject="id", time=time, formula="x1 + x2", corr=corr).fit(df, df["y"])
    close(np.diag(model.working_correlation_, 1) if corr == "unstructured" else model.alpha_, 0.45, 0.03)


@pytest.mark.parametrize("corr", STRUCTURES)
def test_small_hard_panels_give_positive_definite_matrices(corr):
    for seed in range(15):
        df = make_correlated_panel(8, 5, family="gaussian", corr="ar1", alpha=0.95, missed=0.25, random_state=seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = QLSRegressor(**KEYS, formula="x1", corr=corr).fit(df, df["y"])
        assert np.linalg.eigvalsh(model.working_correlation_)[0] > 0
        assert np.isfinite(model.params_).all()


def test_an_impossible_tridiagonal_correlation_warns():
    df = make_correlated_panel(200, 6, family="gaussian", corr="ar1", alpha=0.9, random_state=0)
    with pytest.warns(CorrelationWarning, match="tridiagonal.*outside the range"):
        model = QLSRegressor(**KEYS, formula="x1", corr="tridiagonal").fit(df, df["y"])
    assert np.linalg.eigvalsh(model.working_correlation_)[0] > 0


@pytest.mark.filterwarnings("ignore")
def test_a_search_over_corr_and_between_gee_and_qls():
    df = make_correlated_panel(300, 5, family="gaussian", corr="ar1", alpha=0.8, random_state=0)
    grid = {"model": [GEERegressor(**KEYS), QLSRegressor(**KEYS)], "model__corr": ["exchangeable", "ar1"]}
    scoring = make_scorer("r2", conditional=True)
    search = GridSearchCV(Pipeline([("model", GEERegressor())]), grid, cv=GroupKFold(3), scoring=scoring)
    search.fit(df.drop(columns="y"), df["y"], groups=df["id"])
    assert search.best_params_["model__corr"] == "ar1"
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()


@pytest.mark.parametrize(("link", "forward", "back"), [("logit", logit, expit), ("probit", ndtri, ndtr)])
def test_none_or_all_successes_get_one_half(link, forward, back):
    hatched = EGGS["hatched"].mask(EGGS.index == 3, 0).mask(EGGS.index == 9, EGGS["eggs"])
    half = 0.5 * EGGS.index.isin([3, 9])
    transformed = forward((hatched + half) / (EGGS["eggs"] + 2 * half))
    model = QLSBinomial(**EGG_KEYS, trials="eggs", link=link, corr="ar1").fit(EGGS, hatched)
    plain = QLSRegressor(**EGG_KEYS).fit(EGGS, transformed)
    close(model.predict(EGGS.drop(columns="eggs")), back(plain.predict(EGGS)), 1e-10)
    close(model.predict_proba(EGGS, observed=hatched)[:, 1], back(plain.predict(EGGS, observed=transformed)), 1e-10)
    assert "2 rows with no successes or no failures" in " ".join(model.summary().notes)


def test_more_waves_than_subjects_is_refused():
    df = make_correlated_panel(4, 6, family="gaussian", random_state=0)
    with pytest.raises(ValueError, match="as many subjects as waves.*'wave' has 6 waves for 4 subjects"):
        QLSRegressor(**KEYS, formula="x1", corr="unstructured").fit(df, df["y"])


def test_one_long_subject_cannot_take_all_the_weight():
    ids, rejected = np.r_[np.repeat(np.arange(50), 2), np.full(30, 99)], []
    for seed in range(60):
        noise = np.random.default_rng(seed).normal(size=(130, 2))
        model = QLSRegressor(corr="exchangeable", cov_type="mancl_derouen").fit(noise[:, :1], noise[:, 1], groups=ids)
        assert model.converged_
        rejected.append(model.summary().table["p_value"].iloc[0] < 0.05)
    assert np.mean(rejected) < 0.15


def test_the_fallback_is_not_kept_where_stage_two_has_a_solution():
    """This fit falls back more than ten times on its way."""
    df = make_correlated_panel(18, 5, family="gaussian", corr="ar1", alpha=0.9, missed=0.25, random_state=56)
    model = QLSRegressor(**KEYS, formula="x1 + x2", corr="unstructured").fit(df, df["y"])
    assert model.converged_
    assert "Stage two gave no" not in " ".join(model.summary().notes)
    assert np.linalg.eigvalsh(model.working_correlation_)[0] > 1e-6
