"""marginal_effects."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array, sum_by
from sklong._data import values
from sklong._data.frames import as_column, as_frame, column, has, locate, with_column
from sklong._data.new_rows import conform
from sklong._data.weights import read_weights
from sklong._messages import check_choice, listing, show
from sklong._notes import warn
from sklong._protocol import Model
from sklong._results.table import exponentiated, nested_index, tidy
from sklong._wrappers import model_view
from sklong.exceptions import InferenceWarning
from sklong.inference._delta import delta, delta_df, outcome_names, predicted, read_rows
from sklong.inference._estimable import unexplained
from sklong.inference._grid import is_discrete, listed

Effect = Callable[[Array], Array]  # from parameters to (groups, outcomes)


def marginal_effects(
    estimator: Any,
    X: Any,
    variables: Any = None,
    *,
    kind: str = "difference",
    by: Any = None,
    level: float = 0.95,
    sample_weight: Any = None,
    groups: Any = None,
    time: Any = None,
) -> pd.DataFrame:
    """Effects on the scale of the outcome, averaged over the rows of X, with delta-method intervals.

    Each variable is set or moved in every row, the others staying as observed. Interactions, splines and a Pipeline's
    transformers follow it. The intervals take X and the transformers as given.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        The model.
    X : DataFrame or array
        The rows to average over, as they would go to ``predict``.
    variables : name, list of names, or dict, optional
        Columns of X; by default every covariate. A dict gives the values to set each to, the reference first.
        Otherwise a categorical or two-valued column takes each of its values, and any other gets its average slope.
    kind : {"difference", "ratio", "mean"}, default="difference"
        Risk differences and slopes; risk ratios, whose standard errors are on the log scale; or adjusted means.
    by : name or list of names, optional
        Average within the groups of these columns, such as the wave.
    level : float, default=0.95
        Confidence level.
    sample_weight : array-like of shape (n_rows,), optional
        Weights for the averages, which a fit with ``sample_weight`` needs again here. They multiply the weights of the
        estimator's ``design``, if it has any.
    groups, time : array-like of shape (n_rows,), optional
        The keys, if ``fit`` took them as arguments and the marginal predictions need them.

    Returns
    -------
    DataFrame
        The columns of a summary's table, indexed by response, variable, effect and the columns in ``by``.

    Examples
    --------
    >>> from sklong import GEEClassifier
    >>> from sklong.datasets import load_ohio
    >>> from sklong.inference import marginal_effects
    >>> df = load_ohio()
    >>> gee = GEEClassifier(subject="id", time="age", formula="age + smoke", corr="ar1").fit(df, df["wheeze"])
    >>> marginal_effects(gee, df)["estimate"].round(3).to_dict()
    {('wheeze', 'age', 'slope'): -0.014, ('wheeze', 'smoke', '1 - 0'): 0.032}
    """
    check_choice("kind", kind, ("difference", "ratio", "mean"))
    (model, rows), (frame, named) = model_view(estimator, X), as_frame(X)
    by = [locate(frame, named, key, "by") for key in listed(by)]
    panel = read_rows(model, rows, groups, time)
    used = np.zeros(len(frame), dtype=bool)
    used[panel.rows] = True
    cell, cells = _cells(frame, by, used)
    weight = averaging_weights(model, rows, frame, sample_weight)[used]
    with np.errstate(invalid="ignore"):
        share = weight / np.bincount(cell, weight)[cell]
    setting = _Setting(estimator, X, groups, time, used, cell, share, len(cells))

    if len(gone := model.params.index[unexplained(model)]):
        warn(
            f"The fit left out {listing(gone)}. The data do not determine any effect that involves these terms, and "
            "here they count as 0. Drop or merge them, and fit again.",
            InferenceWarning,
        )
    if variables is None:
        candidates = _covariates(model, frame, transformed=rows is not X)
        wanted = {label: None for label in candidates if rows is X or setting.reads(column(frame, label))}
    else:
        given = variables if isinstance(variables, Mapping) else dict.fromkeys(listed(variables))
        wanted = {locate(frame, named, key, "variables"): chosen for key, chosen in given.items()}
    labels: list[tuple[Any, ...]] = []
    estimates, errors, dfs = [], [], []
    for label, chosen in wanted.items():
        for name, effect in _effects(setting, model, column(frame, label), chosen, kind):
            estimate, error = delta(model, effect)
            labels += [(outcome, label, name, *key) for outcome in outcome_names(model) for key in cells]
            estimates.append(estimate.T.ravel())
            errors.append(error.T.ravel())
            dfs.append(np.broadcast_to(delta_df(model, effect, error), error.shape).T.ravel())
    if not labels:
        raise ValueError("There is no covariate that varies in X. Give values to compare, as variables={name: [a, b]}.")
    order = np.argsort([outcome_names(model).index(label[0]) for label in labels], kind="stable")
    index = nested_index([labels[at] for at in order], ["response", "variable", "effect", *by])
    df = None if model.df is None else np.concatenate(dfs)[order]
    table = tidy(np.concatenate(estimates)[order], np.concatenate(errors)[order], index, level, df)
    return exponentiated(table) if kind == "ratio" else table


@dataclass(frozen=True)
class _Setting:
    """Averages of predictions with one column of X changed."""

    estimator: Any
    X: Any
    groups: Any
    time: Any
    used: Array  # (rows of X,) those with a prediction
    cell: Array  # (used rows,) the group in `by`
    share: Array  # (used rows,) of the group's weight
    n_cells: int

    def average(self, label: Hashable, column: Any) -> Effect:
        by_row = self._by_row(label, column)
        return lambda params: self._mean(by_row(params))

    def _by_row(self, label: Hashable, column: Any) -> Effect:
        model, rows = model_view(self.estimator, with_column(self.X, label, column))
        panel = read_rows(model, rows, self.groups, self.time)
        return lambda params: predicted(model, panel, params)[self.used]

    def _mean(self, by_row: Array) -> Array:
        """A second pass takes out the rounding of a long sum, which the delta method's small steps would magnify."""
        first = sum_by(self.cell, by_row * self.share[:, None], self.n_cells)
        return first + sum_by(self.cell, (by_row - first[self.cell]) * self.share[:, None], self.n_cells)

    def reads(self, series: pd.Series) -> bool:
        """Whether shuffling a column changes any prediction."""
        shuffled = series.array.take(np.random.default_rng(0).permutation(len(series)))
        found = []
        for X in (self.X, with_column(self.X, series.name, shuffled)):
            model, rows = model_view(self.estimator, X)
            found.append(predicted(model, read_rows(model, rows, self.groups, self.time), model.uncertain[0]))
        return not np.allclose(found[0], found[1], rtol=1e-12, atol=0, equal_nan=True)

    def slope(self, series: pd.Series, step: float) -> Effect:
        """By central differences that stay within the observed range, outside which a term may be undefined."""
        x = values.numbers(series, f"Column {show(series.name)}").astype(float)
        # The logarithm of a skewed covariate bends on the scale of each row's own value.
        least, most, spread = np.nanmin(x), np.nanmax(x), np.nanstd(x)
        steps = step * np.fmin(np.maximum(x if least > 0 else np.full(len(x), spread), 1e-5 * spread), spread)
        low = np.clip(x - steps / 2, least, most - steps)
        below, above = (self._by_row(series.name, end) for end in (low, np.minimum(low + steps, most)))
        return lambda params: self._mean((above(params) - below(params)) / steps[self.used, None])


