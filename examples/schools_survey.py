"""A stratified survey.

Do poorer schools fall in lower performance bands? An ordinal model for a stratified sample, seen in two years.
"""

import pandas as pd

from sklong import OrdinalGEEClassifier, SurveyDesign
from sklong.datasets import load_api_stratified

df = load_api_stratified()
scale = ["below 550", "550 to 699", "700 or more"]
band = df["band"].map(dict(enumerate(scale, 1)))

design = SurveyDesign(weights="pw", strata="stype", fpc="fpc")
options = {"subject": "school", "time": "year", "formula": "meals + ell + C(year)", "categories": scale}
model = OrdinalGEEClassifier(**options, corr="exchangeable", design=design).fit(df, band)
print(model.summary())

unweighted = OrdinalGEEClassifier(**options, corr="exchangeable").fit(df, band)
print("\nHigh schools were oversampled, so ignoring the design changes the estimates")
print(pd.DataFrame({"design": model.params_["band"], "ignored": unweighted.params_["band"]}).round(3))

schools = pd.DataFrame({"meals": [10, 50, 90], "ell": 20, "year": 2000})
print("\nThe chance of each band in 2000, by the percentage of pupils with subsidised meals")
print(pd.DataFrame(model.predict_proba(schools), index=schools["meals"], columns=model.classes_).round(3))
