import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sklong import GEEClassifier, GEERegressor, QLSClassifier, SurveyDesign, inference
from sklong._wrappers import model_view
from sklong.exceptions import InferenceWarning
from sklong.inference import contrast, marginal_effects, marginal_intervals, pool, wald_test
from sklong.inference._rubin import d1_df
from tests.cases import CASES, panel
from tests.support import ROOT, close, reference, scrambled

R = reference("imputation")
FRAMES = [part for _, part in pd.read_csv(ROOT / "tests" / "reference" / "pbc_imputed.csv").groupby("imputation")]
GEE = GEEClassifier(subject="id", time="visit", formula=R["formula"], corr="exchangeable", df_correction=False)


def fitted(model=GEE, frames=FRAMES, **params):
    return [clone(model).set_params(**params).fit(frame, frame["hepato"]) for frame in frames]


@pytest.fixture(scope="module")
def fits():
    return fitted()


@pytest.mark.parametrize("shuffle", [False, True])
def test_agrees_with_mice_and_mitml(shuffle):
    pooled = pool(fitted(frames=[scrambled(f, "id", k) if shuffle else f for k, f in enumerate(FRAMES)], tol=1e-10))
    close(pooled.params_, R["coef"], 1e-5)
    close(pooled.std_errors_, R["se"], 1e-5)
    close(pooled.cov_params_, R["cov"], 1e-5)
    close(pooled.df_, R["df_barnard_rubin"], 1e-5)
    close(pooled.fmi_, R["fmi_barnard_rubin"], 1e-5)
    assert pooled.df_complete_ == R["df_complete"]
    expected = R["d1"]["reiter"]
    test = wald_test(pooled, R["d1"]["terms"])
    close(test, [expected[key] for key in ("statistic", "df1", "df2", "p")], 1e-5)
    margin = stats.t.ppf(0.95, R["df_barnard_rubin"]) * R["se"]
    close(np.log(pooled.summary(0.9, exponentiate=True).table["conf_high"]), R["coef"] + margin, 1e-5)


def test_d1_where_reiter_is_undefined():
    large = R["d1"]["large_sample"]
    close(d1_df(large["riv"], 3, 5, 1e12), large["df2"], 1e-3)
    close(d1_df(0.5, 2, 3, 1e12), 4 * 1.5 * 9 / 2, 1e-6)
    assert all(0 < d1_df(r, k, m, n) < n for r in (0, 0.1, 9) for k in (2, 7) for m in (2, 3, 50) for n in (1, 6, 90))


def test_a_contrast_is_pooled_as_a_coefficient_is(fits):
    pooled, weights = pool(fits), {"sum": {"trt": 1, "albumin": 2}, "age": {"age": 1}}
    each = np.array([contrast(fit, weights).iloc[0, :2] for fit in fits])
    between = 1.2 * each[:, 0].var(ddof=1)
    total = (each[:, 1] ** 2).mean() + between
    df = 1 / ((between / total) ** 2 / 4 + 1 / (96 / 98 * 95 * (1 - between / total)))
    table = contrast(pooled, weights)
    close(table.loc["sum", "conf_high"], each[:, 0].mean() + stats.t.ppf(0.975, df) * np.sqrt(total), 1e-9)
    close(table.loc["age"], pooled.summary().table.loc["age"], 1e-9)
    close(wald_test(pooled, "age")["p_value"], table.loc["age", "p_value"], 1e-9)
    close(wald_test(pooled, np.eye(5)[[1, 3, 3]]), wald_test(pooled, ["trt", "albumin"]), 1e-8)


def test_effects_and_intervals_have_their_own_degrees_of_freedom():
    pooled, X = pool(fitted(GEERegressor(subject="id", formula="trt + albumin"))), FRAMES[0]
    close(marginal_effects(pooled, X) / pooled.summary().table[1:].to_numpy(), np.ones((2, 6)), 1e-4)
    row = contrast(pooled, [1, X["trt"].iloc[0], X["albumin"].iloc[0]]).drop(columns=["statistic", "p_value"])
    close(marginal_intervals(pooled, X[:1]), row, 1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "case", {type(c.estimator): c for c in CASES if c.summarised}.values(), ids=lambda case: case.name
)
def test_every_estimator(case):
    X, y = case.data(panel(n_waves=3))
    y = y.iloc[:, 0] if case.name == "dichotomized" else y
    noise = np.random.default_rng(0).normal(size=(2, len(X)))
    fits = [case.new().fit(X.assign(x1=X["x1"] + 0.2 * e), y) for e in noise]
    if not hasattr(fits[0], "params_") and not hasattr(fits[0], "estimators_"):
        pytest.skip("It has no coefficients.")
    a, b = (model_view(fit)[0] for fit in fits)
    pooled = pickle.loads(pickle.dumps(pool(fits)))
    close(pooled.params_, (a.params + b.params) / 2, 1e-12)
    close(pooled.std_errors_**2, (a.std_errors**2 + b.std_errors**2) / 2 + 0.75 * (a.params - b.params) ** 2, 1e-8)
    assert np.isfinite(marginal_effects(pooled, X[X["id"] < 20], variables="x1")["conf_low"]).all()
    same = pool([fits[0], pickle.loads(pickle.dumps(fits[0]))]).summary(exponentiate=True)
    columns = ["estimate", "std_error", "statistic"]
    close(same.table[columns], a.summary(0.95, True).table[columns], 1e-8)
    assert "added no uncertainty" in same.notes[-1]


