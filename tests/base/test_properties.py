"""What must hold for every estimator."""

import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import has_fit_parameter

from sklong.metrics import make_scorer
from sklong.model_selection import GroupTimeSplit, compare
from tests.cases import CASES, KEYS, in_turn, panel, predictions, table_of
from tests.support import close, scrambled

every = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
conditional = pytest.mark.parametrize("case", [c for c in CASES if c.conditional], ids=lambda case: case.name)
direct = pytest.mark.parametrize("case", [c for c in CASES if hasattr(c.estimator, "tol")], ids=lambda case: case.name)


def half(mark, turn):
    return pytest.mark.parametrize("case", in_turn(mark.args[1], turn), **mark.kwargs)


def swapped(case, df, rows):
    """The outcomes, with those in `rows` replaced by other valid ones."""
    other = panel(seed=1, missed=0).iloc[: len(df)].set_axis(df.index)
    other["successes"] = df["n"] - df["successes"]
    y = df[case.y].copy()
    y.loc[rows] = other.loc[rows, case.y]
    return y


@conditional
def test_no_leak(case):
    df = panel().sample(frac=1, random_state=0)
    X, y = case.data(df)
    model = case.new().fit(X, y)
    before = predictions(model, X, observed=y)
    for wave in (1, 2, 3, 4):
        after = predictions(model, X, observed=swapped(case, df, df["wave"] == wave))
        so_far = (df["wave"] <= wave).to_numpy()
        np.testing.assert_array_equal(after[so_far], before[so_far])
        assert wave == 4 or np.abs(after - before)[~so_far].max() > 1e-3


@conditional
def test_history_stands_in_for_earlier_rows_and_leaks_no_later_ones(case):
    X, y = case.data()
    model = case.new().fit(X, y)
    whole = predictions(model, X, observed=y)
    for wave in (1, 3):
        rows = (X["wave"] == wave).to_numpy()
        close(predictions(model, X[rows], observed=y[rows] * np.nan), whole[rows], 1e-7)
    first = (X["wave"] == 1).to_numpy()
    close(whole[first], predictions(model, X)[first], 1e-12)


@half(conditional, 0)
def test_passed_rows_take_precedence_over_history(case):
    X, y = case.data()
    model = case.new().fit(X, y)
    close(predictions(model, X, observed=y * np.nan), predictions(model, X), 1e-9)


@conditional
def test_without_history_no_id_is_kept(case):
    X, y = case.data(scrambled(panel(), "id").assign(id=lambda df: "secret-" + df["id"]))
    assert b"secret-" in pickle.dumps(case.new().fit(X, y))
    assert b"secret-" not in pickle.dumps(case.new(keep_history=False).fit(X, y))


@every
def test_row_order_and_id_labels_change_nothing(case):
    df = panel()
    (X, y), (X2, y2) = case.data(df), case.data(scrambled(df, "id"))
    model, other = case.new().fit(X, y), case.new().fit(X2, y2)
    close(predictions(other, X2), predictions(model, X)[X2.index], case.tolerance)
    if case.conditional:
        close(predictions(other, X2, observed=y2), predictions(model, X, observed=y)[X2.index], case.tolerance)
    close(table_of(other, "std_error"), table_of(model, "std_error"), 10 * case.tolerance)


@every
def test_units_of_a_covariate_change_only_its_coefficient(case):
    X, y = case.data()
    scaled = X.assign(x1=X["x1"] * 1e7, x2=X["x2"] * 1e-6)
    model, other = case.new().fit(X, y), case.new().fit(scaled, y)
    close(predictions(other, scaled), predictions(model, X), case.tolerance)
    close(table_of(other, "statistic"), table_of(model, "statistic"), 1e3 * case.tolerance)


@half(every, 0)
def test_keys_from_the_index_or_from_arguments(case):
    X, y = case.data()
    observed = {"observed": y.to_numpy()} if case.conditional else {}
    expected = predictions(case.new().fit(X, y), X, **observed)
    indexed = X.set_index(["id", "wave"])
    close(predictions(case.new().fit(indexed, y.to_numpy()), indexed, **observed), expected, 1e-12)
    bare, keys = X.drop(columns=["id", "wave"]), {"groups": X["id"].to_numpy(), "time": X["wave"].to_numpy()}
    model = case.new(subject=None, time=None).fit(bare, y, **keys)
    close(predictions(model, bare, **observed, **keys), expected, 1e-12)


@every
def test_input_is_left_unchanged(case):
    X, y = case.data(scrambled(panel(), "id"))
    X_before, y_before = X.copy(), y.copy()
    predictions(case.new().fit(X, y), X, **({"observed": y} if case.conditional else {}))
    assert X.equals(X_before)
    assert y.equals(y_before)


@every
def test_pickles_name_only_public_classes(case):
    X, y = case.data()
    model = case.new(**{"formula": "center(x1) + x2 + C(arm)"} if case.summarised else {}).fit(X, y)
    stored = pickle.dumps(model)
    texts = [text for _, text, _ in pickletools.genops(stored) if isinstance(text, str)]
    assert not [text for text in texts if text.startswith(("sklong._", "formulaic"))]
    close(predictions(pickle.loads(stored), X), predictions(model, X), 0)
    assert not hasattr(clone(model), "n_features_in_")


