"""What the ordinal model gets from the engine and the covariance layer."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from sklong import GEEClassifier, OrdinalGEEClassifier
from sklong._base.units import units_of
from sklong._covariance.estimate import estimate_covariance
from sklong._data.reading import read_training
from sklong._engine.blocks import LocalBlocks, add_up
from sklong._models.ordinal.whitening import _eigenpairs
from sklong.datasets import make_survey_panel
from sklong.exceptions import DataWarning, InferenceWarning
from tests.support import close

KEYS = {"subject": "id", "time": "wave", "formula": "x1 + x2"}
NAMES = ["y1", "y2"]


def solved(model, X, y, weight=None):
    panel = read_training(model._spec(), X, y, weight)
    model._set_schema(panel.schema, len(panel), panel.n_subjects)
    return model._fit(panel), units_of(panel)


@pytest.mark.parametrize("corr", ["independence", "ar1", "pooled"])
@pytest.mark.parametrize("cov_type", ["mancl_derouen", "kauermann_carroll"])
def test_corrections_for_two_categories_are_those_of_gee(corr, cov_type):
    df = make_survey_panel(40, 4, n_categories=(2,), missed=0.15, random_state=0)
    gee = GEEClassifier(**KEYS, corr=corr.replace("pooled", "exchangeable"), cov_type=cov_type)
    gee.fit(df, df["y1"], sample_weight=df["weight"])
    found = estimate_covariance(*solved(OrdinalGEEClassifier(**KEYS, corr=corr), df, df["y1"], df["weight"]), cov_type)
    sign = np.array([-1, 1, 1])  # the threshold is minus the intercept
    close(found.matrix * np.outer(sign, sign), gee.cov_params_, 1e-7)
    assert found.df == df["id"].nunique() - 3


@pytest.mark.filterwarnings("ignore::sklong.exceptions.CorrelationWarning")
@pytest.mark.parametrize("corr", ["independence", "exchangeable", "pooled"])
def test_subjects_add_up_to_the_sums(corr):
    df = make_survey_panel(150, 3, missed=0.2, random_state=1)
    model = OrdinalGEEClassifier(**KEYS, corr=corr, household="household", missing="drop")
    fit, _ = solved(model, df, df[NAMES].mask(np.eye(7, 2, dtype=bool)[df.index % 7]), df["weight"])
    for block in fit.blocks.blocks:
        params = fit.params * 1.1
        sums, (left, right) = fit.equations.sums(block, params), fit.equations.information_factors(block, params)
        close(fit.equations.scores(block, params).sum(axis=0), sums.score, 1e-9)
        close(np.einsum("nmp,nmq->pq", left, right), sums.information, 1e-9)


class Distant(LocalBlocks):
    """Blocks that see only what survives pickling, as on a cluster."""

    def collect(self, function, *args):
        function, args = pickle.loads(pickle.dumps((function, args)))
        return super().collect(function, *args)

    def total(self, function, *args):
        return add_up(self.collect(function, *args))

    def rewrite(self, function, *args):
        self.blocks = self.collect(function, *args)


@pytest.mark.parametrize("association", ["covariates", "mixed"])
def test_partitions_cut_apart_give_the_same_fit(association, monkeypatch):
    df = make_survey_panel(300, 3, n_categories=(3, 3), missed=0.1, random_state=3)
    model = OrdinalGEEClassifier(**KEYS, corr="ar1", association=association, association_formula="x2")
    whole = model.fit(df, df[NAMES]).summary().table, model.association_

    def partitions(self, panel):
        parts = (part for _, part in df.groupby(df["id"] % 2))
        panels = (replace(read_training(self._spec(), part, part[NAMES]), schema=panel.schema) for part in parts)
        return Distant([block for each in panels for block in self._blocks(each)])

    monkeypatch.setattr(OrdinalGEEClassifier, "_local_blocks", partitions)
    model.set_params(keep_history=False).fit(df, df[NAMES])
    close(model.summary().table, whole[0], 1e-8)
    close(model.association_, whole[1], 1e-8)


@pytest.mark.parametrize("sizes", [[1, 1], [3, 3], [4, 2], [2, 5], [2, 1, 2]])
def test_eigenpairs_rebuild_the_correlation(sizes):
    rng, ends = np.random.default_rng(0), np.cumsum([0, *sizes])
    full, blocks = np.zeros((ends[-1], ends[-1], 300)), []
    for j, k in zip(*np.triu_indices(len(sizes), 1), strict=True):
        block = rng.uniform(-0.4, 0.4, (sizes[j], sizes[k], 300))
        block[..., 0], block[..., 1], block[..., 2] = 0.0, 0.2, 0.3 * np.eye(sizes[j], sizes[k])  # low rank, and ties
        full[ends[j] : ends[j + 1], ends[k] : ends[k + 1]] = block
        blocks.append(block)
    full = full + full.swapaxes(0, 1)
    values, vectors = _eigenpairs(blocks, sizes)
    close(np.einsum("ean,en,ebn->abn", vectors, values, vectors), full, 1e-12)
    close(np.einsum("ean,en,ebn->abn", vectors, values**2, vectors), np.einsum("acn,cbn->abn", full, full), 1e-12)


def test_a_covariate_that_acts_only_between_subjects_warns():
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(400), 4)
    level = rng.normal(size=400)[ids]
    df = pd.DataFrame({"id": ids, "wave": np.tile(range(4), 400), "x": level + rng.normal(size=1600)})
    y = np.digitize(2 * level + rng.logistic(size=1600), [-1, 1])
    with pytest.warns(InferenceWarning, match="'x in y'.* far from that under independence"):
        OrdinalGEEClassifier(subject="id", time="wave", corr="exchangeable").fit(df, pd.Series(y, name="y"))


@pytest.mark.parametrize("link", ["logit", "multinomial"])
def test_undetermined_directions_change_no_probability(link):
    df = make_survey_panel(100, 2, random_state=0).assign(x2=lambda df: 2 * df["x1"] + 3)
    with pytest.warns(DataWarning, match="collinear"):
        model = OrdinalGEEClassifier(**KEYS, link=link).fit(df, df[NAMES])
    before, null = model.predict_proba(df), model._report["null"]
    assert np.linalg.matrix_rank(null) == model.std_errors_.isna().sum()
    model.params_ += null.sum(axis=1)
    close(np.hstack(model.predict_proba(df)), np.hstack(before), 1e-9)


@pytest.mark.filterwarnings("ignore::sklong.exceptions.CorrelationWarning")
@pytest.mark.parametrize("corr", ["independence", "exchangeable", "pooled"])
def test_two_rows_at_a_visit_are_fitted_and_do_not_see_each_other(corr):
    df = make_survey_panel(150, 4, random_state=0)
    tied = df.assign(wave=df["wave"].replace(3, 2))
    apart = OrdinalGEEClassifier(**KEYS, corr=corr).fit(df, df[NAMES])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        model = OrdinalGEEClassifier(**KEYS, corr=corr).fit(tied, tied[NAMES])
    close(model.summary().table, apart.summary().table, 1e-9)
    forecasts = np.hstack(model.predict_proba(tied, observed=tied[NAMES]))
    without = df[df["wave"] != 2].assign(id=lambda df: -df["id"])
    third = np.hstack(apart.predict_proba(without, observed=without[NAMES]))[without["wave"] == 3]
    close(forecasts[df["wave"] == 3], third, 1e-9)
    close(forecasts[df["wave"] != 3], np.hstack(apart.predict_proba(df, observed=df[NAMES]))[df["wave"] != 3], 1e-9)


@pytest.mark.parametrize("options", [{"corr": "ar1"}, {"corr": "exchangeable", "household": "household"}])
def test_two_rows_at_a_visit_are_refused_where_waves_matter(options):
    df = make_survey_panel(50, 3, random_state=0)
    with pytest.raises(ValueError, match="more than one row at wave=2"):
        OrdinalGEEClassifier(**KEYS, **options).fit(df.assign(wave=df["wave"].clip(upper=2)), df["y1"])
