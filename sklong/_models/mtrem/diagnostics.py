"""What MTREM refuses, and what it says of parameters that the data cannot give."""

from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sklong._arrays import Array
from sklong._base.checks import check_solution, refuse_identical, too_few_subjects, warn_collinear
from sklong._data.panel import MAIN, Panel
from sklong._data.waves import is_even
from sklong._messages import count, listing, show
from sklong._models.mtrem.estimates import Dependence, Estimates, Uncertainty
from sklong._models.mtrem.fit import Fit, nodes_needed
from sklong._models.mtrem.layout import BASELINE, TRANSITION, Layout, previous_outcomes
from sklong._models.mtrem.likelihood import MAX_GAMMA, MAX_SPREAD
from sklong._notes import note, warn
from sklong.exceptions import CorrelationWarning, DataWarning, InferenceWarning

MAX_WAVE_PARAMETERS = 400
MAX_RESPONSES = 50
STAGES = ("the baseline model", "the follow-up model")


def check_panel(panel: Panel, pool_waves: bool) -> None:
    """Refuse or warn of panels that the model does not suit."""
    panel.require_common_waves("MTREM")
    names, grid, n_waves = panel.responses, panel.schema["grid"], len(np.unique(panel.wave))
    if len(names) > MAX_RESPONSES:
        raise ValueError(f"y has {len(names):,} responses; the limit is {MAX_RESPONSES}. Fit fewer at a time.")
    size = (n_waves - 1) * (len(panel.columns[TRANSITION].terms) + 1)
    if size > MAX_WAVE_PARAMETERS and not pool_waves:
        raise ValueError(
            f"Time {grid['name']!r} has {n_waves:,} waves, which makes {size:,} transition coefficients and sigmas; "
            f"the limit is {MAX_WAVE_PARAMETERS}. Set pool_waves=True to share them between waves."
        )
    refuse_identical(panel)
    if n_waves == 1:
        warn(
            f"There is a single wave, so {listing(names)} show no transition. Only the baseline model is fitted, and "
            "it predicts every wave. Name the keys in subject= and time=, and give at least two waves.",
            DataWarning,
        )
        return
    if not is_even(grid):
        cure = "Set pool_waves=False" if pool_waves else "Read each wave's coefficient as that of its own step"
        warn(
            f"The waves of {grid['name']!r} are unevenly spaced ({listing(grid['labels'])}), but {listing(names)} "
            f"depend on the previous wave however long ago it was. {cure}, or keep evenly spaced waves.",
            DataWarning,
        )
    _check_responses(panel)


def _check_responses(panel: Panel) -> None:
    first, previous = panel.wave == panel.wave.min(), previous_outcomes(panel.subject, panel.wave, panel.y)
    for j, (name, classes) in enumerate(zip(panel.responses, panel.schema["target"]["classes"] or [], strict=True)):
        y = panel.y[:, j]
        for rows, when in ((first, "at the first wave"), (~first, "after the first wave")):
            if len(found := np.unique(y[rows & ~np.isnan(y)])) < 2:
                state = f"always {show(classes[int(found[0])])}" if len(found) else "empty in every row"
                warn(
                    f"The response {name!r} is {state} {when}, so it has no intercept of its own to estimate there, "
                    "and its predictions there mean little. Leave out that response or those waves.",
                    DataWarning,
                )
        for code, label in enumerate(classes):
            following = y[(previous[:, j] == code) & ~np.isnan(y)]
            if len(following) and (following == code).all():
                warn(
                    f"The response {name!r} never leaves the state {show(label)}, which no finite transition "
                    "coefficient describes. If the state is absorbing, use TransitionClassifier.",
                    DataWarning,
                )


def report_left_out(panel: Panel, layout: Layout, waves: list[str]) -> Array:
    """Say which coefficients are left out, and return the positions of the terms that make up the baseline model."""
    terms, kept = panel.columns[layout.coding].terms, layout.bases[0].kept
    inherited = layout.coding != BASELINE and len(waves) > 1
    if not inherited:
        warn_collinear(terms, kept, " at the first wave")
    elif not kept.all():
        gone = [term for term, keep in zip(terms, kept, strict=True) if not keep]
        note(f"The baseline model omits what is constant or collinear at the first wave: {listing(gone, 10)}.")
    if len(waves) > 1:
        warn_collinear(panel.columns[MAIN].terms, layout.bases[1].kept, " after the first wave")
        later = list(zip(waves[1:], layout.bases[2:], strict=True))
        if empty := [wave for wave, basis in later if not basis.rank and len(basis.kept)]:
            warn(
                f"No transition of {listing(panel.responses)} can be estimated into {listing(empty)}: that needs "
                "subjects seen one wave earlier in each of the two states. The coefficient is 0, with no standard "
                "error. Check subject= and time=, or set pool_waves=True.",
                DataWarning,
            )
        names = [f"{wave}: {term}" for wave, basis in later if basis.rank for term in panel.columns[TRANSITION].terms]
        used = np.array([keep for _, basis in later if basis.rank for keep in basis.kept], dtype=bool)
        warn_collinear(names, used, " of transition_formula")
    return np.flatnonzero(kept) if inherited else np.arange(len(terms))


