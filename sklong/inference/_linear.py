"""Wald tests and contrasts of coefficients."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._linalg import inverse_root
from sklong._messages import listing, show
from sklong._results.table import chi_square_test, exponentiated, tidy
from sklong._wrappers import fitted_model
from sklong.inference._delta import ROUNDING, warn_rounding, warn_unconverged


def matching(model: Any, name: Any) -> Array:
    """The positions in ``params_`` that a name picks. Each piece of a tuple must match some level of the index."""
    index = model.params_.index
    labels = [label if isinstance(label, tuple) else (label,) for label in index]
    pieces = name if isinstance(name, tuple) else (name,)
    if pieces in labels and len(pieces) > 1:
        return np.array([labels.index(pieces)])
    groups: dict[str, set[str]] = {}
    for coding in model._schema["codings"].values():
        for group, at in coding["groups"].items():
            for key in {group, group.removeprefix("C(").removesuffix(")") if group.startswith("C(") else group}:
                groups.setdefault(key, set()).update(coding["terms"][j] for j in at)
    found = [at for at, label in enumerate(labels) if all(p in label or label[-1] in groups.get(p, ()) for p in pieces)]
    if not found:
        known = list(dict.fromkeys([*groups, *(str(piece) for label in labels for piece in label)]))
        hint = "".join(f" Did you mean {close!r}?" for close in get_close_matches(str(pieces[-1]), known, 1))
        raise ValueError(f"{show(name)} names no coefficient. The model has {listing(known, 12)}.{hint}")
    return np.array(found)


def _weighted(model: Any, weights: Mapping[Any, Any]) -> Array:
    row = np.zeros(len(model.params_))
    for name, weight in weights.items():
        at = matching(model, name)
        if len(at) > 1:
            raise ValueError(
                f"{show(name)} names several coefficients: {listing(model.params_.index[at], 3)}. Pick one."
            )
        row[at] += weight
    return row


def _combinations(model: Any, weights: Any) -> tuple[Array, pd.Index]:
    """A matrix with one column per parameter, and names for its rows."""
    if isinstance(weights, pd.DataFrame):
        return np.array([_weighted(model, row) for _, row in weights.fillna(0).iterrows()]), weights.index
    if isinstance(weights, Mapping) and weights and all(isinstance(row, Mapping) for row in weights.values()):
        return np.array([_weighted(model, row) for row in weights.values()]), pd.Index(list(weights))
    if isinstance(weights, Mapping | pd.Series):
        return _weighted(model, weights)[None], pd.Index([" ".join(f"{w:+g} {name}" for name, w in weights.items())])
    matrix = np.atleast_2d(np.asarray(weights))
    if matrix.dtype.kind not in "iuf" or matrix.shape[1:] != model.params_.shape or not np.isfinite(matrix).all():
        raise ValueError(
            f"Give a dict from term to weight, or a matrix of numbers with one column for each of the "
            f"{len(model.params_)} entries of params_; got {show(weights)}."
        )
    return matrix.astype(float), pd.RangeIndex(len(matrix))


def _moments(model: Any, matrix: Array) -> tuple[Array, Array]:
    """The estimates and covariance of linear combinations."""
    warn_unconverged(model)
    used, errors = matrix.any(axis=0), model.std_errors_.to_numpy()
    if (unknown := used & np.isnan(errors)).any():
        raise ValueError(
            f"There is no standard error for {listing(model.params_.index[unknown])}; the notes of summary() say why. "
            "Leave it out."
        )
    if not used.any():
        raise ValueError("Every weight is 0, so there is nothing to estimate.")
    matrix = matrix[:, used]
    covariance = matrix @ model.cov_params_.to_numpy()[np.ix_(used, used)] @ matrix.T
    warn_rounding(np.diag(covariance), ROUNDING * (np.abs(matrix) @ errors[used]) ** 2)
    return matrix @ model.params_.to_numpy()[used], covariance


def wald_test(estimator: Any, terms: Any, value: Any = 0.0) -> pd.Series:
    """Test that several coefficients, or combinations of them, all equal ``value``.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        The model. Its ``cov_type`` or ``design`` supplies the covariance.
    terms : name, list of names, dict or matrix
        A coefficient such as ``"arm[T.drug]"``, or a whole term such as ``"arm"`` or ``"arm:visit"``. In a model with
        several parts a name counts in all of them, and a tuple such as ``("marginal", "arm")`` narrows it. Anything
        that `contrast` takes is tested jointly.
    value : float or array-like, default=0.0
        The null value of each.

    Returns
    -------
    Series
        ``statistic, df, df_denominator, p_value``. Where the summary uses t this is an F test; otherwise it is a
        chi-square test, and ``df_denominator`` is infinite.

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
    model = fitted_model(estimator)[0]
    names = [terms] if isinstance(terms, str | tuple) else list(terms) if isinstance(terms, list | pd.Index) else []
    if names and all(isinstance(name[0] if isinstance(name, tuple) else name, str) for name in names):
        at = pd.unique(np.concatenate([matching(model, name) for name in names]))
        estimated = at[model.std_errors_.notna().to_numpy()[at] | (model.params_.to_numpy()[at] != 0)]
        matrix = np.eye(len(model.params_))[estimated if len(estimated) else at]  # terms left out count for nothing
    else:
        matrix = _combinations(model, terms)[0]
    if np.shape(value) not in ((), (len(matrix),)):
        raise ValueError(f"value must be one number, or one for each of the {len(matrix)} hypotheses.")
    estimate, covariance = _moments(model, matrix)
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
    return chi_square_test(float(((root.T @ (estimate - value)) ** 2).sum()), rank, model._report["df"])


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
        Give estimates and intervals as ratios. Standard errors stay on the log scale.

    Returns
    -------
    DataFrame
        The columns of a summary's table, with one row per contrast.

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
    model = fitted_model(estimator)[0]
    matrix, index = _combinations(model, weights)
    estimate, covariance = _moments(model, matrix)
    table = tidy(estimate, np.sqrt(np.maximum(np.diag(covariance), 0)), index, level, model._report["df"])
    return exponentiated(table) if exponentiate else table
