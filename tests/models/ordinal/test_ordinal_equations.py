"""The ordinal fit against the paper's equations written out densely, one household at a time."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag
from scipy.special import expit, ndtr, softmax

from sklong import OrdinalGEEClassifier
from sklong._models.ordinal import fit as fitting
from sklong._models.ordinal import preparing
from sklong.datasets import make_survey_panel
from tests.support import close, numerical_jacobian

pytestmark = pytest.mark.filterwarnings("ignore::sklong.exceptions.CorrelationWarning")
NAMES, WAVES = ["y1", "y2"], 3
OPTIONS = {"subject": "id", "time": "wave", "formula": "x1 + x2", "missing": "drop", "df_correction": False}


@pytest.fixture(scope="module")
def df():
    """Unbalanced, with empty cells and shuffled rows."""
    df = make_survey_panel(260, WAVES, n_households=190, n_categories=(3, 3), missed=0.1, random_state=3)
    df = df.sample(frac=1, random_state=0).reset_index(drop=True)
    return df.assign(y1=df["y1"].mask(df.index % 17 == 0), y2=df["y2"].mask(df.index % 17 == 5))


def means(link, params, df):
    """(rows, response, category)."""
    x, out = df[["x1", "x2"]].to_numpy(), []
    for own in np.split(params, 2):
        if link == "multinomial":
            eta = np.insert(x, 0, 1, axis=1) @ own.reshape(2, 3).T
            out.append(softmax(np.insert(eta, 2, 0, axis=1), axis=1))
        else:
            below = {"logit": expit, "probit": ndtr}[link](own[:2] - (x @ own[2:])[:, None])
            out.append(np.diff(below, prepend=0, append=1))
    return np.stack(out, axis=1)


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def own_whitener(mu):
    """From the first two indicators to Pearson residuals, rotated from √μ to the uniform direction, in contrasts."""
    a, b = np.sqrt(mu), np.ones(3) / np.sqrt(3)
    skew = np.outer(b, a) - np.outer(a, b)
    rotation = np.eye(3) + skew + skew @ skew / (1 + a @ b)
    contrasts = np.array([[-1, 0, 1] / np.sqrt(2), [-1, 2, -1] / np.sqrt(6)])
    return contrasts @ rotation / a @ np.array([[1, 0], [0, 1], [-1, -1]])


def conditional_correlation(epsilon, rho, a, b):
    """(5.51)."""
    joint = a * b + rho * np.sqrt(a * (1 - a) * b * (1 - b))
    return (joint - epsilon * a * b) / np.sqrt(a * (1 - epsilon * a) * b * (1 - epsilon * b))


def half_curvature(rho, a, b, h=1e-4):
    return np.diff([conditional_correlation(1 + step, rho, a, b) for step in (-h, 0, h)], 2, axis=0)[0] / (2 * h * h)


def within_wave(model, mu, x2):
    """V by (5.25) to (5.35), and (5.36) or (5.53)."""
    V = block_diag(*(np.diag(m[:2]) - np.outer(m[:2], m[:2]) for m in mu))
    if model.association == "independence":
        return V
    a, b, values = np.cumsum(mu[0, :2])[:, None], np.cumsum(mu[1, :2]), model.association_.to_numpy()
    rho = expit(values @ [1, x2]) if model.association == "covariates" else values[:4].reshape(2, 2)
    if model.association == "mixed":
        rho = rho + values[4] * expit(values[5:] @ [1, x2]) * half_curvature(rho, a, b)
    joint = np.clip(a * b + rho * np.sqrt(a * (1 - a) * b * (1 - b)), np.maximum(a + b - 1, 0), np.minimum(a, b))
    V[:2, 2:] = np.diff(np.diff(joint, axis=0, prepend=0), axis=1, prepend=0) - np.outer(mu[0, :2], mu[1, :2])
    V[2:, :2] = V[:2, 2:].T
    return V


class Literal:
    """Each row's residuals, derivatives, covariance and whitening matrix, zero at empty cells."""

    def __init__(self, model, df):
        self.model, self.df, params = model, df, model.params_.to_numpy()
        self.mu = means(model.link, params, df)
        self.D = numerical_jacobian(lambda p: means(model.link, p, df)[:, :, :2].reshape(-1, 4), params)
        y = df[NAMES].to_numpy()
        self.seen = np.repeat(~np.isnan(y), 2, axis=1)
        self.r = ((y[:, :, None] == [1, 2]) - self.mu[:, :, :2]).reshape(-1, 4) * self.seen
        self.V = np.array([within_wave(model, *row) for row in zip(self.mu, df["x2"], strict=True)])
        self.W, self.full = np.zeros((2, *self.V.shape))
        for i, mu in enumerate(self.mu):
            own = block_diag(*map(own_whitener, mu))
            C = own @ self.V[i] @ own.T
            C = np.eye(4) + (C - np.eye(4)) * 0.8 / max(1 - np.linalg.eigvalsh(C)[0], 0.8)
            self.V[i] = np.linalg.solve(own, np.linalg.solve(own, C).T)
            at = np.ix_(self.seen[i], self.seen[i])
            self.W[i][at], self.full[i] = power(C[at], -0.5) @ own[at], power(C, -0.5) @ own
        self.e = np.einsum("nab,nb->na", self.W, self.r)
        self.lag = np.subtract.outer(*[df["wave"].to_numpy()] * 2)
        self.same = np.equal.outer(*[df["id"].to_numpy()] * 2)
        self.mates = np.equal.outer(*[df[model.household or "id"].to_numpy()] * 2) & ~self.same
        self.weight = df["weight"].to_numpy()

    def moment(self, pairs):
        s, t = np.nonzero(pairs)
        return (self.e[s].T * self.weight[s]) @ self.e[t] / ((self.seen[s].T * self.weight[s]) @ self.seen[t])

    def block(self, pairs):
        scale = power(self.moment(self.same & (self.lag == 0)), -0.5)
        return scale @ self.moment(pairs) @ scale

    def whitened_correlation(self):
        """A function of two rows."""
        corr, lag, wave = self.model.corr, self.lag, self.df["wave"].to_numpy() - 1
        if corr == "independence":
            return lambda s, t: np.zeros((4, 4))
        if corr == "unstructured":
            at = [wave == t for t in range(WAVES)]
            table = [[self.block(self.same & np.outer(a, b)) for b in at] for a in at]
            return lambda s, t: table[wave[s]][wave[t]]
        B = self.block(self.same & (lag == 1 if corr == "ar1" else lag != 0))
        close(self.model.alpha_, B, 1e-6)
        H = [self.block(self.mates & where) for where in (lag == 0, lag != 0)] if self.mates.any() else None
        if H:
            close(self.model.household_alpha_, H[0], 1e-6)

        def between(s, t):
            if corr == "exchangeable":
                return B if self.same[s, t] else H[int(lag[s, t] != 0)]
            if lag[s, t] < 0:
                return between(t, s).T
            return np.linalg.matrix_power(B, lag[s, t]) @ (np.eye(4) if self.same[s, t] else H[0])

        return between

    def covariance(self):
        """The working covariance of two rows' indicators, given the whitening of the first."""
        if self.model.corr == "pooled":  # (5.5) and (5.12)
            sd, model = np.sqrt(np.einsum("naa->na", self.V)), self.model
            return lambda s, t, _: (model.alpha_ if self.lag[s, t] else model.household_alpha_) * np.outer(sd[s], sd[t])
        between, roots = self.whitened_correlation(), np.linalg.pinv(self.W)
        return lambda s, t, W: (roots[s] if W is None else np.linalg.inv(W)) @ between(s, t) @ roots[t].T

    def matrix(self, covariance, rows):
        seen = self.seen[rows].ravel()
        blocks = [[self.V[s] if s == t else covariance(s, t, None) for t in rows] for s in rows]
        return np.block(blocks)[np.ix_(seen, seen)], seen


