"""Wald tests and contrasts of coefficients."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data.formulas import term_name
from sklong._linalg import inverse_root
from sklong._messages import listing, show
from sklong._notes import warn
from sklong._protocol import Model
from sklong._results.table import chi_square_test, exponentiated, sigma_distance, tidy, tidy_sigma
from sklong._wrappers import model_view
from sklong.exceptions import InferenceWarning
from sklong.inference._delta import ROUNDING, warn_rounding, warn_unconverged
from sklong.inference._estimable import cause, directions, moved_combinations, undetermined, unexplained
from sklong.inference._rubin import PooledModel
from sklong.inference._terms import left_out, matching, terms_of


def _picked(model: Model, name: Any) -> Array:
    """The positions that a name picks, be it spelled as in the summary or as in the formula."""
    try:
        return matching(model, name)
    except ValueError as error:
        pieces = name if isinstance(name, tuple) else (name,)
        try:
            return matching(model, tuple(term_name(piece) if isinstance(piece, str) else piece for piece in pieces))
        except ValueError:
            raise error from None


def _weighted(model: Model, weights: Mapping[Any, Any] | pd.Series) -> Array:
    row = np.zeros(len(model.params))
    for name, weight in weights.items():
        at = _picked(model, name)
        if len(at) > 1:
            raise ValueError(
                f"{show(name)} names several coefficients: {listing(model.params.index[at], 3)}. Pick one."
            )
        row[at] += weight
    return row


def _combinations(model: Model, weights: Any) -> tuple[Array, pd.Index]:
    """A matrix with one column per parameter, and names for its rows."""
    if isinstance(weights, pd.DataFrame):
        return np.array([_weighted(model, row) for _, row in weights.fillna(0).iterrows()]), weights.index
    if isinstance(weights, Mapping) and weights and all(isinstance(row, Mapping) for row in weights.values()):
        return np.array([_weighted(model, row) for row in weights.values()]), pd.Index(list(weights))
    if isinstance(weights, Mapping | pd.Series):
        return _weighted(model, weights)[None], pd.Index([" ".join(f"{w:+g} {name}" for name, w in weights.items())])
    matrix = np.atleast_2d(np.asarray(weights))
    if matrix.dtype.kind not in "iuf" or matrix.shape[1:] != model.params.shape or not np.isfinite(matrix).all():
        raise ValueError(
            f"Give a dict from term to weight, or a matrix of numbers with one column for each of the "
            f"{len(model.params)} entries of params_; got {show(weights)}."
        )
    return matrix.astype(float), pd.RangeIndex(len(matrix))


def _moments(model: Model, matrix: Array, excused: Any) -> tuple[Array, Array]:
    """The estimates and covariance of linear combinations. In the rows `excused`, a term left out counts as 0."""
    warn_unconverged(model)
    if not matrix.any():
        raise ValueError("Every weight is 0, so there is nothing to estimate.")
    matrix = np.where(excused[:, None] & left_out(model) & ~unexplained(model), 0.0, matrix)
    used, errors = matrix.any(axis=0), model.std_errors
    if (unknown := used & np.isnan(errors)).any():
        raise ValueError(
            f"There is no standard error for {listing(model.params.index[unknown])}; the notes of summary() say why. "
            "Leave it out."
        )
    matrix = matrix[:, used]
    covariance = matrix @ model.covariance[np.ix_(used, used)] @ matrix.T
    warn_rounding(np.diag(covariance), ROUNDING * (np.abs(matrix) @ errors[used]) ** 2)
    return matrix @ model.params.to_numpy()[used], covariance


def _named(model: Model, names: list[Any]) -> Array:
    """A row of weights for each coefficient that the names pick. Terms left out count for nothing."""
    at = pd.unique(np.concatenate([_picked(model, name) for name in names]))
    terms, gone, tested = terms_of(model), left_out(model), set(at)
    pairs = [
        (term.name, wider.name)
        for term in terms
        if tested.intersection(term.at)
        for wider in terms
        if term.is_within(wider) and any(j not in tested and not gone[j] for j in wider.at)
    ]
    if pairs:
        mains, interactions = (list(dict.fromkeys(side)) for side in zip(*pairs, strict=True))
        warn(
            f"Beside the interaction {listing(interactions)}, this tests {listing(mains)} only where the other "
            "variables in the interaction are 0 or at their reference level. To test for any effect, name "
            f"{mains + interactions} together. To test just this, give it as a dict of weights.",
            InferenceWarning,
        )
    estimated = at[~np.isnan(model.std_errors[at]) | (model.params.to_numpy()[at] != 0)]
    if not len(estimated):
        estimated = at
    elif held := [j for j in at if j not in estimated and not gone[j]]:
        warn(
            f"The fit holds {listing(model.params.index[held])} at 0, as at the boundary of its range, with no "
            f"standard error. This test leaves that out, and covers only {listing(model.params.index[estimated])}.",
            InferenceWarning,
        )
    return np.eye(len(model.params))[estimated]


def _lone_sigmas(model: Model, matrix: Array) -> Iterator[tuple[int, int]]:
    """The rows that are a multiple of one latent σ, each with that parameter's position."""
    lone = ((matrix != 0).sum(axis=1) == 1)[:, None]
    return zip(*np.nonzero((matrix != 0) & lone & model.scales.latent_sd), strict=True)


