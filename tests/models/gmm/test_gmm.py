"""GMM's numbers, against reference results, a literal dense implementation and simulation."""

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from sklearn.exceptions import ConvergenceWarning

from sklong import GEEClassifier, GEERegressor, GMMClassifier, GMMRegressor
from sklong._data.reading import read_training
from sklong._models.gmm import equations, start
from sklong.datasets import load_wage_panel, make_gmm_panel
from sklong.exceptions import InferenceWarning
from tests.cases import KEYS
from tests.support import METHODS, close, numerical_jacobian

pytestmark = pytest.mark.filterwarnings("ignore:.*moments are many", "ignore:A joint test finds")
WAGE = {"subject": "id", "time": "year"}
MEANS = {
    "identity": (lambda eta: eta, np.ones_like),
    "log": (np.exp, np.exp),
    "logit": (special.expit, stats.logistic.pdf),
    "probit": (special.ndtr, stats.norm.pdf),
}
FAMILY = {"identity": "gaussian", "log": "poisson", "logit": "binomial", "probit": "binomial"}
MASK = np.array([[1, 0, 1], [0, 1, 1], [1, 0, 1]])
links = pytest.mark.parametrize("link", MEANS)


def model(link="identity", gee=False, **arguments):
    if FAMILY[link] == "binomial":
        return (GEEClassifier if gee else GMMClassifier)(**KEYS, link=link, **arguments)
    return (GEERegressor if gee else GMMRegressor)(**KEYS, family=FAMILY[link], **arguments)


def fit(df, link="identity", weight=None, **arguments):
    return model(link, **arguments).fit(df.drop(columns="y"), df["y"], sample_weight=weight)


class Literal:
    """The definitions, one moment at a time, with numerical derivatives: x1 of type II and x2 under MASK."""

    def __init__(self, link, missed=0.1):
        self.link, (self.mean, self.slope) = link, MEANS[link]
        self.df = make_gmm_panel(300, 3, types=["II", "I"], family=FAMILY[link], missed=missed, random_state=1)
        wide = self.df.pivot(index="id", columns="wave")
        self.seen, self.y = wide["y"].notna().to_numpy(), wide["y"].fillna(0).to_numpy()
        self.x = np.stack([np.ones(self.y.shape), wide["x1"].fillna(0), wide["x2"].fillna(0)], axis=-1)
        self.cells = [(j, t, s) for j, t, s in np.ndindex(3, 3, 3) if (s == t, s >= t, MASK[t, s])[j]]
        self.gee = fit(self.df, link, gee=True, tol=1e-12)
        self.first = self.gee.params_.to_numpy()

    def fit(self, **arguments):
        return fit(self.df, self.link, moments={"x1": "II", "x2": MASK}, **arguments)

    def g(self, beta):
        eta = self.x @ beta
        slope, residual = self.slope(eta) * self.seen, (self.y - self.mean(eta)) * self.seen
        return np.column_stack([self.x[:, s, j] * slope[:, s] * residual[:, t] for j, t, s in self.cells])

    def weight(self, beta):
        return np.linalg.inv(self.g(beta).T @ self.g(beta))

    def total(self, beta):
        return self.g(beta).sum(axis=0)

    def objective(self, beta, weight):
        return self.total(beta) @ weight @ self.total(beta)

    def gradient(self, beta, weight):
        return numerical_jacobian(self.total, beta, 1e-5).T @ weight @ self.total(beta)

    def minimum(self, weight):
        return optimize.root(self.gradient, self.first, args=(weight,)).x

    def influence(self, beta, weight, anchor):
        hessian = numerical_jacobian(lambda b: self.gradient(b, weight), beta, 1e-4)
        return -self.g(anchor) @ weight @ numerical_jacobian(self.total, beta) @ np.linalg.inv(hessian)

    def sensitivity(self, beta, anchor):
        """The derivative of the minimum by the point at which its weight matrix is evaluated."""
        hessian = numerical_jacobian(lambda b: self.gradient(b, self.weight(anchor)), beta, 1e-4)
        return -np.linalg.solve(
            hessian, numerical_jacobian(lambda a: self.gradient(beta, self.weight(a)), anchor, 1e-4)
        )

    def gee_influence(self):
        eta = self.x @ self.first
        mean, slope = self.mean(eta), self.slope(eta)
        variance = {"gaussian": 1, "poisson": mean, "binomial": mean * (1 - mean)}[FAMILY[self.link]]
        information = np.einsum("nt,ntj,ntk->jk", self.seen * slope**2 / variance, self.x, self.x)
        scores = np.einsum("nt,ntj->nj", self.seen * slope * (self.y - mean) / variance, self.x)
        return scores @ np.linalg.inv(information)


