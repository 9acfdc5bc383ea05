"""What MTREM refuses, and what it says of parameters that the data cannot give."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sklong._arrays import Array
from sklong._base.checks import refuse_identical, warn_collinear
from sklong._data.panel import MAIN, Panel, warn_uneven
from sklong._engine.basis import Basis
from sklong._engine.blocks import Blocks
from sklong._messages import count, listing, show
from sklong._models.mtrem.blocks import TRANSITION, PanelBlock, codings, inherits_baseline
from sklong._models.mtrem.estimates import Dependence, flat_directions
from sklong._models.mtrem.fit import StageFit, nodes_needed
from sklong._models.mtrem.form import BETA, BETA_STAR, Form, Name
from sklong._models.mtrem.labels import transition_names
from sklong._notes import note, warn
from sklong.exceptions import CorrelationWarning, DataWarning, InferenceWarning

MAX_WAVE_PARAMETERS = 400
MAX_RESPONSES = 50


def check_size(panel: Panel) -> None:
    panel.require_common_waves("MTREM")
    if (k := len(panel.responses)) > MAX_RESPONSES:
        raise ValueError(f"y has {k:,} responses; the limit is {MAX_RESPONSES}. Fit fewer at a time.")


def check_panel(panel: Panel, blocks: Blocks, waves: Array, pool_waves: bool, order: int) -> None:
    """Refuse or warn of panels that the model does not suit."""
    names, grid, n_waves = panel.responses, panel.schema["grid"], len(waves)
    size = (n_waves - 1) * (order * len(panel.columns[TRANSITION].terms) + 1)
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
    if order > (most := waves[-1] - waves[0]):
        warn(
            f"order={order} needs {order + 1} waves, but there are {most + 1}, so the model has order {most}. Set "
            f"order={most}.",
            DataWarning,
        )
    cure = "Set pool_waves=False" if pool_waves else "Read each wave's coefficient as that of its own step"
    consequence = f"{listing(names)} depend on the previous wave however long ago it was."
    warn_uneven(panel, f"{consequence} {cure}, or keep evenly spaced waves.")
    _check_responses(panel, *blocks.total(_outcome_counts, waves[0]))


def _outcome_counts(block: PanelBlock, first_wave: int) -> tuple[Array, Array]:
    """By response and outcome: the cells at the first wave and after it, and those after a 0 and after a 1."""
    outcome, later = block.y[:, None] == np.arange(2)[:, None], block.wave > first_wave
    after = block.earlier[0][:, :, None] == np.arange(2)
    return outcome @ np.column_stack([~later, later]).astype(float), outcome @ after.astype(float)


def _check_responses(panel: Panel, counts: Array, moves: Array) -> None:
    for j, (name, classes) in enumerate(zip(panel.responses, panel.schema["target"]["classes"] or [], strict=True)):
        for cells, when in zip(counts[j].T, ("at the first wave", "after the first wave"), strict=True):
            if len(found := np.flatnonzero(cells)) < 2:
                state = f"always {show(classes[int(found[0])])}" if len(found) else "empty in every row"
                warn(
                    f"The response {name!r} is {state} {when}, so it has no intercept of its own to estimate there, "
                    "and its predictions there mean little. Leave out that response or those waves.",
                    DataWarning,
                )
        for code, label in enumerate(classes):
            if moves[j, code, code] and not moves[j, 1 - code, code]:
                warn(
                    f"The response {name!r} never leaves the state {show(label)}, which no finite transition "
                    "coefficient describes. If the state is absorbing, use TransitionClassifier.",
                    DataWarning,
                )


def report_baseline(panel: Panel, form: Form, bases: dict[Name, Basis]) -> Array:
    """Say which terms the baseline model leaves out, and return the positions of those that make it up."""
    if form.shared:
        return np.zeros(0, dtype=np.intp)
    terms, kept = panel.columns[codings(panel)[0]].terms, bases[BETA_STAR].kept
    if not inherits_baseline(panel, form):
        warn_collinear(terms, kept, " at the first wave")
        return np.arange(len(terms))
    if gone := [term for term, keep in zip(terms, kept, strict=True) if not keep]:
        note(f"The baseline model omits what is constant or collinear at the first wave: {listing(gone, 10)}.")
    return np.flatnonzero(kept)


def report_later(panel: Panel, form: Form, bases: dict[Name, Basis], waves: list[str], marginal_terms: Array) -> None:
    """Say which marginal and transition coefficients are left out."""
    if len(waves) == 1:
        return
    terms = np.array(panel.columns[MAIN].terms, dtype=object)
    if len(gone := np.delete(terms, marginal_terms)):
        note(
            f"The first wave has its own model, so the marginal one has no {listing(gone)}. Where it compares waves, "
            "the default reference is the second."
        )
    warn_collinear(list(terms[marginal_terms]), bases[BETA].kept, "" if form.shared else " after the first wave")
    later = [(prefix, bases[name]) for name, prefix in transition_names(form, waves).items()]
    if empty := [wave for wave, basis in later if not basis.rank and len(basis.kept)]:
        warn(
            f"No transition of {listing(panel.responses)} can be estimated into {listing(empty)}: that needs subjects "
            f"seen {'one wave' if form.order == 1 else 'that many waves'} earlier in each of the two states. The "
            "coefficient is 0, with no standard error. Check subject= and time=, or set pool_waves=True.",
            DataWarning,
        )
    names = [f"{wave}: {term}" for wave, basis in later if basis.rank for term in panel.columns[TRANSITION].terms]
    used = np.array([keep for _, basis in later if basis.rank for keep in basis.kept], dtype=bool)
    warn_collinear(names, used, " of transition_formula")


def check_fits(
    fits: list[StageFit], parts: list[Dependence], limited: list[int], responses: list[str], waves: list[str]
) -> None:
    """Report on the stages. `limited` has the groups of waves whose γ is at its limit."""
    if limited:
        stage = fits[-1].stage
        warn(
            f"Separation in {stage.name}: at {listing(np.array(waves)[limited])} an earlier outcome all but determines "
            f"some of {listing(responses)}. Its effect was held near ±{stage.link.max_gamma:g}, and has no standard "
            "error. Set l2 above 0 or pool_waves=True, simplify transition_formula, or use TransitionClassifier.",
            ConvergenceWarning,
        )
    for fit, part in zip(fits, parts, strict=True):
        _check_fit(fit, fit.stage.name)
        _report_dependence(fit, part, responses, [waves[group] for group in fit.stage.groups], fit.stage.name)


def _check_fit(fit: StageFit, what: str) -> None:
    """Warn of a flat likelihood, or of too few nodes."""
    if flat_directions(fit).any() or not fit.identified:
        warn(
            f"The likelihood of {what} is flat in some loadings or sigmas, so the data do not identify them, as when "
            "two responses are never seen together. Read only the coefficients, or fit fewer responses.",
            CorrelationWarning,
        )
    if nodes_needed(fit.stage, fit.solution.params) > fit.stage.n_nodes and fit.linked.any():
        warn(
            f"The responses are so closely tied in {what} that {count(fit.stage.n_nodes, 'quadrature node')} may be "
            "too few. Raise n_nodes and compare, or leave out responses that nearly repeat others.",
            InferenceWarning,
        )


def _report_dependence(fit: StageFit, part: Dependence, responses: list[str], waves: list[str], what: str) -> None:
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
            f"In {what}, {listing(names[~fit.linked])} never varies beside another response (in the same rows), so its "
            "loading is not identified and has no standard error. Fit that response on its own.",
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
            f"{listing(names[part.limited.any(axis=0)])}, so loading × sigma was held near "
            f"{fit.stage.link.max_sd:g}, and what depends on that limit has no standard error. The responses nearly "
            "repeat each other, or are too weakly related or too few to place the loadings. Fit fewer responses, add "
            "subjects, or pool sparse waves.",
            CorrelationWarning,
        )