def _effects(
    setting: _Setting, model: Model, series: pd.Series, chosen: Any, kind: str
) -> Iterator[tuple[str, Effect]]:
    label = series.name
    advice = f"Give values to compare, as in variables={{{label!r}: [a, b]}}."
    levels = values.distinct(series) if chosen is None else listed(chosen)
    discrete = is_discrete(model, series)
    if chosen is None and not discrete and len(levels) > 2:
        if kind != "difference":
            raise ValueError(f"{show(label)} is continuous, so kind={kind!r} has no values to set it to. {advice}")
        slope, params = setting.slope(series, 1e-4), model.uncertain[0]
        near, wider = slope(params), setting.slope(series, 2e-4)(params)
        rough = np.nanmax(np.abs(near - wider)) > 0.05 * np.nanmax(np.abs(near)) + 1e-9 / series.std()
        if rough or (not near.any() and setting.reads(series)):
            raise ValueError(f"Predictions jump with {show(label)}, so it has no slope. {advice}")
        yield "slope", slope
        return
    if len(levels) < 1 + (kind != "mean"):
        raise ValueError(f"{show(label)} has only the value {listing(levels)} here. {advice}")
    means = (setting.average(label, _constant(series, value)) for value in levels)
    if kind == "mean":
        yield from zip(map(str, levels), means, strict=True)
        return
    first, sign = next(means), "/" if kind == "ratio" else "-"
    for value, mean in zip(levels[1:], means, strict=True):
        yield f"{value} {sign} {levels[0]}", _compared(mean, first, kind)