def same_covariance(fitted, expected):
    close(fitted.cov_params_ / np.diag(expected).max(), expected / np.diag(expected).max(), 1e-5)


@pytest.mark.parametrize(
    ("estimator", "response", "formula"),
    [(GMMRegressor, "lwage", "union + married"), (GMMClassifier, "union", "lwage + married")],
)
def test_wage_panel_reference(estimator, response, formula):
    df, expected = load_wage_panel().query("year <= 1982"), METHODS[f"gmm_wage_panel_{response}"]
    gmm = estimator(**WAGE, formula=formula, moments="II", cov_type="model").fit(df, df[response])
    close(gmm._state["independence"], expected["first_step"], 1e-6)
    close(gmm.params_, expected["coef"], 1e-6)
    close(gmm.std_errors_, expected["se_model"], 1e-6)
    close([gmm.hansen_j_, gmm.hansen_p_], [expected["hansen_j"], stats.chi2.sf(expected["hansen_j"], 12)], 1e-6)
    assert gmm.n_moments_ == expected["n_moments"]
    tests = gmm.moment_tests_
    assert list(tests) == ["term", "residual_wave", "covariate_wave", "correlation", "p_value", "used"]
    assert list(tests.iloc[5, :3]) == [formula.split()[0], 1981, 1982]
    close(tests["correlation"], np.ravel(expected["test_correlation"]), 1e-6)
    close(tests["p_value"], np.ravel(expected["test_p_value"]), 1e-6)
    assert tests["used"].equals(tests["covariate_wave"] >= tests["residual_wave"])


@links
def test_two_steps_on_an_unbalanced_panel(link):
    literal = Literal(link)
    first, weight = literal.first, literal.weight(literal.first)
    beta, ours = literal.minimum(weight), literal.fit()
    close(ours.params_, beta, 1e-7)
    close(ours.hansen_j_, literal.objective(beta, weight), 1e-6)
    assert ours.n_moments_ == len(literal.cells)
    influence = literal.influence(beta, weight, first) + literal.gee_influence() @ literal.sensitivity(beta, first).T
    same_covariance(ours, influence.T @ influence)
    jacobian = numerical_jacobian(literal.total, beta)
    same_covariance(literal.fit(cov_type="model"), np.linalg.inv(jacobian.T @ literal.weight(beta) @ jacobian))


def test_windmeijers_formula_for_a_linear_model():
    literal = Literal("identity")
    first, jacobian = literal.first, numerical_jacobian(literal.total, literal.first)
    plain = np.linalg.inv(jacobian.T @ literal.weight(first) @ jacobian)
    d = numerical_jacobian(lambda anchor: literal.minimum(literal.weight(anchor)), first, 1e-3)
    same_covariance(literal.fit(), plain + d @ plain + plain @ d.T + d @ literal.gee.cov_params_.to_numpy() @ d.T)


@pytest.mark.parametrize("link", ["identity", "logit"])
def test_identity_first_step(link):
    literal = Literal(link)
    identity = np.eye(len(literal.cells))
    first = literal.minimum(identity)
    beta, ours = literal.minimum(literal.weight(first)), literal.fit(first_step="identity")
    close(ours.params_, beta, 1e-7)
    influence = literal.influence(beta, literal.weight(first), first)
    influence += literal.influence(first, identity, first) @ literal.sensitivity(beta, first).T
    same_covariance(ours, influence.T @ influence)


