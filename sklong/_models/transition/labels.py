"""Names for the transition model's parameters, and warnings about those that the data cannot give."""

from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._data.coding import INTERCEPT
from sklong._data.panel import Schema
from sklong._messages import listing, show
from sklong._models.transition.equations import ASSOCIATION, BASELINE, TRANSITION, Key
from sklong._models.transition.histories import STEPS_PER_COEFFICIENT, first_code, states_of
from sklong._models.transition.plan import Plan, association_terms, terms_by_response
from sklong._notes import note, warn
from sklong.exceptions import CorrelationWarning, DataWarning

FEW_MOVES = 5
Label = tuple[str, str, str]  # part, outcome, term


def state_names(classes: Any) -> list[str]:
    """Floats are short, unless that makes two of them read alike."""
    names = [f"{c:g}" if isinstance(c, float) else f"{c}" for c in classes]
    return names if len(set(names)) == len(names) else [repr(c) for c in classes.tolist()]


def history_name(code: Any, states: list[str]) -> str:
    return ", ".join(states[state] for state in states_of(code, len(states)))


def parameter_labels(schema: Schema, plan: Plan) -> dict[Key, list[Label]]:
    """For each part of the layout."""
    names, terms = schema["target"]["names"], terms_by_response(schema)
    states = [state_names(classes) for classes in schema["target"]["classes"] or []]

    def leaving(j: int, state: int) -> str:
        return f"{names[j]}: {states[j][state]} -> {states[j][1 - state] if len(states[j]) == 2 else 'any other'}"

    labels = {}
    for key, (_, *others) in plan.moves.items():
        _, j, code = key
        moves = [f"{names[j]}: {history_name(code, states[j])} -> {states[j][to]}" for to in others]
        labels[key] = [(TRANSITION, move, term) for move in moves for term in terms[j]]
    for key, cells in plan.cells.items():
        _, j, k = key
        labels[key] = [(ASSOCIATION, f"{leaving(j, a)} with {leaving(k, b)}", INTERCEPT) for a, b in cells]
        labels[key] += [(ASSOCIATION, f"{names[j]} with {names[k]}", term) for term in association_terms(schema)]
    for key, (reference, *others) in plan.entries.items():
        j = key[1]
        outcomes = [f"{names[j]}: {states[j][state]} vs {states[j][reference]}" for state in others]
        labels[key] = [(BASELINE, names[j] if len(states[j]) == 2 else o, term) for o in outcomes for term in terms[j]]
    return labels


def report_binary_moves(schema: Schema, plan: Plan, firth: bool) -> None:
    """Under the thesis's equations, warn of a move that cannot be estimated."""
    for name, classes, counts in zip(
        schema["target"]["names"], schema["target"]["classes"] or [], plan.counts, strict=True
    ):
        for state, label in enumerate(classes):
            if not counts[state].any():
                warn(
                    f"No subject is seen again right after {name!r} is {show(label)}, so leaving that state cannot be "
                    "estimated. The first-wave model stands in for it, with no standard errors. Add later waves.",
                    DataWarning,
                )
            elif not counts[state, 1 - state] and firth:
                note(f"{name!r} never leaves the state {show(label)}. Only the penalty keeps those odds above 0.")
            elif not counts[state, 1 - state]:
                warn(
                    f"The response {name!r} never leaves the state {show(label)}, so the odds of leaving it are 0 and "
                    "its coefficients mean nothing. If the state is absorbing, read only the other direction. If "
                    'leaving is merely rare, set penalty="firth".',
                    DataWarning,
                )


def report_chains(schema: Schema, plan: Plan) -> None:
    """Otherwise, say which moves have no parameters, and which histories borrow."""
    for j, (name, classes) in enumerate(zip(schema["target"]["names"], schema["target"]["classes"] or [], strict=True)):
        chain, counts, states, n = plan.chains[j], plan.counts[j], state_names(classes), len(classes)
        if not plan.at_entry[j].any():
            warn(
                f"The response {name!r} is empty at the first wave, so its marginal probabilities start from equal "
                "shares of its states. Leave that wave out.",
                DataWarning,
            )
        elif len(chain["entry"]) < n:
            note(f"At the first wave {name!r} is never {listing(classes[plan.at_entry[j] == 0])}.")
        if not counts.any():
            warn(
                f"The response {name!r} is never seen at two consecutive waves, so it shows no transition, and is "
                "predicted to stay as it is. Leave it out of y, or fit it on its own waves.",
                DataWarning,
            )
            continue
        own, seen = chain["model"] == np.arange(len(counts)), counts.any(axis=1)
        left = chain["moves"].reshape(-1, n, n).sum(axis=(0, 2)) > 0
        if not left.all():
            note(f"{name!r} is never seen to leave {listing(classes[~left])}, which is taken to be absorbing.")
        never = [
            f"{history_name(code, states)} -> {states[to]}"
            for code, to in np.argwhere(~chain["moves"] & own[:, None])
            if left[code % n] and to != code % n
        ]
        if never:
            note(f"Moves of {name!r} that are never seen have probability 0 and no parameters: {listing(never, 12)}.")
        sparse = [
            f"{history_name(code, states)} -> {states[to]}"
            for code, to in np.argwhere(chain["moves"] & (chain["seen"] < FEW_MOVES))
        ]
        if sparse:
            note(
                f"Moves of {name!r} that are seen under {FEW_MOVES} times: {listing(sparse, 12)}. Their standard "
                "errors tend to be far too small, so draw no conclusion from them, or merge states."
            )
        if not own[first_code(n, chain["order"]) :].any():
            warn(
                f"No history of {chain['order']} waves of {name!r} is common enough to fit, so all borrow the model of "
                f"a lower order. order={chain['order']} needs subjects seen at {chain['order'] + 1} consecutive waves, "
                f"and {STEPS_PER_COEFFICIENT} transitions per coefficient. Lower order, or use fewer covariates.",
                DataWarning,
            )
        elif not own.all():
            rare = [history_name(code, states) for code in np.flatnonzero(~own & seen)]
            which = f"{listing(rare, 12)}, and any never seen" if rare else "those never seen"
            note(f"Histories of {name!r} that are too rare to fit borrow the model of a lower order: {which}.")
        if chain["wide"].any():
            note(
                f"Few transitions of {name!r} follow the first-order model from {listing(classes[chain['wide']])}, so "
                "it is fitted to all transitions from there."
            )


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