def check_fits(fits: list[Fit], found: Estimates, terms: list[str], responses: list[str], waves: list[str]) -> bool:
    """Report on both stages, and say whether both are sound."""
    backs = np.split(found.back, [fits[0].stage.size], axis=1)
    sound = not found.limited.any()
    if not sound:
        warn(
            f"Separation in {STAGES[1]}: at {listing(np.array(waves[1:])[found.limited])} the previous outcome all but "
            f"determines some of {listing(responses)}. Its effect was held near ±{MAX_GAMMA:g}, and has no standard "
            "error. Simplify transition_formula, set pool_waves=True, or use TransitionClassifier.",
            ConvergenceWarning,
        )
    for fit, part, back, groups, what in zip(fits, found.parts, backs, (waves[:1], waves[1:]), STAGES, strict=False):
        sound &= _check_fit(fit, back, terms, what)
        _report_dependence(fit, part, responses, groups, what)
    return sound


def _check_fit(fit: Fit, back: Array, terms: list[str], what: str) -> bool:
    """Warn of separation, a flat likelihood or non-convergence, and say whether the fit is sound."""
    runaway, size = fit.solution.runaway, fit.stage.n_coefficients
    flat = np.linalg.norm(runaway[size:], axis=0) > np.linalg.norm(runaway[:size], axis=0)
    if flat.any() or not fit.identified:
        warn(
            f"The likelihood of {what} is flat in some loadings or sigmas, so the data do not identify them, as when "
            "two responses are never seen together. Read only the coefficients, or fit fewer responses.",
            CorrelationWarning,
        )
    if nodes_needed(fit.stage.spreads(fit.params)) > fit.n_nodes and fit.linked.any():
        warn(
            f"The responses are so closely tied in {what} that {count(fit.n_nodes, 'quadrature node')} may be too few. "
            "Raise n_nodes and compare, or leave out responses that nearly repeat others.",
            InferenceWarning,
        )
    return check_solution(replace(fit.solution, runaway=runaway[:, ~flat]), back, terms, what)


def _report_dependence(fit: Fit, part: Dependence, responses: list[str], waves: list[str], what: str) -> None:
    """Say which of a stage's loadings and sigmas are fixed, at a boundary or unknown."""
    if len(responses) == 1:
        note("With one response sigma is not identified, and is fixed at 0.")
        return
    names, groups = np.array(responses), np.array(waves)
    if not fit.paired.all():
        warn(
            f"No two of {listing(responses)} vary together at {listing(groups[~fit.paired])}, so sigma there is not "
            "identified. It is fixed at 0. Use more subjects, or set pool_waves=True.",
            CorrelationWarning,
        )
    if fit.linked.any() and not fit.linked.all():
        warn(
            f"In {what}, {listing(names[~fit.linked])} never varies beside another response, so its loading is not "
            "identified and has no standard error. Fit that response on its own.",
            CorrelationWarning,
        )
    if fit.linked.sum() == 2:
        note("With two responses the second loading is not identified. It is fixed at +1 or -1, by likelihood.")
    if (boundary := part.nil & fit.paired).any():
        note(f"sigma is at its boundary, 0, for {listing(groups[boundary])}, and has no standard error there.")
    if part.anchor:
        note(f"In {what} {responses[0]!r} has loading 0, so that of {responses[part.anchor]!r} is fixed at 1 instead.")
    if part.limited.any():
        warn(
            f"At {listing(groups[part.limited.any(axis=1)])} the random effect all but determines "
            f"{listing(names[part.limited.any(axis=0)])}, so loading × sigma was held near {MAX_SPREAD:g}, and what "
            "depends on that limit has no standard error. The responses nearly repeat each other, or are too weakly "
            "related or too few to place the loadings. Fit fewer responses, add subjects, or pool sparse waves.",
            CorrelationWarning,
        )


def chosen_covariance(found: Uncertainty, cov_type: str, fits: list[Fit], weight: Array) -> Array:
    """The covariance that was asked for, or NaN with a warning. `weight` has one entry per subject."""
    unknown = np.full(found.sandwich.shape, np.nan)
    if cov_type == "robust":
        return unknown if too_few_subjects(len(weight), max(f.solution.free.shape[1] for f in fits)) else found.sandwich
    if np.ptp(weight) > 1e-12:
        warn('Model-based standard errors do not allow for sampling weights. Use cov_type="robust".', InferenceWarning)
    if found.empirical is None:
        warn(
            f"The empirical information of {count(len(weight), 'subject')} is singular, so no standard errors are "
            "given. Use more subjects or fewer terms, or set pool_waves=True.",
            InferenceWarning,
        )
        return unknown
    return found.empirical
