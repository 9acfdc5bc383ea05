"""bootstrap."""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils import check_random_state
from sklearn.utils.parallel import Parallel, delayed

from sklong._arrays import Array, run_rows, run_starts
from sklong._data.frames import as_column, as_frame, column, locate, to_pandas, with_column
from sklong._data.households import linked_households
from sklong._data.panel import MAIN
from sklong._data.ranks import row_ranks
from sklong._messages import check_number, show
from sklong._notes import warn
from sklong._progress import progress
from sklong._protocol import Model
from sklong._results.table import critical_value, tidy
from sklong._wrappers import fit_arguments, model_view
from sklong.exceptions import InferenceWarning
from sklong.inference._terms import left_out

_ROLES = ("subject", "household", "cluster")  # from the narrowest to the widest
_BATCH = 20  # resamples per task, so that the data travels to a worker less often


def bootstrap(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    statistic: Callable[[Any], Any] | None = None,
    n_resamples: int = 1000,
    level: float = 0.95,
    return_samples: bool = False,
    sample_weight: Any = None,
    groups: Any = None,
    time: Any = None,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: int = 0,
) -> Any:
    """Resample whole subjects, households or clusters, and fit the whole estimator again each time.

    The widest of these that the estimator names is drawn, and one drawn twice counts as two. A resample that cannot be
    fitted, does not converge or loses a term is left out, with a warning that counts them.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        It need not be fitted, and is left as it is.
    X, y, sample_weight, groups, time
        As in ``fit``.
    statistic : callable, optional
        From a fitted copy of ``estimator`` to a number, an array or a Series. By default ``params_``.
    n_resamples : int, default=1000
        The number of resamples.
    level : float, default=0.95
        Confidence level of the percentile intervals.
    return_samples : bool, default=False
        Also return the statistic of each resample.
    n_jobs : int, optional
        Parallel fits, through joblib. It does not change the result.
    random_state : int, optional
        The seed.
    verbose : int, default=0
        Show progress on standard error.

    Returns
    -------
    table : DataFrame
        The columns of a summary's table: the full sample's estimate, the resamples' standard deviation, a normal test
        from these two, and the percentile interval. With clusters the test is by t, on clusters less coefficients.
        The percentile interval has no such allowance, and tends to be too narrow with few clusters.
    samples : DataFrame
        One row per resample kept, if ``return_samples``.

    Examples
    --------
    >>> from sklong import GEEClassifier
    >>> from sklong.datasets import load_ohio
    >>> from sklong.inference import bootstrap
    >>> df = load_ohio()
    >>> gee = GEEClassifier(subject="id", time="age", formula="age + smoke")
    >>> bootstrap(gee, df, df["wheeze"], n_resamples=50, random_state=0)["std_error"].round(1).tolist()
    [0.1, 0.0, 0.2]
    """
    check_number("n_resamples", n_resamples, 2, whole=True)
    critical_value(level, None)
    frame, named = as_frame(X)
    X, y = frame if named else np.asarray(X), to_pandas(y)
    given = {"sample_weight": sample_weight, "groups": groups, "time": time}
    given = {name: as_column(values, frame, name) for name, values in given.items() if values is not None}
    fitted = clone(estimator).fit(X, y, **fit_arguments(estimator, **given))
    model, rows = model_view(fitted, X)
    if getattr(model.estimator, "design", None) is not None:
        raise ValueError(
            "Resampling subjects would ignore the design's strata and PSUs. Use SurveyDesign(replicates=)."
        )
    keys = {role: key for role in _ROLES if (key := getattr(model.estimator, role, None)) is not None}
    if rows is not X and not all(isinstance(key, str) for key in keys.values()):
        role = next(role for role, key in keys.items() if not isinstance(key, str))
        other = ", or groups=" if role == "subject" else ""
        raise ValueError(f"In a Pipeline, bootstrap needs the {role}'s name in X and not its position{other}.")
    labels = {role: locate(frame, named, key, role) for role, key in keys.items()}
    _refuse_ids_as_covariates(model, labels)
    ids = {"subject": given.get("groups", pd.Series(np.arange(len(frame))))}
    ids |= {role: column(frame, label) for role, label in labels.items()}
    ranks, widest = {role: row_ranks(series, role) for role, series in ids.items()}, list(ids)[-1]
    unit = linked_households(ranks["subject"], ranks[widest]) if widest == "household" else ranks[widest]

    estimate = _as_series(model.params if statistic is None else statistic(fitted))
    if unit.max() < len(model.schema["codings"][MAIN]["terms"]):
        raise ValueError(f"With no more {widest}s than coefficients, resamples are degenerate. Use more {widest}s.")
    job = _Job(
        estimator,
        X,
        y if hasattr(y, "iloc") else np.asarray(y),
        given,
        labels,
        ranks,
        unit,
        statistic,
        _levels(model),
        model.params.index[left_out(model)],
    )
    seeds = check_random_state(random_state).randint(2**31, size=n_resamples)
    batches = [seeds[at : at + _BATCH] for at in range(0, n_resamples, _BATCH)]
    done = Parallel(n_jobs=n_jobs, return_as="generator")(delayed(_run)(job, batch) for batch in batches)
    results = [result for batch in progress(done, len(batches), "Bootstrap", verbose) for result in batch]
    results = [r if isinstance(r, str) or r.index.equals(estimate.index) else "A term was lost." for r in results]
    kept = [result.to_numpy() for result in results if not isinstance(result, str)]
    if failures := [result for result in results if isinstance(result, str)]:
        message = f"{len(failures)} of {n_resamples} resamples gave no estimate. The first: {failures[0]}"
        if len(kept) < 2:
            raise ValueError(message)
        warn(f"{message} Leaving them out may narrow the intervals.", InferenceWarning)

    samples = pd.DataFrame(kept, columns=estimate.index)
    reference = model.scales.reference if statistic is None else 0.0
    errors = samples.std().where((samples != reference).any())  # none for what was left out or is fixed
    df = max(model.n_units - len(model.params) + len(job.left_out), 1) if widest == "cluster" else None
    table = tidy(estimate, errors, estimate.index, level, df, reference)
    table["conf_low"], table["conf_high"] = np.quantile(kept, [0.5 - level / 2, 0.5 + level / 2], axis=0)
    return (table, samples) if return_samples else table