@pytest.mark.parametrize("link", ["identity", "probit"])
def test_iterated(link):
    literal = Literal(link)
    ours = literal.fit(steps="iterated")
    beta = ours.params_.to_numpy()
    assert ours.converged_
    close(literal.minimum(literal.weight(beta)), beta, 1e-7)
    feedback = np.linalg.inv(np.eye(3) - literal.sensitivity(beta, beta))
    influence = literal.influence(beta, literal.weight(beta), beta) @ feedback.T
    same_covariance(ours, influence.T @ influence)


@links
@pytest.mark.filterwarnings("ignore:.*should not happen")
def test_continuously_updated(link):
    literal = Literal(link)

    def gradient(beta):
        return numerical_jacobian(lambda b: literal.objective(b, literal.weight(b)) / 2, beta, 1e-5)

    ours = literal.fit(steps="continuous")
    near = optimize.minimize(lambda b: literal.objective(b, literal.weight(b)), literal.first).x
    beta = optimize.root(gradient, near).x
    close(ours.params_, beta, 1e-6)
    weight = literal.weight(beta)
    close(ours.hansen_j_, literal.objective(beta, weight), 1e-6)
    share = 1 - literal.g(beta) @ weight @ literal.total(beta)
    jacobian = np.einsum("n,nmk->mk", share, numerical_jacobian(literal.g, beta))
    fine, coarse = (numerical_jacobian(gradient, beta, step) for step in (5e-4, 1e-3))
    bread = np.linalg.inv((4 * fine - coarse) / 3)  # Richardson's extrapolation
    same_covariance(ours, bread @ jacobian.T @ weight @ jacobian @ bread)


@pytest.mark.parametrize("steps", ["two", "continuous"])
def test_blocks_change_nothing(steps, monkeypatch):
    df = make_gmm_panel(600, 3, types=["II"], family="binomial", missed=0.1, random_state=0)
    whole = fit(df, "logit", 1 + df["id"] % 3, steps=steps)
    monkeypatch.setattr(equations, "BLOCK_CELLS", 1)
    monkeypatch.setattr(start, "BLOCK_ROWS", 1)
    cut = fit(df, "logit", 1 + df["id"] % 3, steps=steps)
    close(cut.params_, whole.params_, 1e-10)
    close(cut.cov_params_, whole.cov_params_, 1e-10)


def test_swapping_s_and_t_gives_the_wrong_answer():
    df = make_gmm_panel(4000, 4, types=["II"], coef=1.5, random_state=0)
    upper = np.triu(np.ones((4, 4)))  # the covariate's wave, in columns, is not before the residual's
    right = fit(df, moments={"x1": upper})
    with pytest.warns(InferenceWarning, match="'x1' is more than 3 of independence GEE's"):
        swapped, fourth = fit(df, moments={"x1": upper.T}), fit(df, moments="IV")
    close(right.params_, fit(df, moments="II").params_, 0)
    close(swapped.params_, fourth.params_, 0)
    assert abs(right.coef_[0] - 1.5) < 3 * right.std_errors_["x1"]
    assert abs(swapped.coef_[0] - 1.5) > 6 * swapped.std_errors_["x1"]
    assert swapped.hansen_p_ < 1e-10 < 0.01 < right.hansen_p_
    waves = [9, 4, 3, 2, 1]
    labelled = pd.DataFrame(np.less_equal.outer(waves, waves), waves, waves)
    close(fit(df, moments=labelled).params_, right.params_, 0)


@links
@pytest.mark.parametrize("test_by", ["moment", "side"])
def test_units_change_only_the_coefficient(link, test_by):
    df = make_gmm_panel(500, 3, types=["II", "IV"], family=FAMILY[link], missed=0.05, random_state=2)
    plain, scaled = (fit(data, link, test_by=test_by) for data in (df, df.assign(x1=df["x1"] * 1e9)))
    assert not plain.moment_tests_["used"].all()
    close(scaled.params_ * [1, 1e9, 1], plain.params_, 1e-8)
    close(scaled.std_errors_ * [1, 1e9, 1], plain.std_errors_, 1e-8)
    close(scaled.moment_tests_.iloc[:, 3:], plain.moment_tests_.iloc[:, 3:], 1e-7)
    close(scaled.hansen_j_, plain.hansen_j_, 1e-6)


