"""MTREM of any order, link and baseline, against enumeration of histories and numerical derivatives."""

import warnings
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtr, softmax

from sklong import MTREMClassifier
from sklong._engine.equations import evaluate
from sklong._models.mtrem import blocks
from sklong.datasets import make_mtrem_panel
from sklong.exceptions import DataWarning
from sklong.inference import contrast, likelihood_ratio_test
from tests.cases import KEYS
from tests.support import close, numerical_jacobian

TWO, CDF = ["y1", "y2"], {"probit": ndtr, "logit": expit}
FORMS = [(1, "logit", False), (2, "probit", False), (3, "logit", True), (1, "probit", True)]


@cache
def fitted(order, link, shared):
    """With missed rows and empty cells."""
    df = make_mtrem_panel(120, 4, order=order, link=link, sigma=1.2, missed=0.12, random_state=1)
    df[TWO] = df[TWO].mask(np.random.default_rng(0).random((len(df), 2)) < 0.06)
    df = df.dropna(subset=TWO, how="all")
    form = {"order": order, "link": link, "share_baseline": shared, "n_nodes": 60}
    model = MTREMClassifier(**KEYS, formula="x + response", transition_formula="x", **form, missing="drop")
    with model._fitting():
        fit = model._fit_panel(model._read(df, df[TWO], None, None, None))
    return model, fit, df


def root(function, shape):
    low, high = np.full(shape, -40.0), np.full(shape, 40.0)
    for _ in range(52):
        above = function(middle := (low + high) / 2) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return middle


def literal_model(model, df):
    """By subject, wave and response: the probability given the lags seen, and at z = 0. Also the log-likelihood."""
    cdf, order, params = CDF[model.link], model.order, model.params_
    y = np.stack([df.pivot(index="id", columns="wave", values=name) for name in TWO], axis=2)
    x, z = df.groupby("id")["x"].first().to_numpy()[:, None], np.linspace(-7, 7, 71)
    joint, given, average, loglik = {(): np.ones(y[:, 0].shape)}, np.empty(y.shape), np.empty(y.shape), 0.0
    for t in range(4):
        own_model = t == 0 and not model.share_baseline
        beta = params["baseline" if own_model else "marginal"].to_numpy()
        lags = range(1, min(order, t) + 1)
        names = {m: f"wave {t + 1}" + (f", lag {m}" if order > 1 else "") for m in lags}
        gamma = {
            m: params["transition", f"{n}: Intercept"] + params["transition", f"{n}: x"] * x for m, n in names.items()
        }
        shift = {h: sum(gamma[m] * h[-m] for m in lags) for h in joint}
        marginal = cdf(beta[0] + beta[1] * x + [0, beta[2]])
        delta = root(lambda d: sum(joint[h] * cdf(d + shift[h]) for h in joint) - marginal, marginal.shape)  # noqa: B023
        weight = {h: joint[h] * np.all([y[:, t - m] != 1 - h[-m] for m in lags], axis=0) for h in joint}
        given[:, t] = sum(weight[h] * cdf(delta + shift[h]) for h in joint) / sum(weight.values())
        joint = {(*h, new): joint[h] * cdf((2 * new - 1) * (delta + shift[h])) for h in joint for new in (0, 1)}

        spread = (model.sigma_[t] * params["baseline_loading" if own_model else "loading"].to_numpy())[:, None] * z
        weights = softmax(-(z**2) / 2)
        centre = root(lambda c: cdf(c[..., None] + spread) @ weights - given[:, t], marginal.shape)  # noqa: B023
        event, outcome = cdf(centre[..., None] + spread), y[:, t, :, None]
        loglik += np.log(
            np.where(outcome == 1, event, np.where(outcome == 0, 1 - event, 1)).prod(axis=1) @ weights
        ).sum()
        average[:, t] = cdf(centre)
    return given, average, loglik


def events(probabilities):
    return np.column_stack([part[:, 1] for part in probabilities])


@pytest.mark.parametrize("form", FORMS)
def test_likelihood_and_predictions_match_the_enumeration_of_histories(form):
    model, _, df = fitted(*form)
    given, average, loglik = literal_model(model, df)
    at, last = (pd.factorize(df["id"])[0], df["wave"].to_numpy() - 1), (df["wave"] == 4).to_numpy()
    assert model.converged_
    close(model.loglik_, loglik, 1e-5)
    close(events(model.predict_proba(df, observed=df[TWO])), given[at], 1e-9)
    close(events(model.predict_proba(df[last], observed=df[TWO][last] * np.nan)), given[at][last], 1e-9)
    close(events(model.subject_proba(df, df[TWO], average_subject=True)), average[at], 1e-7)


