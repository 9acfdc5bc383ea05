"""Polars and Arrow tables and columns as pandas, with their declared order, time zones and empty cells."""

from typing import Any

import numpy as np
import pandas as pd

_LAZY = {"Dataset": "to_table", "Scanner": "to_table", "RecordBatchReader": "read_all", "DuckDBPyRelation": "df"}


def refuse_lazy(data: Any) -> None:
    """Refuse a query that has not been run."""
    kind = type(data)
    if kind.__module__.partition(".")[0] in ("builtins", "numpy", "pandas"):
        return
    methods = [_LAZY[base.__name__] for base in kind.__mro__ if base.__name__ in _LAZY] + ["collect"]
    if method := next((name for name in methods if hasattr(kind, name)), None):
        raise TypeError(
            f"A {kind.__name__} is lazy, and its rows may come in another order each time that it is run, so they "
            f"cannot be matched with y or with predictions. Call .{method}() once, and take X and y from the result."
        )


def from_polars(data: Any) -> Any:
    import narwhals as nw

    table = nw.from_native(data, eager_only=True, allow_series=True, pass_through=True)
    if isinstance(table, nw.Series):
        return _polars_column(table)
    if isinstance(table, nw.DataFrame):
        return pd.DataFrame({name: _polars_column(table[name]) for name in table.columns})
    return data


def _polars_column(column: Any) -> pd.Series:
    """One narwhals column, without needing pyarrow."""
    import narwhals as nw

    dtype = column.dtype
    values: Any
    if dtype == nw.Enum:
        values = pd.Categorical(column.to_list(), column.to_native().dtype.categories.to_list(), ordered=True)
    elif dtype == nw.Categorical:
        values = pd.Categorical(column.to_list())
    elif (dtype.is_integer() or dtype == nw.Boolean) and column.null_count():
        values = pd.array(column.to_list(), dtype="boolean" if dtype == nw.Boolean else None)
    elif dtype == nw.Decimal:
        values = np.array(column.to_list(), dtype=object)
    elif dtype == nw.Datetime and dtype.time_zone:
        values = pd.DatetimeIndex(column.to_native().to_numpy(), tz="UTC").tz_convert(dtype.time_zone)
    else:
        values = column.to_numpy()
    return pd.Series(values, name=column.name or None)


def from_arrow(data: Any) -> Any:
    import pyarrow as pa

    if isinstance(data, pa.Array | pa.ChunkedArray):
        return _arrow_column(data)
    if not isinstance(data, pa.Table | pa.RecordBatch):
        return data
    frame = pd.DataFrame({at: _arrow_column(column) for at, column in enumerate(data.columns)})
    return frame.set_axis(data.schema.names, axis=1)


def _arrow_column(column: Any) -> pd.Series:
    import pyarrow as pa

    if column.null_count and (pa.types.is_integer(column.type) or pa.types.is_boolean(column.type)):
        return pd.Series(pd.array(column.to_pylist()))
    series = column.to_pandas(date_as_object=False).rename(None)
    if pa.types.is_dictionary(column.type) and not column.type.ordered:  # its order is that of first appearance
        return series.cat.reorder_categories(series.cat.categories.sort_values())
    return series


def _needs_converting(dtype: Any) -> bool:
    if not isinstance(dtype, pd.ArrowDtype):
        return False
    return dtype.kind in "mM" or str(dtype.pyarrow_dtype).startswith(("dictionary", "decimal"))


def without_arrow_types(data: Any) -> Any:
    """A pandas object in which Arrow's dictionaries, times and decimals have pandas' own types."""
    if isinstance(data, pd.DataFrame):
        found = [at for at, dtype in enumerate(data.dtypes) if _needs_converting(dtype)]
        data = data.copy(deep=False) if found else data
        for at in found:
            data.isetitem(at, without_arrow_types(data.iloc[:, at]))
    elif _needs_converting(getattr(data, "dtype", None)):
        series: Any = pd.Series(data)
        return _arrow_column(series.array.__arrow_array__()).set_axis(series.index).rename(series.name)
    return data