def _refuse_ids_as_covariates(model: Model, labels: dict[str, Hashable]) -> None:
    for role, label in labels.items():
        if any(label in coding["levels"] for coding in model.schema["codings"].values()):
            raise ValueError(
                f"The {role} column {show(label)} is also a covariate, but each resample gives its {role}s new ids. "
                "Leave it out of the formula, or put what it stands for in a column of its own."
            )


def _as_series(value: Any) -> pd.Series:
    return value.astype(float) if isinstance(value, pd.Series) else pd.Series(np.ravel(value), dtype=float)


@dataclass(frozen=True)
class _Job:
    estimator: Any
    X: Any
    y: Any
    arguments: dict[str, pd.Series]
    labels: dict[str, Hashable]  # of the id columns, by role
    ranks: dict[str, Array]  # of each row's ids, by role
    unit: Array  # what is resampled
    statistic: Callable[[Any], Any] | None
    levels: dict[Any, Any]  # of the full sample
    left_out: pd.Index


def _run(job: _Job, seeds: Array) -> list[pd.Series | str]:
    """Each resample's statistic, or why it has none."""
    order = np.argsort(job.unit, kind="stable")
    starts = run_starts(job.unit[order])
    sizes, results = np.diff(starts), []
    for seed in seeds:
        drawn = np.random.default_rng(seed).integers(len(sizes), size=len(sizes))
        rows, copy = order[run_rows(starts[drawn], sizes[drawn])], np.repeat(np.arange(len(drawn)), sizes[drawn])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results.append(_refit(job, rows, copy))
    return results


def _refit(job: _Job, rows: Array, copy: Array) -> pd.Series | str:
    ids = {role: pd.factorize(copy * (rank.max() + 1) + rank[rows])[0] for role, rank in job.ranks.items()}
    X, y = (data.iloc[rows] if hasattr(data, "iloc") else data[rows] for data in (job.X, job.y))
    for role, label in job.labels.items():
        X = with_column(X, label, ids[role])
    if hasattr(X, "index") and hasattr(y, "iloc"):
        y = y.set_axis(X.index)
    arguments = {name: values.array[rows] for name, values in job.arguments.items()}
    # With ids in X, groups reach only a search's splitter, which must keep a subject's copies in one fold.
    arguments["groups"] = job.unit[rows] if "subject" in job.labels else ids["subject"]
    try:
        fitted = clone(job.estimator).fit(X, y, **fit_arguments(job.estimator, **arguments))
        model = model_view(fitted)[0]
        if not model.converged:
            return "The fit did not converge, or met separation."
        recoded = any(job.levels.get(key, levels) != levels for key, levels in _levels(model).items())
        if recoded or not model.params.index[left_out(model)].isin(job.left_out).all():
            return "A term was lost."
        return _as_series(model.params if job.statistic is None else job.statistic(fitted))
    except ValueError as error:
        return str(error)


def _levels(model: Model) -> dict[Any, Any]:
    """The categories of each column and factor. A coefficient means something else once they change."""
    codings = model.schema["codings"].values()
    return {key: levels for coding in codings for key, levels in (coding["levels"] | coding["factors"]).items()}
