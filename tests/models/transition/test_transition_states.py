"""More states, a longer memory and a formula per response."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize
from scipy.special import softmax
from sklearn.base import clone

from sklong import GEEClassifier, SurveyDesign, TransitionClassifier
from sklong._engine.blocks import LocalBlocks
from sklong._models.transition import estimator, prediction
from sklong._models.transition.stacked import _pairs, with_leaving
from sklong.datasets import make_transition_panel
from sklong.exceptions import DataWarning
from sklong.inference import influence, qic, residuals
from sklong.plotting import OccupancyDisplay, TransitionsDisplay
from tests.cases import KEYS
from tests.support import close, load, numerical_jacobian, reference

DF = make_transition_panel(500, 6, n_states=(3, 2), order=2, missed=0.1, random_state=0)
Y = DF[["y1", "y2"]]


def _steps(df, y):
    """Each row with the outcomes one wave before and after it."""
    at = df.set_index(["id", "wave"])[y]
    shifted = {name: pd.MultiIndex.from_arrays([df["id"], df["wave"] + k]) for name, k in (("before", -1), ("next", 1))}
    return df.assign(**{name: at.reindex(index).to_numpy() for name, index in shifted.items()}).dropna(subset="next")


@pytest.mark.filterwarnings("ignore::sklong.exceptions.InferenceWarning")
@pytest.mark.parametrize("entry", reference("transition")["fits"], ids=lambda entry: entry["data"])
def test_nnet(entry):
    df, y = load(entry["data"]), entry["y"]
    model = TransitionClassifier(subject="id", time="visit", formula=entry["formula"]).fit(df, df[y])
    moves = [f"{y}: {fit['history'][0]} -> {to}" for fit in entry["fits"] for to in fit["to"]]
    assert list(model.params_["transition"].index.unique("outcome")) == moves
    close(model.params_["transition"], np.vstack([fit["coef"] for fit in entry["fits"]]).ravel(), 1e-4)
    close(model.std_errors_["transition"], np.vstack([fit["se_robust"] for fit in entry["fits"]]).ravel(), 1e-4)
    close(model.coef_[0], np.vstack([fit["coef"] for fit in entry["fits"]])[:, 1:], 1e-4)
    assert model.converged_
    assert f"under 5 times: '{'3 -> 1' if y == 'state' else '1 -> 0'}'" in " ".join(model.summary().notes)


def test_second_order_is_a_logistic_regression_per_history():
    model, steps = TransitionClassifier(**KEYS, formula="x", order=2).fit(DF, DF["y2"]), _steps(DF, "y2")
    for (before, now), rows in steps.fillna(-1).groupby(["before", "y2"]):
        clustered = {"cov_type": "cluster", "cov_kwds": {"groups": rows["id"], "use_correction": False}}
        theirs = sm.Logit(rows["next"] != now, sm.add_constant(rows["x"])).fit(disp=0, **clustered)
        move = f"y2: {f'{before:g}, ' * int(before >= 0)}{now} -> {1 - now}"
        close(model.params_["transition", move], theirs.params, 1e-7)
        close(model.std_errors_["transition", move], theirs.bse, 1e-7)


def test_the_simulated_truth_is_recovered():
    moves = {"y1: 2 -> 0": (-np.inf, 0), "y1: 2 -> 1": (-np.inf, 0), "y1: 0, 1 -> 2": (0.7, -1.0)}
    df = make_transition_panel(6000, 6, n_states=(3, 2), order=2, moves=moves, missed=0.1, random_state=1)
    model = TransitionClassifier(**KEYS, formula="x", order=2).fit(df, df[["y1", "y2"]])
    truth = {
        "y1: 0, 1 -> 2": (0.7, -1),
        "y1: 0, 1 -> 0": (0.5, -0.5),
        "y1: 0, 0 -> 2": (-1, 0.5),
        "y2: 1, 0 -> 1": (0, 0.5),
    }
    for move, values in truth.items():
        assert (abs(model.params_["transition", move] - list(values)) < 3 * model.std_errors_["transition", move]).all()
    close(model.log_odds_ratio_[0], [[0.8, -0.5], [-0.5, 0.8], [np.nan, np.nan]], 0.25)
    assert "'y1' is never seen to leave 2" in " ".join(model.summary().notes)
    close(model.transition_proba(df[:3])[0][:, :, 2], np.broadcast_to([0, 0, 1], (3, 3, 3)), 0)
    dead = (df.groupby("id")["y1"].shift() == 2).to_numpy()
    close(model.predict_proba(df, observed=df[["y1", "y2"]])[0][dead] - [0.001, 0.001, 0.998], 0, 1e-12)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_predictions_sum_over_every_path(order, monkeypatch):
    monkeypatch.setattr(prediction, "_CELLS", 1)
    model = TransitionClassifier(**KEYS, formula="x", order=order).fit(DF, DF["y1"])
    new = pd.DataFrame({"id": -1, "wave": [2, 3, 6, 7], "x": [0.5, -1.0, 0.8, 0.2]})
    matrices = [model.transition_proba(new, order=k + 1) for k in range(order)]
    nearest = {1: 0, 2: 0, 3: 1, 4: 1, 5: 2, 6: 2}

    def ahead(past, wave, until):
        out = np.zeros(3)
        for path in product(range(3), repeat=until - wave):
            states, chance = past + path, 1.0
            for k in range(len(past), len(states)):
                recent = states[max(k - order, 0) : k + 1]
                chance *= matrices[len(recent) - 2][(nearest[wave + k - len(past)], *recent)]
            out[states[-1]] += chance
        return out

    first = softmax([0, *model.params_["baseline"].to_numpy().reshape(2, 2) @ [1, 0.5]])
    marginal = [first @ [ahead((state,), 1, wave) for state in range(3)] for wave in new["wave"]]
    twice = pd.concat([new, new.assign(id=-2)])
    close(model.predict_proba(twice), marginal * 2, 1e-12)
    given = [marginal[0], ahead((1,), 2, 3), ahead((1, 2), 3, 6)]
    found = model.predict_proba(twice, observed=[1, 2, 0, 1, 1, 2, np.nan, 1])
    close(found, [*given, ahead((0,), 6, 7), *given, ahead((1, 2), 3, 7)], 1e-12)


def test_a_rare_history_borrows_and_a_short_one_may_use_every_step():
    df = make_transition_panel(
        300, 8, n_responses=1, n_states=3, order=2, moves={"y1: 0 -> 2": (-5, 0)}, random_state=0
    )
    df = df[df.groupby("id")["y1"].transform("first") != 1]
    model = TransitionClassifier(**KEYS, formula="x", order=2).fit(df, df["y1"])
    notes = " ".join(model.summary().notes)
    assert "borrow the model of a lower order: '0, 2'" in notes
    close(model.transition_proba(df)[:, 0, 2], model.transition_proba(df, order=1)[:, 2], 0)
    assert "first-order model from 1, so it is fitted to all" in notes
    plain = TransitionClassifier(**KEYS, formula="x").fit(df, df["y1"])
    close(model.std_errors_["transition", "y1: 1 -> 2"], plain.std_errors_["transition", "y1: 1 -> 2"], 1e-8)
    short = DF[DF["wave"] < 3]
    with pytest.warns(DataWarning, match="No history of 2 waves of 'y1'"):
        TransitionClassifier(**KEYS, formula="x", order=2).fit(short, short["y1"])


@pytest.mark.filterwarnings("ignore")
def test_the_information_is_the_derivative_of_the_scores():
    df = make_transition_panel(60, 8, n_states=(3, 2), log_odds_ratio=0, random_state=2)
    model = TransitionClassifier(**KEYS, formula="x", tol=1e-12)
    _, fit = model.fit(df, df[["y1", "y2"]]).__sklong__().solve_again(df, df[["y1", "y2"]], None, None, None)
    (block,), equations = fit.blocks.blocks, fit.equations
    left, right = equations.information_factors(block, fit.params)
    information = np.einsum("nmp,nmq->pq", left, right)
    close(information, fit.solution.scoring.information + fit.cross, 1e-7)
    slope = -numerical_jacobian(lambda params: equations.scores(block, params).sum(axis=0), fit.params)
    moves = fit.layout.of_mean
    close(slope[moves], information[moves], 1e-5)
    directions = fit.solution.bread()
    shares = np.einsum("nmk,nmk->nk", left @ directions, right @ directions)
    close(equations.information_along(block, fit.params, directions), shares, 1e-12)


def test_the_cross_term_is_the_derivative_of_the_conditional_means():
    df = DF[(DF.groupby("id")["y1"].transform("first") != 1) & (DF["id"] < 300)]
    model = TransitionClassifier(**KEYS, formula="x", order=2, l2=0.01).fit(df, df[["y1", "y2"]])
    _, fit = model.__sklong__().solve_again(df, df[["y1", "y2"]], None, None, None)
    (block,), layout = fit.blocks.blocks, fit.layout

    def pair(params):
        return next(_pairs(with_leaving(block, layout, params), layout, params))

    key, columns, _ = pair(fit.params)
    slope = columns @ numerical_jacobian(lambda params: pair(params)[2].mean, fit.params)
    close(slope, (fit.cross + fit.solution.scoring.information)[layout[key]], 1e-5)


def test_penalties_on_three_states():
    df = DF[DF["id"] < 25]
    rows = _steps(df, "y1").query("y1 == 0")
    x, y = sm.add_constant(rows["x"].to_numpy()), rows["next"].to_numpy(dtype=int)

    def loss(params, l2, firth):
        p = softmax(x @ np.vstack([[0, 0], params.reshape(2, 2)]).T, axis=1)
        information = sum(
            np.kron(np.diag(q) - np.outer(q, q), np.outer(v, v)) for q, v in zip(p[:, 1:], x, strict=True)
        )
        penalty = l2 * len(y) * (params[1::2] ** 2).sum() - firth * np.linalg.slogdet(information)[1]
        return penalty / 2 - np.log(p[np.arange(len(y)), y]).sum()

    for l2, penalty in ((0.2, None), (0, "firth")):
        model = TransitionClassifier(**KEYS, formula="x", l2=l2, penalty=penalty).fit(df, df["y1"])
        close(model.params_[:4], minimize(loss, np.zeros(4), (l2, bool(penalty)), jac="3-point", tol=1e-8).x, 1e-5)


def test_designs_clusters_and_corrections_agree_with_refits():
    df = DF.assign(g=DF["id"] % 12, w=1.0 + DF["id"] % 5)
    shared = {**KEYS, "formula": "x", "order": 2}
    replicates = {f"r{g}": df["w"] * (df["g"] != g) for g in range(12)}

    def errors(weight=None, **arguments):
        return TransitionClassifier(**shared, **arguments).fit(df.assign(**replicates), Y, weight).std_errors_

    jackknife = errors(df["w"], cluster="g", cov_type="jackknife")
    close(errors(design=SurveyDesign(weights="w", replicates=list(replicates), scale=11 / 12)), jackknife, 1e-6)
    close(errors(design=SurveyDesign(weights="w", psu="g")), errors(df["w"], cluster="g") * np.sqrt(12 / 11), 1e-8)
    rows = _steps(df, "y2").query("before == 0 and y2 == 0")
    alone = GEEClassifier(**KEYS, formula="x", cluster="g", cov_type="mancl_derouen").fit(rows, rows["next"])
    close(errors(cluster="g", cov_type="mancl_derouen")["transition", "y2: 0, 0 -> 1"], alone.std_errors_, 1e-7)


@pytest.mark.parametrize("cov_type", ["robust", "transition", "kauermann_carroll"])
def test_small_blocks_and_pickled_functions_change_nothing(monkeypatch, cov_type):
    model = TransitionClassifier(**KEYS, formula="x", association_formula="x", cov_type=cov_type)
    params, covariance = model.fit(DF, Y).params_, model.cov_params_
    for name in ("total", "collect", "rewrite"):
        method = getattr(LocalBlocks, name)
        monkeypatch.setattr(LocalBlocks, name, lambda b, *call, m=method: m(b, *pickle.loads(pickle.dumps(call))))
    monkeypatch.setattr(estimator, "BLOCK_ROWS", 200)
    close(model.fit(DF, Y).params_, params, 1e-8)
    close(model.cov_params_, covariance, 1e-8)


@pytest.mark.parametrize("order", [1, 2])
def test_a_formula_per_response(order):
    df, formulas = DF.assign(z=DF["id"] % 2), {"y1": "z + x", "y2": "0 + x"}
    model = TransitionClassifier(**KEYS, formula=formulas, order=order).fit(df, Y)
    last = (df["wave"] == 6).to_numpy()
    for j, (name, formula) in enumerate(formulas.items()):
        alone = TransitionClassifier(**KEYS, formula=formula, order=order).fit(df, df[name])
        close(model.std_errors_[alone.params_.index], alone.std_errors_, 1e-7)
        close(model.coef_[j], alone.coef_[0], 1e-7)
        close(
            model.predict_proba(df[last], observed=Y[last])[j], alone.predict_proba(df, observed=df[name])[last], 1e-7
        )


def test_a_formula_per_response_in_the_joint_equations():
    df = make_transition_panel(300, random_state=0).assign(twice=lambda df: 2 * df["x"])
    same, own = (
        TransitionClassifier(**KEYS, formula=formula).fit(df, df[["y1", "y2"]])
        for formula in ("x", {"y2": "twice", "y1": "x"})
    )
    close(own.coef_, same.coef_ / [[[1]], [[2]]], 1e-8)
    close(own.predict_proba(df, observed=df[["y1", "y2"]]), same.predict_proba(df, observed=df[["y1", "y2"]]), 1e-8)


def test_two_ordered_labels_are_sorted_and_three_keep_their_order():
    labels = ["low", "high", "extreme"]
    y = Y.apply(lambda column: pd.Categorical.from_codes(column, labels, ordered=True))
    model = TransitionClassifier(**KEYS, formula="x").fit(DF, y)
    assert [list(classes) for classes in model.classes_] == [labels, ["high", "low"]]
    plain = TransitionClassifier(**KEYS, formula="x").fit(DF, Y)
    close(model.params_["transition", "y2: low -> high"], plain.params_["transition", "y2: 0 -> 1"], 1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"order": 0}, "order must be a whole number at least 1"),
        ({"order": 10**9}, "'y1' has 3 states.*the limit is 4,096"),
        ({"formula": "C(id)"}, "parameters; the limit is 2,000"),
        ({"penalty": "ridge"}, "penalty must be one of 'firth'"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        TransitionClassifier(**{**KEYS, "formula": "x", **arguments}).fit(DF, Y)


@pytest.mark.parametrize(("y", "order"), [("y2", 1), ("y2", 2), ("y1", 2)])
def test_diagnostics(y, order):
    df = DF[DF["id"].isin(DF["id"].value_counts().loc[lambda n: n == 6].index)]
    model = TransitionClassifier(**KEYS, formula="x", order=order).fit(df, df[y])
    proba, seen = model.predict_proba(df, observed=df[y]), pd.get_dummies(df[y]).to_numpy()
    pearson = (seen - proba) / np.sqrt(proba * (1 - proba))
    close(residuals(model, df, df[y]), pearson if y == "y1" else pearson[:, 1:], 1e-10)
    criteria = qic(model, df, df[y])
    close(criteria["quasi_likelihood"], np.log(proba[seen]).sum(), 1e-8)
    close(criteria["cic"] / len(model.params_), 1, 0.1)  # the model is near the truth
    table = influence(model, df, df[y])
    close(table["leverage"].sum(), len(model.params_), 1e-6)
    rest = df[df["id"] != table.index[0]]
    change = model.params_ - clone(model).fit(rest, rest[y]).params_
    close(table.iloc[0, 2:], change, 0.05 * change.abs().max())


def test_displays_hold_the_shares_and_moves():
    plt = pytest.importorskip("matplotlib.pyplot")
    model, steps = TransitionClassifier(**KEYS, formula="x", order=2).fit(DF, Y), _steps(DF, "y1")
    shares = OccupancyDisplay.from_estimator(model, DF, Y, response="y1")
    close(shares.observed, pd.crosstab(DF["wave"], DF["y1"], normalize="index"), 1e-12)
    close(shares.fitted, pd.DataFrame(model.predict_proba(DF)[0]).groupby(DF["wave"]).mean(), 1e-12)
    moves, rows = TransitionsDisplay.from_estimator(model, DF, Y, response="y1"), steps.query("before == 2 and y1 == 0")
    close(moves.counts.loc["2, 0"], rows["next"].value_counts().sort_index(), 0)
    close(moves.fitted.loc["2, 0"], model.transition_proba(rows)[0][:, 2, 0].mean(axis=0), 1e-12)
    assert moves.counts.to_numpy().sum() == len(steps)
    with pytest.raises(ValueError, match="for a TransitionClassifier"):
        TransitionsDisplay.from_estimator(GEEClassifier(**KEYS, formula="x").fit(DF, Y["y2"]), DF, Y["y2"])
    plt.close("all")
