"""The stages of a fit: separate logistic regressions, then transitions and associations together."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from sklong._arrays import Array
from sklong._engine.basis import Basis
from sklong._engine.blocks import Blocks
from sklong._engine.equations import Fit, find_root
from sklong._engine.layout import Layout, Part
from sklong._engine.solver import Report, Solution, join, unsolved
from sklong._models.gee.equations import MarginalBlock, MeanModel
from sklong._models.gee.fit import START_TOL, Problem, fit_marginal
from sklong._models.transition.blocks import cells, keys_of, set_association, set_regressions
from sklong._models.transition.equations import BASELINE, AlternatingLogistic, Key, TransitionBlock
from sklong._structures.families import FAMILIES
from sklong._structures.links import LINKS

RUNAWAY = 8.0  # in a fit that has not settled, a larger log odds ratio is taken to be infinite


def fit_transitions(
    blocks: Blocks, labels: Mapping[Key, list[Any]], intercept: bool, max_iter: int, tol: float, report: Report = None
) -> Fit:
    """Fit freshly cut blocks. If odds ratios run away, hold them and solve again. `Fit.cross` is left to the caller."""
    moves, pairs, entries = keys_of(sum(key[0] == BASELINE for key in labels))
    bases = set_regressions(blocks, moves + entries, intercept)
    parts = {key: Part.of(labels[key], bases[key]) for key in moves}
    separate = [_logistic(blocks, key, bases[key], max(tol, START_TOL)) for key in moves]
    infinite = np.zeros((len(pairs), 4), dtype=bool)
    while True:
        for key, held in zip(pairs, infinite, strict=True):
            parts[key] = _association_part(labels[key], *set_association(blocks, key, held))
        layout = Layout(parts)
        start = join([*separate, *(unsolved(np.zeros(parts[key].back.shape[1])) for key in pairs)])
        equations = AlternatingLogistic(layout)
        joint = find_root(equations, blocks, start.params, max_iter=max_iter, tol=tol, after=start, report=report)
        if joint.sound or not pairs or not (beyond := blocks.total(_beyond, layout, joint.params)[0] > 0).any():
            break
        infinite |= beyond

    first = {key: _logistic(blocks, key, bases[key], tol) for key in entries}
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
    return Part(labels, uncentre @ basis.back, basis.kept, uncentre @ basis.null, np.pad(held, (0, len(centre))))


def _beyond(block: TransitionBlock, layout: Layout, params: Array) -> tuple[Array]:
    """By pair of responses and of states, the steps whose log odds ratio has run away."""
    counts = [
        np.bincount(cells(block, key), np.abs(params[layout[key]] @ z) > RUNAWAY, 5)[:4]
        for key, (z, _) in block.associations.items()
    ]
    return (np.array(counts),)


def _logistic(blocks: Blocks, key: Key, basis: Basis, tol: float) -> Solution:
    if not basis.rank:
        return unsolved(np.zeros(0))
    problem = Problem(MeanModel(FAMILIES["bernoulli"], LINKS["logit"]), tol=tol)
    return fit_marginal(cast(Blocks, _OneRegression(blocks, key)), problem, basis).solution


@dataclass(frozen=True)
class _OneRegression:
    """The blocks as those of an ordinary generalised linear model, which needs only sums."""

    blocks: Blocks
    key: Key

    def total(self, function: Callable[..., tuple[Any, ...]], *args: Any) -> tuple[Any, ...]:
        return self.blocks.total(_on_regression, self.key, function, args)


def _on_regression(block: TransitionBlock, key: Key, function: Callable[..., Any], args: Any) -> tuple[Any, ...]:
    _, rows, x, y = block.regressions[key]
    weight, wave = None if block.weight is None else block.weight[None, rows], np.zeros((1, 1), dtype=int)
    alone = MarginalBlock(subjects=rows, rows=rows[None], x=x[:, None], y=y[None], wave=wave, weight=weight)
    return function(alone, *args) if len(rows) else ()
