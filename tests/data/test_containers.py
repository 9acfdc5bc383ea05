"""One panel in many containers, types and spellings gives one fit."""

import subprocess
import sys
from datetime import date, timedelta
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from sklong import GEERegressor
from sklong._data.frames import to_pandas
from tests.cases import predictions, table_of
from tests.data.test_frames import DF, ONE_EACH, every
from tests.support import ROOT, close

pytestmark = pytest.mark.filterwarnings("error::sklong.exceptions.DataWarning")
ORDER = ["screening", "baseline", "end", "after"]


def as_polars(df):
    ordered = [name for name in df.select_dtypes("category") if df[name].cat.ordered]
    return pl.from_pandas(df).cast({name: pl.Enum(df[name].cat.categories.tolist()) for name in ordered})


def as_arrow(df):
    return pa.Table.from_pandas(df, preserve_index=False)


CONTAINERS = {
    "pandas": lambda df: df,
    "polars": as_polars,
    "table": lambda df: pa.concat_tables([as_arrow(df)[:2], as_arrow(df)[2:]]),
    "batch": lambda df: as_arrow(df).combine_chunks().to_batches()[0],
    "arrow types": lambda df: as_arrow(df).to_pandas(types_mapper=pd.ArrowDtype),
}
SPELLINGS = {
    "id": {
        "number": lambda s: s,
        "float": lambda s: s.astype(float),
        "text": lambda s: s.map("é{:03}".format),
        "bytes": lambda s: s.map(lambda id: b"p%03d" % id),
        "category": lambda s: s.map("p{:03}".format).astype("category"),
    },
    "wave": {
        "number": lambda s: s,
        "nullable": lambda s: s.astype("UInt8"),
        "decimal": lambda s: s.map(Decimal),
        "ordered": lambda s: pd.Categorical.from_codes(s - 1, ORDER, ordered=True),
        "zoned": lambda s: pd.date_range("2021-02-01", periods=4, freq="MS", tz="Europe/Paris")[s - 1],
        "date": lambda s: s.map(lambda day: date(2020, 1, day)),
        "duration": lambda s: pd.to_timedelta(s, unit="D"),
    },
    "x1": {
        "float": lambda s: s,
        "single": lambda s: s.astype("float32"),
        "decimal": lambda s: s.map("{:.6f}".format).map(Decimal),
    },
    "x2": {kind: lambda s, kind=kind: s.astype(kind) for kind in ("float64", "Float32", "Float64", "object")},
    "arm": {
        "text": lambda s: s,
        "bytes": lambda s: s.astype(object).map(str.encode),
        "category": lambda s: s.astype("category"),
        "ordered": lambda s: pd.Categorical(s, ["control", "unused", "drug", "placebo"], ordered=True),
    },
}
spellings = st.fixed_dictionaries({name: st.sampled_from(list(ways)) for name, ways in SPELLINGS.items()})
containers = st.sampled_from(list(CONTAINERS))


def table(df, spelling, container):
    return CONTAINERS[container](df.assign(**{name: SPELLINGS[name][way](df[name]) for name, way in spelling.items()}))


def results(case, X, y, X_new):
    model = case.new().fit(X, y)
    found = predictions(model, X_new, **({"observed": y} if case.conditional else {}))
    return found, table_of(model, "statistic")


@cache
def expected(at):
    X, y = ONE_EACH[at].data(DF)
    return results(ONE_EACH[at], X, y, X)


@every
@settings(max_examples=4, derandomize=True, database=None, deadline=None, phases=[Phase.generate])
@given(fitted=spellings, later=spellings, first=containers, second=containers, seed=st.integers(0, 99))
def test_one_panel_gives_one_fit(case, fitted, later, first, second, seed):
    rows = np.random.default_rng([seed, ONE_EACH.index(case)]).permutation(len(DF))
    X, y = case.data(DF.iloc[rows].reset_index(drop=True))
    later = later | {name: fitted[name] for name in ("id", "wave")}
    found = results(case, table(X, fitted, first), CONTAINERS[first](pd.DataFrame(y)), table(X, later, second))
    forecasts, statistics = expected(ONE_EACH.index(case))
    close(found[0], forecasts[rows], case.tolerance)
    close(found[1], statistics, 1e3 * case.tolerance)


@pytest.mark.parametrize("container", CONTAINERS)
def test_types_and_empty_cells_survive(container):
    columns = {
        "ordered": pd.Categorical(["end", None, "baseline"], ORDER, ordered=True),
        "zoned": pd.to_datetime(["2021-03-01", None, "2021-04-01"]).tz_localize("Europe/Paris"),
        "duration": pd.to_timedelta([timedelta(1), None, timedelta(2)]),
        "flag": pd.array([True, None, False]),
        "id": pd.array([2**60 + 1, None, 2**60]),
        "decimal": [Decimal("1.5"), None, Decimal("2.5")],
    }
    df = pd.DataFrame(columns)
    given = CONTAINERS[container](df)
    for name in df:
        for found in (to_pandas(given)[name], to_pandas(given[name])):
            assert found.isna().tolist() == [False, True, False]
            assert found.dropna().tolist() == df[name].dropna().tolist()
    assert to_pandas(given["ordered"]).dtype == df["ordered"].dtype
    assert str(to_pandas(given["zoned"]).dt.tz) == "Europe/Paris"


def test_categories_with_no_order_are_sorted():
    labels = ["b", "c", "a"]
    arrow = pa.array(labels).dictionary_encode()
    for column in (arrow, pd.Series(pd.arrays.ArrowExtensionArray(arrow)), pl.Series(labels, dtype=pl.Categorical)):
        found = to_pandas(column)
        assert (found.tolist(), found.cat.categories.tolist(), found.cat.ordered) == (labels, sorted(labels), False)


def test_lazy_tables_are_refused():
    model = GEERegressor(formula="x1")
    with pytest.raises(TypeError, match=r"LazyFrame is lazy.*\.collect\(\)"):
        model.fit(as_polars(DF).lazy(), DF["real"])
    with pytest.raises(TypeError, match=r"\.read_all\(\)"):
        model.fit(DF, DF["real"]).predict(as_arrow(DF).to_reader())


def test_polars_needs_no_pyarrow():
    code = """
import sys; sys.modules["pyarrow"] = None
import datetime, decimal, polars as pl
from sklong._data.frames import to_pandas
table = pl.DataFrame({
    "a": pl.Series(["y", None], dtype=pl.Enum(["z", "y"])), "b": pl.Series(["y", None], dtype=pl.Categorical),
    "c": pl.Series([datetime.datetime(2021, 1, 1), None]).dt.replace_time_zone("Asia/Tokyo"),
    "d": [True, None], "e": [decimal.Decimal(1), None], "f": [b"x", None], "g": [datetime.date(2021, 1, 1), None],
})
assert to_pandas(table).iloc[1].isna().all() and to_pandas(table)["c"][0].hour == 0
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)
