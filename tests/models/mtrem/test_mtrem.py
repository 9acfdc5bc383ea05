"""MTREM's numbers, against references, literal formulas, numerical derivatives and known truth."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import log_ndtr, ndtr, ndtri, softmax
from scipy.stats import multivariate_normal, norm
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GroupKFold, cross_val_score

from sklong import MTREMClassifier
from sklong._data.new_rows import read_new
from sklong._models.mtrem.constraint import exact
from sklong.datasets import make_mtrem_panel
from tests.cases import KEYS
from tests.support import METHODS, close, load, numerical_jacobian

THREE = ["y1", "y2", "y3"]


@cache
def reference_fit(name, constraint="exact", cov_type="robust"):
    if name == "pbc":
        responses, df = ["hepato", "spiders", "ascites"], load("pbc").rename(columns={"visit": "wave"})
        df = df[df["wave"] <= 4].dropna(subset=responses)
        df, formulas = df[df.groupby("id")["id"].transform("size") == 4], {"formula": "log(bili) + response"}
    else:
        df, formulas = load(f"mtrem_{name}"), {"formula": "x + I(response == 'y1')", "baseline_formula": "x"}
        responses = [column for column in THREE if column in df]
    model = MTREMClassifier(**KEYS, **formulas, constraint=constraint, cov_type=cov_type)
    return model.fit(df, df[responses]), df, df[responses]


def events(probabilities):
    return np.column_stack([part[:, 1] for part in probabilities])


@pytest.mark.parametrize("constraint", ["exact", "linearized"])
@pytest.mark.parametrize("name", ["two_responses", "three_responses", "pbc"])
def test_references(name, constraint):
    (model, X, y), expected = reference_fit(name, constraint), METHODS[f"mtrem_{name}_{constraint}"]
    found = {
        "baseline_coef": model.params_["baseline"],
        "baseline_loadings": model.params_["baseline_loading"],
        "coef": np.r_[model.intercept_, model.coef_[0]],
        "transition_coef": model.transition_coef_[:, 0],
        "loadings": model.loadings_,
        "log_sigma": np.log(model.sigma_),
        "z_of_first_five_subjects": model.random_effects(X, y).iloc[:5],
    }
    for key, values in found.items():
        close(values, expected[key], 1e-5)
    loglik = expected["baseline_loglik"] + expected["followup_loglik"]
    n_free = {"two_responses": 12, "three_responses": 16, "pbc": 19}[name]
    criteria = [2 * n_free - 2 * loglik, np.log(X["id"].nunique()) * n_free - 2 * loglik]
    close([model.loglik_, model.aic_, model.bic_], [loglik, *criteria], 1e-5)
    assert model.converged_


def test_the_authors_package():
    model, expected = (
        reference_fit("two_responses", "linearized", "model")[0],
        METHODS["mtrem_two_responses_pnmtrem_1.3"],
    )
    for part, prefix in (("baseline", "baseline_"), ("marginal", ""), ("transition", "transition_")):
        close(model.params_[part], expected[f"{prefix}coef"], 5e-3)
        close(model.std_errors_[part], expected[f"{prefix}se"], 5e-3)


def test_the_exact_constraint_holds_far_into_the_tails():
    rng = np.random.default_rng(0)
    now, before, gamma = rng.normal(size=(3, 5000)) * rng.choice([0, 0.5, 3, 12], (3, 5000))
    delta = exact(now, before, gamma)
    for side in (1, -1):
        mixture = np.logaddexp(
            log_ndtr(-before) + log_ndtr(side * delta), log_ndtr(before) + log_ndtr(side * (delta + gamma))
        )
        close(mixture, log_ndtr(side * now), 1e-9)


def holed_panel(n_subjects=200):
    df = make_mtrem_panel(n_subjects, n_responses=3, sigma=0.9, loadings=(1, -0.8, 1.2), missed=0.1, random_state=2)
    rng = np.random.default_rng(0)
    df["v"] = rng.normal(size=len(df))
    df[THREE] = df[THREE].mask(rng.random((len(df), 3)) < 0.08)
    return df.dropna(subset=THREE, how="all")


def dense(df):
    """x and v by subject and wave, and y by subject, wave and response."""
    wide = df.set_index(["id", "wave"]).unstack()
    return wide["x"].to_numpy(), wide["v"].to_numpy(), np.stack([wide[name] for name in THREE], axis=2)


def literal_model(x, v, y, theta):
    """Equations (4) to (22) on a dense array. `theta` is the estimated part of ``params_``.

    Returns the log-likelihood by subject and wave, and the level-2 probits and λσ by subject, wave and response.
    """
    first, beta, alpha, loading, sigma = np.split(theta, [2, 6, 12, 16])
    marginal = (beta[0] + beta[1] * v)[:, :, None] + np.r_[0, beta[2:]]
    marginal[:, 0] = (first[0] + first[1] * x[:, 0])[:, None]
    gamma = (alpha[::2] + alpha[1::2] * v[:, 1:])[:, :, None]
    p, delta = ndtr(marginal[:, :-1]), marginal[:, 1:].copy()
    for _ in range(6):
        excess = (1 - p) * ndtr(delta) + p * ndtr(delta + gamma) - ndtr(marginal[:, 1:])
        delta -= (
            excess * np.sqrt(2 * np.pi) / ((1 - p) * np.exp(-(delta**2) / 2) + p * np.exp(-((delta + gamma) ** 2) / 2))
        )
    probit = marginal.copy()
    probit[:, 1:] = np.where(np.isnan(y[:, :-1]), marginal[:, 1:], delta + gamma * y[:, :-1])
    spread = sigma[:, None] * np.array([np.r_[1, loading[:2]]] + 3 * [np.r_[1, loading[2:]]])
    z = np.linspace(-6, 6, 31)
    event = ndtr((np.sqrt(1 + spread**2) * probit)[..., None] + spread[..., None] * z)
    cells = np.where(y[..., None] == 1, event, np.where(y[..., None] == 0, 1 - event, 1.0))
    return np.log(cells.prod(axis=2) @ softmax(-(z**2) / 2)), probit, spread


@cache
def holed_fit(cov_type="robust"):
    df = holed_panel()
    formulas = {"formula": "v + response", "baseline_formula": "x", "transition_formula": "v"}
    model = MTREMClassifier(**KEYS, **formulas, missing="drop", cov_type=cov_type, n_nodes=60).fit(df, df[THREE])
    return model, df, model.params_[model.std_errors_.notna()]


def test_gaps_and_empty_cells_match_the_literal_likelihood_and_its_two_step_covariances():
    model, df, estimated = holed_fit()
    theta, data = estimated.to_numpy(), dense(df)
    close(model.loglik_, literal_model(*data, theta)[0].sum(), 1e-5)
    first = np.isin(np.arange(len(theta)), [0, 1, 12, 13, 16])
    steps = 1e-3 * np.eye(len(theta))

    def stages(at):
        loglik = literal_model(*data, at)[0]
        return np.array([loglik[:, 0], loglik[:, 1:].sum(axis=1)])

    by_stage = numerical_jacobian(stages, theta, 1e-5)
    scores = np.where(first, *by_stage)
    close(scores.sum(axis=0), 0, 1e-4)

    def curvature(h):
        return (stages(theta + h) + stages(theta - h)).sum(axis=1) - centre

    centre, hessian = 2 * stages(theta).sum(axis=1), np.zeros((2, len(theta), len(theta)))
    own = [curvature(h) for h in steps]
    for i, j in zip(*np.tril_indices(len(theta)), strict=True):
        hessian[:, i, j] = hessian[:, j, i] = (curvature(steps[i] + steps[j]) - own[i] - own[j]) / 2e-6
    slopes, same = -np.where(first[:, None], *hessian), first[:, None] == first
    products = scores.T @ scores
    for kind, bread, meat in (
        ("robust", slopes, products),
        ("model", np.where(same, products, slopes), same * products),
    ):
        expected = np.linalg.solve(bread, np.linalg.solve(bread, meat).T)
        found = holed_fit(kind)[0].cov_params_.loc[estimated.index, estimated.index]
        scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
        close(found / scale, expected / scale, 2e-4)


def test_the_three_kinds_of_probability_match_the_literal_model():
    model, df, estimated = holed_fit()
    _, probit, spread = literal_model(*dense(df), estimated.to_numpy())
    subject, wave, y = pd.factorize(df["id"])[0], df["wave"].to_numpy() - 1, df[THREE]
    probit, spread = probit[subject, wave], spread[wave]
    unknown = literal_model(*dense(df.assign(y1=np.nan, y2=np.nan, y3=np.nan)), estimated.to_numpy())[1][subject, wave]
    close(events(model.predict_proba(df)), ndtr(unknown), 1e-12)
    close(events(model.predict_proba(df, observed=y)), ndtr(probit), 1e-10)
    centre, z = np.sqrt(1 + spread**2) * probit, model.random_effects(df, y)
    close(events(model.subject_proba(df, y, average_subject=True)), ndtr(centre), 1e-10)
    d = centre + spread * z[df["id"]].to_numpy()[:, None]
    close(events(model.subject_proba(df, y)), ndtr(d), 1e-10)
    score = spread * norm.pdf(d) * (y - ndtr(d)) / (ndtr(d) * ndtr(-d))
    close(score.sum(axis=1).groupby(df["id"]).sum(), z, 1e-8)  # equation (26)
    third = wave == 2
    close(events(model.subject_proba(df[third], y[third])), ndtr(d)[third], 1e-10)


def test_marginal_predictions_depend_on_the_parameters_passed():
    model, df, _ = holed_fit()
    panel = read_new(model._schema, df, keyed=True)
    close(model._marginal(panel, 0 * model.params_.to_numpy()), 0.5, 0)


def test_the_truth_is_recovered_with_gaps_and_outcome_dependent_dropout():
    truth = {"transition_coef": (0.4, -0.5, 1.2), "baseline_loadings": (1, 1.2, -0.7), "loadings": (1, -0.8, 1.3)}
    sigma = (0.8, 0.5, 1.0, 0.7)
    df = make_mtrem_panel(5000, n_responses=3, **truth, sigma=sigma, missed=0.05, random_state=0)
    leaves = (df["y1"] == 1) & (df["id"] % 3 == 0)
    df = df[leaves.groupby(df["id"]).cumsum() == leaves]
    model = MTREMClassifier(**KEYS, formula="x").fit(df, df[THREE])
    expected = np.r_[-0.5, 0.5, -0.7, 0.7, np.ravel(list(truth.values())), sigma]
    assert model.std_errors_.max() < 0.2
    assert (np.abs(model.params_ - expected) <= 3 * model.std_errors_.fillna(0)).all()


def test_pooling_fits_a_long_series_and_later_waves_use_the_last_coefficients():
    df = make_mtrem_panel(30, 250, loadings=(1, -1), transition_coef=0.8, random_state=0)
    with pytest.raises(ValueError, match="250 waves.*pool_waves=True"):
        MTREMClassifier(**KEYS, formula="x").fit(df, df[["y1", "y2"]])
    model = MTREMClassifier(**KEYS, formula="x", pool_waves=True).fit(df, df[["y1", "y2"]])
    close([model.transition_coef_.item(), model.sigma_[1], model.loadings_[1]], [0.8, 0.6, -1], 0.06)

    model, df, y = reference_fit("three_responses")
    later = df.assign(id=-df["id"], wave=df["wave"] + 7)
    last = (df["wave"] == 4).to_numpy()
    for method in (model.subject_proba, lambda X, y, **_: model.predict_proba(X, observed=y)):
        close(*(events(method(X, y, average_subject=True))[last] for X in (df, later)), 1e-12)


def test_one_response_without_transitions_is_two_probit_regressions():
    df = holed_panel().dropna(subset="y1")
    model = MTREMClassifier(**KEYS, formula="x + v", transition_formula="0").fit(df, df["y1"])
    for part, rows in (("baseline", df[df["wave"] == 1]), ("marginal", df[df["wave"] > 1])):
        clustered = {"cov_type": "cluster", "cov_kwds": {"groups": rows["id"], "use_correction": False}}
        theirs = sm.Probit(rows["y1"], sm.add_constant(rows[["x", "v"]])).fit(disp=0, **clustered)
        close(model.params_[part], theirs.params, 1e-8)
        close(model.std_errors_[part], theirs.bse, 1e-7)
    assert not model.sigma_.any()
    assert "With one response sigma is not identified" in str(model.summary())


@pytest.mark.filterwarnings("ignore::sklong.exceptions.DataWarning")
@pytest.mark.parametrize("sign", [1, -1])
def test_closely_tied_responses_get_enough_nodes_for_the_tetrachoric_correlation(sign):
    table = np.array([[440, 45], [75, 440]])
    y = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], table.ravel(), axis=0) ^ [0, sign < 0]
    model = MTREMClassifier(formula="response").fit(np.zeros((len(y), 1)), y)
    correlation = sign * model.sigma_[0] ** 2 / (1 + model.sigma_[0] ** 2)
    both = multivariate_normal(cov=[[1, correlation], [correlation, 1]]).cdf(ndtri(y.mean(axis=0)))
    close(both, y.all(axis=1).mean(), 5e-5)
    assert model.loadings_[1] == sign
    assert "160 nodes" in model.summary().facts["Quadrature"]


def test_the_order_of_responses_changes_only_the_scale_of_the_loadings():
    model, df, y = reference_fit("pbc")
    other = MTREMClassifier(**model.get_params()).fit(df, y.iloc[:, ::-1])
    close(other.loglik_, model.loglik_, 1e-8)
    close(np.outer(other.sigma_[1:], other.loadings_[::-1]), np.outer(model.sigma_[1:], model.loadings_), 1e-6)
    close(other.std_errors_["transition"], model.std_errors_["transition"], 1e-7)


def test_summary():
    model = reference_fit("pbc")[0]
    table, odds = model.summary().table, model.summary(exponentiate=True)
    loading = table.loc["loading", "spiders"]
    close(loading["statistic"], (loading["estimate"] - 1) / loading["std_error"], 1e-12)
    sigma = table.loc["sigma", "wave 3"]

    def correlation(value):
        return value**2 / (1 + value**2)

    error = numerical_jacobian(correlation, [sigma["estimate"]]).item() * sigma["std_error"]
    close(sigma["statistic"], correlation(sigma["estimate"]) / error, 1e-6)
    close(correlation(sigma["conf_high"]), correlation(sigma["estimate"]) + ndtri(0.975) * error, 1e-6)
    ends = ["estimate", "conf_low", "conf_high"]
    close(np.log(odds.table.loc["marginal", ends]), 1.700437 * table.loc["marginal", ends], 1e-6)
    assert odds.table.loc[["loading", "sigma"]].equals(table.loc[["loading", "sigma"]])
    assert "approximate odds ratios" in " ".join(odds.notes)


def test_only_the_in_sample_probability_finds_signal_in_noise():
    df = make_mtrem_panel(
        500, n_responses=3, coef=0, baseline_coef=0, baseline_intercept=-0.7, transition_coef=0, random_state=0
    )
    model = MTREMClassifier(**KEYS, formula="x").fit(df, df[THREE])
    assert roc_auc_score(df[THREE], events(model.predict_proba(df, observed=df[THREE]))) < 0.53
    assert roc_auc_score(df[THREE], events(model.subject_proba(df, df[THREE]))) > 0.7


@pytest.mark.parametrize("y", ["y1", ["y1", "y2"]])
def test_stock_roc_auc(y):
    df = load("mtrem_two_responses")
    model = MTREMClassifier(**KEYS, formula="x")
    assert cross_val_score(model, df, df[y], groups=df["id"], cv=GroupKFold(3), scoring="roc_auc").min() > 0.55