def _warn_reference(model: Model, matrix: Array, value: Any) -> None:
    elsewhere = (np.abs(matrix @ model.scales.reference) > 1e-12) & (np.asarray(value) == 0)
    if elsewhere.any():
        at = matrix[elsewhere].any(axis=0) & (model.scales.reference != 0)
        reference = model.scales.reference[at][0]
        warn(
            f"This p-value tests against 0, but the summary tests {listing(model.params.index[at])} against "
            f"{reference:g}. For that test, use wald_test with value={reference:g}.",
            InferenceWarning,
        )


def _as_ratios(model: Model, matrix: Array, table: pd.DataFrame) -> pd.DataFrame:
    """Exponentiate as the summary does."""
    factors = np.where(matrix != 0, model.scales.log_ratio, 0.0).max(axis=1)
    if np.isnan(factors).any():
        names = model.params.index[matrix.any(axis=0) & np.isnan(model.scales.log_ratio)]
        warn(f"There is no ratio for {listing(names)}, so those rows are not exponentiated.", InferenceWarning)
    if model.link in ("probit", "inverse") and (factors == 1).any():
        warn(
            f"Under the {model.link} link, exp(contrast) is no odds ratio or risk ratio. For a ratio of risks or "
            'means, use marginal_effects with kind="ratio".',
            InferenceWarning,
        )
    for factor in np.unique(factors[~np.isnan(factors)]):
        table = exponentiated(table, factors == factor, factor)
    return table