@pytest.mark.parametrize(
    ("corr", "kind", "link", "household"),
    [
        ("independence", "constant", "logit", "household"),
        ("exchangeable", "covariates", "probit", "household"),
        ("ar1", "independence", "logit", "household"),
        ("ar1", "constant", "multinomial", None),
        ("unstructured", "mixed", "logit", None),
        ("pooled", "constant", "multinomial", "household"),
        ("pooled", "mixed", "logit", None),
    ],
)
def test_root_sandwich_and_forecasts(df, corr, kind, link, household):
    varying = {"association_formula": "x2"} if kind in ("covariates", "mixed") else {}
    model = OrdinalGEEClassifier(**OPTIONS, **varying, corr=corr, association=kind, link=link, household=household)
    model.fit(df, df[NAMES], sample_weight=df["weight"])
    assert kind != "mixed" or model.association_["random effect", "variance"] > 0
    literal = Literal(model, df)
    covariance, scores, information = literal.covariance(), [], 0
    for rows in df.groupby(household or "id").indices.values():
        sigma, seen = literal.matrix(covariance, rows)
        D = literal.D[rows].reshape(len(seen), -1)[seen]
        solved = literal.weight[rows[0]] * np.linalg.solve(sigma, D)
        scores.append(literal.r[rows].ravel()[seen] @ solved)
        information += D.T @ solved
    influence = np.linalg.solve(information, np.transpose(scores))
    close(influence.sum(axis=1), 0, 1e-6)
    close(model.cov_params_, influence @ influence.T, 1e-7)

    close(np.stack(model.predict_proba(df), axis=1), literal.mu, 1e-12)
    forecasts, compared = np.stack(model.predict_proba(df, observed=df[NAMES]), axis=1), 0
    for s in range(100):
        if len(past := np.flatnonzero(literal.same[s] & (literal.lag[s] > 0))):
            sigma, seen = literal.matrix(covariance, past)
            cross = np.hstack([covariance(s, t, literal.full[s]) for t in past])[:, seen]
            best = literal.mu[s, :, :2] + (cross @ np.linalg.solve(sigma, literal.r[past].ravel()[seen])).reshape(2, 2)
            if min(best.min(), 1 - best.sum(axis=1).max()) > 0.001:
                close(forecasts[s, :, :2], best, 1e-6)
                compared += 1
    assert compared > 25


