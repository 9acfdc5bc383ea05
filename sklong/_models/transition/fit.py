"""The stages of a fit: separate regressions, then the associations, under the thesis's equations with the moves."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._engine.basis import Basis
from sklong._engine.blocks import Blocks
from sklong._engine.equations import Fit, find_root
from sklong._engine.layout import Layout, Part
from sklong._engine.solver import Report, Solution, join, unsolved
from sklong._linalg import block_diagonal
from sklong._models.transition.blocks import set_association, set_regressions
from sklong._models.transition.equations import BASELINE, AlternatingLogistic, Key, TransitionBlock
from sklong._models.transition.penalties import Settings, penalised_root
from sklong._models.transition.plan import Plan
from sklong._models.transition.separate import fit_alone
from sklong._models.transition.stacked import Associations, TwoStages, with_leaving

RUNAWAY = 8.0  # in a fit that has not settled, a larger log odds ratio is taken to be infinite


def fit_transitions(
    blocks: Blocks, plan: Plan, labels: Mapping[Key, list[Any]], settings: Settings, report: Report = None
) -> Fit:
    """Fit freshly cut blocks. `Fit.cross` is left to the caller."""
    bases, states = set_regressions(blocks, plan, settings.l2), plan.moves | plan.entries
    parts = {key: _regression_part(labels[key], basis, len(states[key]) - 1) for key, basis in bases.items()}
    moves = {key: parts[key] for key in plan.moves}
    patient = replace(settings, max_iter=max(settings.max_iter, 100))

    def alone(key: Key, settings: Settings, report: Report = None) -> tuple[Solution, Array]:
        return fit_alone(blocks, key, bases[key], len(states[key]) - 1, settings, report)

    if plan.joint:
        starts, ridges = zip(*(alone(key, replace(patient, rough=True)) for key in moves), strict=True)

        def jointly(pairs: dict[Key, Part]) -> tuple[Layout, Solution]:
            layout, ridge = Layout(moves | pairs), block_diagonal(ridges)
            start = join([*starts, unsolved(np.zeros(layout.size - len(ridge)))])
            ridge = np.pad(ridge, (0, layout.size - len(ridge)))
            return layout, penalised_root(
                AlternatingLogistic(layout), blocks, start.params, ridge, settings, start, report, quick_score=True
            )

        pairs, solution = _with_finite_ratios(blocks, plan, labels, jointly)
        stages = [solution]
    else:
        stages, pairs = [alone(key, settings, report)[0] for key in moves], {}

        def given_moves(pairs: dict[Key, Part]) -> tuple[Layout, Solution]:
            layout, limits = Layout(pairs), (settings.max_iter, settings.tol)
            start = np.zeros(layout.size)
            if not layout.size:
                return layout, unsolved(start)
            return layout, find_root(
                Associations(layout), blocks, start, max_iter=limits[0], tol=limits[1], report=report
            )

        if plan.cells:
            blocks.rewrite(with_leaving, Layout(moves), join(stages).params)
            pairs, solution = _with_finite_ratios(blocks, plan, labels, given_moves)
            stages.append(solution)

    first = {key: alone(key, patient if plan.joint else settings)[0] for key in plan.entries}
    for key in moves if plan.joint else ():
        if not bases[key].rank:  # a state with nobody at risk borrows the first-wave model, as if the past were moot
            entry = (BASELINE, key[1])
            moves[key] = replace(moves[key], held=(1 - 2 * key[2]) * bases[entry].back @ first[entry].params)
    layout = Layout(moves | pairs | {key: parts[key] for key in first}, ["part", "outcome", "term"])
    solution = join([*stages, *first.values()])
    if plan.joint:
        solution = replace(solution, n_iter=stages[0].n_iter)
    equations = AlternatingLogistic(layout) if plan.joint else TwoStages(layout)
    return Fit(equations=equations, blocks=blocks, layout=layout, solution=solution)


def _with_finite_ratios(
    blocks: Blocks,
    plan: Plan,
    labels: Mapping[Key, list[Any]],
    solve: Callable[[dict[Key, Part]], tuple[Layout, Solution]],
) -> tuple[dict[Key, Part], Solution]:
    """Solve for the associations. If odds ratios run away, hold them and solve again."""
    infinite = {key: np.zeros(len(cells), dtype=bool) for key, cells in plan.cells.items()}
    while True:
        pairs = {key: _association_part(labels[key], *set_association(blocks, key, at)) for key, at in infinite.items()}
        layout, solution = solve(pairs)
        beyond = () if solution.sound else blocks.total(_beyond, layout, solution.params, plan.cells)
        if not any(counts.any() for counts in beyond):
            return pairs, solution
        infinite = {key: at | (counts > 0) for (key, at), counts in zip(infinite.items(), beyond, strict=True)}


def _regression_part(labels: list[Any], basis: Basis, n_others: int) -> Part:
    back, null = (block_diagonal([matrix] * n_others) for matrix in (basis.back, basis.null))
    return Part(labels, back, np.tile(basis.kept, n_others), null)


def _association_part(labels: list[Any], basis: Basis, centre: Array, held: Array) -> Part:
    """The intercepts are reported at covariates of zero."""
    uncentre, n = np.eye(len(labels)), len(held)
    uncentre[:n, n:] = -np.outer(basis.kept[:n], centre)
    held = np.pad(held, (0, len(centre)))
    return Part(labels, uncentre @ basis.back, basis.kept, uncentre @ basis.null, held, of_mean=False)


def _beyond(block: TransitionBlock, layout: Layout, params: Array, cells: dict[Key, Array]) -> tuple[Array, ...]:
    """By pair of responses and of states, the steps whose log odds ratio has run away."""
    return tuple(
        np.bincount(block.cells[key], np.abs(params[layout[key]] @ z) > RUNAWAY, len(cells[key]) + 1)[:-1]
        for key, (z, _) in block.associations.items()
    )
