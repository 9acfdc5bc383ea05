import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GroupKFold
from sklearn.pipeline import make_pipeline

from sklong import GEEClassifier, plotting
from sklong.model_selection import GroupTimeSplit, cross_val_proba
from tests.cases import CASES, KEYS, in_turn, panel
from tests.support import close

NAME = r"cost $\oops$"
DF = panel(60).rename(columns={"x1": NAME})
X, Y = DF[["id", "wave", NAME, "arm"]], DF["event"].rename(NAME + "!")
MODEL = make_pipeline(GEEClassifier(**KEYS, corr="ar1")).fit(X, Y)
CV = GroupTimeSplit(2, **KEYS, holdout="both")
DRAW = {
    "coefficients": lambda **ax: plotting.CoefficientsDisplay.from_estimator(MODEL, exponentiate=True, **ax),
    "correlation": lambda **ax: plotting.CorrelationDisplay.from_estimator(MODEL, X, Y, **ax),
    "roc": lambda **ax: plotting.RocCurvesDisplay.from_estimator(MODEL, X, Y, cv=3, **ax),
    "calibration": lambda **ax: plotting.CalibrationCurvesDisplay.from_estimator(MODEL, X, Y, **ax),
    "trajectories": lambda **ax: plotting.TrajectoriesDisplay.from_estimator(MODEL, X, Y, subjects=[5, 2], **ax),
    "folds": lambda **ax: plotting.FoldsDisplay.from_estimator(CV, X, **ax),
    "comparison": lambda **ax: plotting.ComparisonDisplay.from_estimator({"gee": MODEL}, X, Y, cv=3, **ax),
}


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.mark.parametrize("name", DRAW)
def test_displays_draw_on_the_given_axes_and_keep_names_as_text(name):
    figure, ax = plt.subplots()
    assert DRAW[name](ax=ax).figure_ is figure
    figure.canvas.draw()
    assert len(plt.get_fignums()) == 1


@pytest.mark.parametrize("name", DRAW)
def test_without_matplotlib_the_extra_is_named(name, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ImportError, match=r"sklong\[plot\]"):
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        DRAW[name]()


def test_what_is_drawn():
    points = DRAW["coefficients"]().ax_.lines[-1].get_xdata()
    close(points, np.exp(MODEL[-1].params_[1:]), 1e-12)

    proba = cross_val_proba(MODEL, X, Y, cv=3, conditional=True)[:, 1]
    close(DRAW["roc"]().displays_["conditional"].roc_auc, roc_auc_score(Y, proba), 1e-12)
    close(DRAW["comparison"]().ax_.lines[1].get_xdata(), [roc_auc_score(Y, proba)], 1e-12)

    curves = DRAW["trajectories"]().ax_[0].lines
    close(curves[2].get_ydata(), MODEL[-1].predict_proba(X, observed=Y)[X["id"] == 5, 1], 1e-12)
    close(DRAW["correlation"]().ax_[0].images[0].get_array(), MODEL[-1].working_correlation_, 0)

    roles = plotting.FoldsDisplay.from_estimator(CV, X, max_subjects=60).roles
    assert [((fold == 2).sum(), (fold == 3).sum()) for fold in roles] == [tuple(map(len, s)) for s in CV.split(X)]
    assert plotting.FoldsDisplay.from_estimator(GroupKFold(3), X, **KEYS).roles.shape == (3, 30, 4)


@pytest.mark.parametrize("case", in_turn(CASES, 1), ids=lambda case: case.name)
def test_every_estimator_can_be_drawn(case):
    X, y = case.data()
    model, response = case.new().fit(X, y), np.ravel(case.y)[0]
    label = 1 if hasattr(model, "classes_") else None
    table = plotting.TrajectoriesDisplay.from_estimator(
        model, X, y, subjects=1, response=response, pos_label=label
    ).table
    assert ("conditional" in table) == case.conditional
    if hasattr(model, "params_"):
        assert len(plotting.CoefficientsDisplay.from_estimator(model, terms="x1").table)
