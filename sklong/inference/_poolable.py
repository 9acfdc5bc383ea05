"""Whether fits are one analysis of several imputations."""

from collections.abc import Iterator, Mapping
from typing import Any

import joblib
import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from sklong._messages import listing, show
from sklong._notes import warn
from sklong._protocol import Model
from sklong._wrappers import is_search, model_view, unwrap
from sklong.exceptions import InferenceWarning
from sklong.inference._rubin import PooledModel
from sklong.inference._terms import left_out

_HOW = "[clone(model).fit(frame, frame[outcome]) for frame in impute_panel(...)]"
_INCIDENTAL = {"verbose", "random_state", "n_jobs", "tol", "max_iter", "keep_history", "formula", "missing"}


def read_fits(fits: Any) -> tuple[list[Any], list[Model]]:
    """The fits and their views. Refuses those that cannot be pooled, and warns of doubtful ones."""
    if hasattr(fits, "fit") or not np.iterable(fits) or isinstance(fits, str):
        raise ValueError(f"pool takes a list of fits, one per imputation, as from {_HOW}; got {type(fits).__name__}.")
    fits = list(fits.values() if isinstance(fits, Mapping) else fits)
    if len(fits) < 2:
        raise ValueError(f"pool needs the fits of at least two imputations, as from {_HOW}; got {len(fits)}.")
    models = [model_view(fit)[0] for fit in fits]
    if any(isinstance(model, PooledModel) for model in models):
        raise ValueError("These results are pooled already. Pool the fits of all the imputations in one call.")
    if len({id(model.estimator) for model in models}) < len(models):
        raise ValueError(
            "The list holds one estimator more than once. fit returns the estimator itself, so each fit replaced the "
            f"one before. Use sklearn.base.clone, as in {_HOW}."
        )
    for at, model in enumerate(models[1:], 1):
        _require_same(models[0], model, at)
    _warn_doubts(fits, models)
    return fits, models


def _meaning(model: Model) -> dict[str, Any]:
    classes = model.schema["target"]["classes"]
    return {
        "estimator": model.name,
        "response": model.responses,
        "categories of the response": classes and [known.tolist() for known in classes],
        "link": model.link,
        "family": getattr(model.estimator, "family", None),
    }


def _levels(model: Model) -> dict[Any, list[Any]]:
    codings = model.schema["codings"].values()
    return {
        k: list(v) for coding in codings for k, v in (coding["levels"] | coding["factors"]).items() if v is not None
    }


def _require_same(first: Model, other: Model, at: int) -> None:
    for (what, ours), theirs in zip(_meaning(first).items(), _meaning(other).values(), strict=True):
        if ours != theirs:
            raise ValueError(
                f"The fits differ in their {what}: {show(ours)} in fits[0], and {show(theirs)} in fits[{at}]. Fit one "
                "model to every imputation."
            )
    terms, others = list(first.params.index), list(other.params.index)
    if terms != others:
        lone = [(0, [t for t in terms if t not in others]), (at, [t for t in others if t not in terms])]
        found = "; ".join(f"only fits[{k}] has {listing(names)}" for k, names in lone if names)
        raise ValueError(
            f"The fits' terms differ: {found or f'fits[0] and fits[{at}] have them in another order'}. Fit one formula "
            "to every imputation, and merge categories that some imputations lack."
        )
    known = _levels(other)
    for name, levels in _levels(first).items():
        if known.get(name, levels) != levels:
            raise ValueError(
                f"The fits' terms differ: {show(name)} has the levels {listing(levels)} in fits[0], and "
                f"{listing(known[name])} in fits[{at}]. Give it the same categories in every imputation."
            )
    unknown = np.isnan(first.std_errors) != np.isnan(other.std_errors)
    if unknown.any() and (partly := unknown & (left_out(first) | left_out(other))).any():
        raise ValueError(
            f"The fits' terms differ: only one of fits[0] and fits[{at}] could estimate "
            f"{listing(first.params.index[partly])}, which the other left out as constant or collinear. Drop that "
            "term or merge its levels, and fit again."
        )


def same_transforms(models: list[Model]) -> bool:
    """Whether a formula's centring, scaling and knots are the same in all fits."""
    learned = [[coding["transforms"] for coding in model.schema["codings"].values()] for model in models]
    return not any(map(any, learned)) or _agree(learned)


def _agree(states: list[Any]) -> bool:
    try:
        for state in states[1:]:
            np.testing.assert_equal(state, states[0])
    except (AssertionError, TypeError, ValueError):  # objects without equality are compared by their content
        return len({joblib.hash(state) for state in states}) == 1
    return True


def _steps(fit: Any) -> Iterator[Any]:
    """The transformers before the model."""
    if isinstance(fit, Pipeline):
        yield from (step for _, step in fit.steps[:-1] if step not in (None, "passthrough"))
        yield from _steps(fit.steps[-1][1])
    elif isinstance(fit, FrozenEstimator) or is_search(fit):
        yield from _steps(fit.estimator if isinstance(fit, FrozenEstimator) else fit.best_estimator_)


def _learned(fit: Any) -> list[Any]:
    steps = [{k: v for k, v in vars(step).items() if k.endswith("_") and k[0] != "_"} for step in _steps(fit)]
    return [*steps, getattr(unwrap(fit)[0], "cutoffs_", None)]


def _warn_doubts(fits: list[Any], models: list[Model]) -> None:
    if failed := [at for at, model in enumerate(models) if not model.converged]:
        warn(
            f"{len(failed)} of {len(models)} fits did not converge or met separation, so the pooled results are "
            f"unreliable. See the notes of fits[{failed[0]}].summary().",
            InferenceWarning,
        )
    unknown = np.isnan([model.std_errors for model in models])
    if (partly := np.asarray(unknown.any(axis=0) & ~unknown.all(axis=0))).any():
        warn(
            f"Some fits have no standard error for {listing(models[0].params.index[partly])}, as at the boundary of "
            "its range, so there is no pooled one.",
            InferenceWarning,
        )
    if len(sizes := {model.estimator.n_rows_ for model in models}) > 1:
        warn(
            f"The fits used from {min(sizes):,} to {max(sizes):,} rows. Rubin's rules are for completed copies of one "
            "data set, not for different samples.",
            InferenceWarning,
        )
    settings = [model.estimator.get_params(deep=False) for model in models]
    if differing := [k for k in settings[0] if k not in _INCIDENTAL and not _agree([each[k] for each in settings])]:
        warn(
            f"The fits differ in {listing(differing)}. Rubin's rules are for one analysis of every imputation.",
            InferenceWarning,
        )
    if not same_transforms(models) or not _agree([_learned(fit) for fit in fits]):
        warn(
            "Each fit learned its own centring, scaling, knots or cutoffs from its imputation, so the coefficients "
            "that are averaged do not mean quite the same. Give those values as numbers, or apply one fitted "
            "transformer to all the imputations.",
            InferenceWarning,
        )
