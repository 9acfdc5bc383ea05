"""The covariance of a GEE or QLS fit under each ``cov_type``."""

from dataclasses import dataclass

import numpy as np

from sklong._arrays import Array
from sklong._base.checks import FEW_SUBJECTS, checked_refits, clustered_covariance, too_few_subjects
from sklong._covariance import sandwich
from sklong._data.panel import Panel
from sklong._engine.basis import Basis
from sklong._engine.blocks import Blocks, LocalBlocks
from sklong._messages import listing
from sklong._models.gee.fit import Fit, Problem
from sklong._notes import note, warn
from sklong.exceptions import InferenceWarning

COV_TYPES = ("robust", "model", "mancl_derouen", "kauermann_carroll", "fay_graubard", "jackknife")
EXACT_JACKKNIFE = 5_000_000  # the most subjects times rows for which the jackknife refits


@dataclass(frozen=True)
class Fitted:
    """A fit with everything that it was made from."""

    blocks: Blocks
    panel: Panel | None  # None when the data is on Dask
    n_subjects: int
    basis: Basis
    penalty: Array
    problem: Problem
    fit: Fit

    def refit(self, weight: Array) -> tuple[Array, bool]:
        assert isinstance(self.blocks, LocalBlocks)
        solution = sandwich.refit(self.blocks, self.problem, self.penalty, self.fit, weight).solution
        return solution.params, solution.converged and solution.free.shape == self.fit.solution.free.shape


def covariance(fitted: Fitted, cov_type: str, scale: float) -> tuple[Array, float | None, str]:
    """In the basis's coordinates, with the degrees of freedom and a description."""
    blocks, panel, fit, rank = fitted.blocks, fitted.panel, fitted.fit, fitted.basis.rank
    if panel is not None and panel.survey is not None:
        assert isinstance(blocks, LocalBlocks)
        parts = blocks.collect(sandwich.influence, *fit.at, sandwich.information_root(fit), 0.0)
        return clustered_covariance(panel, sandwich.by_subject(blocks, parts), fit.params, fitted.refit, rank)
    if cov_type == "model":
        return scale * fit.solution.bread(), None, "model-based"
    if too_few_subjects(fitted.n_subjects, rank):
        return np.full((rank, rank), np.nan), None, "none"
    if cov_type == "robust":
        if fitted.n_subjects < FEW_SUBJECTS:
            note(
                f"With under {FEW_SUBJECTS} subjects the robust standard errors tend to be too small. "
                'Use cov_type="mancl_derouen".'
            )
        return sandwich.sandwich(blocks, fit), None, "robust (sandwich by subject)"
    df = fitted.n_subjects - rank
    if cov_type == "mancl_derouen":
        return sandwich.sandwich(blocks, fit, 1.0), df, "sandwich with Mancl and DeRouen's correction"
    if cov_type == "kauermann_carroll":
        return sandwich.sandwich(blocks, fit, 0.5), df, "sandwich with Kauermann and Carroll's correction"
    if cov_type == "fay_graubard":
        return sandwich.fay_graubard(blocks, fit, fitted.basis), df, "sandwich with Fay and Graubard's correction"
    if panel is None or panel.n_subjects * len(panel) > EXACT_JACKKNIFE:
        return sandwich.one_step_jackknife(blocks, fit), df, "jackknife over subjects (one scoring step each)"
    weight, subject = 1.0 if panel.weight is None else panel.weight, panel.subject
    estimates = checked_refits(lambda i: fitted.refit(weight * (subject != i)), range(panel.n_subjects), "jackknife")
    spread = estimates - estimates.mean(axis=0)
    return (1 - 1 / len(spread)) * spread.T @ spread, df, "jackknife over subjects (full refits)"


def warn_dominated(fitted: Fitted, covariance: Array, terms: list[str]) -> None:
    """Name the terms whose sandwich variance leaves out the one subject that they rest on."""
    if not np.isfinite(covariance).all():
        return
    back = fitted.basis.back
    part, whole = (
        np.einsum("ij,jk,ik->i", back, matrix, back)
        for matrix in (sandwich.dominated(fitted.blocks, fitted.fit, covariance), fitted.fit.solution.bread())
    )
    if names := [term for term, doubtful in zip(terms, part > 0.2 * whole, strict=True) if doubtful]:
        warn(
            f"A single subject all but determines {listing(names)}, so a sandwich standard error there is far too "
            'small. Merge such terms or use cov_type="model"; if the cause is a negative correlation and one long '
            'subject, use corr="independence".',
            InferenceWarning,
        )
