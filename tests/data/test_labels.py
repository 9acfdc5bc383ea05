"""Bytes, blanks, look-alikes, flags, numbered labels and rare levels."""

import itertools
import unicodedata

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupKFold, cross_val_score

from sklong import GEEClassifier, GEERegressor, OrdinalGEEClassifier
from sklong._data.ids import match_ids, read_ids
from sklong.exceptions import DataWarning
from sklong.metrics import make_scorer
from tests.cases import KEYS, panel, predictions
from tests.data.test_frames import every, with_terms
from tests.support import close

pytestmark = pytest.mark.filterwarnings("error::sklong.exceptions.DataWarning")
DF = panel(90)
SOME = DF["id"] % 10 == 0


def gee(df, formula, **settings):
    return GEERegressor(**KEYS, formula=formula, **settings).fit(df, df["real"])


def encoded(series):
    return series.astype(object).map(str.encode)


def test_bytes_are_checked_as_text():
    with pytest.raises(ValueError, match="'grade' holds text with no stated order"):
        OrdinalGEEClassifier().fit(DF[["x1"]], DF["grade"].map({0: b"none", 1: b"mild", 2: b"severe"}))
    with pytest.raises(ValueError, match="'x1' holds numbers as text"):
        gee(DF.assign(x1=encoded(DF["x1"].astype(str))), "x1")
    with pytest.raises(ValueError, match="'id' is empty"):
        gee(DF.assign(id=encoded(DF["id"].astype(str)).mask(SOME, b" ")), "x1")


def test_bytes_keep_their_names_and_match_text():
    words = ["none", "mild", "severe"]
    X, y = DF[["arm"]], DF["grade"].map(dict(enumerate(words)))
    in_bytes = OrdinalGEEClassifier(categories=words).fit(X.apply(encoded), encoded(y))
    in_text = OrdinalGEEClassifier(categories=words).fit(X, y)
    assert in_bytes.classes_.tolist() == [b"none", b"mild", b"severe"]
    assert "arm[T.b'drug']" in str(in_bytes.summary())
    scorer = make_scorer("neg_log_loss")
    close([scorer(in_bytes, X, y), scorer(in_text, X.apply(encoded), encoded(y))], [scorer(in_text, X, y)] * 2, 1e-10)


@with_terms
def test_blank_text_is_dropped_as_an_empty_cell_is(case):
    X, y = case.data(DF)
    blank, empty = (X.assign(arm=X["arm"].mask(SOME, filler)) for filler in (" ", None))
    found, expected = (predictions(case.new(missing="drop").fit(rows, y), rows) for rows in (blank, empty))
    close(found, expected, 0)
    assert np.isnan(found[SOME]).all()


@pytest.mark.parametrize("kind", [object, "category"])
@pytest.mark.parametrize("blank", ["", b" "])
def test_blank_outcomes(kind, blank):
    y = DF["event"].map({0: "no", 1: "yes"}).astype(object)
    found = []
    for given in (y.mask(SOME, blank).astype(kind), y.mask(SOME)):
        model = GEEClassifier(**KEYS, formula="x1", corr="ar1", missing="drop").fit(DF, given)
        scores = [model.score(DF, given), make_scorer("neg_log_loss", conditional=True)(model, DF, given)]
        found.append([*scores, *model.predict_proba(DF, observed=given)[:, 1]])
    close(*found, 0)


@pytest.mark.parametrize(("missing", "labels"), [("drop", ["", "x", "x"]), ("raise", ["", "no", "yes"])])
def test_a_blank_that_stays_a_level_is_told(missing, labels):
    df = DF.assign(box=np.array(labels)[DF["id"] % 3])
    with pytest.warns(DataWarning, match="'box' holds blank text"):
        model = gee(df, "box", missing=missing)
    blank = df[df["box"] == ""]
    close(model.predict(blank), np.full(len(blank), blank["real"].mean()), 1e-10)


ALIKE = [
    ("Zürich", unicodedata.normalize("NFD", "Zürich")),
    ("Zürich", "Zurich"),
    ("Tokyo", "\uff34\uff4f\uff4b\uff59\uff4f"),
    ("Univ", "Univ."),
    ("ab", "a\u200bb"),
    ("a-b", "a\u2013b"),
    ("Guy's", "Guy\u2019s"),
    ("007", "7"),
    ("7", "7.0"),
    (b"ab", b"AB "),
    ("ab", b"ab"),
]


