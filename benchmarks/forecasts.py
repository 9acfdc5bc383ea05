"""One-step log loss on the bundled binary outcomes, beside three rivals that use nothing of sklong."""

import warnings

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit, log_expit, logsumexp, softmax
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklong
from benchmarks.tools import run, show
from sklong import datasets
from sklong.model_selection import cross_val_proba

KEYS = {"subject": "id", "time": "wave"}
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
LOG_WEIGHTS = np.log(NODE_WEIGHTS / NODE_WEIGHTS.sum())


def prepared(df, time, covariates, outcome):
    """X with the keys and numeric covariates, sorted by subject and time, and y."""
    df = df.dropna(subset=[outcome, *covariates]).sort_values(["id", time]).reset_index(drop=True)
    X = pd.get_dummies(df[covariates], drop_first=True).astype(float)
    return X.assign(id=df["id"], wave=df[time]), df[outcome].astype(int)


def outcomes():
    wage, pbc = datasets.load_wage_panel(), datasets.load_pbc()
    for name in ("union", "married"):
        yield f"wage: {name}", *prepared(wage, "year", ["educ", "exper", "black", "hisp"], name)
    yield "Ohio", *prepared(datasets.load_ohio(), "age", ["age", "smoke"], "wheeze")
    covariates = ["center", "treat", "sex", "age", "baseline"]
    yield "respiratory", *prepared(datasets.load_respiratory(), "visit", covariates, "outcome")
    pbc = pbc.assign(log_bili=np.log(pbc["bili"]))
    for name in ("hepato", "spiders"):
        yield f"PBC: {name}", *prepared(pbc, "visit", ["trt", "age", "sex", "log_bili", "albumin"], name)


def lagged(X, y):
    """Covariates, two lags and the running mean, NaN where there is none."""
    earlier = y.groupby(X["id"])
    mean = (earlier.cumsum() - y) / earlier.cumcount().replace(0, np.nan)
    return X.drop(columns=["id", "wave"]).assign(lag1=earlier.shift(1), lag2=earlier.shift(2), mean=mean)


def logistic(X, y, train, test):
    features = lagged(X, y)
    features = features.assign(no1=features["lag1"].isna(), no2=features["lag2"].isna()).fillna(0)
    model = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
    return model.fit(features.iloc[train], y.iloc[train]).predict_proba(features.iloc[test])[:, 1]


def boosting():
    """Shallow and slow: scikit-learn's defaults overfit panels as small as these, and would be an easy rival."""
    return HistGradientBoostingClassifier(max_depth=3, learning_rate=0.05, early_stopping=False)


def trees(X, y, train, test):
    features = lagged(X, y)
    return boosting().fit(features.iloc[train], y.iloc[train]).predict_proba(features.iloc[test])[:, 1]


def random_intercept(X, y, train, test):
    """Maximum likelihood by Gauss-Hermite quadrature, and forecasts from the posterior given earlier outcomes."""
    covariates = X.drop(columns=["id", "wave"])
    design = np.column_stack([np.ones(len(X)), StandardScaler().fit(covariates.iloc[train]).transform(covariates)])
    sign, ids = 2 * y.to_numpy()[:, None] - 1, X["id"].to_numpy()

    def predictor(params, rows):
        return (design[rows] @ params[:-1])[:, None] + params[-1] * NODES

    def objective(params):
        signed = sign[train] * predictor(params, train)
        _, first, subject = np.unique(ids[train], return_index=True, return_inverse=True)
        joint = np.add.reduceat(log_expit(signed), first) + LOG_WEIGHTS
        slope = softmax(joint, axis=1)[subject] * sign[train] * expit(-signed)
        return -logsumexp(joint, axis=1).sum(), -np.r_[slope.sum(axis=1) @ design[train], slope.sum(axis=0) @ NODES]

    eta = predictor(minimize(objective, np.r_[np.zeros(design.shape[1]), 1.0], jac=True).x, test)
    own = pd.DataFrame(log_expit(sign[test] * eta))
    earlier = (own.groupby(ids[test]).cumsum() - own).to_numpy()
    return (softmax(earlier + LOG_WEIGHTS, axis=1) * expit(eta)).sum(axis=1)


RIVALS = {"Lagged logistic": logistic, "Lagged trees": trees, "Random intercept": random_intercept}


def models():
    return {
        "Copula": sklong.CopulaClassifier(**KEYS),
        "History": sklong.HistoryClassifier(**KEYS),
        "Copula, trees": sklong.CopulaClassifier(boosting(), **KEYS),
        "History, trees": sklong.HistoryClassifier(boosting(), **KEYS),
        "Mixed": sklong.MixedClassifier(**KEYS),
        "GEE ar1": sklong.GEEClassifier(**KEYS, corr="ar1"),
        "Transition": sklong.TransitionClassifier(**KEYS),
    }


def rival_losses(X, y, folds):
    tested = y.iloc[np.concatenate([test for _, test in folds])]
    return {
        name: log_loss(tested, np.concatenate([rival(X, y, *fold) for fold in folds])) for name, rival in RIVALS.items()
    }


def log_losses():
    losses = {}
    for name, X, y in outcomes():
        folds = list(GroupKFold(5).split(X, y, X["id"]))
        losses[name] = rival_losses(X, y, folds)
        for label, model in models().items():
            losses[name][label] = log_loss(y, cross_val_proba(model, X, y, cv=folds, conditional=True))
    table = pd.DataFrame(losses)
    table.loc["Best of sklong"] = table.drop(index=list(RIVALS)).min()
    ratios = table / table.loc[list(RIVALS)].min()
    table = table.map("{:.4f}".format).assign(
        **{"Mean multiple": ratios.mean(axis=1).map("{:.3f}".format), "Worst": ratios.max(axis=1).map("{:.3f}".format)}
    )
    show("Out-of-fold one-step log loss, and its multiple of the best rival's", table.reset_index(names="Model"))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run(log_losses)