@direct
def test_results_are_consistent(case):
    model = case.new().fit(*case.data())
    table = model.summary(level=0.9).table
    assert model.converged_
    assert list(table.columns) == ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    assert model.params_.index.equals(model.cov_params_.index)
    close(model.std_errors_**2, np.diag(model.cov_params_), 1e-12)
    assert (table["conf_low"] < table["estimate"])[table["std_error"].notna()].all()


@direct
def test_stopping_early_warns_and_leaves_finite_numbers(case):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        model = case.new(max_iter=1).fit(*case.data())
    assert not model.converged_
    assert np.isfinite(model.params_).all()
    assert "did not converge" in " ".join(model.summary().notes)


@direct
def test_a_copied_and_a_constant_column_are_named_and_left_out(case):
    X, y = case.data()
    padded = X.assign(twin=2 * X["x1"] + 1, flat=0.1)
    with pytest.warns(UserWarning, match="collinear.*twin"):
        model = case.new().fit(padded, y)
    left_out = np.array(["twin" in str(term) or "flat" in str(term) for term in model.params_.index])
    assert left_out.any()
    assert (model.params_[left_out] == 0).all()
    assert model.std_errors_[left_out].isna().all()
    close(predictions(model, padded), predictions(case.new().fit(X, y), X), case.tolerance)


@direct
def test_missing_values_are_refused_or_dropped_and_counted(case):
    X, y = case.data()
    holed = X.assign(x1=X["x1"].mask(X.index % 50 == 7))
    with pytest.raises(ValueError, match="'x1' is empty.*row 7.*missing=\"drop\""):
        case.new().fit(holed, y)
    model, kept = case.new(missing="drop").fit(holed, y), holed["x1"].notna().to_numpy()
    assert f"Dropped {(~kept).sum()} rows" in str(model.summary())
    predicted = predictions(model, holed)
    assert np.isnan(predicted[~kept]).all()
    close(predicted[kept], predictions(case.new().fit(X[kept], y[kept]), X[kept]), case.tolerance)
    assert model.score(holed, y) == model.score(X[kept], y[kept])


@direct
def test_weights_act_as_copies_of_subjects(case):
    X, y = case.data(panel(missed=0) if (halves := "odds-ratio" in case.name) else None)
    exact = {"df_correction": False} if hasattr(case.estimator, "df_correction") else {}
    assert has_fit_parameter(case.estimator, "sample_weight")
    weight = (X["id"] % 4 % 3).to_numpy()
    twice = weight == 2
    X_copied = pd.concat([X[weight > 0], X[twice].assign(id=-X["id"])])
    copied = case.new(**exact).fit(X_copied, pd.concat([y[weight > 0], y[twice]]))
    rows, weights = (X, y), 1000 * weight
    if halves:  # what is added to each cell is half the mean weight, so both fits need as many rows
        once = weight == 1
        rows = pd.concat([X, X[once].assign(id=-X["id"])]), pd.concat([y, y[once]])
        weights = np.append(np.where(once, 500, weights), np.full(once.sum(), 500))
    weighted = case.new(**exact).fit(*rows, sample_weight=weights)
    close(predictions(weighted, X), predictions(copied, X), 10 * case.tolerance)
    with pytest.raises(ValueError, match="varies within subject"):
        case.new().fit(X, y, sample_weight=1 + np.arange(len(X)))


SPLITS = [
    pytest.param(case, holdout, id=f"{holdout}-{case.name}")
    for turn, holdout in enumerate(["future", "subjects", "both"])
    for case in in_turn(CASES, turn, 3)
]


@pytest.mark.parametrize(("case", "holdout"), SPLITS)
def test_every_kind_of_split(case, holdout):
    X, y = case.data(panel(250, 5))
    cv = GroupTimeSplit(2, **KEYS, holdout=holdout)
    table = compare({"model": case.new()}, X, y, cv=cv)
    assert np.isfinite(table.drop(columns="rps", errors="ignore").to_numpy(dtype=float)).all()
    measure = table["auroc" if is_classifier(case.estimator) else "r2"].groupby("prediction", sort=False).mean()
    assert list(measure.index) == ["marginal", "conditional"][: 1 + case.conditional]
    if case.conditional and holdout != "both":
        assert measure["conditional"] > measure["marginal"]


@half(conditional, 1)
def test_conditional_scorer_uses_training_waves(case):
    X, y = case.data(panel(400))  # enough for a chain of order 2, which has one wave of moves to learn from
    early = (X["wave"] < 4).to_numpy()
    scorer = make_scorer("neg_log_loss" if is_classifier(case.estimator) else "r2", conditional=True)
    kept, forgotten = (case.new(keep_history=keep).fit(X[early], y[early]) for keep in (True, False))
    assert scorer(kept, X[~early], y[~early]) > scorer(forgotten, X[~early], y[~early])
