"""marginal_means."""

from collections.abc import Hashable, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import studentized_range

from sklong._arrays import Array
from sklong._data import values
from sklong._data.frames import as_frame, column, has, locate, with_column
from sklong._data.new_rows import read_new
from sklong._data.schedule import at_planned_times
from sklong._messages import check_choice, check_flag, show
from sklong._protocol import Model
from sklong._results.table import critical_value, nested_index, tidy
from sklong._structures.links import LINKS, Link
from sklong._wrappers import model_view
from sklong.inference._delta import delta, delta_df, outcome_names, predicted, read_rows
from sklong.inference._effects import averaging_weights
from sklong.inference._grid import combinations, is_discrete, listed, mean_of, shares

MAX_VALUES = 30  # of a numeric column whose means are wanted


def marginal_means(
    estimator: Any,
    X: Any,
    variables: Any,
    *,
    by: Any = None,
    scale: str = "response",
    weights: str = "equal",
    pairwise: bool = False,
    adjust: str | None = None,
    level: float = 0.95,
    sample_weight: Any = None,
) -> pd.DataFrame:
    """Adjusted means from a reference grid, or their differences, as from R's emmeans or SAS's LSMEANS.

    Numeric covariates are set to their means. Predictions are averaged over the levels of the other factors on the
    scale of the link, and tests and intervals of the means are made there, so intervals stay in the outcome's range.
    With more than two categories, the probabilities themselves are averaged.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        The model.
    X : DataFrame or array
        The rows that give the levels and the means of the covariates.
    variables : name, list of names, or dict
        The columns to give means for. A dict gives each one's values, as a continuous column needs.
    by : name, list of names, or dict, optional
        Columns within whose values the means are given and compared, such as the visit.
    scale : {"response", "link"}, default="response"
        The scale of the estimates. On the link's, an ordinal model gives the link of P(Y > j) for each j.
    weights : {"equal", "proportional"}, default="equal"
        Weigh the levels of the other factors equally, or as often as they occur in X.
    pairwise : bool, default=False
        Give the difference of each two means, the earlier less the later.
    adjust : {"holm", "tukey"}, optional
        Adjust p-values and intervals for the comparisons within each group of ``by``. Holm's p-values come with
        Bonferroni's intervals. Tukey's method needs ``pairwise``.
    level : float, default=0.95
        Confidence level.
    sample_weight : array-like of shape (n_rows,), optional
        Weights for the covariates' means and shares. They multiply those of the estimator's ``design``.

    Returns
    -------
    DataFrame
        The columns of a summary's table. Rows run through the outcomes if there are several, then ``by``, then
        ``variables`` or their contrasts.

    References
    ----------
    Searle, Speed and Milliken (1980). Population marginal means in the linear model: an alternative to least squares
    means. The American Statistician 34, 216-221.

    Examples
    --------
    >>> from sklong import GEEClassifier
    >>> from sklong.datasets import load_respiratory
    >>> from sklong.inference import marginal_means
    >>> df = load_respiratory()
    >>> gee = GEEClassifier(subject="id", time="visit", formula="treat * C(visit)").fit(df, df["outcome"])
    >>> marginal_means(gee, df, "treat", by="visit", pairwise=True)["estimate"].round(2).tolist()
    [0.19, 0.32, 0.27, 0.17]
    """
    check_choice("scale", scale, ("response", "link"))
    check_choice("weights", weights, ("equal", "proportional"))
    check_flag("pairwise", pairwise)
    if adjust is not None:
        check_choice("adjust", adjust, ("holm", "tukey"))
    if adjust == "tukey" and not pairwise:
        raise ValueError('Tukey\'s adjustment is for differences. Set pairwise=True, or adjust="holm".')
    (model, rows), (frame, named) = model_view(estimator, X), as_frame(X)
    used = np.sort(read_new(model.schema, rows, keyed=False).rows)
    if not len(used):
        raise ValueError("Every row of X has an empty covariate, so there are no means to set them to. Impute them.")
    weight, frame = averaging_weights(model, rows, frame, sample_weight)[used], frame.iloc[used]
    if "planned_times" in model.schema["grid"] and has(frame, time := model.schema["time"]):
        frame = at_planned_times(frame, time, model.schema["grid"])
    groups, compared = _values(model, frame, named, by, "by"), _values(model, frame, named, variables, "variables")
    if not compared or set(groups) & set(compared):
        raise ValueError("variables must name at least one column of X, and none that by names too.")
    averaged, fixed = _others(model, frame, groups | compared, weight, transformed=rows is not X)
    share = shares(frame, averaged, weight)
    share = share if weights == "proportional" else np.full(len(share), 1 / len(share))
    grid = _as_rows(model, frame, named, groups | compared | averaged | fixed)
    panel = read_rows(model, model_view(estimator, grid)[1], None, None)

    cells, link = list(product(*compared.values())), _link(model)
    first, second = np.triu_indices(len(cells), 1)
    if pairwise and not len(first):
        raise ValueError("There is only one mean here, so there is no pair to compare. Give variables more values.")
    several = any(len(classes) > 2 for classes in model.schema["target"]["classes"] or [])
    outcomes = _cut_names(model) if several and scale == "link" else outcome_names(model)

    def linked(params: Array) -> Array:
        """(outcome, group, cell) on the scale of the link."""
        if several and scale == "link":
            tails = [np.cumsum(part[:, ::-1], axis=1)[:, -2::-1] for part in model.marginal(panel, params)]
            means = panel.in_input_order(np.hstack(tails))
        else:
            means = predicted(model, panel, params)
        means = means.T.reshape(len(outcomes), -1, len(cells), len(share))[..., share > 0]
        on_link = not several or scale == "link"
        return link.link(means) @ share[share > 0] if on_link else link.link(means @ share[share > 0])

    def wanted(params: Array) -> Array:
        means = linked(params)
        if not pairwise:
            return means
        means = means if scale == "link" else link.mean(means)
        return means[..., first] - means[..., second]

    names = [" ".join(map(str, cell)) for cell in cells]
    inner = [(f"{names[a]} - {names[b]}",) for a, b in zip(first, second, strict=True)] if pairwise else cells
    outer = product(*([outcomes] if len(outcomes) > 1 else []), *groups.values())
    levels: list[Any] = [*["response"][: len(outcomes) > 1], *groups, *(["contrast"] if pairwise else compared)]
    index = nested_index([a + b for a, b in product(outer, inner)], levels)
    estimate, error = delta(model, wanted)
    df = delta_df(model, wanted, error)
    df = np.ravel(df) if np.ndim(df) else df
    table = tidy(estimate.ravel(), error.ravel(), index if index.nlevels > 1 else index.get_level_values(0), level, df)
    if adjust is not None:
        _adjust(table, adjust, len(inner), len(cells), level, df)
    return _transformed_back(table, link) if scale == "response" and not pairwise else table


