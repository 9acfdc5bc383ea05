"""MTREM's parameters: their layout, the paper's λ and σ from the working ones, and both stages as one `Fit`."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import null_space

from sklong._arrays import Array
from sklong._covariance.estimate import Covariance, estimate_covariance
from sklong._covariance.units import Units
from sklong._engine.basis import Basis
from sklong._engine.blocks import Blocks, reweighted
from sklong._engine.equations import Fit, evaluate
from sklong._engine.layout import Layout, Part
from sklong._engine.solver import Scoring, Solution, join
from sklong._linalg import inverse_root
from sklong._messages import count
from sklong._models.mtrem.equations import MAX_SD, MTREM, MTREMBlock, Stage
from sklong._models.mtrem.fit import Settings, StageFit, refine
from sklong._models.mtrem.labels import COEFFICIENTS, LOADINGS
from sklong._notes import warn
from sklong.exceptions import InferenceWarning

NIL = 1e-4  # a smaller λσ is a latent correlation below 1e-8, and counts as 0


def stages_of(layout: Layout, constraint: str, n_nodes: int, penalised: list[Basis] | None) -> list[Stage]:
    """The baseline and, unless there is a single wave, the later waves. Parts are named (kind, group of waves)."""
    at = {name: np.arange(layout.size)[layout[name]] for name in layout.parts}
    groups, stages = [group for kind, group in at if kind == "sigma"], []
    for later, members in enumerate(filter(None, (groups[:1], groups[1:]))):
        shared = {"baseline": at["baseline", 0], "loading": at[LOADINGS[later], later]}
        positions = {"sigma": np.array([at["sigma", group] for group in members])}
        if later:
            shared["marginal"], width = at["marginal", 1], len(layout.parts["transition", 1].labels)
            padded = [np.r_[at["transition", group], np.full(width, -1)][:width] for group in members]
            positions["transition"] = np.array(padded)
        positions |= {name: np.tile(values, (len(members), 1)) for name, values in shared.items()}
        own = layout.pack({name: 1 for name in at if name[1] in members}) > 0
        ridges = tuple(
            (at[kind, group], basis.ridge, group - 1 if kind == "transition" else None)
            for (kind, group), basis in zip(at, penalised or (), strict=False)
            if group in members
        )
        stages.append(Stage(bool(later), constraint, n_nodes, positions, own, ridges))
    return stages


@dataclass(frozen=True)
class Dependence:
    """What the data say of one stage's λ and σ."""

    stage: Stage
    anchor: int  # the response whose λ is 1
    nil: Array  # (groups,) σ is 0
    limited: Array  # (groups, responses) λσ is at its limit
    estimated: Array  # (parameter,) a λ or σ that has a standard error

    def normalised(self, params: Array) -> Array:
        """The parameters, with this stage's λ and σ as the paper has them."""
        out, stage = params.copy(), self.stage
        unit = params[stage.loadings[self.anchor]]
        nil = np.abs(stage.sds(params)).max(axis=1) < NIL
        out[stage.loadings] = params[stage.loadings] / unit + 0.0 if unit and not nil.all() else 1.0
        out[stage.sigmas] = np.abs(unit * params[stage.sigmas]) * ~nil
        return out

    def jacobian(self, params: Array) -> Array:
        """Of the λ and σ in `normalised` that have standard errors."""
        out, values = np.zeros((len(params), len(params))), self.normalised(params)
        loadings, sigmas = self.stage.loadings, self.stage.sigmas
        if not self.nil.all():
            unit = params[loadings[self.anchor]]
            out[loadings, loadings], out[sigmas, sigmas] = 1 / unit, np.abs(unit) * np.sign(params[sigmas])
            out[np.r_[loadings, sigmas], loadings[self.anchor]] += np.r_[-values[loadings], values[sigmas]] / unit
        return out * self.estimated[:, None]


def dependence(fit: StageFit) -> Dependence:
    stage, sds = fit.stage, np.abs(fit.stage.sds(fit.solution.params))
    nil, limited = sds.max(axis=1) < NIL, sds > MAX_SD
    bound, anchor = limited.any(axis=1), int(np.argmax(sds.max(axis=0) >= NIL))
    # Two large λσ at a wave are its σ running away, which leaves the other waves to place the loadings. One alone is a
    # loading running away, and then every number of the stage depends on the limit.
    placed = (~bound & ~nil).any() and ((sds[bound] > MAX_SD / 2).sum(axis=1) > 1).all()
    estimated = np.zeros(len(stage.own), dtype=bool)
    estimated[stage.loadings], estimated[stage.sigmas] = fit.linked & (fit.linked.sum() > 2), ~nil & ~bound
    estimated[stage.loadings[anchor]] = False
    return Dependence(stage, anchor, nil, limited, estimated & placed & fit.identified)


def limited_groups(blocks: Blocks, fit: StageFit) -> list[int]:
    """The groups of waves where γ is at its limit. The baseline is group 0."""
    return sorted(set(blocks.total(_limited, fit.stage, fit.solution.params)[0]))


def _limited(block: MTREMBlock, stage: Stage, params: Array) -> tuple[list[int]]:
    return ([int(group) + 1 for group, _, _ in stage.beyond_limit(block, params)],)


def _reported(working: Layout, parts: list[Dependence], params: Array) -> Array:
    for part in parts:
        params = part.normalised(params)
    return working.report(params)


