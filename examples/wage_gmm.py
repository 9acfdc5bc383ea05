"""Covariates that respond to the outcome.

Do union membership and marriage go with higher wages, when wages may also change who joins and who marries?
"""

import pandas as pd

from sklong import GEERegressor, GMMRegressor
from sklong.datasets import load_wage_panel
from sklong.inference import moment_test
from sklong.plotting import MomentTestsDisplay

df = load_wage_panel().query("year <= 1983")
shared = {"subject": "id", "time": "year", "formula": "union + married + educ + C(year)"}
varying = ["union", "married"]


def fit(moments, **arguments):
    """GMM with one choice for the covariates that change over time. The other terms are of type III."""
    return GMMRegressor(**shared, moments=dict.fromkeys(varying, moments), **arguments).fit(df, df["lwage"])


models = {
    "independence GEE": GEERegressor(**shared).fit(df, df["lwage"]),
    "declared type II": fit("II"),
    "tested moments": fit("test"),
    "tested sides": fit("test", test_by="side"),
}
print(models["tested moments"].summary())

MomentTestsDisplay.from_estimator(models["tested moments"], terms=varying).figure_.savefig("wage_moments.png", dpi=110)
print("\nThe tests of each moment are drawn in wage_moments.png")

print("\nLai and Small's test of each type against type III")
same_wave = fit("III")
tests = {f"type {kind}": moment_test(fit(kind), same_wave) for kind in ("I", "II", "IV")}
print(pd.DataFrame(tests).T[["statistic", "df", "p_value"]].round(3).to_string())

print("\nEstimates side by side. Errors after tests of single moments take it that no invalid one was kept.")
tables = {name: model.summary().table[["estimate", "std_error"]] for name, model in models.items()}
print(pd.concat(tables, axis=1).round(3).to_string())

for term in varying:
    print(f"\nMoments and inference for {term}")
    rows = {}
    for name, model in models.items():
        if hasattr(model, "moment_tests_"):
            used = model.moment_tests_.groupby("term")["used"].sum()[term]
        else:
            used = len(model.waves_)  # the same-wave moments, which GEE adds up
        rows[name] = {"moments": used, **model.summary().table.loc[term, ["estimate", "std_error", "p_value"]]}
    print(pd.DataFrame.from_dict(rows, orient="index").to_string(float_format="{:.3g}".format))
