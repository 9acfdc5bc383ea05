"""Names for the transition model's parameters, and warnings about those that the data cannot give."""

from itertools import combinations, product

import numpy as np

from sklong._arrays import Array
from sklong._base.checks import refuse_identical
from sklong._data.coding import INTERCEPT
from sklong._data.panel import Panel
from sklong._data.waves import is_even
from sklong._messages import listing, show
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


def parameter_labels(panel: Panel, terms: list[str], association_terms: list[str]) -> list[Label]:
    moves, names = directions(panel), panel.responses
    labels = [("transition", move, term) for both in moves for move in both for term in terms]
    for j, k in combinations(range(len(names)), 2):
        labels += [("association", f"{a} with {b}", INTERCEPT) for a, b in product(moves[j], moves[k])]
        labels += [("association", f"{names[j]} with {names[k]}", term) for term in association_terms]
    return labels + [("baseline", name, term) for name in names for term in terms]


def check_transitions(panel: Panel, steps: Array) -> None:
    """Refuse or warn of panels in which some kind of transition cannot be estimated."""
    names, grid = panel.responses, panel.schema["grid"]
    if not len(steps):
        cause = "There is a single wave" if np.ptp(panel.wave) == 0 else "No subject is seen at two consecutive waves"
        warn(
            f"{cause}, so {listing(names)} show no transition. Only the first-wave model is fitted, and it predicts "
            "every wave. Name the keys in subject= and time=, and give at least two waves.",
            DataWarning,
        )
        return
    if not is_even(grid):
        warn(
            f"The waves of {grid['name']!r} are unevenly spaced ({listing(grid['labels'])}), but the transitions of "
            f"{listing(names)} have one model for every step, long or short. Add the length of the coming step as a "
            "covariate, or keep evenly spaced waves.",
            DataWarning,
        )
    refuse_identical(panel)
    for name, classes, y in zip(names, panel.schema["target"]["classes"] or [], panel.y.T, strict=True):
        for state, label in enumerate(classes):
            following = y[steps + 1][y[steps] == state]
            following = following[~np.isnan(following)]
            if not len(following):
                warn(
                    f"No subject is seen again right after {name!r} is {show(label)}, so leaving that state cannot be "
                    "estimated. The first-wave model stands in for it, with no standard errors. Add later waves.",
                    DataWarning,
                )
            elif (following == state).all():
                warn(
                    f"The response {name!r} never leaves the state {show(label)}, so the odds of leaving it are 0 and "
                    "its coefficients mean nothing. If the state is absorbing, read only the other direction.",
                    DataWarning,
                )


def report_left_out(labels: list[Label], kept: Array, everywhere: set[str]) -> None:
    """Say which parameters were left out, besides the terms that are collinear `everywhere`."""
    fitted = {label[:2] for label, keep in zip(labels, kept, strict=True) if keep}
    gone = [label for label, keep in zip(labels, kept, strict=True) if not keep and label[2] not in everywhere]
    if not any(part == "transition" for part, _ in fitted):
        gone = [label for label in gone if label[0] == "baseline"]
    if terms := dict.fromkeys(term for part, _, term in gone if part == "baseline"):
        note(f"Constant or collinear at the first wave, and left out of its model: {listing(terms)}.")
    if cells := [outcome for part, outcome, term in gone if part == "association" and term == INTERCEPT]:
        warn(
            f"No finite odds ratio exists for {listing(cells, 3)}: some combination of moving and staying (almost) "
            "never occurs. It is held at the crude ratio with one half added to each count, or at 1 if a response "
            "always or never moves, and has no standard error. The transition coefficients stay valid.",
            CorrelationWarning,
        )
    partial = [
        f"{term} in {outcome}"
        for part, outcome, term in gone
        if (part == "association" and term != INTERCEPT) or (part == "transition" and (part, outcome) in fitted)
    ]
    if partial:
        warn(
            f"Left out as constant or collinear among the rows at risk: {listing(partial)}. Each has coefficient 0 and "
            "no standard error.",
            DataWarning,
        )