def _layout(working: Layout, found: list[Dependence], limited: list[int], params: Array) -> Layout:
    """Every λ and σ becomes one part, linearised at the estimate, since each depends on the anchor's λ."""
    parts = {name: part for name, part in working.parts.items() if name[0] in COEFFICIENTS}
    for name in [("transition", group) for group in limited]:
        parts[name] = replace(parts[name], kept=np.zeros_like(parts[name].kept))
    first = next(name for name in working.parts if name not in parts)
    at, rows = slice(working[first].start, None), slice(working.reported[first].start, None)
    back = np.sum([part.jacobian(params) for part in found], axis=0)[at, at]
    kept = np.any([part.estimated[at] for part in found], axis=0)
    held = _reported(working, found, params)[rows] - back @ params[at]
    # A subject's observed information on λ and σ is often negative, so it cannot count their effective subjects.
    parts["dependence"] = Part(working.labels[rows], back, kept, held=held, of_mean=False)
    layout = Layout(parts, ["part", "term"])
    layout.names = [f"{part} {term}" for part, term in layout.labels]
    return layout


def flat_directions(fit: StageFit) -> Array:
    """Which runaway directions are mostly of λ and σ, and so a flat likelihood rather than separation."""
    squares = fit.solution.runaway**2
    return 2 * squares[np.r_[fit.stage.loadings, fit.stage.sigmas]].sum(axis=0) > squares.sum(axis=0)


def _interior(fit: StageFit, part: Dependence) -> Solution:
    """The solution, with what sits at a boundary held there, and without its flat directions."""
    free = np.linalg.qr(fit.solution.free)[0]
    held = np.r_[fit.stage.sigmas[part.nil], fit.stage.loadings if part.nil.all() else np.zeros(0, dtype=int)]
    if np.abs(free[held]).max(initial=0.0) > 1e-6:
        free = free @ null_space(free[held], 1e-6)
    return replace(fit.solution, free=free, runaway=fit.solution.runaway[:, ~flat_directions(fit)])


def stack(
    fits: list[StageFit], parts: list[Dependence], limited: list[int], working: Layout, blocks: Blocks, how: Settings
) -> tuple[Fit, float]:
    """Both stages as one set of estimating equations, and their log-likelihood."""
    params, loglik, cross = fits[-1].solution.params, 0.0, None
    for fit in fits:
        # The solver last looked at the likelihood one step, no longer than tol, before the estimate.
        found = fit.solution.scoring.detail if how.tol <= 1e-7 else evaluate(fit.stage, blocks, params)
        loglik += found.objective + blocks.total(fit.stage.penalty, params)[0]
        if fit.stage.later:
            cross = found.information * np.outer(fit.stage.own, ~fit.stage.own)
    # Each stage's solution spans all the parameters, so the copies that `join` lays end to end are added up.
    joined, add = join(list(map(_interior, fits, parts))), np.tile(np.eye(len(params)), len(fits))
    scoring = Scoring(add @ joined.scoring.score, add @ joined.scoring.information @ add.T, joined.scoring.unit)
    stacked = Fit(
        equations=MTREM([fit.stage for fit in fits]),
        blocks=blocks,
        layout=_layout(working, parts, limited, params),
        solution=replace(joined, params=params, scoring=scoring, free=add @ joined.free, runaway=add @ joined.runaway),
        cross=cross,
        n_coefficients=max(fit.solution.free.shape[1] for fit in fits),
        refit=partial(_refit, fits, parts, working, blocks, how),
    )
    return stacked, loglik


def _refit(
    fits: list[StageFit], parts: list[Dependence], working: Layout, blocks: Blocks, how: Settings, weight: Array
) -> tuple[Array, bool]:
    params, blocks, sound = fits[-1].solution.params, reweighted(blocks, weight), True
    for fit in fits:
        _, again = refine(fit.stage, blocks, replace(fit.solution, params=params), how)
        params, sound = again.params, sound and again.converged and again.free.shape == fit.solution.free.shape
    return _reported(working, parts, params), sound


def covariance_of(fit: Fit, fits: list[StageFit], units: Units, cov_type: str) -> Covariance:
    """Where the likelihood is flat, the huge model-based variance is added."""
    if cov_type == "model":
        found = _empirical_covariance(fit, [each.stage for each in fits], units)
    else:
        found = estimate_covariance(fit, units, cov_type)
    flat = fit.layout.back @ np.hstack([each.solution.runaway[:, flat_directions(each)] for each in fits])
    return found if found.matrix is None else replace(found, matrix=found.matrix + flat @ flat.T)


def _score_products(block: MTREMBlock, stages: list[Stage], params: Array) -> tuple[Array]:
    root = 1.0 if block.subject_weight is None else np.sqrt(block.subject_weight)[:, None]
    scores = [stage.scores(block, params) * stage.own / root for stage in stages]
    return (
        np.sum([each.T @ each + stage.ridge(block)[0] for each, stage in zip(scores, stages, strict=True)], axis=0),
    )


def _empirical_covariance(fit: Fit, stages: list[Stage], units: Units) -> Covariance:
    """From the empirical information, (24) and (25).

    Under the model the later scores have mean zero given the baseline, so the two stages' scores are uncorrelated.
    """
    description, free = "model-based (empirical information)", fit.solution.free
    if units.weight is not None and np.ptp(units.weight) > 1e-12:
        warn('Model-based standard errors do not allow for sampling weights. Use cov_type="robust".', InferenceWarning)
    (products,) = fit.blocks.total(_score_products, stages, fit.params)
    root = free @ inverse_root(free.T @ fit.solution.scoring.information @ free)
    if units.count <= fit.rank or np.linalg.eigvalsh(root.T @ products @ root).min(initial=1.0) < 1e-8:
        warn(
            f"The empirical information of {count(units.count, 'subject')} is singular, so no standard errors are "
            "given. Use more subjects or fewer terms, or set pool_waves=True.",
            InferenceWarning,
        )
        return Covariance(None, description)
    return replace(estimate_covariance(fit.with_information(products), units, "model"), description=description)
