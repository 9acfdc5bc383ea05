import numpy as np
import pytest

from sklong import GEEClassifier, GEERegressor, SurveyDesign
from tests.support import PEERS, close, load, scrambled

SURVEY = PEERS["survey"]
MODEL = {name: SURVEY[name] for name in ("subject", "time", "formula")}


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize(
    ("cls", "y", "key"), [(GEEClassifier, "high", "logistic_high"), (GEERegressor, "api", "gaussian_api")]
)
def test_matches_svyglm(cls, y, key, shuffle):
    df = scrambled(load("api_stratified"), "school") if shuffle else load("api_stratified")
    model = cls(**MODEL, design=SurveyDesign(**SURVEY["design"])).fit(df, df[y])
    close(model.params_, SURVEY[key]["coef"], 1e-5)
    close(model.std_errors_, SURVEY[key]["se"], 1e-5)
    assert "t with 197 degrees" in str(model.summary())
    assert np.isfinite(model.predict(df[["meals", "ell"]])).all()
