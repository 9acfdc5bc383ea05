"""Tests of moments, one by one and jointly. Arrays are (term, residual wave t, covariate wave s)."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sklong._arrays import Array
from sklong._linalg import inverse_root
from sklong._models.gee.fit import fit_rows
from sklong._models.gmm.equations import REPEATED, Moments, linearised_minimum
from sklong._models.gmm.sample import Start
from sklong._structures.links import LINKS


@dataclass(frozen=True)
class Correlations:
    """The thesis's tests. NaN marks a moment that cannot be tested."""

    correlation: Array
    p_value: Array
    blind: Array  # (wave,) True where the wave's own regression leaves no residual


def correlation_tests(start: Start, family: str, link: str) -> Correlations:
    """Correlate each wave's residuals, from its own regression, with x · dμ/dη at each wave."""
    sample = start.sample
    residual, slope = _wave_regressions(start, family, link)
    weight = sample.seen * sample.weight
    residual, spread = _standardised(residual, weight)
    blind = spread <= 1e-6 * start.spread
    residual[blind] = 0.0
    weighted, squares = residual * sample.weight, residual**2 * sample.weight
    correlation, z = np.full((2, len(sample.x), len(weight), len(weight)), np.nan)
    for j in np.flatnonzero(start.basis.kept):
        instrument, _ = _standardised(sample.x[j] * slope, weight)
        products, variance = weighted @ instrument.T, weighted**2 @ (instrument**2).T
        norms = (squares @ sample.seen.T) * (weight @ (instrument**2).T)  # over the subjects seen at both waves
        np.divide(products, np.sqrt(norms), out=correlation[j], where=variance > 0)
        np.divide(products, np.sqrt(variance), out=z[j], where=variance > 0)
    return Correlations(correlation, 2 * special.ndtr(-np.abs(z)), blind & sample.seen.any(axis=1))


def _wave_regressions(start: Start, family: str, link: str) -> tuple[Array, Array]:
    """Raw residuals and dμ/dη. A wave whose regression does not converge has residuals of zero."""
    sample = start.sample
    residual, slope = np.zeros((2, *sample.y.shape))
    for t in np.flatnonzero(sample.seen.any(axis=1)):
        seen = sample.seen[t]
        x, y = sample.x[:, t, seen][start.basis.kept].T, sample.y[t, seen]
        eta, converged = np.zeros(len(y)), True
        if x.any():
            weight = sample.weight[seen] if sample.weighted else None
            basis, fit = fit_rows(x, y, intercept=sample.intercept, family=family, link=link, weight=weight)
            eta, converged = basis.apply(x) @ fit.params, fit.solution.converged
        mean, slope[t, seen] = LINKS[link].evaluate(eta)
        residual[t, seen] = (y - mean) * converged
    return residual, slope


def _standardised(values: Array, weight: Array) -> tuple[Array, Array]:
    """Values with mean 0 and variance 1 in each wave, or zeros where they do not vary; and their spread."""
    share = weight / np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
    mean = (share * values).sum(axis=1, keepdims=True)
    centred = (values - mean) * (weight > 0)
    spread = np.sqrt((share * centred**2).sum(axis=1, keepdims=True))
    return centred / np.where(spread > 1e-12 * np.abs(mean), spread, np.inf), spread[:, 0]


def joint_tests(start: Start, candidates: Array, terms: Array, by: str) -> Array:
    """Lai and Small's test of each group of a term's moments, added to the same-wave moments of all terms.

    Both objectives are linearised at the independence fit. Each moment gets the p-value of its group.
    """
    waves = np.arange(candidates.shape[1])
    lag = np.subtract.outer(waves, waves)
    group = lag if by == "lag" else np.sign(lag)
    p_value = np.full(candidates.shape, np.nan)
    for j in terms:
        mask = start.basis.kept[:, None, None] & (lag == 0)
        mask[j] |= candidates[j]
        moments = Moments(start, mask)
        sums = *moments.totals(start.fit.params, fixed=True), moments.covariance(start.fit.params, 2)
        member = group[moments.t, moments.s]
        base, base_rank = _objective(*sums, member == 0)
        for label in np.unique(member[member != 0]):
            larger, rank = _objective(*sums, (member == 0) | (member == label))
            if rank > base_rank:
                p_value[j, group == label] = special.chdtrc(rank - base_rank, max(larger - base, 0.0))
    return p_value


def _objective(total: Array, jacobian: Array, covariance: Array, chosen: Array) -> tuple[float, int]:
    root = inverse_root(covariance[np.ix_(chosen, chosen)], REPEATED)
    return linearised_minimum(total[chosen], jacobian[chosen], root)[1], root.shape[1]


def repeats(start: Start, mask: Array) -> Array:
    """The moments whose covariate at s is a linear function of the terms at t, as time-constant ones are.

    Under the identity link they repeat the same-wave moments. Under any other they differ from them by μ'[s] − μ'[t]
    alone, which vanishes with the coefficients of the time-varying terms, so a fixed weight matrix rewards shrinking
    those coefficients to zero.
    """
    sample, kept = start.sample, start.basis.kept
    found = np.zeros(mask.shape, dtype=bool)
    spanned: Array = np.diagonal(mask[kept], axis1=1, axis2=2).min(axis=0)
    for t, s in np.argwhere(mask.any(axis=0) & spanned[:, None] & ~np.eye(len(spanned), dtype=bool)):
        both = sample.seen[t] & sample.seen[s]
        here, there = start.x[:, t] * both, (sample.x[:, s] - start.basis.shift[:, None]) * both
        explained = inverse_root(here @ here.T).T @ (here @ there.T)
        found[:, t, s] = (explained**2).sum(axis=0) >= (1 - 1e-8) * np.einsum("jn,jn->j", there, there)
    return found & mask
