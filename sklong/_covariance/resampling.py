"""Covariances from refits: replicate weights, the jackknife, and the one loop of every bootstrap."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
from sklearn.utils.parallel import Parallel, delayed

from sklong._arrays import Array
from sklong._covariance.units import Units
from sklong._engine.blocks import reweighted
from sklong._engine.equations import Fit, find_root
from sklong._notes import warn
from sklong._progress import progress
from sklong.exceptions import InferenceWarning

T = TypeVar("T")
_BATCH = 20  # resamples per task, so that the data travels to a worker less often


def refits(fit: Fit, weights: Iterable[Array], noun: str) -> Array:
    """The reported estimates under each set of row weights, with a warning if some are not sound."""

    def solve_again(weight: Array) -> tuple[Array, bool]:
        blocks = reweighted(fit.blocks, weight)
        return fit.outcome(find_root(fit.equations, blocks, fit.params, max_iter=100, tol=1e-8, after=fit.solution))

    results = [(fit.refit or solve_again)(weight) for weight in weights]
    if failed := sum(not sound for _, sound in results):
        warn(
            f"{failed} of {len(results)} {noun} fits did not converge or met separation, so the standard errors are "
            "unreliable. Merge rare categories, or raise max_iter.",
            InferenceWarning,
        )
    return np.array([estimate for estimate, _ in results])


def jackknife(fit: Fit, units: Units) -> Array:
    """From one refit without each unit."""
    assert units.of_rows is not None
    codes, weight = units.of_rows(), 1.0 if units.weight is None else units.weight
    estimates = refits(fit, (weight * (codes != unit) for unit in range(units.count)), "jackknife")
    spread = estimates - estimates.mean(axis=0)
    return (1 - 1 / len(spread)) * spread.T @ spread


def bootstrap_results(job: Callable[[Array], T], n_units: int, seeds: Array, n_jobs: Any, verbose: int) -> list[T]:
    """``job(drawn)`` for one draw of units, with replacement, per seed. The results do not depend on `n_jobs`."""
    tasks = [delayed(_run)(job, n_units, seeds[at : at + _BATCH]) for at in range(0, len(seeds), _BATCH)]
    done = progress(Parallel(n_jobs=n_jobs, return_as="generator")(tasks), len(tasks), "Bootstrap", verbose)
    return [result for batch in done for result in batch]


def _run(job: Callable[[Array], T], n_units: int, seeds: Array) -> list[T]:
    return [job(np.random.default_rng(seed).integers(n_units, size=n_units)) for seed in seeds]