def test_pooled_alpha_is_the_papers_and_is_shrunk_past_its_limit():
    df = make_survey_panel(400, 3, n_categories=(3,), random_state=0)
    weak = df["y1"].where(df["id"] % 3 == 0, np.random.default_rng(0).permutation(df["y1"]))
    model = OrdinalGEEClassifier(**OPTIONS | {"formula": "1"}, corr="pooled").fit(df, weak, sample_weight=df["weight"])
    mu = model.predict_proba(df)[:, :2]
    r = (((weak.to_numpy()[:, None] == [1, 2]) - mu) * np.sqrt(df[["weight"]].to_numpy() / (mu - mu**2))).reshape(
        -1, 3, 2
    )
    close(model.alpha_, ((r.sum(axis=1) ** 2).sum() - (r**2).sum()) / ((3 - 1) * (r**2).sum()), 1e-7)

    for size, limit in ((3, 0.25), (5, 0.0625)):  # equally likely categories that never change
        steady = df[df["id"] <= 300]
        with pytest.warns(UserWarning, match="alpha is 1, and was shrunk"):
            model.fit(steady, steady["id"] % size)
        close(model.alpha_, 0.95 * limit, 1e-9)


def test_association_estimates_solve_their_own_equations():
    df = make_survey_panel(500, 3, n_categories=(3, 3), coef=(1.0, -1.0), random_state=1)
    rng, weight = np.random.default_rng(0), df["weight"].to_numpy() / df["weight"].sum()
    # Copies where both responses tend to be high, and so a correlation that falls with x2.
    df["y2"] = df["y2"].mask(rng.random(len(df)) < 0.6 * expit(df["x1"] - df["x2"]), df["y1"])
    z = np.column_stack([np.ones(len(df)), df["x2"]])

    def fit(**options):
        return OrdinalGEEClassifier(**OPTIONS, **options).fit(df, df[NAMES], sample_weight=weight)

    below = np.cumsum(fit(association="independence").predict_proba(df), axis=2)[:, :, :2]
    r = ((df[NAMES].to_numpy().T[:, :, None] <= [1, 2]) - below) / np.sqrt(below * (1 - below))
    products = r[0][:, :, None] * r[1][:, None]
    table = np.tensordot(weight, products, 1)
    close(fit().association_, table.ravel(), 1e-7)

    def misfit(eta):
        return weight @ ((products - expit(z @ eta)[:, None, None]) ** 2).mean(axis=(1, 2))

    eta = fit(association="covariates", association_formula="x2").association_.to_numpy()
    close(numerical_jacobian(misfit, eta), 0, 1e-5)
    assert eta[1] < -0.1


