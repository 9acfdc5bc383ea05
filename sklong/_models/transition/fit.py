"""The stages of a fit: separate logistic regressions, then transitions and associations together."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._engine.basis import Basis
from sklong._engine.blocks import Blocks
from sklong._engine.equations import Fit
from sklong._engine.layout import Layout, Part
from sklong._engine.solver import Report, join, unsolved
from sklong._linalg import block_diagonal
from sklong._models.transition.blocks import cells, keys_of, set_association, set_regressions
from sklong._models.transition.equations import BASELINE, AlternatingLogistic, Key, TransitionBlock
from sklong._models.transition.penalties import Settings, penalised_root
from sklong._models.transition.separate import fit_alone

START_TOL = 1e-3  # for the separate fits that the joint one starts from
RUNAWAY = 8.0  # in a fit that has not settled, a larger log odds ratio is taken to be infinite


def fit_transitions(blocks: Blocks, labels: Mapping[Key, list[Any]], settings: Settings, report: Report = None) -> Fit:
    """Fit freshly cut blocks. If odds ratios run away, hold them and solve again. `Fit.cross` is left to the caller."""
    moves, pairs, entries = keys_of(sum(key[0] == BASELINE for key in labels))
    bases = set_regressions(blocks, moves + entries, settings.intercept, settings.l2)
    parts = {key: Part.of(labels[key], bases[key]) for key in moves}
    patient = replace(settings, max_iter=max(settings.max_iter, 100))
    rough = replace(patient, tol=max(settings.tol, START_TOL))
    separate, ridges = zip(*(fit_alone(blocks, key, bases[key], 1, rough) for key in moves), strict=True)
    infinite = np.zeros((len(pairs), 4), dtype=bool)
    while True:
        for key, held in zip(pairs, infinite, strict=True):
            parts[key] = _association_part(labels[key], *set_association(blocks, key, held))
        layout = Layout(parts)
        start = join([*separate, *(unsolved(np.zeros(parts[key].back.shape[1])) for key in pairs)])
        ridge = block_diagonal(ridges)
        ridge = np.pad(ridge, (0, layout.size - len(ridge)))
        joint = penalised_root(AlternatingLogistic(layout), blocks, start.params, ridge, settings, start, report)
        if joint.sound or not pairs or not (beyond := blocks.total(_beyond, layout, joint.params)[0] > 0).any():
            break
        infinite |= beyond

    first = {key: fit_alone(blocks, key, bases[key], 1, patient)[0] for key in entries}
    parts |= {key: Part.of(labels[key], bases[key]) for key in entries}
    for key in moves:
        if not bases[key].rank:  # a state with nobody at risk borrows the first-wave model, as if the past were moot
            entry = (BASELINE, key[1])
            parts[key] = replace(parts[key], held=(1 - 2 * key[2]) * bases[entry].back @ first[entry].params)
    layout = Layout(parts, ["part", "outcome", "term"])
    solution = replace(join([joint, *first.values()]), n_iter=joint.n_iter)
    return Fit(equations=AlternatingLogistic(layout), blocks=blocks, layout=layout, solution=solution)


def _association_part(labels: list[Any], basis: Basis, centre: Array, held: Array) -> Part:
    """The four intercepts are reported at covariates of zero."""
    uncentre = np.eye(len(labels))
    uncentre[:4, 4:] = -np.outer(basis.kept[:4], centre)
    held = np.pad(held, (0, len(centre)))
    return Part(labels, uncentre @ basis.back, basis.kept, uncentre @ basis.null, held, of_mean=False)


def _beyond(block: TransitionBlock, layout: Layout, params: Array) -> tuple[Array]:
    """By pair of responses and of states, the steps whose log odds ratio has run away."""
    counts = [
        np.bincount(cells(block, key), np.abs(params[layout[key]] @ z) > RUNAWAY, 5)[:4]
        for key, (z, _) in block.associations.items()
    ]
    return (np.array(counts),)