def _values(model: Model, frame: pd.DataFrame, named: bool, names: Any, role: str) -> dict[Hashable, list[Any]]:
    found = {}
    for key, chosen in (names if isinstance(names, Mapping) else dict.fromkeys(listed(names))).items():
        series = column(frame, label := locate(frame, named, key, role))
        found[label] = values.distinct(series) if chosen is None else listed(chosen)
        if chosen is None and len(found[label]) > MAX_VALUES and not is_discrete(model, series):
            raise ValueError(
                f"{show(label)} is continuous. Give the values to set it to, as in {role}={{{label!r}: [a, b]}}."
            )
    return found


def _others(
    model: Model, frame: pd.DataFrame, taken: Mapping[Hashable, Any], weight: Array, transformed: bool
) -> tuple[dict[Hashable, list[Any]], dict[Hashable, list[Any]]]:
    """The levels of the factors to average over, and the means of the numeric covariates."""
    schema = model.schema
    labels = [label for coding in schema["codings"].values() for label in coding["levels"]]
    labels += [label for role, label in schema["numbers"].items() if role != "trials"] + [schema["time"]] * model.keyed
    if transformed:
        labels += [
            label for label in frame.columns if label not in (schema["subject"], schema["time"], schema.get("cluster"))
        ]
    elif unused := [label for label in taken if label not in labels]:
        raise ValueError(
            f"The model does not use {show(unused[0])}, so its means would all be equal. Add it to the formula."
        )
    averaged, fixed = {}, {}
    for label in (label for label in dict.fromkeys(labels) if has(frame, label) and label not in taken):
        series = column(frame, label)
        if is_discrete(model, series) or (model.keyed and label == schema["time"]):
            averaged[label] = values.distinct(series)
        elif (known := series.notna().to_numpy()).any():
            fixed[label] = [mean_of(series[known], weight[known])]
    return averaged, fixed


def _as_rows(model: Model, frame: pd.DataFrame, named: bool, settings: dict[Hashable, list[Any]]) -> Any:
    """The grid as rows like those of X, each of a subject of its own."""
    grid = combinations(frame, settings)
    rows = frame.iloc[np.zeros(len(grid), dtype=int)]
    if model.keyed and has(frame, model.schema["subject"]):
        rows = with_column(rows, model.schema["subject"], np.arange(len(grid)))
    for label, series in grid.items():
        rows = with_column(rows, label, series.array)
    return rows if named else rows.to_numpy()


def _link(model: Model) -> Link:
    return LINKS[model.link if model.link in LINKS else "logit"]


def _cut_names(model: Model) -> list[str]:
    target = model.schema["target"]
    known = zip(target["names"], target["classes"] or [], strict=True)
    return [f"{name} > {category}" for name, classes in known for category in classes[:-1]]


def _adjust(table: pd.DataFrame, method: str, n_tests: int, n_means: int, level: float, df: Any) -> None:
    """Each `n_tests` successive rows are one family."""
    if method == "tukey":
        df = np.inf if df is None else df
        table["p_value"] = studentized_range.sf(np.sqrt(2) * table["statistic"].abs(), n_means, df)
        quantile = studentized_range.ppf(level, n_means, df) / np.sqrt(2)
    else:
        p = table["p_value"].to_numpy().reshape(-1, n_tests)
        order = np.argsort(p, axis=1)
        stepped = np.maximum.accumulate(np.take_along_axis(p, order, 1) * np.arange(n_tests, 0, -1), axis=1)
        table["p_value"] = np.minimum(np.take_along_axis(stepped, np.argsort(order, axis=1), 1), 1).ravel()
        quantile = critical_value(1 - (1 - level) / n_tests, df)
    table["conf_low"], table["conf_high"] = (table["estimate"] + s * quantile * table["std_error"] for s in (-1, 1))


def _transformed_back(table: pd.DataFrame, link: Link) -> pd.DataFrame:
    eta = table["estimate"].to_numpy()
    mean, ends = link.mean(eta), np.sort(link.mean(table[["conf_low", "conf_high"]].to_numpy()), axis=1)
    error = table["std_error"] * np.abs(link.slope(eta, mean))
    return table.assign(estimate=mean, std_error=error, conf_low=ends[:, 0], conf_high=ends[:, 1])
