import matplotlib.pyplot as plt
import pytest

from sklong import GEEClassifier, MTREMClassifier
from sklong.datasets import make_mtrem_panel
from sklong.plotting import ProbabilitiesDisplay, StayersDisplay
from tests.cases import KEYS
from tests.support import close

DF = make_mtrem_panel(80, 3, transition_coef=1.2, sigma=1.0, random_state=0)
Y = DF[["y1", "y2"]]


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def test_the_scatter_shows_the_chosen_probabilities():
    model = MTREMClassifier(**KEYS, formula="x + response").fit(DF, Y)
    rows = ((DF["wave"] > 1) & (DF["y2"] == 1)).to_numpy()
    for specific, expected in ((False, model.predict_proba(DF, observed=Y)), (True, model.subject_proba(DF, Y))):
        display = ProbabilitiesDisplay.from_estimator(model, DF, Y, response="y2", subject_specific=specific)
        (points,) = [line for line in display.ax_[1].lines if line.get_label() == "event"]
        close(points.get_xdata(), model.predict_proba(DF)[1][rows, 1], 1e-12)
        close(points.get_ydata(), expected[1][rows, 1], 1e-12)


def test_stayers_keep_one_outcome_in_every_response_also_when_ids_repeat_between_clusters():
    df = DF.assign(clinic=DF["id"] // 4, id=DF["id"] % 4)
    model = MTREMClassifier(**KEYS, cluster="clinic", formula="x").fit(df, Y)
    table = StayersDisplay.from_estimator(model, df, Y, response="y1").table
    totals = Y.sum(axis=1).groupby(DF["id"]).sum()
    assert table.groupby("stays")["subject"].nunique().tolist() == [(totals == 0).sum(), (totals == 6).sum()]


def test_only_models_with_a_random_effect_are_subject_specific():
    gee = GEEClassifier(**KEYS, formula="x").fit(DF, DF["y1"])
    with pytest.raises(ValueError, match="has no subject_proba"):
        StayersDisplay.from_estimator(gee, DF, DF["y1"], subject_specific=True)
