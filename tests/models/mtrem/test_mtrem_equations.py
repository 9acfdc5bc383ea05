"""MTREM's side of the engine's contract."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from sklong import MTREMClassifier
from sklong._base.units import units_of
from sklong._covariance.estimate import CORRECTIONS, estimate_covariance
from sklong._data.reading import read_training
from sklong._engine.blocks import reweighted
from sklong._engine.equations import evaluate
from sklong._models.mtrem import blocks, fit
from tests.cases import KEYS
from tests.models.mtrem.test_mtrem import THREE, holed_panel
from tests.support import close, numerical_jacobian

FORMULAS = {"formula": "v + response", "baseline_formula": "x", "transition_formula": "v + I(v * (wave > 3))"}
pytestmark = pytest.mark.filterwarnings("ignore::sklong.exceptions.DataWarning")  # a term is collinear at each wave


def estimator(**arguments):
    return MTREMClassifier(**KEYS, **FORMULAS, missing="drop", **arguments)


@cache
def solved(constraint="exact", pooled=False):
    df, model = holed_panel(), estimator(constraint=constraint, pool_waves=pooled)
    panel = read_training(model._spec(), df, df[THREE], 1 + df["id"] % 3)
    model._set_schema(panel.schema, len(panel), panel.n_subjects)
    return model._fit(panel), panel, model, df


@pytest.mark.parametrize(
    ("constraint", "pooled", "beyond"), [("exact", False, False), ("linearized", True, False), ("exact", True, True)]
)
def test_scores_and_hessians_agree_with_numerical_derivatives(constraint, pooled, beyond):
    found = solved(constraint, pooled)[0]
    for stage in found.equations.stages:
        at = np.random.default_rng(0).normal(0, 0.5, len(found.params))
        if beyond:
            at[stage.loadings] = at[stage.sigmas] = at[found.layout["transition", 1, 1]] = 2.5
        here = evaluate(stage, found.blocks, at)
        assert (found.blocks.total(stage.penalty, at)[0] > 0) == beyond

        def value_and_gradient(params, stage=stage):
            there = evaluate(stage, found.blocks, params)
            return np.r_[there.objective, there.score]

        numerical = numerical_jacobian(value_and_gradient, at, 1e-6)
        np.testing.assert_allclose(np.vstack([here.score, -here.information]), numerical, 1e-5, 1e-4)


def test_information_factors_are_the_derivatives_of_each_subjects_scores():
    found = solved()[0]
    (block,), equations, free = found.blocks.blocks, found.equations, found.solution.free
    left, right = equations.information_factors(block, found.params)
    information = left.transpose(0, 2, 1) @ right
    close(information, -numerical_jacobian(lambda at: equations.scores(block, at), found.params, 1e-5), 1e-5)
    expected = found.solution.scoring.information + found.cross
    close(free.T @ information.sum(axis=0) @ free, free.T @ expected @ free, 1e-4)
    close(
        equations.scores(block, found.params + 0.1).sum(axis=0), equations.sums(block, found.params + 0.1).score, 1e-9
    )


@pytest.mark.filterwarnings("ignore::sklong.exceptions.InferenceWarning")
@pytest.mark.parametrize("cov_type", CORRECTIONS)
def test_corrections_are_near_the_sandwich_with_many_subjects(cov_type):
    found, panel, model, _ = solved()
    matrix = estimate_covariance(found, replace(units_of(panel), of_rows=None), cov_type).matrix
    at = model.params_.index.get_level_values("part") == "marginal"
    ratio = np.sqrt(np.diag(matrix)[at]) / model.std_errors_[at]
    assert ratio.between(1, 1.15).all()


def test_a_refit_with_zero_weights_is_the_fit_without_those_subjects():
    found, panel, _, df = solved()
    ids, df = panel.ids[panel.subject], df[df["id"] % 10 > 0]
    estimates, sound = found.refit((ids % 10 > 0) * (1.0 + ids % 2))
    assert sound
    close(estimates, estimator().fit(df, df[THREE], 1 + df["id"] % 2).params_, 1e-6)
    assert not reweighted(found.blocks, np.zeros(len(panel))).total(found.equations.sums, found.params)[0].any()


def test_neither_many_blocks_nor_rough_starts_change_the_fit(monkeypatch):
    *_, model, df = solved()
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 200)
    monkeypatch.setattr(blocks, "LARGE_BLOCK_ROWS", 200)
    monkeypatch.setattr(fit, "LARGE", 0)
    other = estimator().fit(df, df[THREE], 1 + df["id"] % 3)
    close(other.params_, model.params_, 1e-7)
    close(other.std_errors_.fillna(-1), model.std_errors_.fillna(-1), 1e-6)