def _compared(mean: Effect, reference: Effect, kind: str) -> Effect:
    def effect(params: Array) -> Array:
        if kind == "difference":
            return mean(params) - reference(params)
        ratio = mean(params) / reference(params)
        if (ratio <= 0).any():
            raise ValueError(
                'The adjusted means differ in sign, so their ratio has no interval. Use kind="difference".'
            )
        return np.log(ratio)

    return effect


def _constant(series: pd.Series, value: Any) -> Any:
    if values.is_categorical(series) and value in series.cat.categories:
        return pd.Categorical([value], series.cat.categories, series.cat.ordered).repeat(len(series))
    return value


def _covariates(model: Model, frame: pd.DataFrame, transformed: bool) -> list[Hashable]:
    """The columns that vary and that the model reads; before a transformer, all but the keys."""
    schema = model.schema
    labels = [label for coding in schema["codings"].values() for label in coding["levels"]]
    keys = {schema["subject"], schema["time"], *schema["numbers"].values()}
    if transformed:
        labels = [label for label in frame.columns if label not in keys] + labels
    fixed = keys if model.keyed else ()
    return [k for k in dict.fromkeys(labels) if has(frame, k) and k not in fixed and column(frame, k).nunique() > 1]


def _cells(frame: pd.DataFrame, by: list[Hashable], used: Array) -> tuple[Array, list[tuple[Any, ...]]]:
    """Each used row's group, and the groups' labels."""
    if not by:
        return np.zeros(used.sum(), dtype=np.intp), [()]
    keys = pd.DataFrame({at: column(frame, label).array[used] for at, label in enumerate(by)})
    cell = keys.groupby(list(keys), observed=True, dropna=False).ngroup().to_numpy()
    return cell, list(keys.iloc[np.unique(cell, return_index=True)[1]].itertuples(index=False, name=None))


def averaging_weights(model: Model, rows: Any, frame: pd.DataFrame, sample_weight: Any) -> Array:
    weight = np.ones(len(frame))
    if sample_weight is not None:
        weight = read_weights(as_column(sample_weight, frame, "sample_weight"), "sample_weight")
    elif model.schema.get("weighted"):
        warn(
            "The model was fitted with sample_weight, but these averages do not use it, so they describe the rows of X "
            "and not the weighted population. Pass the rows' weights as sample_weight=, or ones to keep this.",
            InferenceWarning,
        )
    design, schema = getattr(model.estimator, "design", None), model.schema
    if design is None or (design.weights is None and design.fpc is None):
        return weight
    if design.weights is None:
        if sample_weight is None:
            raise ValueError("The design's weights are implied by its fpc. Pass them as sample_weight= to average.")
        return weight
    final = conform(schema["columns"], schema["named"], schema["owner"], rows)
    series = column(final, locate(final, True, design.weights, "The design's weights"))
    return weight * read_weights(series, f"The weights column {show(series.name)}")
