"""GMM with clusters and survey designs, against the formulas written out for a linear model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklong import GMMClassifier, GMMRegressor, SurveyDesign
from sklong.inference import moment_test

K, N, T = 24, 240, 3
RNG = np.random.default_rng(0)
CLINIC = np.sort(np.r_[np.arange(K), RNG.integers(K, size=N - K)])
X = RNG.normal(size=(N, T)) + 0.5 * RNG.normal(size=(K, T))[CLINIC]
Y = X + RNG.normal(size=(N, T)) + RNG.normal(size=(N, 1)) + 0.5 * RNG.normal(size=(K, T))[CLINIC]
W = RNG.uniform(10, 30, N)
DF = pd.DataFrame({"id": np.arange(N), "clinic": CLINIC, "stratum": CLINIC % 3, "w": W}).loc[np.repeat(np.arange(N), T)]
DF = DF.assign(wave=np.tile(np.arange(T), N), x=X.ravel(), y=Y.ravel()).reset_index(drop=True)
DESIGN = np.dstack([np.ones((N, T)), X])
PAIRS = {"III": [(t, t) for t in range(T)], "II": [(t, s) for t in range(T) for s in range(t, T)]}


def fit(moments="II", df=DF, **arguments):
    return GMMRegressor(subject="id", time="wave", formula="x", moments=moments, **arguments).fit(df, df["y"])


def totals(values):
    return np.eye(K)[CLINIC].T @ values


def between(values, strata=1):
    """The variance of the sum of the subjects' values, from the clinics' totals."""
    sums = totals(values)
    return sum(K / strata * np.atleast_2d(np.cov(sums[h::strata].T)) for h in range(strata))


class Literal:
    """Subject i's moments are a[i] − b[i] β."""

    def __init__(self, kind, w=None):
        self.w = w = np.ones(N) if w is None else w
        pieces = [(np.ones(N), t) for t in range(T)] + [(X[:, s], t) for t, s in PAIRS[kind]]
        self.a = np.column_stack([z * Y[:, t] for z, t in pieces])
        self.b = np.stack([z[:, None] * DESIGN[:, t] for z, t in pieces], axis=1)
        self.total, self.slope = w @ self.a, np.tensordot(w, self.b, 1)
        self.gram = np.einsum("n,ntp,ntq->pq", w, DESIGN, DESIGN)
        self.first = np.linalg.solve(self.gram, np.einsum("n,ntp,nt->p", w, DESIGN, Y))
        self.g = w[:, None] * (self.a - self.b @ self.first)

    def carry(self, at):
        g = self.a - self.b @ at
        weighted = np.linalg.solve((g.T * self.w) @ g, self.slope)
        return np.linalg.solve(self.slope.T @ weighted, weighted.T)

    def second(self, at):
        return self.carry(at) @ self.total

    def influence(self):
        steps = 1e-5 * np.eye(2)
        moves = np.column_stack([self.second(self.first + h) - self.second(self.first - h) for h in steps]) / 2e-5
        scores = np.einsum("n,ntp,nt->np", self.w, DESIGN, Y - DESIGN @ self.first)
        return self.g @ self.carry(self.first).T + scores @ np.linalg.inv(self.gram) @ moves.T

    def j(self, variance):
        weighted = np.linalg.solve(variance, self.slope)
        rest = self.total - self.slope @ np.linalg.solve(self.slope.T @ weighted, weighted.T @ self.total)
        return rest @ np.linalg.solve(variance, rest)


def test_clusters_sum_windmeijers_influences_and_the_moments():
    model, literal = fit(cluster="clinic"), Literal("II")
    assert_allclose(model.params_, literal.second(literal.first))
    sums = totals(literal.influence())
    assert_allclose(model.cov_params_, sums.T @ sums, rtol=1e-6)
    j, q = literal.j(between(literal.g)), 7
    assert_allclose([model.hansen_j_, model.hansen_p_], [j, stats.f.sf(j * (K - q) / q / (K - 1), q, K - q)])


def test_a_design_is_linearised_within_strata():
    model, literal = fit(design=SurveyDesign(weights="w", strata="stratum", psu="clinic")), Literal("II", W)
    assert_allclose(model.params_, literal.second(literal.first))
    assert_allclose(model.cov_params_, between(literal.influence(), 3), rtol=1e-6)
    assert_allclose(model.hansen_j_, literal.j(between(literal.g, 3)))
    assert f"t with {K - 3} degrees" in model.summary().facts["Intervals"]