def test_the_logit_random_effect_is_the_posterior_mode():
    model, _, df = fitted(3, "logit", True)
    spread = model.sigma_[df["wave"] - 1, None] * model.loadings_
    score = (spread * (df[TWO] - events(model.subject_proba(df, df[TWO])))).sum(axis=1)
    close(score.groupby(df["id"]).sum(), model.random_effects(df, df[TWO]), 1e-8)


@pytest.mark.parametrize(("order", "link"), list(product((1, 2, 3), CDF)))
def test_probabilities_summed_over_every_history_are_the_marginal_ones(order, link):
    df = make_mtrem_panel(150, 5, n_responses=1, order=order, link=link, random_state=0)
    df["v"] = np.random.default_rng(0).normal(size=len(df))
    model = MTREMClassifier(**KEYS, formula="x + v", transition_formula="v", order=order, link=link).fit(df, df["y1"])
    paths = np.array(list(product((0, 1), repeat=6)))
    new = pd.DataFrame({"id": -1 - np.arange(64).repeat(6), "wave": np.tile(range(1, 7), 64), "x": 0.3})
    new["v"] = np.sin(new["wave"])
    event = model.predict_proba(new, observed=paths.ravel())[:, 1].reshape(64, 6)
    close(np.where(paths, event, 1 - event).prod(axis=1) @ paths, model.predict_proba(new)[:6, 1], 1e-10)


@pytest.mark.parametrize(("form", "beyond"), [(FORMS[0], False), (FORMS[1], True), (FORMS[2], False)])
def test_scores_and_hessians_agree_with_numerical_derivatives(form, beyond):
    fit, rng = fitted(*form)[1], np.random.default_rng(0)
    at, directions = rng.normal(0, 0.5, len(fit.params)), rng.normal(size=(len(fit.params), 3))
    if beyond:
        at[fit.layout["transition", 2, 2]] = 3.0
    (block,), equations = fit.blocks.blocks, fit.equations
    assert (equations.stages[-1].penalty(block, at)[0] > 0) == beyond
    for stage in equations.stages:

        def value_and_gradient(step, stage=stage):
            there = evaluate(stage, fit.blocks, at + directions @ step)
            return np.r_[there.objective, there.score]

        here, numerical = evaluate(stage, fit.blocks, at), numerical_jacobian(value_and_gradient, np.zeros(3), 1e-6)
        np.testing.assert_allclose(np.vstack([here.score, -here.information]) @ directions, numerical, 1e-5, 1e-4)
    numerical = numerical_jacobian(lambda step: equations.scores(block, at + directions @ step), np.zeros(3), 1e-6)
    np.testing.assert_allclose(equations.information_factors(block, at)[1] @ directions, -numerical, 1e-5, 1e-5)
    close(equations.scores(block, fit.params).sum(axis=0) @ fit.solution.free, 0, 1e-6)


def test_blocks_do_not_change_the_fit(monkeypatch):
    model, _, df = fitted(2, "probit", False)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 1900)  # 118 subjects, and then the rest
    other = MTREMClassifier(**model.get_params()).fit(df, df[TWO])
    close(other.params_, model.params_, 1e-7)
    close(other.std_errors_.fillna(-1), model.std_errors_.fillna(-1), 1e-6)


def test_the_simulator_has_the_marginal_probabilities_and_odds_ratios_that_it_is_given():
    truth = {"intercept": -1.0, "coef": 0.0, "transition_coef": (1.5, -0.7), "sigma": 2.0}
    df = make_mtrem_panel(20_000, 3, n_responses=1, order=2, link="logit", share_baseline=True, **truth, random_state=0)
    y = df.pivot(index="id", columns="wave", values="y1")
    close(y.mean(), expit(-1), 0.008)
    risk = y.groupby([1, 2])[3].mean()
    log_odds = np.log(risk / (1 - risk))
    close([log_odds[0, 1] - log_odds[0, 0], log_odds[1, 0] - log_odds[0, 0]], truth["transition_coef"], 0.12)


def test_the_summary_has_true_odds_ratios_and_each_stages_likelihood():
    model, _, df = fitted(1, "logit", False)
    summary, first = model.summary(exponentiate=True), df[df["wave"] == 1]
    risk = model.predict_proba(pd.DataFrame({"id": [1, 2], "wave": 2, "x": [0, 1]}))[0]
    ratio = risk[1, 1] / risk[1, 0] / (risk[0, 1] / risk[0, 0])
    close(summary.table.loc[("marginal", "x"), "estimate"], ratio, 1e-10)
    close(contrast(model, {("marginal", "x"): 1}, exponentiate=True)["estimate"], ratio, 1e-10)
    assert "approximate" not in str(summary)
    with pytest.warns(DataWarning, match="single wave|more than one row"):
        alone = MTREMClassifier(**model.get_params()).fit(first, first[TWO]).loglik_
    assert summary.facts["By stage"] == f"{alone:.3f} at baseline, {model.loglik_ - alone:.3f} in follow-up"


