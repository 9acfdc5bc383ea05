"""What a reader of a GMM fit must be told."""

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from sklong._base.checks import check_solution
from sklong._linalg import inverse
from sklong._messages import count, listing
from sklong._models.gmm.choices import FEWER
from sklong._models.gmm.equations import linearised_minimum
from sklong._models.gmm.fit import Estimate, Point, Settings
from sklong._notes import note, warn
from sklong.exceptions import InferenceWarning

SUBJECTS_PER_MOMENT = 10
STOPPED = "The estimates shown are those of independence GEE, with no standard errors and no J."


def check_convergence(fitted: Estimate, steps: str) -> bool:
    """Warn unless the estimates minimise the objective, and say whether they do."""
    start, solution = fitted.start, fitted.solution
    back, terms = start.basis.back, start.sample.terms
    if solution is None:
        converged = check_solution(start.fit.solution, back, terms, "the independence fit that GMM starts from")
        reason = "The model fits exactly" if converged else "The first step failed"
        warn(f"{reason}, so the moments cannot be weighted. {STOPPED}", InferenceWarning)
        return converged
    if fitted.point is None:
        warn(
            "GMM did not converge: its objective keeps falling as the coefficients grow without limit, which invalid "
            f"or too many moments can cause. {STOPPED} Use fewer moments.",
            ConvergenceWarning,
        )
        return False
    if fitted.steps != steps:
        warn(
            f"With steps={steps!r} the objective has no minimum near independence GEE: it falls with dμ/dη as the "
            'coefficients grow. The continuously updated estimate is given instead. Set steps="continuous", or use '
            "fewer moments.",
            ConvergenceWarning,
        )
    return check_solution(solution, back, terms, "the GMM fit")


def describe_selection(fitted: Estimate, settings: Settings, waves: pd.Index, cov_type: str) -> None:
    selection, terms = fitted.selection, np.array(fitted.start.sample.terms, dtype=object)
    if (repeated := (selection.used & ~selection.entered).any(axis=(1, 2))).any():
        note(
            f"Moments across waves of {listing(terms[repeated])} count as repeats of the same-wave moments, since the "
            "terms at the residual's wave fix their values."
        )
    if len(waves) == 1 or (selection.correlations is None and selection.joint is None):
        return
    given = (
        "The bootstrap repeats the selection, but the intervals still take as given that the moments kept are valid."
        if cov_type == "bootstrap"
        else "The intervals and Hansen's J take the selection as given."
    )
    risk = (
        "intervals cover too rarely when carry-over or feedback is present but weak. Declare each covariate's type "
        "from how the data arose if you can."
        if settings.test_by == "side"
        else "in simulations with invalid moments, 95% intervals often covered 50% to 80% of the time. Declare each "
        'covariate\'s type from how the data arose, or set test_by="side", which covers far better.'
    )
    note(
        f"The moments were selected by test. {given} A test keeps invalid moments that it lacks the power to reject: "
        f"{risk}"
    )
    if selection.correlations is not None and selection.correlations.blind.any():
        note(
            f"The regression of wave {listing(waves[selection.correlations.blind])} on its own leaves no residuals to "
            "test, so tested terms use only its same-wave moments."
        )


def check_weights(fitted: Estimate, point: Point) -> None:
    """Warn where the estimated weight matrix is likely to distort the fit."""
    moments, start = point.moments, fitted.start
    if fitted.n_moments <= start.basis.rank:
        return
    weight = start.sample.weight
    effective = weight.sum() ** 2 / (weight**2).sum()
    if effective < SUBJECTS_PER_MOMENT * fitted.n_moments - 1e-6:
        worth = f" (worth {effective:,.0f} under their weights)" if start.sample.weighted else ""
        warn(
            f"{count(fitted.n_moments, 'moment')} are many for {count(len(weight), 'subject')}{worth}: with under "
            f"{SUBJECTS_PER_MOMENT} subjects each, estimates can be biased, intervals too narrow and J weak. {FEWER}",
            InferenceWarning,
        )
    assert fitted.anchor is not None
    if alone := int((moments.leverage(fitted.anchor, point.root) > 1 - 1e-6).sum()):
        note(
            f"Some moments rest on a single subject each ({count(alone, 'subject')} in all), as with a rare category "
            "or a rarely missed wave, so their weights are guesses and standard errors can be too small. Merge rare "
            'categories, and declare time-constant terms as type "III".'
        )
    _check_distance(fitted)
    if not moments.linear and fitted.steps != "continuous":
        _check_pull(fitted, point)


def _check_distance(fitted: Estimate) -> None:
    """If GMM is valid and efficient, its distance from independence GEE varies less than GEE itself does."""
    start, back = fitted.start, fitted.start.basis.back
    far = (back @ (fitted.params - start.fit.params)) ** 2 > 3**2 * ((back @ start.influence) ** 2).sum(axis=1)
    if far.any():
        names = listing(np.array(start.sample.terms, dtype=object)[far])
        warn(
            f"The estimate of {names} is more than 3 of independence GEE's standard errors from GEE's estimate, which "
            "should not happen. Some moments may be invalid, or rest on a few subjects with rare or extreme values. "
            "Use fewer moments, or independence GEE.",
            InferenceWarning,
        )


def _check_pull(fitted: Estimate, point: Point) -> None:
    """A fixed weight matrix rewards coefficients that shrink dμ/dη. Compare with a step that holds dμ/dη still."""
    start, still, back = fitted.start, fitted.linearised, fitted.start.basis.back
    assert still is not None
    gap = back @ (point.params - still.params - linearised_minimum(still.total, still.jacobian, still.root)[0])
    pulled = gap**2 > np.einsum("ij,jk,ik->i", back, inverse(still.hessian), back)
    if pulled.any():
        names = listing(np.array(start.sample.terms, dtype=object)[pulled])
        warn(
            f"The estimate of {names} moves by more than a standard error because the moments' factor dμ/dη changes "
            'with the coefficients while their weights do not. That is bias. Set steps="continuous", centre covariates '
            "that lie far from zero, or use fewer moments.",
            InferenceWarning,
        )