def test_the_jackknife_and_its_replicate_weights_refit_the_weight_matrix():
    kept = [Literal("II", W * (k != CLINIC)) for k in range(K)]
    expected = (K - 1) ** 2 / K * np.cov([each.second(each.first) for each in kept], rowvar=False)
    model = GMMRegressor(subject="id", time="wave", cluster="clinic", formula="x", moments="II", cov_type="jackknife")
    assert_allclose(model.fit(DF, DF["y"], DF["w"]).cov_params_, expected, rtol=1e-6)
    columns = {f"r{k}": DF["w"] * (DF["clinic"] != k) * K / (K - 1) for k in range(K)}
    replicated = fit(
        df=DF.assign(**columns), design=SurveyDesign(weights="w", replicates=[*columns], method="jackknife")
    )
    assert_allclose(replicated.cov_params_, expected, rtol=1e-6)
    assert_allclose([replicated.hansen_j_, replicated.hansen_p_], [model.hansen_j_, model.hansen_p_])


def test_each_moment_is_tested_between_clusters():
    row = fit(cluster="clinic").moment_tests_.set_index(["residual_wave", "covariate_wave"]).loc[(2, 0)]
    residual = Y[:, 2] - np.polyval(np.polyfit(X[:, 2], Y[:, 2], 1), X[:, 2])
    assert_allclose(row["p_value"], stats.ttest_1samp(totals(residual * (X[:, 0] - X[:, 0].mean())), 0).pvalue)


def test_a_side_is_tested_between_clusters():
    """The added moments, less their regression on the combinations of the others that β does not move."""
    tests = fit("test", cluster="clinic", test_by="side").moment_tests_
    literal, extra = Literal("II"), np.array([False] * T + [s > t for t, s in PAIRS["II"]])
    g, slope = literal.g, literal.slope
    base = g[:, ~extra]
    weighted = np.linalg.solve(base.T @ base, slope[~extra])
    step = base @ weighted @ np.linalg.inv(slope[~extra].T @ weighted)
    regression = np.linalg.lstsq(base, g[:, extra], rcond=None)[0]
    values = g[:, extra] - base @ regression - step @ (slope[extra] - regression.T @ slope[~extra]).T
    t_squared = values.sum(axis=0) @ np.linalg.solve(between(values), values.sum(axis=0))
    found = tests.query("covariate_wave > residual_wave")["joint_p_value"]
    assert_allclose(found, stats.f.sf(t_squared * (K - 3) / 3 / (K - 1), 3, K - 3))


def test_moment_test_is_an_f_test():
    larger, smaller = fit(cluster="clinic"), fit("III", cluster="clinic")
    f = (K - 7) / 3 * (larger.hansen_j_ - smaller.hansen_j_) / (K - 1 + smaller.hansen_j_)
    assert_allclose(moment_test(larger, smaller), [f, 3, K - 7, stats.f.sf(f, 3, K - 7)])
    with pytest.raises(ValueError, match="differ in their clusters"):
        moment_test(larger, fit("III"))


def test_the_bootstrap_draws_clusters_and_selects_by_them():
    arguments = {"moments": "test", "significance": 0.4, "cluster": "clinic"}
    model, draws = fit(**arguments, cov_type="bootstrap", n_resamples=4, random_state=0), []
    for seed in np.random.default_rng(0).integers(2**63, size=4):
        drawn = enumerate(np.random.default_rng(seed).integers(K, size=K))
        draws.append(fit(df=pd.concat(DF[DF["clinic"] == k].assign(clinic=at) for at, k in drawn), **arguments).params_)
    assert_allclose(model.cov_params_, np.cov(draws, rowvar=False), rtol=1e-6)


def test_tests_that_need_more_clusters_are_withheld():
    few = DF.assign(clinic=DF["clinic"] % 3)
    model = fit(df=few, cluster="clinic")
    assert np.isnan([model.hansen_j_, model.hansen_p_]).all()
    assert "too many for the clusters" in str(model.summary())
    with pytest.raises(ValueError, match="has no Hansen's J"):
        moment_test(model, model)
    with pytest.raises(ValueError, match="tests 3 moments of 'x' at once"):
        fit("test", few, cluster="clinic", test_by="side")


def test_clusters_of_one_subject_change_nothing():
    model, plain = fit("test", DF.assign(clinic=DF["id"]), cluster="clinic"), fit("test")
    assert_allclose(model.cov_params_, plain.cov_params_)
    assert_allclose(model.hansen_p_, plain.hansen_p_)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cov_type": "model", "cluster": "clinic"}, 'ignoring cluster.*"windmeijer"'),
        ({"cov_type": "bootstrap", "design": SurveyDesign(weights="w")}, "come from the design"),
        ({"cov_type": "mancl_derouen"}, 'leverage.*"jackknife"'),
        ({"cov_type": "morel"}, 'model-based.*"jackknife"'),
    ],
)
def test_refusals_give_the_reason(arguments, message):
    with pytest.raises(ValueError, match=message):
        GMMClassifier(subject="id", time="wave", formula="x", **arguments).fit(DF, DF["y"] > 0)
