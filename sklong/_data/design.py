"""The survey design: what the user declares, and reading it from a frame."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from sklong._arrays import Array
from sklong._covariance.survey import Clusters, Replicates
from sklong._data import values
from sklong._data.frames import column, locate
from sklong._data.ids import read_ids, refuse_empty
from sklong._data.weights import per_group, read_weights
from sklong._messages import check_choice, check_flag, check_number, count, listing, show
from sklong._notes import note, warn
from sklong._public import public
from sklong._storage import Stored
from sklong.exceptions import InferenceWarning


@public("sklong")
class SurveyDesign(Stored, BaseEstimator):
    """The columns of X that describe a survey's sampling design.

    Pass it as an estimator's ``design``. Standard errors then come from Binder's linearisation or, with
    ``replicates``, from one refit per replicate; tests use t with the design's degrees of freedom.

    Parameters
    ----------
    weights : str, optional
        Sampling weights. Without them, ``fpc`` implies population over sample count, as in R's survey.
    strata : str, optional
        Strata.
    psu : str, optional
        Primary sampling units, numbered within strata or across them. By default the household or the subject.
    fpc : str, optional
        The number of primary units in the stratum's population. Values that are all at most 1 are sampling fractions.
    replicates : list of str, optional
        Columns of full replicate weights (not multipliers of ``weights``).
    method : {"bootstrap", "jackknife", "brr"}, optional
        How R replicates were made. Squared deviations are multiplied by 1/(R − 1), (R − 1)/R and 1/(R(1 − fay)²).
        A jackknife with ``strata`` uses (n − 1)/n of the stratum that each replicate changes.
    fay : float, default=0.0
        Fay's factor, for ``method="brr"``.
    scale : float or list of float, optional
        The multiplier itself, for all replicates or for each, in place of ``method``.
    mse : bool, default=False
        Centre replicates on the full-sample estimate instead of their mean.
    lonely_psu : {"raise", "center"}, default="raise"
        For a stratum with one PSU: refuse it, or centre it on the grand mean. Cross-validation folds that can leave a
        stratum with one PSU need ``"center"``, which changes no prediction.

    References
    ----------
    Binder (1983). On the variance of asymptotically normal estimators from complex surveys. International Statistical
    Review 51, 279-292.

    Examples
    --------
    >>> from sklong import GEEClassifier, SurveyDesign
    >>> from sklong.datasets import load_api_stratified
    >>> df = load_api_stratified()
    >>> design = SurveyDesign(weights="pw", strata="stype", fpc="fpc")
    >>> gee = GEEClassifier(subject="school", time="year", formula="meals + ell", design=design).fit(df, df["high"])
    >>> gee.std_errors_.round(4).tolist()
    [0.3347, 0.0121, 0.0264]
    """

    def __init__(
        self,
        *,
        weights: Hashable | None = None,
        strata: Hashable | None = None,
        psu: Hashable | None = None,
        fpc: Hashable | None = None,
        replicates: Sequence[Hashable] | None = None,
        method: str | None = None,
        fay: float = 0.0,
        scale: float | Sequence[float] | None = None,
        mse: bool = False,
        lonely_psu: str = "raise",
    ) -> None:
        self.weights = weights
        self.strata = strata
        self.psu = psu
        self.fpc = fpc
        self.replicates = replicates
        self.method = method
        self.fay = fay
        self.scale = scale
        self.mse = mse
        self.lonely_psu = lonely_psu


def design_columns(design: Any, frame: pd.DataFrame, named: bool) -> dict[str, Any]:
    """The labels of the columns that a design names, by role, after checking its arguments."""
    if not isinstance(design, SurveyDesign):
        raise ValueError(f"design must be a sklong.SurveyDesign; got {show(design)}.")
    check_choice("lonely_psu", design.lonely_psu, ("raise", "center"))
    check_flag("mse", design.mse)
    check_number("fay", design.fay, 0, 0.999)
    if design.method is not None:
        check_choice("method", design.method, ("bootstrap", "jackknife", "brr"))
    if design.fay and design.method != "brr":
        raise ValueError('fay applies only to method="brr". Set that method, or leave fay at 0.')
    keys = {role: getattr(design, role) for role in ("weights", "strata", "psu", "fpc")}
    if design.replicates is not None:
        if isinstance(design.replicates, str) or not np.iterable(design.replicates) or len(design.replicates) < 2:
            raise ValueError(f"replicates must list two or more columns of X; got {show(design.replicates)}.")
        keys |= {f"replicates[{at}]": key for at, key in enumerate(design.replicates)}
    elif design.method is not None or design.scale is not None:
        raise ValueError("method and scale describe replicate weights. List their columns in replicates=.")
    return {role: locate(frame, named, key, role) for role, key in keys.items() if key is not None}


def read_design(
    design: SurveyDesign, labels: dict[str, Any], frame: pd.DataFrame, unit: Array, ids: Array, unit_name: str
) -> tuple[Array | None, Clusters | Replicates]:
    """Weights and the variance estimator, both by row of the frame. `unit` codes each row's household or subject."""

    def constant_within_unit(role: str, cure: str) -> tuple[Array, Array]:
        series = column(frame, labels[role])
        codes, names = read_ids(series, role)
        return per_group(series, codes, unit, ids, unit_name, f"The {role} column {show(series.name)}", cure), names

    cure = f"A {unit_name} belongs to one PSU and one stratum: use those in which it was first sampled."
    stratum, strata = np.zeros(len(ids), dtype=np.intp), np.array(["(the whole sample)"], dtype=object)
    if "strata" in labels:
        stratum, strata = constant_within_unit("strata", cure)
    psu = constant_within_unit("psu", cure)[0] if "psu" in labels else np.arange(len(ids))
    _, first, nested = np.unique(stratum * (psu.max() + 1) + psu, return_index=True, return_inverse=True)
    if len(first) > psu.max() + 1:
        note(f"Labels in {show(labels['psu'])} recur across strata, and count as different PSUs in each.")
    n_psus = np.bincount(stratum[first])
    sampled = np.zeros(len(strata))
    if "fpc" in labels:
        sampled = _sampling_fractions(column(frame, labels["fpc"]), stratum[unit], strata, n_psus)

    weight = 1 / sampled[stratum[unit]] if "fpc" in labels else None
    if "weights" in labels:
        weight = read_weights(column(frame, labels["weights"]), f"The weights column {show(labels['weights'])}")
    if design.replicates is not None:
        names = [label for role, label in labels.items() if role.startswith("replicates")]
        columns = [read_weights(column(frame, name), f"The replicate weight {show(name)}") for name in names]
        replicates = Replicates(np.column_stack(columns), np.ones(len(names)), bool(design.mse))
        full = np.ones(len(frame)) if weight is None else weight
        _check_full_weights(replicates.weights, full, names)
        return weight, replace(replicates, scale=_scales(design, replicates, full, stratum[unit], n_psus, sampled))

    lonely = strata[(n_psus == 1) & (sampled < 1)]
    if len(lonely) and (design.lonely_psu == "raise" or len(first) == 1):
        raise ValueError(
            f"Only one PSU is in stratum {listing(lonely)}, so its variance cannot be estimated. Merge it with a "
            'similar stratum, or centre it on the grand mean with SurveyDesign(lonely_psu="center"), which also suits '
            "cross-validation folds."
        )
    if len(lonely):
        note(f"Stratum {listing(lonely)} has one PSU, which is centred on the grand mean.")
    return weight, Clusters(nested[unit], stratum[first], sampled)


