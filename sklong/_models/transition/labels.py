"""Names for the transition model's parameters, and warnings about those that the data cannot give."""

from itertools import product

import numpy as np

from sklong._arrays import Array
from sklong._base.checks import refuse_identical
from sklong._data.coding import INTERCEPT
from sklong._data.panel import MAIN, Panel, warn_uneven
from sklong._engine.blocks import Blocks
from sklong._messages import listing, show
from sklong._models.transition.blocks import ASSOCIATION_FORMULA, keys_of
from sklong._models.transition.equations import ASSOCIATION, BASELINE, TRANSITION, Key, TransitionBlock
from sklong._notes import note, warn
from sklong.exceptions import CorrelationWarning, DataWarning

Label = tuple[str, str, str]  # part, outcome, term


def directions(panel: Panel) -> list[tuple[str, str]]:
    """For each response, the names of leaving its first state and its second."""
    classes = [
        [f"{c:g}" if isinstance(c, float) else c for c in two] for two in panel.schema["target"]["classes"] or []
    ]
    return [
        (f"{name}: {a} -> {b}", f"{name}: {b} -> {a}") for name, (a, b) in zip(panel.responses, classes, strict=True)
    ]


def association_terms(panel: Panel) -> list[str]:
    columns = panel.columns.get(ASSOCIATION_FORMULA)
    return [] if columns is None else columns.terms[int(columns.intercept) :]


def parameter_labels(panel: Panel) -> dict[Key, list[Label]]:
    """For each part of the layout."""
    moves, names, terms = directions(panel), panel.responses, panel.columns[MAIN].terms
    leaving, pairs, entries = keys_of(len(names))
    labels = {key: [(TRANSITION, moves[key[1]][key[2]], term) for term in terms] for key in leaving}
    for key in pairs:
        _, j, k = key
        labels[key] = [(ASSOCIATION, f"{a} with {b}", INTERCEPT) for a, b in product(moves[j], moves[k])]
        labels[key] += [(ASSOCIATION, f"{names[j]} with {names[k]}", term) for term in association_terms(panel)]
    return labels | {key: [(BASELINE, names[key[1]], term) for term in terms] for key in entries}


def _counts(block: TransitionBlock) -> tuple[int, Array, Array]:
    """The steps, and by response and state those at risk and those that leave."""
    at_risk = block.state[:, None] == np.arange(2)[:, None]
    return len(block.steps), at_risk.sum(axis=2), (at_risk & (block.moved[:, None] > 0)).sum(axis=2)


def check_transitions(panel: Panel, blocks: Blocks, firth: bool) -> int:
    """Refuse or warn of panels in which some kind of transition cannot be estimated. Returns the number of steps."""
    names = panel.responses
    n_steps, at_risk, leaving = blocks.total(_counts)
    if not n_steps:
        cause = "There is a single wave" if np.ptp(panel.wave) == 0 else "No subject is seen at two consecutive waves"
        warn(
            f"{cause}, so {listing(names)} show no transition. Only the first-wave model is fitted, and it predicts "
            "every wave. Name the keys in subject= and time=, and give at least two waves.",
            DataWarning,
        )
        return 0
    warn_uneven(
        panel,
        f"the transitions of {listing(names)} have one model for every step, long or short. Add the length of the "
        "coming step as a covariate, or keep evenly spaced waves.",
    )
    refuse_identical(panel)
    for j, (name, classes) in enumerate(zip(names, panel.schema["target"]["classes"] or [], strict=True)):
        for state, label in enumerate(classes):
            if not at_risk[j, state]:
                warn(
                    f"No subject is seen again right after {name!r} is {show(label)}, so leaving that state cannot be "
                    "estimated. The first-wave model stands in for it, with no standard errors. Add later waves.",
                    DataWarning,
                )
            elif not leaving[j, state] and firth:
                note(f"{name!r} never leaves the state {show(label)}. Only the penalty keeps those odds above 0.")
            elif not leaving[j, state]:
                warn(
                    f"The response {name!r} never leaves the state {show(label)}, so the odds of leaving it are 0 and "
                    "its coefficients mean nothing. If the state is absorbing, read only the other direction. If "
                    'leaving is merely rare, set penalty="firth".',
                    DataWarning,
                )
    return n_steps


def report_left_out(labels: list[Label], kept: Array, everywhere: set[str]) -> None:
    """Say which parameters were left out, besides the terms that are collinear `everywhere`."""
    fitted = {label[:2] for label, keep in zip(labels, kept, strict=True) if keep}
    gone = [label for label, keep in zip(labels, kept, strict=True) if not keep and label[2] not in everywhere]
    if not any(part == TRANSITION for part, _ in fitted):
        gone = [label for label in gone if label[0] == BASELINE]
    if terms := dict.fromkeys(term for part, _, term in gone if part == BASELINE):
        note(f"Constant or collinear at the first wave, and left out of its model: {listing(terms)}.")
    if cells := [outcome for part, outcome, term in gone if part == ASSOCIATION and term == INTERCEPT]:
        warn(
            f"No finite odds ratio exists for {listing(cells, 3)}: some combination of moving and staying (almost) "
            "never occurs. It is fixed at the crude odds ratio with 0.5 added to each count (or at 1 if a response "
            "always or never moves), and has no standard error. The transition coefficients stay valid.",
            CorrelationWarning,
        )
    partial = [
        f"{term} in {outcome}"
        for part, outcome, term in gone
        if (part == ASSOCIATION and term != INTERCEPT) or (part == TRANSITION and (part, outcome) in fitted)
    ]
    if partial:
        warn(
            f"Left out as constant or collinear among the rows at risk of that move: {listing(partial)}. Each has "
            "coefficient 0 and no standard error. Merge rare categories, or drop the term.",
            DataWarning,
        )
