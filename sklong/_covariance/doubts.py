"""Checks by which a fit doubts its own standard errors. Each spends a pass over the data only on a suspect fit."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from sklong._arrays import Array
from sklong._covariance.sandwich import Scores, scores_of
from sklong._covariance.units import Units, sum_over_units
from sklong._engine.blocks import Block
from sklong._engine.equations import Equations, Fit, find_root
from sklong._linalg import diagonal
from sklong._messages import listing
from sklong._notes import note, warn
from sklong.exceptions import InferenceWarning

FEW_EFFECTIVE = 5.0  # units, and also under a tenth of them
SINGLE = 1.5
CURVE = re.compile(r"\b(?:bs|ns|cr|cs|cc|poly)\(|\*\*")  # a term of a spline or a polynomial
FAR = 3.0  # standard errors between an estimate and the independence fit's


def warn_few_effective(fit: Fit, units: Units, covariance: Array, fourth: Array | None) -> None:
    """Name the parameters whose information comes from a few units, however many there are.

    If the units hold the shares h of a parameter's model-based variance, their effective number is 1 / Σh². A suspect
    fit has a small sandwich variance, or influences whose `fourth` powers show that a few of them make it up.

    A curve's ends always rest on a few units. So its terms are not judged, and are held fixed to judge the others.
    """
    carry = fit.layout.back @ fit.solution.bread()
    variance, least = np.diag(covariance), np.clip(units.count / 10, SINGLE, FEW_EFFECTIVE)
    model_based = fit.scale * np.einsum("kp,kp->k", carry, fit.layout.back)
    at = fit.layout.kept & fit.layout.of_mean & (model_based > 0) & np.isfinite(variance)
    if fourth is not None:
        at &= (variance < 0.6 * model_based) | (variance**2 < 2.5 * least * fourth)
    curve = fit.layout.kept & np.array([bool(CURVE.search(str(name))) for name in fit.layout.names])
    if not (at := at & ~curve).any():
        return
    directions = carry[at] / np.sqrt(model_based[at])[:, None]
    if curve.any():
        back = fit.layout.back[curve] / np.linalg.norm(fit.layout.back[curve], axis=1, keepdims=True)
        along = back @ fit.solution.bread()
        directions -= directions @ back.T @ np.linalg.pinv(along @ back.T) @ along
    total, squares = sum_over_units(fit.blocks, units, _powers, _shares, fit.equations, fit.params, directions)
    effective = total**2 / np.maximum(squares, 1e-300)
    if not (few := (effective < least) & (total > 0)).any():
        return
    names, unit = listing(np.array(fit.layout.names, dtype=object)[at][few]), units.name
    cause = (
        f"A single {unit} all but determines {names}"
        if effective[few].max() < SINGLE
        else f"Of the {units.count:,} {unit}s, effectively only {effective[few].min():.0f} determine {names}"
    )
    warn(
        f"{cause}, so a sandwich standard error there tends to be far too small. Look for a rare category, an extreme "
        f"value or weight, or a {unit} with very many rows, and merge, transform or trim it.",
        InferenceWarning,
    )


def _shares(block: Block, equations: Equations, params: Array, directions: Array) -> Array:
    shares = np.maximum(equations.information_along(block, params, directions), 0)
    return shares if block.subject_weight is None else shares * block.subject_weight[:, None]


def _powers(values: Array) -> tuple[Array, Array]:
    return values.sum(axis=0), np.einsum("nk,nk->k", values, values)


def note_held_by_penalty(fit: Fit, covariance: Array) -> None:
    """For Firth's fit. Where a term separates, its rows' residuals are all near 0, and so is its sandwich variance."""
    model_based = diagonal(fit.layout.back, fit.solution.bread())
    at = fit.layout.kept & fit.layout.of_mean & (np.diag(covariance) < model_based / 4)
    if at.any():
        errors = ", ".join(f"{error:.3g}" for error in np.sqrt(model_based[at])[:5])
        note(
            f"The standard error of {listing(np.array(fit.layout.names, dtype=object)[at])} is under half the "
            f"model-based one ({errors}). If the term separates the outcomes, only the penalty keeps it finite, and "
            "the interval shown is far too narrow: report the model-based one."
        )


def warn_far_from_independence(
    fit: Fit, plain: Fit, units: Units, errors: Array, corr: str, rough: bool = False
) -> None:
    """Hausman's comparison with `plain`, the fit to the same blocks under independence.

    A warning needs a difference that matters, beside the standard `errors`, and that chance does not explain.
    """
    back, df = fit.layout.back, units.count - fit.rank
    suspect = (np.abs(back @ (fit.params - plain.params)) > FAR * errors).any()
    if not suspect or df < 2 or not (fit.solution.sound and plain.solution.sound):
        return
    if rough:  # `plain` was only a start, in which a rare category's coefficient can be far from its root
        plain = replace(plain, solution=find_root(plain.equations, plain.blocks, plain.params, max_iter=100, tol=1e-7))
    difference = back @ (fit.params - plain.params)
    at = np.abs(difference) > FAR * errors
    if not at.any() or not plain.solution.sound:
        return
    maps = [(scores_of(each), back[at] @ each.bread) for each in (fit, plain)]
    _, variance = sum_over_units(fit.blocks, units, _powers, partial(_difference, maps))
    chance = -special.stdtrit(df, 0.001 / fit.layout.kept.sum()) * np.sqrt(variance * units.count / df)
    at[at] = np.abs(difference[at]) > chance
    if at.any():
        worst = np.flatnonzero(at)[np.argmax(np.abs(difference[at]) / errors[at])]
        here, there = (each.layout.report(each.params)[worst] for each in (fit, plain))
        warn(
            f"The estimate of {listing(np.array(fit.layout.names, dtype=object)[at])} under corr={corr!r} is far from "
            f"that under independence ({here:.3g} against {there:.3g}, {abs(here - there) / errors[worst]:.0f} "
            "standard errors apart), though both should estimate the same number. A covariate may carry over to later "
            "waves, respond to earlier outcomes, or act differently within and between subjects; or dropout may depend "
            'on the outcome. For such covariates use corr="independence" or GMM.',
            InferenceWarning,
        )


def _difference(maps: list[tuple[Scores, Array]], block: Block) -> Array:
    first, second = (scores(block) @ carry.T for scores, carry in maps)
    return first - second
