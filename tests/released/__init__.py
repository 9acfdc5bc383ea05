"""What a release promises: its public interface, and fitted estimators that every later release must load."""

import importlib
import inspect
import pkgutil
from pathlib import Path

import numpy as np
from sklearn.base import clone

import sklong
from sklong import SurveyDesign
from sklong.inference import marginal_intervals
from sklong.preprocessing import LagFeatures, QuantileDichotomizer
from tests.cases import KEYS, panel, predictions

FOLDER = Path(__file__).parent
MODULES = [sklong] + [
    importlib.import_module(f"sklong.{info.name}")
    for info in pkgutil.iter_modules(sklong.__path__)
    if info.name[0] != "_"
]
PUBLIC = {f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in module.__all__}

COLUMNS = ["id", "wave", "x1", "arm", "n"]
MODEL = KEYS | {"formula": "center(x1) + arm"}
STORED = {
    type(estimator).__name__: (estimator, y)
    for estimator, y in [
        (sklong.GEEClassifier(**MODEL, corr="unstructured", design=SurveyDesign(psu="id")), "event"),
        (sklong.GEERegressor(**MODEL, corr="markov", family="negative_binomial", exposure="n"), "count"),
        (sklong.QLSClassifier(**MODEL), "event"),
        (sklong.QLSRegressor(**KEYS, formula="bs(x1, df=4)", corr="exchangeable"), "real"),
        (sklong.QLSBinomial(**MODEL, trials="n"), "successes"),
        (sklong.LogitNormalBinomial(**MODEL, trials="n"), "successes"),
        (sklong.GMMClassifier(**KEYS, formula="x1", moments="III"), "event"),
        (sklong.GMMRegressor(**KEYS, formula="x1"), "real"),
        (sklong.TransitionClassifier(**MODEL), ["event", "event2"]),
        (sklong.MTREMClassifier(**KEYS, formula="x1 + response"), ["event", "event2"]),
        (sklong.OrdinalGEEClassifier(**MODEL, corr="ar1"), ["grade", "event2"]),
        (sklong.DichotomizedClassifier(sklong.GEEClassifier(**MODEL, corr="ar1"), by="wave"), "real"),
        (sklong.MixedClassifier(**MODEL), "event"),
        (sklong.MixedRegressor(**MODEL, random="1 + wave"), "real"),
        (sklong.HistoryClassifier(**KEYS), "event"),
        (sklong.HistoryRegressor(**KEYS), ["real", "real2"]),
        (sklong.CopulaClassifier(**KEYS), "grade"),
        (QuantileDichotomizer(by="wave", columns=["x1"]), "real"),
        (LagFeatures(**KEYS, columns=["x1"]), "real"),
    ]
}
# Further kinds of fit, by the name of their file.
KINDS = {
    "dropout": (sklong.GEERegressor(**KEYS, formula="arm + wave", corr="ar1", dropout=sklong.Dropout()), "real"),
    "nested": (sklong.GEERegressor(**KEYS, formula="1", cluster="arm", corr="nested", cov_type="morel"), "real"),
    "odds_ratio": (sklong.GEEClassifier(**MODEL, schedule=[1, 2, 3, 4], corr="odds_ratio", penalty="firth"), "event"),
    "states": (sklong.TransitionClassifier(**KEYS, formula={"grade": "1", "event": "x1"}, order=2), ["grade", "event"]),
    "order": (sklong.MTREMClassifier(**KEYS, formula="x1", order=2, link="logit", share_baseline=True), "event"),
    "slope": (sklong.MixedClassifier(**KEYS, formula="x1", random="1 + wave"), "event"),
    "local_odds_ratio": (sklong.OrdinalGEEClassifier(**MODEL, corr="odds_ratio"), "grade"),
}


def answers(model, X, y):
    """What a fitted estimator says about its last wave, which draws on its history, and about its coefficients.

    Confidence limits are left out, as t quantiles differ in the ninth digit between versions of SciPy.
    """
    last = (X["wave"] == X["wave"].max()).to_numpy()
    if hasattr(model, "transform"):
        return {"transform": model.transform(X[last]).select_dtypes("number").to_numpy()}
    found = {"marginal": predictions(model, X)}
    if hasattr(model, "summary"):
        found["summary"] = model.summary().table.iloc[:, :4].to_numpy()
        found["errors"] = marginal_intervals(model, X[:4]).filter(like="std_error").to_numpy()
    if not model.__sklong__().no_conditional:
        found["conditional"] = predictions(model, X[last], observed=y[last] * np.nan)
    return found


def _signature(function):
    signature = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def interface():
    """One line per public function, class and method of our own, and per class's fitted attributes."""
    lines, df = [], panel(40, 3)
    for name, value in PUBLIC.items():
        lines.append(name if name.endswith("Warning") else name + _signature(value))
        for member, method in inspect.getmembers(value, inspect.isroutine) if inspect.isclass(value) else ():
            if member[0] != "_" and (getattr(method, "__module__", None) or "").startswith("sklong"):
                lines.append(f"{name}.{member}{_signature(method)}")
        if value.__name__ in STORED:
            estimator, y = STORED[value.__name__]
            fitted = clone(estimator).fit(df[COLUMNS], df[y])
            lines.append(f"{name}: " + " ".join(a for a in dir(fitted) if a[0] != "_" and a[-1] == "_"))
    return lines
