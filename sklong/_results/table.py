"""The tidy table that every estimate is reported in, and Wald tests."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sklong._arrays import Array


def nested_index(labels: list[tuple[Any, ...]], names: list[Any]) -> pd.MultiIndex:
    """An index with its levels in order of appearance, so that pandas finds it sorted without reordering rows."""
    codes, levels = zip(*(pd.factorize(pd.Index(list(level))) for level in zip(*labels, strict=True)), strict=True)
    return pd.MultiIndex(levels, codes, names=names)


def critical_value(level: float, df: float | Array | None) -> Any:
    if isinstance(level, bool) or not isinstance(level, int | float | np.floating) or not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}.")
    return special.ndtri(0.5 + level / 2) if df is None else special.stdtrit(df, 0.5 + level / 2)


def tidy(
    estimate: Any, std_error: Any, index: pd.Index, level: float, df: float | Array | None, null: Any = 0.0
) -> pd.DataFrame:
    """Wald tests against `null` and intervals, by t with `df` degrees of freedom or, for None, the normal."""
    estimate, std_error = np.asarray(estimate, dtype=float), np.asarray(std_error, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = (estimate - null) / std_error
    margin = critical_value(level, df) * std_error
    tail = special.ndtr(-np.abs(statistic)) if df is None else special.stdtr(df, -np.abs(statistic))
    columns = {"estimate": estimate, "std_error": std_error, "statistic": statistic, "p_value": 2 * tail}
    return pd.DataFrame(columns | {"conf_low": estimate - margin, "conf_high": estimate + margin}, index=index)


def sigma_distance(sigma: float, null: float) -> float:
    """σ − `null`, rescaled so that over σ's standard error it is the Wald statistic of σ² / (1 + σ²)."""
    return (sigma**2 / (1 + sigma**2) - null * abs(null) / (1 + null**2)) * (1 + sigma**2) ** 2 / (2 * sigma)


def tidy_sigma(sigma: float, error: float, weight: float, level: float, df: float | None = None) -> list[float]:
    """A row of `tidy` for `weight` × σ, with the test and interval of the latent correlation σ² / (1 + σ²)."""
    share = tidy([sigma**2 / (1 + sigma**2)], [2 * sigma * error / (1 + sigma**2) ** 2], pd.RangeIndex(1), level, df)
    *_, statistic, p_value, low, high = share.iloc[0]
    ends = np.clip([low, high], 0, 1)
    with np.errstate(divide="ignore"):
        limits = sorted(weight * np.sqrt(ends / (1 - ends)))
    return [weight * sigma, abs(weight) * error, np.sign(weight) * statistic, p_value, *limits]


def exponentiated(table: pd.DataFrame, rows: Array | None = None, factor: float = 1.0) -> pd.DataFrame:
    """exp(factor · value) for the estimates and limits in `rows`. Standard errors stay on the log scale."""
    table = table.copy()
    at = slice(None) if rows is None else rows
    ends = ["estimate", "conf_low", "conf_high"]
    with np.errstate(over="ignore"):
        table.loc[at, ends] = np.exp(factor * table.loc[at, ends])
    table.loc[at, "std_error"] *= factor
    return table


def chi_square_test(statistic: float, df: int, df_denominator: float | None = None) -> pd.Series:
    """A test's result. With `df_denominator` the statistic is divided by `df` and referred to F."""
    if df_denominator is None:
        p_value = special.chdtrc(df, max(statistic, 0.0)) if df else np.nan
    else:
        statistic /= df
        p_value = special.fdtrc(df, df_denominator, statistic)
    denominator = np.inf if df_denominator is None else df_denominator
    values = {"statistic": statistic, "df": df, "df_denominator": denominator, "p_value": p_value}
    return pd.Series(values, name="chi-square" if df_denominator is None else "F", dtype=float)