def test_the_likelihood_ratio_compares_orders_also_across_gaps():
    def fits(df, *forms):
        return [MTREMClassifier(**KEYS, formula="x", pool_waves=True, **form).fit(df, df["y1"]) for form in forms]

    df = make_mtrem_panel(300, 5, n_responses=1, order=2, transition_coef=(0.8, 0.6), random_state=0)
    first, second, logit, shared = fits(df, {}, {"order": 2}, {"order": 2, "link": "logit"}, {"share_baseline": True})
    test = likelihood_ratio_test(second, first)
    close(test[["statistic", "df"]], [2 * (second.loglik_ - first.loglik_), 1], 1e-9)
    assert test["p_value"] < 1e-6
    assert likelihood_ratio_test(shared, first)["df"] == 2
    with pytest.raises(ValueError, match="links are probit and logit"):
        likelihood_ratio_test(first, logit)

    df = make_mtrem_panel(800, 5, n_responses=1, transition_coef=1.8, missed=0.2, random_state=0)
    first, second = fits(df, {}, {"order": 2})
    assert second.loglik_ - first.loglik_ > 15
    close(likelihood_ratio_test(first, second)["statistic"], (second.params_ / second.std_errors_).iloc[5] ** 2, 1.0)


@pytest.mark.parametrize(
    ("formula", "same"),
    [
        ("x + C(wave)", "x + I(wave == 3) + I(wave == 4)"),
        ("x * C(wave)", "x + I(wave == 3) + I(wave == 4) + I(x * (wave == 3)) + I(x * (wave == 4))"),
        ("0 + C(wave)", "0 + I(1 * (wave == 2)) + I(1 * (wave == 3)) + I(1 * (wave == 4))"),
        ("C(wave, contr.treatment(4))", "I(wave == 2) + I(wave == 3)"),
    ],
)
def test_a_categorical_time_takes_the_second_wave_as_its_reference(formula, same):
    df = make_mtrem_panel(100, n_responses=1, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model, other = (
            MTREMClassifier(**KEYS, formula=each, baseline_formula="x").fit(df, df["y1"]) for each in (formula, same)
        )
    close(model.params_, other.params_, 1e-7)
    close(model.std_errors_["marginal"], other.std_errors_["marginal"], 1e-7)
    close(model.predict_proba(df), other.predict_proba(df), 1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"order": 7}, "order must be"),
        ({"link": "cloglog"}, "link must be"),
        ({"order": 2, "constraint": "linearized"}, 'use constraint="exact"'),
        ({"share_baseline": True, "baseline_formula": "x"}, "Remove one of the two"),
    ],
)
def test_errors(arguments, message):
    df = make_mtrem_panel(20, random_state=0)
    with pytest.raises(ValueError, match=message):
        MTREMClassifier(**KEYS, **arguments).fit(df, df[TWO])


def test_an_order_beyond_the_waves_is_lowered_with_a_warning():
    df = make_mtrem_panel(100, 2, n_responses=1, random_state=0)
    with pytest.warns(DataWarning, match="order=2 needs 3 waves"):
        model = MTREMClassifier(**KEYS, formula="x", order=2).fit(df, df["y1"])
    close(model.params_, MTREMClassifier(**KEYS, formula="x").fit(df, df["y1"]).params_, 1e-9)


@pytest.mark.parametrize("form", [{}, {"order": 2}, {"link": "logit"}])
def test_a_forecast_is_bounded_exactly_where_it_uses_an_earlier_outcome(form):
    """Far out in a tail, an earlier outcome may move the predictor by less than its rounding."""
    df = make_mtrem_panel(150, 4, random_state=0)
    model = MTREMClassifier(**KEYS, formula="x", pool_waves=True, keep_history=False, **form).fit(df, df["y1"])
    far, later = df.assign(x=np.linspace(-90, 90, len(df))), (df["wave"] > df["wave"].min()).to_numpy()
    marginal, forecast = (model.predict_proba(far, observed=y)[:, 1] for y in (None, df["y1"]))
    assert forecast[later].min() == 0.001 and forecast[later].max() == 0.999
    assert marginal[~later].min() < 0.001
    close(forecast[~later], marginal[~later], 1e-12)
