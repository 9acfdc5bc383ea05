"""The mixture's covariance with clusters and designs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from sklong import LogitNormalBinomial, SurveyDesign
from tests.cases import KEYS, panel

K = 8
DF = panel(48, 3).assign(clinic=lambda df: df["id"] % K, w=lambda df: 100.0 + 40 * (df["id"] % 5))
MODEL = LogitNormalBinomial(**KEYS, formula="x1", trials="n")


def fit(df=DF, weight=None, **arguments):
    return clone(MODEL).set_params(**arguments).fit(df, df["successes"], weight)


def test_the_default_is_refused_with_clusters_and_gives_way_to_a_design():
    with pytest.raises(ValueError, match='Use cov_type="robust"'):
        fit(cluster="clinic")
    robust = fit(weight=DF["w"], cluster="clinic", cov_type="robust")
    for keys in ({"psu": "clinic"}, {}):
        model = fit(design=SurveyDesign(weights="w", **keys), cluster=None if keys else "clinic")
        assert_allclose(model.cov_params_, robust.cov_params_ * K / (K - 1), rtol=1e-6)


def test_the_jackknife_and_replicates_equal_separate_fits():
    rests = [DF[DF["clinic"] != k] for k in range(K)]
    expected = (K - 1) ** 2 / K * np.cov([fit(rest, rest["w"]).params_ for rest in rests], rowvar=False)
    assert_allclose(fit(weight=DF["w"], cluster="clinic", cov_type="jackknife").cov_params_, expected, rtol=1e-5)
    columns = {f"r{k}": DF["w"] * (DF["clinic"] != k) for k in range(K)}
    design = SurveyDesign(weights="w", replicates=[*columns], method="jackknife")
    assert_allclose(fit(DF.assign(**columns), design=design).cov_params_, expected, rtol=1e-5)


def test_corrections_act_on_the_scores_of_all_parameters():
    _, solved = fit(cluster="clinic", cov_type="robust").__sklong__().solve_again(DF, DF["successes"], None, None, None)
    size = len(solved.params)
    scores, information = np.zeros((K, size)), np.zeros((K, size, size))
    forth = np.eye(size)
    forth[:2, :2] = np.linalg.inv(solved.layout.back[:, :2])
    for block in solved.blocks.blocks:
        left, right = solved.equations.information_factors(block, solved.params)
        np.add.at(scores, block.units, solved.equations.scores(block, solved.params) @ forth)
        np.add.at(information, block.units, (left @ forth).transpose(0, 2, 1) @ right @ forth)
    bread = np.linalg.inv(information.sum(axis=0))
    leverage = information @ bread
    corrected = {
        "mancl_derouen": np.linalg.solve(np.eye(size) - leverage, scores[:, :, None])[:, :, 0],
        "fay_graubard": scores / np.sqrt(1 - np.minimum(np.einsum("kpp->kp", leverage), 0.75)),
    }
    for name, own in corrected.items():
        expected = (bread @ own.T @ own @ bread)[:2, :2]
        assert_allclose(fit(cluster="clinic", cov_type=name).cov_params_, expected, rtol=1e-5)