def test_a_covariate_far_from_zero_loses_no_moment():
    df = make_gmm_panel(300, 4, types=["II"], random_state=0)
    plain, far = fit(df, moments="II"), fit(df.assign(x1=df["x1"] + 1e7), moments="II")
    assert far.n_moments_ == plain.n_moments_ == 14
    close([far.coef_[0], far.std_errors_["x1"]], [plain.coef_[0], plain.std_errors_["x1"]], 1e-7)


@links
def test_wave_dummies_and_constant_covariates_only_repeat_moments(link):
    df = make_gmm_panel(800, 3, types=["II"], family=FAMILY[link], random_state=0)
    df = df.assign(arm=df["id"] % 2, age=df["id"] % 7 + df["wave"])
    formula = "x1 + arm + age + C(wave)"
    everything, lean = (fit(df, link, formula=formula, moments=moments) for moments in ("II", {"x1": "II"}))
    assert everything.converged_
    assert everything.n_moments_ == lean.n_moments_ == 3 * 3 + 6
    close(everything.params_, lean.params_, 1e-7)
    close(everything.std_errors_, lean.std_errors_, 1e-7)
    tests = fit(df, link, formula=formula).moment_tests_.query("term == 'C(wave)[T.2]' and covariate_wave == 1")
    assert tests["p_value"].isna().all()
    assert tests["used"].all()


@pytest.mark.filterwarnings("ignore:The estimate of .Intercept")
def test_a_constant_covariate_does_not_shrink_a_logistic_coefficient():
    errors = []
    for seed in range(15):
        df = make_gmm_panel(500, types=["II"], coef=0.3, intercept=-1, family="binomial", random_state=seed)
        df[["c1", "c2"]] = np.random.default_rng([seed, 1]).normal(size=(501, 2))[df["id"]]
        errors.append(fit(df, "logit", moments="II", cov_type="model").params_["x1"] - 0.3)
    assert abs(np.mean(errors)) < 3 * stats.sem(errors) < 0.05


@pytest.mark.filterwarnings("ignore::sklong.exceptions.InferenceWarning")
def test_shrinkage_by_fixed_weights_is_reported_and_continuous_updating_escapes_it():
    warned, errors = [], []
    for seed in range(12):
        df = make_gmm_panel(500, types=["II"], coef=0.3, intercept=-1, family="binomial", random_state=seed)
        fits = [fit(df.assign(x1=df["x1"] + 20), "logit", moments="II", steps=steps) for steps in ("two", "continuous")]
        warned.append(["'x1' moves by more than" in " ".join(fitted.summary().notes) for fitted in fits])
        errors.append([fitted.params_["x1"] - 0.3 for fitted in fits])
    warned, errors = np.array(warned), np.array(errors)
    assert warned[:, 0].any()
    assert not warned[:, 1].any()
    shrunk, free = errors[warned[:, 0]].mean(axis=0)
    assert shrunk < -0.05 < free


def test_continuous_updating_stands_in_when_two_steps_have_no_minimum():
    df = load_wage_panel().query("year <= 1984")
    gmm = GMMClassifier(**WAGE, formula="lwage + married", moments="II")
    with pytest.warns(ConvergenceWarning, match="no minimum.*continuously updated"):
        table = gmm.fit(df, df["union"]).summary().table
    assert gmm.summary().facts["Estimator"].startswith("continuously updated")
    close(table, gmm.set_params(steps="continuous").fit(df, df["union"]).summary().table, 0)


def test_a_minimum_where_the_slopes_have_vanished_is_not_taken():
    df = make_gmm_panel(150, types=["II"], coef=0.3, intercept=-1, family="binomial", random_state=182)
    with pytest.warns(ConvergenceWarning, match="no minimum near"):
        close(fit(df, "logit", moments="II").params_, [-1, 0.3], 0.6)  # two steps stop at about (-106, 46)


def test_with_one_wave_it_is_least_squares():
    df = make_gmm_panel(80, 1, random_state=0)
    with pytest.warns(UserWarning, match="No subject has more than one row"):
        ours = fit(df)
    gee = fit(df, gee=True)
    close(ours.params_, gee.params_, 1e-10)
    close(ours.cov_params_, gee.cov_params_, 1e-10)
    close([ours.hansen_j_, ours.hansen_p_], [0, np.nan], 0)