def test_complete_data_degrees_of_freedom_are_the_fits_own():
    frames = [frame.assign(site=frame["id"] % 20) for frame in FRAMES[:2]]
    assert pool(fitted(frames=frames, cov_type="mancl_derouen")).df_complete_ == 95
    assert pool(fitted(frames=frames, cluster="site")).df_complete_ == 20 - 5
    fits = fitted(frames=frames, design=SurveyDesign(psu="site"))
    assert pool(fits).df_complete_ == model_view(fits[0])[0].df < 20


def doubled(X):
    return X.assign(albumin=2 * X["albumin"])


def test_pipelines_transform_new_rows(fits):
    pooled, X = pool(fitted(make_pipeline(FunctionTransformer(doubled), GEE))), FRAMES[0]
    close(pooled.params_["albumin"], R["coef"][3] / 2, 1e-5)
    close(marginal_intervals(pooled, X), marginal_intervals(pool(fits), X), 1e-6)


def test_scales_learned_from_each_imputation():
    def scaled(name):
        step = make_column_transformer(
            (StandardScaler(), [name]), remainder="passthrough", verbose_feature_names_out=False
        )
        return make_pipeline(step.set_output(transform="pandas"), GEE)

    for model in (scaled("albumin"), clone(GEE).set_params(formula="scale(albumin)")):
        with pytest.warns(InferenceWarning, match="its own centring"):
            pooled = pool(fitted(model, FRAMES[:2]))
        with pytest.raises(ValueError, match="give no predictions"):
            marginal_intervals(pooled, FRAMES[0])
    for model in (scaled("age"), clone(GEE).set_params(formula="scale(age) + albumin")):  # age is never missing
        pooled = pool(fitted(model, FRAMES[:2]))
        assert "centring" not in str(pooled.summary())
        assert marginal_intervals(pooled, FRAMES[0]).notna().all().all()


def test_refitting_leaves_the_result_alone():
    fits = fitted(frames=FRAMES[:2])
    pooled = pool(fits)
    before = wald_test(pooled, ["trt", "age"])
    fits[0].fit(FRAMES[4], 1 - FRAMES[4]["hepato"])
    close(wald_test(pooled, ["trt", "age"]), before, 0)


@pytest.mark.filterwarnings("ignore:Left out")
def test_refusals(fits):
    X, y = FRAMES[0], FRAMES[0]["hepato"]
    for bad, message in [
        (fits[0], "list of fits"),
        (fits[:1], "at least two"),
        ([fits[0], fits[0]], "clone"),
        ([pool(fits), pool(fits)], "pooled already"),
        (FRAMES, "fitted sklong estimator"),
        ([LinearRegression().fit(X, y)] * 2, "fitted sklong estimator"),
        ([fits[0], clone(GEE).set_params(formula="trt + age").fit(X, y)], "only fits.0. has 'albumin', 'visit'"),
        ([fits[0], clone(GEE).fit(X.assign(trt=1), y)], "could estimate 'trt'"),
        ([fits[0], clone(GEE).set_params(link="probit").fit(X, y)], "link"),
        ([fits[0], clone(GEE).fit(X, y.rename("other"))], "response"),
        ([fits[0], QLSClassifier(subject="id", time="visit", formula=R["formula"]).fit(X, y)], "estimator"),
    ]:
        with pytest.raises(ValueError, match=message):
            pool(bad)
    with pytest.raises(NotFittedError):
        pool([fits[0], clone(GEE)])
    pooled = pool(fits)
    for function in (inference.qic, inference.residuals, inference.influence, inference.bootstrap):
        with pytest.raises(ValueError, match="Pooled"):
            function(pooled, X, y)
    for function in (inference.likelihood_ratio_test, inference.moment_test):
        with pytest.raises(ValueError, match="Pooled"):
            function(pooled, pooled)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_doubts_reach_the_summary(fits):
    X = FRAMES[1]
    for params, rows, message in [
        ({"max_iter": 1}, X, "1 of 2 fits did not converge"),
        ({"corr": "ar1"}, X, "differ in 'corr'"),
        ({}, X[4:], "from 396 to 400 rows"),
    ]:
        with pytest.warns(InferenceWarning, match=message):
            pooled = pool([fits[0], *fitted(frames=[rows], **params)])
        assert any(message in note for note in pooled.summary().notes)


def test_skops(fits):
    io = pytest.importorskip("skops.io")
    data = io.dumps(pool(fits[:2]))
    loaded = io.loads(data, trusted=io.get_untrusted_types(data=data))
    assert str(loaded.summary()) == str(pool(fits[:2]).summary())
