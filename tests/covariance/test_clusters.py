"""What cluster= means, in every estimator."""

import pickle
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklong._base.units import units_of
from sklong._covariance.estimate import CORRECTIONS, estimate_covariance
from tests.cases import CASES, panel, predictions

K = 30
DF = panel()
DF["clinic"] = np.maximum(DF["id"] % 37 - 7, 0)  # one is eight times the size of the others
DF["number"] = DF.groupby("clinic")["id"].rank(method="dense").astype(int)  # starts again in each clinic


def inner(estimator):
    return getattr(estimator, "estimator", estimator)


def each(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.name)


CLUSTERED = [case for case in CASES if hasattr(inner(case.estimator), "_cov_types")]
MODELS = [case for case in CLUSTERED if inner(case.estimator) is case.estimator]


def members(fitted):
    return getattr(fitted, "estimators_", [fitted])


def data(case, subject="id", df=DF):
    X, y = case.data(df)
    return X.assign(id=df[subject], clinic=df["clinic"]), y


def new(case, **params):
    sandwich = {"cov_type": "robust"} if "robust" in inner(case.estimator)._cov_types else {}
    return case.new(**{"cluster": "clinic"} | sandwich | params)


@cache
def clustered(name):
    case = next(case for case in CASES if case.name == name)
    return new(case).fit(*data(case))


@each([case for case in MODELS if getattr(case.estimator, "moments", None) != "test"])
def test_the_covariance_is_the_sandwich_of_the_clusters_scores(case):
    """The subjects' scores come from the fit without clusters. Selected moments would differ between the two."""
    plain = new(case, cluster=None, **({"keep_history": False} if hasattr(case.estimator, "keep_history") else {}))
    fit = plain._fit_panel(read := plain._read(*case.data(DF), None, None, None))
    clinic = DF.groupby("id")["clinic"].first()[read.ids].to_numpy()
    totals = np.zeros((K, len(fit.params)))
    for block in fit.blocks.blocks:
        np.add.at(totals, clinic[block.subjects], fit.equations.scores(block, fit.params))
    influence = totals @ (fit.layout.back @ fit.bread).T
    model = clustered(case.name)
    known = model.std_errors_.notna().to_numpy()
    assert known.sum() >= 5
    assert_allclose(model.params_, plain.params_, atol=case.tolerance)
    expected = (influence.T @ influence)[np.ix_(known, known)]
    assert_allclose(model.cov_params_.loc[known, known], expected, rtol=1e-6, atol=1e-9)
    assert model.summary().facts["Clusters"] == str(K)


@each(CLUSTERED)
def test_repeated_ids_row_order_and_pickling_change_nothing(case):
    mixed = DF.sample(frac=1, random_state=0)
    X, y = data(case, "number", mixed)
    model, expected = pickle.loads(pickle.dumps(new(case).fit(X, y))), clustered(case.name)
    for one, other in zip(members(model), members(expected), strict=True):
        assert one.n_subjects_ == other.n_subjects_
        assert_allclose(one.params_, other.params_, atol=10 * case.tolerance)
        assert_allclose(one.std_errors_, other.std_errors_, rtol=100 * case.tolerance)
    if case.conditional:  # the last wave alone, so that the earlier ones must come from the fit's memory
        last = (mixed["wave"] == mixed["wave"].max()).to_numpy()
        found = predictions(model, X[last], observed=y[last])
        whole = predictions(expected, data(case, "id", mixed)[0], observed=y)
        assert_allclose(found, whole[last], atol=10 * case.tolerance)
        elsewhere = predictions(model, X[last].assign(clinic=X["clinic"][last] + 100), observed=y[last])
        assert np.abs(elsewhere - found).max() > 1e-3


@each([case for case in MODELS if set(CORRECTIONS) & set(case.estimator._cov_types)])
def test_every_correction_uses_t_on_clusters_less_coefficients(case):
    robust, offered = clustered(case.name), [name for name in CORRECTIONS if name in case.estimator._cov_types]
    model = new(case, cov_type=offered[0]).fit(*data(case))
    read, fit = robust.__sklong__().solve_again(*data(case), None, None, None)
    assert model.__sklong__().df == K - fit.rank
    assert_array_equal(model.std_errors_.isna(), robust.std_errors_.isna())
    known = robust.std_errors_.notna().to_numpy()
    for name in set(offered[1:]) - {"jackknife"}:  # its refits are tested with each model
        found = estimate_covariance(fit, units_of(read), name)
        assert found.df == K - fit.rank
        ratio = np.sqrt(np.diag(found.matrix)[known]) / robust.std_errors_[known]
        assert 1 < np.median(ratio) < 2


@each(CLUSTERED)
def test_a_covariance_that_ignores_clusters_is_refused(case):
    (name,) = {"model", "transition"} & set(inner(case.estimator)._cov_types)
    with pytest.raises(ValueError, match="ignoring cluster='clinic'"):
        new(case, cov_type=name).fit(*data(case))