def test_correlation_tests_with_missed_waves():
    literal = Literal("identity", missed=0.2)
    residual, instrument = np.zeros((2, *literal.y.shape))
    for t, seen in enumerate(literal.seen.T):
        x, y = literal.x[seen, t], literal.y[seen, t]
        residual[seen, t] = stats.zscore(y - x @ np.linalg.lstsq(x, y, rcond=None)[0])
        instrument[seen, t] = stats.zscore(x[:, 1])
    z = residual.T @ instrument / np.sqrt(residual.T**2 @ instrument**2)
    close(literal.fit().moment_tests_["p_value"][:9], 2 * stats.norm.sf(np.abs(z)).ravel(), 1e-9)


@pytest.mark.parametrize("significance", [0.0, 0.05, 0.6, 1.0])
def test_selection_follows_the_p_values(significance):
    df = make_gmm_panel(400, 3, types=["II", "IV"], random_state=0)
    tested = fit(df, moments={"x1": "test", "x2": "IV"}, significance=significance)
    tests = tested.moment_tests_.query("term == 'x1'")
    expected = (tests["p_value"] >= significance) | (tests["residual_wave"] == tests["covariate_wave"])
    assert tests["used"].equals(expected)
    close(tested.params_, fit(df, moments={"x1": expected.to_numpy().reshape(3, 3), "x2": "IV"}).params_, 0)


@pytest.mark.parametrize("link", ["identity", "logit"])
def test_testing_sides_finds_each_type(link):
    for kind in ("I", "II", "III", "IV"):
        df = make_gmm_panel(2000, 3, types=[kind], family=FAMILY[link], missed=0.1, random_state=0)
        tested, declared = fit(df, link, test_by="side", significance=0.01), fit(df, link, moments=kind)
        assert tested.moment_tests_["used"].equals(declared.moment_tests_["used"])


def test_a_lags_joint_test_is_the_difference_of_two_js():
    df = make_gmm_panel(300, 4, types=["II"], random_state=0)
    tests = fit(df, test_by="lag").moment_tests_
    for lag in (-1, 2):
        larger, smaller = fit(df, moments=np.eye(4) + np.eye(4, k=-lag)), fit(df, moments="III")
        expected = stats.chi2.sf(larger.hansen_j_ - smaller.hansen_j_, 4 - abs(lag))
        rows = tests[tests["residual_wave"] - tests["covariate_wave"] == lag]
        close(rows["joint_p_value"], expected, 1e-9)
        assert (rows["used"] == (expected >= 0.05)).all()


def test_declared_types_and_tested_sides_cover_and_tested_moments_do_not():
    estimators = {"gee": {"gee": True}, "declared": {"moments": "II"}, "side": {"test_by": "side"}, "moment": {}}
    rows = []
    for seed in range(80):
        df = make_gmm_panel(500, types=["II"], coef=1.5, random_state=seed)
        for name, arguments in estimators.items():
            fitted = fit(df, **arguments)
            error = fitted.params_["x1"] - 1.5
            rows.append((name, error**2, abs(error) < 1.96 * fitted.std_errors_["x1"]))
    means = pd.DataFrame(rows, columns=["name", "mse", "covered"]).groupby("name").mean()
    assert (means["covered"][["declared", "side"]] >= 0.9).all()
    assert means["covered"]["moment"] < 0.8
    assert means["mse"]["declared"] < 0.8**2 * means["mse"]["gee"]


def test_sampling_weights_give_calibrated_errors_and_j():
    z, j = [], []
    for seed in range(120):
        df = make_gmm_panel(600, 3, types=["II"], random_state=seed)
        fitted = fit(df, weight=1 + 5 * (df["id"] % 4 == 0), moments="II")
        z.append((fitted.params_["x1"] - 0.5) / fitted.std_errors_["x1"])
        j.append(fitted.hansen_j_)
    assert 0.8 < np.std(z) < 1.2
    assert abs(np.mean(j) - 7) < 3 * np.sqrt(14 / 120)


