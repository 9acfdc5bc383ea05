"""MTREM's parameters: their layout, the paper's λ and σ from the working ones, and both stages as one `Fit`."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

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
from sklong._models.mtrem.equations import FirstOrder
from sklong._models.mtrem.fit import Settings, StageFit, refine
from sklong._models.mtrem.form import BETA, BETA_STAR, Form, Name
from sklong._models.mtrem.general import General
from sklong._models.mtrem.labels import COEFFICIENTS, LOADINGS
from sklong._models.mtrem.links import LINKS
from sklong._models.mtrem.stage import MTREM, MTREMBlock, Stage
from sklong._notes import warn
from sklong.exceptions import InferenceWarning

NIL = 1e-4  # a smaller λσ is a latent correlation below 1e-8, and counts as 0


def stages_of(layout: Layout, form: Form, bases: dict[Name, Basis], n_nodes: int) -> list[Stage]:
    """The baseline and the later waves, or one stage for all."""
    at, stages = {name: np.arange(layout.size)[layout[name]] for name in layout.parts}, list[Stage]()
    for groups in form.stages:
        later = int(groups[-1] > 0)
        loadings, sigmas = at[LOADINGS[later], later], np.array([at["sigma", group] for group in groups])
        common: dict[str, Any] = {
            "groups": groups,
            "link": LINKS[form.link],
            "n_nodes": n_nodes,
            "loadings": loadings,
            "sigmas": sigmas[:, 0],
            "own": layout.pack({name: 1 for name in at if name[1] in groups}) > 0,
            "ridges": tuple(
                (at[name], basis.ridge, groups.index(name[1]) if name[0] == "transition" else None)
                for name, basis in bases.items()
                if name[1] in groups and basis.ridge.any()
            ),
        }
        if later and form.general:
            first = layout[BETA if form.shared else BETA_STAR]
            stages.append(General(**common, first_beta=first, beta=layout[BETA], alpha=_to_alpha(layout, form)))
            continue
        alike, positions = {"baseline": at[BETA_STAR], "loading": loadings}, {"sigma": sigmas}
        if later:
            alike["marginal"], width = at[BETA], len(layout.parts[form.transitions[0]].labels)
            positions["transition"] = np.array(
                [np.r_[at[name], np.full(width, -1)][:width] for name in form.transitions]
            )
        positions |= {name: np.tile(values, (len(groups), 1)) for name, values in alike.items()}
        stages.append(FirstOrder(**common, constraint=form.constraint, positions=positions))
    return stages


def _to_alpha(layout: Layout, form: Form) -> Array:
    """The map from the working coefficients to α, as (group, lag, term, coefficient)."""
    last = form.transitions[-1]
    out = np.zeros((len(form.waves), last[2], len(layout.parts[last].labels), layout[last].stop))
    for name in form.transitions:
        out[name[1], name[2] - 1, :, layout[name]] = layout.parts[name].back
    return out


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
    nil, limited = sds.max(axis=1) < NIL, sds > stage.link.max_sd
    bound, anchor = limited.any(axis=1), int(np.argmax(sds.max(axis=0) >= NIL))
    # Two large λσ at a wave are its σ running away, which leaves the other waves to place the loadings. One alone is a
    # loading running away, and then every number of the stage depends on the limit.
    placed = (~bound & ~nil).any() and ((sds[bound] > stage.link.max_sd / 2).sum(axis=1) > 1).all()
    estimated = np.zeros(len(stage.own), dtype=bool)
    estimated[stage.loadings], estimated[stage.sigmas] = fit.linked & (fit.linked.sum() > 2), ~nil & ~bound
    estimated[stage.loadings[anchor]] = False
    return Dependence(stage, anchor, nil, limited, estimated & placed & fit.identified)


def limited_groups(blocks: Blocks, fit: StageFit) -> list[int]:
    """The groups of waves where γ is at its limit. The baseline is group 0."""
    return sorted(set(blocks.total(_limited, fit.stage, fit.solution.params)[0]))


def _limited(block: MTREMBlock, stage: Stage, params: Array) -> tuple[list[int]]:
    return ([group for group, *_ in stage.beyond_limit(block, params)],)


def _reported(working: Layout, parts: list[Dependence], params: Array) -> Array:
    for part in parts:
        params = part.normalised(params)
    return working.report(params)


def _layout(working: Layout, found: list[Dependence], limited: list[int], params: Array) -> Layout:
    """Every λ and σ becomes one part, linearised at the estimate, since each depends on the anchor's λ."""
    parts = {name: part for name, part in working.parts.items() if name[0] in COEFFICIENTS}
    for name in [name for name in parts if name[0] == "transition" and name[1] in limited]:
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
) -> tuple[Fit, list[float]]:
    """The stages as one set of estimating equations, and the log-likelihood of each."""
    params, logliks, cross = fits[-1].solution.params, [], None
    for fit in fits:
        # The solver last looked at the likelihood one step, no longer than tol, before the estimate.
        found = fit.solution.scoring.detail if how.tol <= 1e-7 else evaluate(fit.stage, blocks, params)
        logliks.append(found.objective + blocks.total(fit.stage.penalty, params)[0])
        if fit.stage.groups[0]:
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
    return stacked, logliks


def unbroken_loglik(fit: StageFit, blocks: Blocks, how: Settings) -> float | None:
    """The stage's maximum when each gap restarts the history, as it does at order 1. None if that changes nothing.

    Only these likelihoods are nested across orders: otherwise a higher order sees past a gap even where its own γ is 0.
    """
    stage = fit.stage
    if not isinstance(stage, General) or stage.alpha.shape[1] == 1 or not blocks.total(stage.has_gaps)[0]:
        return None
    again, found = refine(replace(stage, unbroken=True), blocks, fit.solution, replace(how, tol=max(how.tol, 1e-6)))
    return float(found.scoring.objective + blocks.total(again.penalty, found.params)[0])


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
    if cov_type == "model" and units.weighted:
        warn('Model-based standard errors do not allow for sampling weights. Use cov_type="robust".', InferenceWarning)
    if cov_type == "model" and fits[0].stage.later:  # one likelihood, maximised at once
        found = replace(estimate_covariance(fit, units, "model"), description="model-based (observed information)")
    elif cov_type == "model":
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
