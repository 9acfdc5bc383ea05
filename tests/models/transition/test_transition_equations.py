"""The equations against the thesis's formulas, written out for one step at a time."""

import pickle
from itertools import combinations

import numpy as np
import pytest
from scipy.special import expit

from sklong import SurveyDesign, TransitionClassifier
from sklong._base.units import units_of
from sklong._covariance.estimate import estimate_covariance
from sklong._data.reading import read_training
from sklong._engine.blocks import LocalBlocks
from sklong._models.transition import estimator
from sklong.datasets import make_transition_panel
from sklong.exceptions import InferenceWarning
from tests.cases import KEYS
from tests.support import close

DF = make_transition_panel(120, 5, n_responses=3, log_odds_ratio=0.4, missed=0.1, random_state=3)
DF["w"] = 1.0 + DF["id"] % 3
Y = DF[["y1", "y2", "y3"]].mask(np.random.default_rng(0).random((len(DF), 3)) < 0.05)
PAIRS = list(combinations(range(3), 2))


def _model(**arguments):
    return TransitionClassifier(**KEYS, formula="x", missing="drop", **arguments)


def _step(params, x, state, moved):
    """A step's π and ξ end to end, and V and S on the diagonal of one matrix."""
    mean = 1 / (1 + np.exp(-params[:12].reshape(3, 2, 2)[range(3), state] @ [1, x]))
    covariance, given = np.diag(np.r_[mean * (1 - mean), 0, 0, 0]), np.zeros_like(mean)
    for at, (j, k) in enumerate(PAIRS):
        a, b, ratio = mean[j], mean[k], np.exp(params[12:24].reshape(3, 2, 2)[at, state[j], state[k]])
        s = 1 + (ratio - 1) * (a + b)
        joint = (s - np.sqrt(s**2 - 4 * ratio * (ratio - 1) * a * b)) / (2 * (ratio - 1))
        given[at] = joint / b if moved[k] else (a - joint) / (1 - b)
        covariance[j, k] = covariance[k, j] = joint - a * b
        covariance[3 + at, 3 + at] = given[at] * (1 - given[at])
    return np.r_[mean, given], covariance


def _subject(params, rows):
    """The matrix that multiplies the residuals, the means' derivatives, and the residuals."""
    y, x, wave, parts = Y.loc[rows.index].to_numpy(), rows["x"].to_numpy(), rows["wave"].to_numpy(), []
    for t in np.flatnonzero(np.diff(wave) == 1):
        seen, moved = ~np.isnan(y[t] + y[t + 1]), y[t] != y[t + 1]
        data, used = (x[t], np.nan_to_num(y[t]).astype(int), moved), np.r_[seen, [seen[[*p]].all() for p in PAIRS]]
        mean, covariance = _step(params, *data)
        slopes = np.transpose([_step(params + h, *data)[0].imag for h in 1e-20j * np.eye(30)]) * 1e20
        own = slopes.copy()
        own[3:, :12] = 0
        residual = np.r_[moved, moved[[0, 0, 1]]] - mean
        parts.append((np.linalg.solve(covariance[used][:, used], own[used]), slopes[used], residual[used]))
    for j in np.flatnonzero(~np.isnan(y[0]) & (wave[0] == 1)):
        columns = np.zeros((1, 30))
        columns[0, 24 + 2 * j : 26 + 2 * j] = 1, x[0]
        mean = expit(columns @ params)
        parts.append((columns, columns * mean * (1 - mean), y[0, j] - mean))
    left, slopes, residual = (np.concatenate(part) for part in zip(*parts, strict=True))
    return rows["w"].iloc[0] * left, slopes, residual


def test_root_sandwich_and_mancl_derouen_are_the_literal_ones():
    model = _model(tol=1e-12)
    panel = read_training(model._spec(), DF, Y, DF["w"], None, None)
    model._set_schema(panel.schema, len(panel), panel.n_subjects)
    fit = model._fit(panel)
    subjects = [_subject(model.params_.to_numpy(), rows) for _, rows in DF.groupby("id")]
    bread = np.linalg.inv(sum(left.T @ slopes for left, slopes, _ in subjects))
    plain = np.array([left.T @ residual for left, _, residual in subjects]) @ bread.T
    close(plain.sum(axis=0), 0, 1e-9)
    close(model.cov_params_, plain.T @ plain, 1e-9)
    inflated = [left.T @ np.linalg.solve(np.eye(len(e)) - slopes @ bread @ left.T, e) for left, slopes, e in subjects]
    influence = np.array(inflated) @ bread.T
    close(estimate_covariance(fit, units_of(panel), "mancl_derouen").matrix, influence.T @ influence, 1e-9)

    (block,) = fit.blocks.blocks
    left, right = fit.equations.information_factors(block, fit.params)
    sums = fit.equations.sums(block, fit.params)
    close(np.einsum("nmp,nmq->pq", left, right), sums.information + fit.cross, 1e-9)
    directions = fit.solution.bread()
    shares = np.einsum("nmk,nmk->nk", left @ directions, right @ directions)
    close(fit.equations.information_along(block, fit.params, directions), shares, 1e-12)
    close(
        fit.equations.scores(block, fit.params + 0.1).sum(axis=0), fit.equations.sums(block, fit.params + 0.1)[0], 1e-9
    )


@pytest.mark.parametrize("cov_type", ["robust", "transition"])
def test_small_blocks_and_pickled_functions_change_nothing(monkeypatch, cov_type):
    model = _model(association_formula="x", cov_type=cov_type)
    params, covariance = model.fit(DF, Y).params_, model.cov_params_
    for name in ("total", "collect", "rewrite"):
        method = getattr(LocalBlocks, name)
        monkeypatch.setattr(LocalBlocks, name, lambda b, *call, m=method: m(b, *pickle.loads(pickle.dumps(call))))
    monkeypatch.setattr(estimator, "BLOCK_ROWS", 50)
    monkeypatch.setattr(estimator, "FACTOR_CELLS", 1)
    close(model.fit(DF, Y).params_, params, 1e-9)
    close(model.cov_params_, covariance, 1e-9)


def test_replicates_are_fits_without_the_rows_of_no_weight():
    replicates = {f"r{r}": DF["w"] * (DF["id"] % 6 != r) for r in range(6)}
    design = SurveyDesign(weights="w", replicates=list(replicates), scale=5 / 6)
    model = _model(design=design).fit(DF.assign(**replicates), Y)
    fits = np.array([_model().fit(DF[w > 0], Y[w > 0], w[w > 0]).params_ for w in replicates.values()])
    close(model.std_errors_, np.sqrt(5) * fits.std(axis=0), 1e-6)


@pytest.mark.filterwarnings("ignore")
def test_a_term_that_rests_on_few_subjects_warns():
    with pytest.warns(InferenceWarning, match="rare in transition"):
        TransitionClassifier(**KEYS, formula="rare").fit(DF.assign(rare=1.0 * (DF["id"] < 5)), DF["y1"])