def test_bootstrap_refits_resampled_subjects_with_their_own_selection():
    df = make_gmm_panel(120, 3, types=["II"], missed=0.1, random_state=0)
    subjects, draws, selections = df["id"].unique(), [], set()
    for seed in np.random.default_rng(3).integers(2**63, size=12):
        drawn = pd.DataFrame({"id": subjects[np.random.default_rng(seed).integers(len(subjects), size=len(subjects))]})
        again = fit(drawn.reset_index().merge(df).drop(columns="id").rename(columns={"index": "id"}))
        draws.append(again.params_)
        selections.add(tuple(again.moment_tests_["used"]))
    assert len(selections) > 1
    for n_jobs in (None, 2):
        with joblib.parallel_config(backend="threading"):
            ours = fit(df, cov_type="bootstrap", n_resamples=12, random_state=3, n_jobs=n_jobs)
        close(ours.cov_params_, np.cov(np.array(draws).T), 1e-10)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_simulator_has_its_stated_marginal_coefficients(family):
    coef = [0.5, -0.3, 0.2, 0.4]
    df = make_gmm_panel(10_000, 3, coef=coef, intercept=0.3, family=family, random_state=0)
    gee = fit(df, {"gaussian": "identity", "binomial": "logit", "poisson": "log"}[family], gee=True)
    assert (np.abs(gee.params_ - [0.3, *coef]) < 3.5 * gee.std_errors_).all()


def test_the_simulator_has_each_type():
    wide = make_gmm_panel(40_000, 3, coef=0, random_state=0).pivot(index="id", columns="wave")
    for name, earlier, later in (("x1", 0, 0), ("x2", 1, 0), ("x3", 1, 1), ("x4", 0, 1)):
        related = np.abs(np.corrcoef(wide["y"].T, wide[name].T)[:3, 3:]) > 0.02
        np.testing.assert_array_equal(related, earlier * np.tri(3, k=-1) + later * np.tri(3, k=-1).T)


def warns_of_a_side(fitted):
    return "A joint test finds" in " ".join(fitted.summary().notes)


@pytest.mark.filterwarnings("ignore::sklong.exceptions.InferenceWarning")
@pytest.mark.parametrize(("kind", "finding"), [("II", "carries over"), ("IV", "responds to earlier")])
def test_moments_kept_on_a_rejected_side_are_reported(kind, finding):
    df = make_gmm_panel(500, types=[kind], coef=1.5, random_state=0)
    with pytest.warns(InferenceWarning, match=f"'x1' {finding}.*test_by=.side."):
        tested = fit(df)
    masked = fit(df, moments=tested.moment_tests_["used"].to_numpy().reshape(5, 5))
    close(tested.params_, masked.params_, 1e-12)
    assert not any(map(warns_of_a_side, [masked, fit(df, test_by="side"), fit(df, moments=kind)]))


@pytest.mark.filterwarnings("ignore::sklong.exceptions.InferenceWarning")
def test_valid_sides_are_rarely_reported():
    assert sum(warns_of_a_side(fit(make_gmm_panel(200, 4, types=["I"], random_state=seed))) for seed in range(50)) <= 1


def test_a_refit_with_zero_weights_is_the_fit_to_the_others():
    df = make_gmm_panel(400, 3, types=["II"], family="binomial", missed=0.1, random_state=0)
    gmm, weight = fit(df, "logit", moments="II"), df["id"] % 3
    panel = read_training(gmm._spec(), df.drop(columns="y"), df["y"], None, None, None)
    estimate, sound = gmm._fit(panel).refit(weight.to_numpy()[panel.order])
    assert sound
    close(estimate, fit(df[weight > 0], "logit", weight[weight > 0], moments="II").params_, 1e-9)


def test_a_subject_that_alone_determines_a_moment_is_noted():
    df = make_gmm_panel(300, 3, types=["I"], random_state=0)
    df["rare"] = 1.0 * ((df["id"] < 9) & (df["wave"] < 3) | (df["id"] == 9))
    assert "(1 subject in all)" in " ".join(fit(df, moments="III").summary().notes)


def test_a_mask_may_cover_the_whole_schedule():
    df = make_gmm_panel(200, 3, types=["II"], random_state=0)
    close(fit(df, moments=np.triu(np.ones((4, 4))), schedule=[1, 2, 3, 4]).params_, fit(df, moments="II").params_, 0)