def _sampling_fractions(series: pd.Series, stratum: Array, strata: Array, n_psus: Array) -> Array:
    what = f"The fpc column {show(series.name)}"
    refuse_empty(series, "fpc")
    cure = "Give each stratum one population count."
    size = per_group(series, values.numbers(series, what).astype(float), stratum, strata, "stratum", what, cure)
    if size.min() > 0 and size.max() <= 1:
        return size
    if (short := size < n_psus).any():
        at = int(np.argmax(short))
        raise ValueError(
            f"{what} gives stratum {show(strata[at])} a population of {size[at]:g}, but the sample has "
            f"{count(int(n_psus[at]), 'PSU')} there. Give the number of PSUs in the stratum's population."
        )
    return n_psus / size


def _check_full_weights(replicates: Array, weight: Array, names: list[Hashable]) -> None:
    ratio = replicates.mean() / weight.mean()
    if np.ptp(weight) > 0 and not 0.5 < ratio < 2:
        warn(
            f"The replicate weights, such as {show(names[0])}, average {ratio:.3g} times the sampling weights. They "
            "are used as full weights; if they are multipliers, multiply them by the sampling weights first.",
            InferenceWarning,
        )


def _scales(
    design: SurveyDesign, replicates: Replicates, weight: Array, stratum: Array, n_psus: Array, sampled: Array
) -> Array:
    n = replicates.weights.shape[1]
    if design.scale is not None:
        scale = np.asarray(design.scale, dtype=float)
        if scale.shape not in ((), (n,)) or not (np.isfinite(scale) & (scale >= 0)).all() or not scale.any():
            raise ValueError(f"scale must be one positive number, or one for each of the {n} replicates.")
        return np.broadcast_to(scale, n)
    if design.method == "brr":
        return np.full(n, 1 / (n * (1 - design.fay) ** 2))
    if design.method == "jackknife":
        if design.strata is None:
            return np.full(n, (1 - sampled[0]) * (n - 1) / n)
        # The stratum of the PSU that a replicate drops. A fold without that PSU shows only the reweighted rest.
        ratio = replicates.weights[weight > 0] / weight[weight > 0, None]
        changed = stratum[weight > 0][np.argmax(np.abs(ratio - 1), axis=0)]
        return ((1 - sampled) * (n_psus - 1) / n_psus)[changed]
    if design.method is None:
        warn(
            "SurveyDesign has replicates but no method or scale, so they are taken as bootstrap weights. Any other "
            'kind gives wrong standard errors: set method="bootstrap", "jackknife" or "brr".',
            InferenceWarning,
        )
    return np.full(n, 1 / (n - 1))