def wald_test(estimator: Any, terms: Any, value: Any = 0.0) -> pd.Series:
    """Test that several coefficients, or combinations of them, all equal ``value``.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        The model. Its ``cov_type`` or ``design`` supplies the covariance.
    terms : name, list of names, dict or matrix
        A coefficient such as ``"arm[T.drug]"``, or a whole term such as ``"arm"`` or ``"arm:visit"``. In a model with
        several parts a name counts in all of them, and a tuple such as ``("marginal", "arm")`` narrows it. Anything
        that `contrast` takes is tested jointly. Beside its interaction, a main effect is tested only at the other
        variable's reference level, with a warning.
    value : float or array-like, default=0.0
        The null value of each.

    Returns
    -------
    Series
        ``statistic, df, df_denominator, p_value``. Where the summary uses t this is an F test; otherwise it is a
        chi-square test, and ``df_denominator`` is infinite. For the result of `pool` it is the D1 test.

    Examples
    --------
    >>> from sklong import GEEClassifier
    >>> from sklong.datasets import load_ohio
    >>> from sklong.inference import wald_test
    >>> df = load_ohio()
    >>> gee = GEEClassifier(subject="id", time="age", formula="C(age) + smoke", corr="ar1").fit(df, df["wheeze"])
    >>> wald_test(gee, "age")[["df", "p_value"]].round(3).tolist()
    [3.0, 0.018]
    """
    model = model_view(estimator)[0]
    names = [terms] if isinstance(terms, str | tuple) else list(terms) if isinstance(terms, list | pd.Index) else []
    if names and all(isinstance(name[0] if isinstance(name, tuple) else name, str) for name in names):
        matrix = _named(model, names)
    else:
        matrix = _combinations(model, terms)[0]
    if np.shape(value) not in ((), (len(matrix),)):
        raise ValueError(f"value must be one number, or one for each of the {len(matrix)} hypotheses.")
    null = directions(model)
    moved = moved_combinations(matrix, null)
    estimate, covariance = _moments(model, matrix, ~moved.any(axis=0))
    if moved.any():
        warn(
            f"{cause(model, null[moved.any(axis=1)])}. So the data do not determine all that is tested here, and the "
            "test holds only if what was left out is 0. Merge levels or drop terms, and fit again.",
            InferenceWarning,
        )
    _warn_reference(model, matrix, value)
    if isinstance(model, PooledModel):
        covariance = model.d1_covariance(matrix)
    distance = estimate - value
    for row, j in _lone_sigmas(model, matrix):
        weight, sigma = matrix[row, j], model.params.iloc[j]
        distance[row] = weight * sigma_distance(sigma, np.broadcast_to(value, len(matrix))[row] / weight)
    root, rank = inverse_root(covariance), np.linalg.matrix_rank(matrix)
    if (
        rank < len(matrix)
        and np.linalg.matrix_rank(np.column_stack([matrix, np.broadcast_to(value, len(matrix))])) > rank
    ):
        raise ValueError("These hypotheses contradict each other. Leave out those that follow from the rest.")
    if root.shape[1] < rank:
        raise ValueError(
            f"The covariance of these {rank} combinations is degenerate (rank {root.shape[1]}), as with too few "
            "subjects or PSUs. Test fewer at once."
        )
    return chi_square_test(float(((root.T @ distance) ** 2).sum()), rank, model.df_for(matrix))


def contrast(estimator: Any, weights: Any, *, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
    """Linear combinations of coefficients, with their tests and intervals.

    For contrasts of probabilities or means, see `marginal_effects`.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        The model.
    weights : dict, dict of dicts, DataFrame or matrix
        A weight for each coefficient named; several such dicts by name; or one row of weights per contrast, a plain
        matrix having one column per entry of ``params_``.
    level : float, default=0.95
        Confidence level.
    exponentiate : bool, default=False
        Give estimates and intervals as the summary's ratios. Standard errors stay on the log scale.

    Returns
    -------
    DataFrame
        The columns of a summary's table, with one row per contrast. NaN for one that rests on a combination of levels
        that no row has.

    Examples
    --------
    >>> from sklong import GEEClassifier
    >>> from sklong.datasets import load_ohio
    >>> from sklong.inference import contrast
    >>> df = load_ohio()
    >>> gee = GEEClassifier(subject="id", time="age", formula="age * smoke").fit(df, df["wheeze"])
    >>> contrast(gee, {"smoking at age 1": {"smoke": 1, "age:smoke": 1}})["estimate"].round(2).to_dict()
    {'smoking at age 1': 0.38}
    """
    model = model_view(estimator)[0]
    matrix, index = _combinations(model, weights)
    withheld = excused = np.zeros(len(matrix), dtype=bool)
    if len(null := directions(model)):
        moved = moved_combinations(matrix, null)
        withheld = undetermined(model, null, moved)
        excused = withheld | ~moved.any(axis=0)
    estimate, covariance = _moments(model, matrix, excused)
    _warn_reference(model, matrix, 0.0)
    df: Any = None if model.df is None else np.array([model.df_for(row[None]) for row in matrix])
    table = tidy(estimate, np.sqrt(np.maximum(np.diag(covariance), 0)), index, level, df)
    for row, j in _lone_sigmas(model, matrix):
        own = df[row] if isinstance(model, PooledModel) else None
        table.iloc[row] = tidy_sigma(model.params.iloc[j], model.std_errors[j], matrix[row, j], level, own)
    table.loc[withheld] = np.nan
    return _as_ratios(model, matrix, table) if exponentiate else table
