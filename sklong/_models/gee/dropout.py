"""Inverse probability weights for dropout (Robins, Rotnitzky and Zhao, 1995), for any marginal model.

λ is a logistic model of staying at a wave, among those who stayed at the one before. By observation a row's weight is
seen / ∏λ, and by subject it is one over the probability of the subject's pattern.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array, run_starts, sum_by
from sklong._base.checks import check_solution, warn_collinear
from sklong._data.panel import Panel
from sklong._engine.basis import Basis
from sklong._messages import count
from sklong._models.gee.fit import MarginalFit, fit_rows
from sklong._notes import note, warn
from sklong._results.table import tidy
from sklong._structures.links import LINKS
from sklong.exceptions import InferenceWarning

EXTREME = 20.0  # a weight so many times the mean


@dataclass(frozen=True)
class Weighting:
    """A fitted dropout model. The equations run over the rows of `panel`, which may include missed visits."""

    panel: Panel
    weight: Array  # one per row of `panel`: 0 at a missed visit
    scores: Array  # (subjects, any) weighted
    basis: Basis
    fit: MarginalFit
    n_cut: int  # weights cut to max_weight


def fit_weighting(panel: Panel, dropout: Any, weight: Array | None) -> Weighting:
    """`weight` holds sampling weights for the rows of `panel`, which has an attrition with some dropout."""
    found = panel.attrition
    assert found is not None
    owner, stays = found.subject[found.at_risk], found.stays[found.at_risk].astype(float)
    sampling = None if weight is None else weight[panel.starts[:-1]][owner]
    x = found.columns.take(np.arange(len(owner))).T
    basis, fit = fit_rows(x, stays, intercept=found.columns.intercept, weight=sampling)
    x = basis.apply(x)
    chance = LINKS["logit"].evaluate(x @ fit.params)[0]
    residual = (stays - chance) * (1.0 if sampling is None else sampling)
    scores = sum_by(owner, x @ fit.solution.free * residual[:, None], panel.n_subjects)

    logs: Array = np.zeros(len(found.subject))
    logs[found.at_risk] = -np.log(np.abs(1 - stays - chance))
    if dropout.level == "subject":
        logs = np.bincount(found.subject, logs)[found.subject]
    else:
        logs = np.cumsum(logs)
        logs -= logs[run_starts(found.subject)[:-1]][found.subject]
    inverse, most = np.exp(logs) * (found.seen >= 0), dropout.max_weight or np.inf
    inverse = inverse[found.seen >= 0] if found.planned is None else inverse
    return Weighting(found.planned or panel, np.minimum(inverse, most), scores, basis, fit, int((inverse > most).sum()))


def reweigher(panel: Panel, dropout: Any) -> Callable[[Array], tuple[Array, Array]]:
    """For a refit: from other sampling weights of the panel's rows to the equations' sampling and dropout weights."""

    def reweigh(weight: Array) -> tuple[Array, Array]:
        again = fit_weighting(panel, dropout, weight)
        return weight[panel.starts[:-1]][again.panel.subject], again.weight

    return reweigh


def weigh(estimator: Any, panel: Panel) -> tuple[Weighting | None, dict[str, str]]:
    """Fit an estimator's dropout model, set ``dropout_params_``, and give the summary's lines on it.

    There is no weighting if it has no such model, or if nobody drops out.
    """
    found, dropout = panel.attrition, estimator.dropout
    if found is None:
        return None, {}
    terms, n_left = found.columns.terms, int((found.at_risk & ~found.stays).sum())
    if n_gaps := int((found.stays & (found.seen < 0)).sum()):
        note(
            f"{count(n_gaps, 'gap')} before a later visit: not dropout, but taken as missed at random given the "
            "covariates. The last outcome seen serves as previous."
        )
    if not n_left:
        estimator.dropout_params_ = pd.Series(np.nan, pd.Index(terms), name="estimate")
        return None, {"Dropout": "nobody drops out, so all weights are 1"}
    weighting = fit_weighting(panel, dropout, panel.weight)
    basis, solution = weighting.basis, weighting.fit.solution
    warn_collinear(terms, basis.kept, " in the dropout model")
    if not solution.converged:
        check_solution(solution, basis.back, terms, "the dropout model")
    estimator.dropout_params_ = pd.Series(basis.back @ solution.params, pd.Index(terms), name="estimate")
    _check_weights(panel, weighting, dropout.max_weight)

    weights = weighting.weight[weighting.weight > 0]
    total = weights if panel.weight is None else weights * panel.weight
    cut = f", {weighting.n_cut:,} cut to max_weight" if weighting.n_cut else ""
    return weighting, {
        "Dropout": f"{n_left:,} of {count(panel.n_subjects, 'subject')} leave; weighted by {dropout.level}",
        "Dropout model": "log odds of staying: " + _described(weighting, terms),
        "Dropout weights": f"{weights.min():.3g} to {weights.max():.3g}{cut}; effective sample size "
        f"{total.sum() ** 2 / (total @ total):,.0f} of {count(len(weights), 'row')}",
    }


def _described(weighting: Weighting, terms: list[str]) -> str:
    solution, back = weighting.fit.solution, weighting.basis.back
    free = solution.free
    influence = weighting.scores @ np.linalg.solve(free.T @ solution.scoring.information @ free, free.T) @ back.T
    variance = (influence**2).sum(axis=0) + ((back @ solution.runaway) ** 2).sum(axis=1)
    table = tidy(back @ solution.params, np.sqrt(variance), pd.Index(terms), 0.95, None)[weighting.basis.kept]
    return ", ".join(f"{term} {row.estimate:.3g} (s.e. {row.std_error:.2g})" for term, row in table.iterrows())


def _check_weights(panel: Panel, weighting: Weighting, max_weight: float | None) -> None:
    assert panel.attrition is not None
    weights, columns = weighting.weight[weighting.weight > 0], panel.attrition.columns
    if weights.max() > EXTREME * min(weights.mean(), np.median(weights)):
        warn(
            f"The dropout weights are extreme: the largest is {weights.max():.3g} and the median "
            f"{np.median(weights):.3g}, so a few subjects stand in for many. Simplify the dropout model, or cut the "
            f"weights with {'a lower ' if max_weight else ''}Dropout(max_weight=...).",
            InferenceWarning,
        )
    if weighting.fit.solution.runaway.shape[1]:
        x = weighting.basis.apply(columns.take(np.arange(panel.attrition.at_risk.sum())).T)
        if certain := int((x @ weighting.fit.params < -12).sum()):
            warn(
                f"The dropout model makes leaving certain for {count(certain, 'subject')}, and nobody like them stays "
                "to stand in for them, so the weights cannot remove the bias. Simplify it, or use fewer waves.",
                InferenceWarning,
            )


def _last_before_leaving(panel: Panel) -> Array:
    last = panel.starts[1:] - 1
    return last[panel.wave[last] < panel.wave.max()]


def depends_on_outcome(panel: Panel, residual: Callable[[], Array]) -> bool:
    """Whether many subjects leave, and those about to leave have unusual `residual`s, (rows, responses)."""
    leaves = _last_before_leaving(panel)
    if len(leaves) < max(10, 0.15 * panel.n_subjects) or not panel.schema["has_time"]:
        return False
    if panel.wave.max() >= 2 * np.diff(panel.starts).max():  # times that subjects do not share
        return False
    left = np.zeros(len(panel))
    left[leaves] = 1.0
    # The score test of a slope on the residual, among the rows of each wave.
    values = np.column_stack([left, residual()])
    known, size = ~np.isnan(values), int(panel.wave.max()) + 1
    means = sum_by(panel.wave, np.nan_to_num(values), size) / np.maximum(sum_by(panel.wave, known, size), 1)
    values = np.nan_to_num(values - means[panel.wave])
    products = np.add.reduceat(values[:, :1] * values[:, 1:], panel.starts[:-1])
    return bool((products.sum(axis=0) ** 2 > 3.3**2 * (products**2).sum(axis=0)).any())


def note_informative_dropout(panel: Panel, residual: Callable[[], Array]) -> None:
    """For an unweighted fit."""
    if panel.in_memory and depends_on_outcome(panel, residual):  # on Dask neither cure is at hand
        note(
            f"{len(_last_before_leaving(panel)):,} of {count(panel.n_subjects, 'subject')} drop out, and leaving "
            "clearly depends on the previous outcome, which biases this unweighted fit. Set dropout=Dropout(...), "
            "or use impute_panel."
        )
