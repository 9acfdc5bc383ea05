"""Stored fits are plain data: they come back whole, need no optional package, and suit skops."""

import datetime as dt
import io
import pickle
import sys
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from sklong import SurveyDesign
from sklong._plain import from_plain, to_plain
from sklong.model_selection import GroupTimeSplit
from sklong.preprocessing import LagFeatures, QuantileDichotomizer
from tests.cases import CASES, KEYS, panel, predictions
from tests.released import FOLDER, answers
from tests.support import close

DF = panel(100, 3)
WAVE = pd.factorize(DF["wave"], sort=True)[0]
ZONED = pd.date_range("2021-02-01", periods=3, freq="7D", tz="Europe/Paris")
TIMES = [
    ZONED,
    pd.period_range("2021-02", periods=3, freq="M"),
    pd.CategoricalIndex(["first", "second", "last"], ["first", "second", "last"], ordered=True),
    pd.Index([dt.date(2021, 2, day) for day in (1, 8, 15)]),
    pd.to_timedelta([0, 7, 14], unit="D"),
    pd.CategoricalIndex(pd.cut([1, 2, 3], [0, 1, 2, 3])),
    pd.Index([0, 1, 2], dtype="Int64"),
]


class Strict(pickle.Unpickler):
    def find_class(self, module, name):
        assert module.partition(".")[0] in {"sklong", "sklearn", "numpy", *sys.stdlib_module_names}, (module, name)
        assert not module.startswith("sklong._")
        return super().find_class(module, name)


def copies(value):
    yield Strict(io.BytesIO(pickle.dumps(value))).load()
    skops = pytest.importorskip("skops.io")
    stored = skops.dumps(value)
    yield skops.loads(stored, trusted=skops.get_untrusted_types(data=stored))


def same(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, dict):
        same(list(found.items()), list(expected.items()))
    elif isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            same(*pair)
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_exact=True)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, check_exact=True)
    elif isinstance(expected, pd.Index):
        pd.testing.assert_index_equal(found, expected, exact=True)
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(found, expected, strict=True)
    else:
        assert repr(found) == repr(expected)


def awkward(at):
    ids = ["s" + DF["id"].astype("string"), DF["id"].astype("Int64"), DF["id"].astype(str).astype("category")]
    return DF.assign(wave=TIMES[at % len(TIMES)][WAVE], id=ids[at % 3], arm=DF["arm"].astype("category"))


@pytest.mark.parametrize(("at", "case"), list(enumerate(CASES)), ids=[case.name for case in CASES])
def test_every_estimator_with_awkward_keys(at, case):
    X, y = case.data(awkward(at))
    model = case.new().fit(X, y)
    observed = {"observed": y} if case.conditional else {}
    for copy in copies(model):
        same(vars(copy), vars(model))
        close(predictions(copy, X, **observed), predictions(model, X, **observed), 0)
    if at % 4 == 0 and case.summarised:
        for copy in copies(summary := model.summary()):
            same(vars(copy), vars(summary))


@pytest.mark.parametrize("at", range(len(TIMES)))
def test_transformers(at):
    X = awkward(at)[["id", "wave", "x1", "arm"]]
    for model in (LagFeatures(**KEYS, columns=["x1", "arm"]), QuantileDichotomizer(by="wave", columns=["x1"])):
        for copy in copies(model.fit(X)):
            same(vars(copy), vars(model))
            same(copy.transform(X), model.transform(X))


def test_arguments():
    for value in (GroupTimeSplit(2, **KEYS, schedule=ZONED), SurveyDesign(replicates=pd.Index(["a", "b"]))):
        for copy in copies(value):
            same(vars(copy), vars(value))


def test_values_of_every_kind():
    pa = pytest.importorskip("pyarrow")
    zones = ["Europe/Paris", "dateutil/Europe/Paris", ZoneInfo("Asia/Tokyo"), "UTC", dt.timezone(dt.timedelta(hours=2))]
    arrow = [["a", None], [1, None], [Decimal("1.5"), None], [dt.date(2020, 1, 1)], list(ZONED), [b"a"]]
    values = [
        *TIMES,
        *(times[0] for times in TIMES),
        *(pd.Timestamp("2021-10-31 00:30:00.000000001", tz="UTC").tz_convert(zone) for zone in zones),
        *(pd.Series(pd.arrays.ArrowExtensionArray(pa.array(items))) for items in arrow),
        *(pd.Series([1, None], dtype=dtype) for dtype in ("UInt8", "Float32", "boolean", "string", "category", object)),
        dt.datetime(2021, 10, 31, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Paris")),
        pd.DataFrame({"a": ["x", None], 3: [1.5, 2], "t": ZONED[:2]}).set_index(["a", "t"], drop=False),
        pd.DataFrame(),
        pd.Index([("a", 1), ("b", 2)], tupleize_cols=False),
        {(1, "a"): pd.NA, None: pd.NaT, False: {1}, "__sklong_type__": np.nan},
        *(np.array(items, dtype=object) for items in (["a\0", ""], [""], [], [[1, 2]], [2**70], [True, 1], [b"a"])),
    ]
    same(from_plain(to_plain(values)), values)
    for copy in copies(to_plain(values)):
        same(from_plain(copy), values)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("path", sorted(FOLDER.glob("format1/*.pickle")), ids=lambda path: path.stem)
def test_format_1_prints_clones_refits_and_is_stored_again(path):
    model, X, y, expected = pickle.loads(path.read_bytes())
    assert type(model).__name__ in repr(model)
    again = Strict(io.BytesIO(pickle.dumps(model))).load()
    for name, values in answers(again, X, y).items():
        close(values, expected[name], 1e-9)
    same(answers(model.fit(X, y), X, y), answers(clone(again).fit(X, y), X, y))


def test_a_splitter_of_format_1_has_no_stamp():
    splitter = GroupTimeSplit.__new__(GroupTimeSplit)
    splitter.__setstate__({"n_splits": 2, **KEYS})
    assert repr(splitter) == repr(GroupTimeSplit(2, **KEYS))