def two_binary_responses(variance, slope, size=100_000):
    """Drawn from (5.53) and (5.54) with ρ = 0.4, under a variance that is logistic in z."""
    rng = np.random.default_rng(0)
    x, z, u = rng.uniform(-1.5, 0.5, size), rng.uniform(-2, 2, size), rng.random(size)
    a = expit(x)
    both = a * a + (0.4 + variance * expit(slope * z) * half_curvature(0.4, a, a)) * a * (1 - a)
    Y = pd.DataFrame({"y1": u >= a, "y2": (u < a - both) | (u >= 2 * a - both)})
    return pd.DataFrame({"x": x, "z": z}), Y


def test_mixed_recovers_its_own_model():
    model = OrdinalGEEClassifier(formula="x", association="mixed", association_formula="z", tol=1e-4)
    rho, variance, _, slope = model.fit(*two_binary_responses(0.4, 1.0)).association_
    close(rho, 0.4, 0.015)
    close(variance, 0.4, 0.05)
    close(slope, 1.0, 0.2)


@pytest.mark.parametrize("corr", ["independence", "exchangeable"])
def test_mixed_at_zero_variance_is_constant(corr):
    X, Y = two_binary_responses(-0.4, 0.0, 2000)  # the correlation moves against the random effect's
    X["id"] = X.index // 4
    mixed = OrdinalGEEClassifier(subject="id", formula="x", corr=corr, association="mixed", association_formula="z")
    constant = OrdinalGEEClassifier(subject="id", formula="x", corr=corr).fit(X, Y)
    assert mixed.fit(X, Y).association_["random effect", "variance"] == 0
    assert "estimated as 0" in str(mixed.summary())
    close(mixed.summary().table, constant.summary().table, 0)
    close(mixed.predict_proba(X, observed=Y), constant.predict_proba(X, observed=Y), 0)


@pytest.mark.parametrize("corr", ["independence", "unstructured", "pooled"])
def test_blocks_change_nothing(df, corr, monkeypatch):
    model = OrdinalGEEClassifier(**OPTIONS, corr=corr, household="household", tol=1e-6)
    whole = model.fit(df, df[NAMES]).summary().table, model.predict_proba(df, observed=df[NAMES])
    monkeypatch.setattr(preparing, "BLOCK_CELLS", 4000)
    monkeypatch.setattr(fitting, "KEPT_CELLS", 0)
    close(model.fit(df, df[NAMES]).summary().table, whole[0], 1e-9)
    close(model.predict_proba(df, observed=df[NAMES]), whole[1], 1e-9)
