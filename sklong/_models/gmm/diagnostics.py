"""What a reader of a GMM fit must be told."""

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from sklong._arrays import Array
from sklong._covariance.estimate import FEW_UNITS
from sklong._linalg import inverse
from sklong._messages import count, listing
from sklong._models.gmm.choices import FEWER
from sklong._models.gmm.covariance import plain_influence
from sklong._models.gmm.equations import linearised_minimum
from sklong._models.gmm.fit import GMMFit, Objective, Settings
from sklong._models.gmm.selection import joint_tests
from sklong._models.gmm.start import Start
from sklong._notes import note, warn
from sklong.exceptions import InferenceWarning

SUBJECTS_PER_MOMENT = 10
SIDE_LEVEL = 0.01  # the chance that any valid side of any term is rejected
STOPPED = "The estimates shown are those of independence GEE, with no standard errors and no J."


def check_minimum(fitted: GMMFit, steps: str) -> bool:
    """Warn unless the estimate is the one asked for. False if the objective has no minimum."""
    if fitted.solution is None:
        reason = "The model fits exactly" if fitted.start.fit.solution.sound else "The first step failed"
        warn(f"{reason}, so the moments cannot be weighted. {STOPPED}", InferenceWarning)
        return True
    if fitted.point is None:
        warn(
            "GMM did not converge: its objective keeps falling as the coefficients grow without limit, which invalid "
            f"or too many moments can cause. {STOPPED} Use fewer moments.",
            ConvergenceWarning,
        )
        return False
    if fitted.steps != steps:
        warn(
            f"With steps={steps!r} the objective has no minimum near independence GEE: it keeps falling as the fitted "
            "means near the limits of their range. The continuously updated estimate is given instead. Set "
            'steps="continuous", or use fewer moments.',
            ConvergenceWarning,
        )
    return True


def check_sides(fitted: GMMFit, settings: Settings) -> None:
    """Warn if the test of each moment kept some on a side that the joint test rejects, by Bonferroni's rule."""
    selection = fitted.selection
    kept = selection.entered & settings.choice.tested[:, None, None] & ~np.eye(len(fitted.start.y), dtype=bool)
    terms = np.flatnonzero(kept.any(axis=(1, 2)))
    if settings.test_by != "moment" or not len(terms):
        return
    p_value = joint_tests(selection.linear, selection.candidates, terms, "side", required=False)
    rejected = kept & (p_value < min(SIDE_LEVEL / (2 * len(terms)), settings.significance))
    names = np.array(fitted.start.terms, dtype=object)
    sides = {"carries over to later outcomes": np.tril(rejected), "responds to earlier outcomes": np.triu(rejected)}
    found = [f"{listing(names[at.any(axis=(1, 2))])} {what}" for what, at in sides.items() if at.any()]
    if found:
        warn(
            f"A joint test finds that {' and that '.join(found)} (p = {p_value[rejected].min():.2g}), but the test of "
            "each moment on its own kept moments that assume otherwise. The estimates are then likely to be biased, "
            'and the intervals to cover too rarely. Set test_by="side", or declare the types in moments=.',
            InferenceWarning,
        )


def describe_selection(fitted: GMMFit, settings: Settings, waves: pd.Index, cov_type: str) -> None:
    selection, terms = fitted.selection, np.array(fitted.start.terms, dtype=object)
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
    if (sampling := fitted.start.sampling) is not None and sampling.df < FEW_UNITS - 1:
        note(
            f"The tests of moments compare {sampling.name}s, and with {count(sampling.df, 'degree')} of freedom they "
            "have little power. Declare the types in moments=."
        )
    if selection.correlations is not None and selection.correlations.saturated.any():
        note(
            f"The regression of wave {listing(waves[selection.correlations.saturated])} on its own leaves no residuals "
            "to test (it fits exactly, or does not converge), so tested terms use only its same-wave moments."
        )


def check_weights(fitted: GMMFit, point: Objective) -> None:
    """Warn where the estimated weight matrix is likely to distort the fit."""
    moments, start = point.moments, fitted.start
    if fitted.n_moments <= start.basis.rank:
        return
    weight = start.weight
    effective = weight.sum() ** 2 / (weight**2).sum()
    if effective < SUBJECTS_PER_MOMENT * fitted.n_moments - 1e-6:
        worth = f" (worth {effective:,.0f} under their weights)" if start.weighted else ""
        warn(
            f"{count(fitted.n_moments, 'moment')} are many for {count(len(weight), 'subject')}{worth}: with under "
            f"{SUBJECTS_PER_MOMENT} subjects each, estimates can be biased, intervals too narrow and J weak. {FEWER}",
            InferenceWarning,
        )
    assert fitted.weighted_at is not None
    # Regressed on the moments, a constant is fitted exactly at a subject with leverage 1, so few need a closer look.
    at, root = fitted.weighted_at, point.root
    constant = moments.project(at, root @ (root.T @ moments.totals(at, fixed=True)[0][:, None]))[0]
    suspects = weight * (1 - constant) ** 2 < 2e-6 * len(weight)
    if alone := int((moments.leverages(at, root, suspects) > 1 - 1e-6).sum()):
        note(
            f"Some moments rest on a single subject each ({count(alone, 'subject')} in all), as with a rare category "
            "or a rarely missed wave, so their weights are guesses and standard errors can be too small. Merge rare "
            'categories, and declare time-constant terms as type "III".'
        )
    _check_distance(fitted)
    if not moments.linear and fitted.steps != "continuous":
        _check_shrinkage(fitted, point)


def _variances(start: Start, influence: Array) -> Array:
    """By subject or, if it is larger, by unit: an estimate from a few units must not set off a warning."""
    own = (influence**2).sum(axis=1)
    return own if start.sampling is None else np.maximum(own, start.sampling.variances(influence))


def _check_distance(fitted: GMMFit) -> None:
    """If GMM is valid and efficient, its distance from independence GEE varies less than GEE itself does."""
    start, back = fitted.start, fitted.start.basis.back
    far = (back @ (fitted.params - start.fit.params)) ** 2 > 3**2 * _variances(start, back @ start.influence)
    if far.any():
        names = listing(np.array(start.terms, dtype=object)[far])
        warn(
            f"The estimate of {names} is more than 3 of independence GEE's standard errors from GEE's estimate, which "
            "should not happen. Some moments may be invalid, or rest on a few subjects with rare or extreme values. "
            "Use fewer moments, or independence GEE.",
            InferenceWarning,
        )


def _check_shrinkage(fitted: GMMFit, point: Objective) -> None:
    """A fixed weight matrix rewards coefficients that shrink dμ/dη. Compare with a step that holds dμ/dη fixed."""
    start, fixed, back = fitted.start, fitted.linearised, fitted.start.basis.back
    assert fixed is not None
    gap = back @ (point.params - fixed.params - linearised_minimum(fixed.total, fixed.jacobian, fixed.root)[0])
    moved = gap**2 > np.einsum("ij,jk,ik->i", back, inverse(fixed.hessian), back)
    if moved.any() and start.sampling is not None:
        moved &= gap**2 > _variances(start, back @ plain_influence(fitted, fixed))
    if moved.any():
        names = listing(np.array(start.terms, dtype=object)[moved])
        warn(
            f"The estimate of {names} moves by more than a standard error for a spurious reason: with its weights "
            "fixed, GMM favours coefficients that make the mean respond less to the covariates. It is likely to be "
            'biased. Set steps="continuous", centre covariates that lie far from zero, or use fewer moments.',
            InferenceWarning,
        )
