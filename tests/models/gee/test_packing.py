"""Blocks kept in float32 give what the same values give in float64."""

import numpy as np
import pytest

from sklong import Dropout, GEEClassifier, GEERegressor, QLSClassifier, SurveyDesign
from sklong._models.gee import packing
from sklong.datasets import make_correlated_panel
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore:.*passes the bounds")
RNG = np.random.default_rng(0)
DF = make_correlated_panel(200, 4, coef=[0.2, 0.5, -0.5], random_state=0).sample(frac=1, random_state=0)
DF = DF[DF["wave"] <= DF["wave"].max() - DF["id"] % 7 // 5]
DF = DF.assign(x1=DF["x1"] + 1000, site=DF["id"] % 20, arm=np.where(DF["id"] % 3, "a", "b"), w=1 + DF["id"] % 4)
DF = DF.assign(real=RNG.normal(size=len(DF)), r1=DF["w"] * (DF["id"] % 2 + 0.5), r2=DF["w"] * (1.5 - DF["id"] % 2))
SINGLE = DF.astype({"x1": "float32"})
KEYS = {"subject": "id", "time": "wave", "formula": "x1 + x2"}
REPLICATES = SurveyDesign(weights="w", replicates=["r1", "r2"], method="brr")


@pytest.mark.parametrize(
    "model",
    [
        GEEClassifier(**KEYS, corr="exchangeable", cov_type="mancl_derouen", n_jobs=2),
        GEEClassifier(**KEYS, corr="nested", cluster="site", penalty="firth"),
        GEEClassifier(**KEYS, corr="ar1", design=REPLICATES),
        QLSClassifier(**KEYS, corr="ar1", dropout=Dropout(level="subject")),
        GEERegressor(**KEYS, corr="unstructured", l2=0.1),
    ],
)
def test_float32_equals_float64(model, monkeypatch):
    y, double = DF["real" if isinstance(model, GEERegressor) else "y"], SINGLE.astype({"x1": float})
    kinds, narrowest = set(), packing._narrowest
    monkeypatch.setattr(packing, "PACKED_CELLS", 0)
    monkeypatch.setattr(packing, "_narrowest", lambda values: kinds.add((out := narrowest(values)).dtype.name) or out)
    model.fit(double, y)
    assert not kinds
    params, covariance, forecasts = model.params_, model.cov_params_, model.predict(double, observed=y)
    model.fit(SINGLE, y)
    assert kinds == {"int8", "float32", "float64"}
    close(model.params_, params, 1e-12)
    close(model.cov_params_, covariance, 1e-12)
    close(model.predict(SINGLE, observed=y), forecasts, 1e-12)
