"""Scores and information against numerical derivatives, and likelihoods against literal ones."""

import pickle

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from sklong import MixedClassifier, MixedRegressor
from sklong._models.mixed.equations import Integrated
from tests.cases import KEYS, panel
from tests.support import close, numerical_jacobian

DF = panel(40, 4, missed=0.2)
WEIGHT = 1.0 + DF["id"] % 3


def solved(model, y, weight=WEIGHT):
    return model.fit(DF, DF[y], weight).__sklong__().solve_again(DF, DF[y], weight, None, None)[1]


@pytest.mark.parametrize(
    ("y", "formula", "random", "n_nodes"),
    [
        ("event", "x1", "1", 1),
        ("event", "x1 + x2 + arm", "1 + wave", 1),
        ("event", "x1 + x2 + arm", "1 + wave", 3),
        ("count", "x1", "1 + wave + x1", 1),
        ("count", "x1", "1 + wave + x1", 2),
    ],
)
def test_scores_and_information_are_the_derivatives(y, formula, random, n_nodes):
    model = MixedClassifier() if y == "event" else MixedRegressor(family="poisson")
    fit = solved(model.set_params(**KEYS, formula=formula, random=random, n_nodes=n_nodes), y)
    equations, [block] = pickle.loads(pickle.dumps(fit.equations)), fit.blocks.blocks
    at = fit.params + 0.2 * np.random.default_rng(0).normal(size=len(fit.params))
    scores = equations.scores(block, at)
    close(scores.sum(axis=0), numerical_jacobian(lambda p: equations.gradient(block, p)[1], at, 1e-5), 1e-6)
    by_subject = -numerical_jacobian(lambda p: equations.scores(block, p), at, 1e-4)
    left, right = equations.information_factors(block, at)
    close(left.transpose(0, 2, 1) @ right, by_subject, 1e-4)
    close(equations.information(block, at)[0], by_subject.sum(axis=0), 1e-3)


def test_the_quick_information_is_exact_with_enough_nodes():
    fit = solved(MixedClassifier(**KEYS, formula="x1", random="1 + wave", n_nodes=1), "event")
    equations, [block] = Integrated(fit.equations.outcome, 41), fit.blocks.blocks
    at = np.array([0.1, 0.5, 1.0, -0.3, 0.6])
    close(equations.information(block, at, False)[0], equations.information(block, at)[0], 1e-4)


@pytest.mark.parametrize("reml", [False, True])
def test_the_linear_model_against_dense_matrices(reml):
    fit = solved(MixedRegressor(**KEYS, formula="x1", random="1 + wave", reml=reml), "real")
    [block] = fit.blocks.blocks

    def subjects(params):
        factor = np.array([[params[2], 0], [params[3], params[4]]])
        for x, z, y, seen, weight in zip(block.x.T, block.z.T, block.y.T, block.seen.T, block.share, strict=True):
            a = z[seen] @ factor
            yield x[seen], y[seen], np.exp(params[5]) * (np.eye(seen.sum()) + a @ a.T), weight

    def loglik(params):
        parts = list(subjects(params))
        gram = sum(w * x.T @ np.linalg.solve(v, x) for x, _, v, w in parts)
        plain = sum(w * multivariate_normal.logpdf(y, x @ params[:2], v) for x, y, v, w in parts)
        return plain - reml * np.linalg.slogdet(gram)[1] / 2

    close(numerical_jacobian(loglik, fit.params, 1e-5), 0, 1e-5)
    at = fit.params + np.array([0.3, -0.2, 0, 0, 0, 0.4])  # REML's equations hold X'V⁻¹X at its fitted value
    close(fit.equations.scores(block, at).sum(axis=0), numerical_jacobian(loglik, at, 1e-5), 1e-5)

    expected = np.zeros((6, 6))
    slopes = numerical_jacobian(lambda p: np.concatenate([v.ravel() for _, _, v, _ in subjects(p)]), fit.params)
    for x, _, v, w in subjects(fit.params):
        own, slopes = np.split(slopes, [v.size])
        turned = np.linalg.inv(v) @ own.T.reshape(6, *v.shape)
        expected += w * np.einsum("kij,lji->kl", turned, turned) / 2
        expected[:2, :2] += w * x.T @ np.linalg.solve(v, x)
    close(fit.solution.scoring.information, expected, 1e-6)
    close(fit.equations.sums(block, fit.params).information, expected, 1e-6)