@pytest.mark.parametrize(("label", "twin"), ALIKE)
def test_look_alikes_warn(label, twin):
    with pytest.warns(DataWarning, match="'id' has values that differ only"):
        read_ids(pd.Series([label, "other", twin], name="id"))
    with pytest.warns(DataWarning, match="'site' has values that differ only"):
        gee(DF.assign(site=np.array([label, twin, "#"], dtype=object)[DF["id"] % 3]), "C(site)")


def test_labels_that_differ_do_not_warn():
    labels = ["A+", "A-", "A", "1-12", "11-2", "1.1", "1.10", "11", "0", "10", "100", "0.5", "5", "-5", "か", "が", "."]
    assert read_ids(pd.Series(labels))[1].tolist() == labels


def test_matching_ids():
    known = np.array(["p1", "é2", "007"], dtype=object)
    assert match_ids(known, np.array(["é2".encode(), b"p9", b"p1"], dtype=object)).tolist() == [1, -1, 0]
    with pytest.warns(DataWarning, match="2 subjects, such as '007' and '7'"):
        assert match_ids(known, np.array(["7", "P1", "é2"], dtype=object)).tolist() == [-1, -1, 1]


@pytest.mark.parametrize("formula", ["flag", "C(flag)", "C(flag):x1", "C(flag, contr.sum)"])
def test_a_flag_in_any_two_types(formula):
    flag = DF["id"] % 2
    flags = [flag.astype(kind) for kind in (bool, int, float, "boolean", "Int8", object, "category")]
    flags.append(flags[0].astype(object))
    models = [gee(DF.assign(flag=each), formula) for each in flags]
    expected = models[0].predict(DF.assign(flag=flags[0]))
    for model, given in itertools.product(models, flags[:4] + flags[-1:]):
        close(model.predict(DF.assign(flag=given)), expected, 1e-10)


@pytest.mark.parametrize("formula", ["dose", "C(dose)", "x1 * dose"])
@pytest.mark.parametrize("kind", [object, "category"])
def test_a_reference_chosen_by_the_alphabet_warns(formula, kind):
    dose = pd.Series(np.array(["5 mg", "10 mg", "placebo"])[DF["id"] % 3], DF.index, kind)
    with pytest.warns(DataWarning, match="'dose' is compared with '10 mg'.*'5 mg'"):
        gee(DF.assign(dose=dose), formula)


def test_a_reference_chosen_by_the_user_does_not_warn():
    df = DF.assign(month=(3 * DF["wave"]).map("Month {}".format))
    chosen = df.assign(month=pd.Categorical(df["month"], ["Month 12", "Month 9", "Month 6", "Month 3"]))
    models = [gee(df, "C(month, contr.treatment('Month 12'))"), gee(chosen, "month")]
    close([model.params_["Intercept"] for model in models], [df.loc[df["wave"] == 4, "real"].mean()] * 2, 1e-10)
    assert len(gee(df, "0 + month").params_) == 4


@every
def test_the_commonest_level_stands_in_for_a_declared_one_or_in_scoring(case):
    X, y = case.data(DF)
    X = X.assign(arm=pd.Categorical(X["arm"].replace("placebo", "drug"), ["control", "drug", "rare"]))
    model = case.new().fit(X, y)
    rare, common = (X.assign(arm=X["arm"].astype(object).mask(SOME, label)) for label in ("rare", "drug"))
    with pytest.warns(DataWarning, match="'arm' holds 'rare'.*as if they held 'drug'"):
        close(predictions(model, rare), predictions(model, common), 0)
    with pytest.warns(DataWarning, match="'arm' holds 'new'"):
        assert model.score(rare.replace("rare", "new"), y) == model.score(common, y)
    with pytest.raises(ValueError, match="not seen in fit.*declared"):
        predictions(model, rare.replace("rare", "new"))


@pytest.mark.parametrize("scoring", [None, make_scorer("r2")])
def test_a_rare_number_in_c_does_not_stop_cross_validation(scoring):
    df, model = DF.assign(site=(DF["id"] % 2).mask(DF["id"] == 5, 7)), GEERegressor(**KEYS, formula="x1 + C(site)")
    with pytest.warns(DataWarning, match="'site' holds 7"):
        scores = cross_val_score(model, df, df["real"], groups=df["id"], cv=GroupKFold(3), scoring=scoring)
    assert np.isfinite(scores).all()
