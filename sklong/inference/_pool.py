"""pool, and its result."""

import re
from copy import copy, deepcopy
from dataclasses import fields
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._notes import recording
from sklong._protocol import Model
from sklong._public import public
from sklong._results.summary import Summary
from sklong._results.table import exponentiated, tidy, tidy_sigma
from sklong._storage import Stored
from sklong._wrappers import model_view, unwrap
from sklong.inference._poolable import read_fits, same_transforms
from sklong.inference._rubin import PooledModel, barnard_rubin
from sklong.inference._terms import left_out


def pool(fits: Any) -> "PooledFit":
    """Combine the fits of one model to several imputations, by Rubin's rules.

    Parameters
    ----------
    fits : list of fitted estimators, Pipelines or searches
        One for each frame of `sklong.preprocessing.impute_panel`, or of any other multiple imputation. They must have
        the same class, response and terms.

    Returns
    -------
    PooledFit

    References
    ----------
    Barnard and Rubin (1999). Small-sample degrees of freedom with multiple imputation. Biometrika 86, 948-955.

    Examples
    --------
    >>> from sklong import GEEClassifier
    >>> from sklong.datasets import load_pbc
    >>> from sklong.inference import pool
    >>> from sklong.preprocessing import impute_panel
    >>> df = load_pbc().query("visit <= 4")[["id", "visit", "trt", "albumin", "hepato"]]
    >>> frames = impute_panel(df, subject="id", time="visit", by="trt", n_imputations=5, random_state=0)
    >>> model = {"subject": "id", "time": "visit", "formula": "trt + visit", "corr": "ar1"}
    >>> pool([GEEClassifier(**model).fit(f, f["hepato"]) for f in frames]).std_errors_.round(1).to_dict()
    {'Intercept': 0.2, 'trt': 0.2, 'visit': 0.0}
    """
    return PooledFit(fits)


@public("sklong.inference")
class PooledFit(Stored):
    """What `pool` returns. The tests, contrasts, effects and intervals of `sklong.inference` take it as a fit.

    Parameters
    ----------
    fits : list of fitted estimators, Pipelines or searches
        One per imputation. Refitting them later does not change this result.

    Attributes
    ----------
    params_, std_errors_ : Series
        The mean of the estimates, and its standard errors.
    cov_params_ : DataFrame
        The mean covariance within imputations, plus 1 + 1/m times the covariance between the m estimates.
    df_ : Series
        Barnard and Rubin's degrees of freedom.
    fmi_ : Series
        The fraction of missing information.
    df_complete_ : float
        The degrees of freedom without missing values: the fits' own, or else independent units less coefficients.
    n_imputations_ : int
        The number of fits.
    waves_ : Index
        The waves of the fits.
    converged_ : bool
        Whether all of them converged.

    Examples
    --------
    >>> from sklong import GEERegressor
    >>> from sklong.datasets import load_pbc
    >>> from sklong.inference import pool, wald_test
    >>> from sklong.preprocessing import impute_panel
    >>> df = load_pbc().query("visit <= 4")[["id", "visit", "albumin"]]
    >>> frames = impute_panel(df, subject="id", time="visit", n_imputations=5, random_state=0)
    >>> pooled = pool(GEERegressor(subject="id", formula="C(visit)").fit(f, f["albumin"]) for f in frames)
    >>> pooled.df_complete_, float(wald_test(pooled, "visit")["df"])
    (308.0, 3.0)
    """

    def __init__(self, fits: Any) -> None:
        with recording() as self._notes:
            fits, models = read_fits(fits)
        # fit rebinds an estimator's own attributes, but changes the steps of a Pipeline in place.
        self._fits = [copy(f) if f is model.estimator else deepcopy(f) for f, model in zip(fits, models, strict=True)]
        view, index = self.__sklong__(), models[0].params.index
        self.params_ = view.params
        self.std_errors_ = pd.Series(view.std_errors, index=index, name="std_error")
        self.cov_params_ = pd.DataFrame(view.covariance, index=index, columns=index)
        share = _missing_share(view.deviations, view.covariance)
        self.df_ = pd.Series(view.df_of_share(share), index=index, name="df")
        self.fmi_ = (share + (1 - share) * 2 / (self.df_ + 3)).rename("fmi")
        self.df_complete_, self.n_imputations_, self.converged_ = view.df_complete, len(fits), view.converged
        self.waves_ = models[0].estimator.waves_

    @property
    def design(self) -> Any:
        """The fits' survey design, if any."""
        return getattr(model_view(self._fits[0])[0].estimator, "design", None)

    def __repr__(self) -> str:
        return f"PooledFit({self.n_imputations_} fits of {model_view(self._fits[0])[0].name})"

    def __sklearn_clone__(self) -> NoReturn:
        raise ValueError(
            "Pooled results cannot be refitted, so they cannot be resampled or cross-validated. Pass the estimator "
            "itself, with one data set."
        )

    def __sklong__(self) -> PooledModel:
        models = [model_view(fit)[0] for fit in self._fits]
        first, m, size = models[0], len(models), len(models[0].params)
        estimates = np.array([model.uncertain[0] for model in models])
        mean, within = estimates.mean(axis=0), np.mean([model.uncertain[1] for model in models], axis=0)
        deviations = (estimates - mean) * np.sqrt((1 + 1 / m) / (m - 1))
        total = within + deviations.T @ deviations
        df_complete = min(map(_df_complete, models))
        share = np.nan_to_num(_missing_share(deviations, total[:size, :size]))
        pooled = {
            "estimator": self,
            "params": pd.Series(mean[:size], index=first.params.index, name="estimate"),
            "covariance": total[:size, :size],
            "uncertain": (mean, total),
            "df": float(barnard_rubin(share.max(), m, df_complete)),
            "converged": all(model.converged for model in models),
            "summary": self.summary,
            "marginal": first.marginal if same_transforms(models) else _refuse_predictions,
            "prepare": self._prepare,
            "no_conditional": "Pooled results make no predictions for subjects. Average those of the separate fits.",
            "likelihood": None,
            "state": {},
        }
        # Whatever else a model can do with data belongs to one imputation, and is refused.
        shared = {field.name: getattr(first, field.name) for field in fields(Model)}
        shared |= {name: _refuse_data for name, value in shared.items() if callable(value)}
        return PooledModel(
            **shared | pooled, within=within[:size, :size], deviations=deviations, df_complete=df_complete
        )

    def _prepare(self, X: Any) -> Any:
        """X as it reaches the models, which must be the same for all."""
        first, *others = (unwrap(fit, X)[1] for fit in self._fits)
        if not all(rows is first or pd.DataFrame(rows).equals(pd.DataFrame(first)) for rows in others):
            _refuse_predictions()
        return first

    def summary(self, level: float = 0.95, exponentiate: bool = False) -> Summary:
        """The pooled estimates with their tests and confidence intervals.

        Parameters
        ----------
        level : float, default=0.95
            Confidence level.
        exponentiate : bool, default=False
            Give estimates and intervals as ratios, such as odds ratios. Standard errors stay on the log scale.

        Returns
        -------
        Summary
        """
        models = [model_view(fit)[0] for fit in self._fits]
        parts, scales, m = [model.summary(level, exponentiate) for model in models], models[0].scales, len(models)
        df = self.df_.to_numpy()
        table = tidy(self.params_, self.std_errors_, self.params_.index, level, df, scales.reference)
        for j in np.flatnonzero(scales.latent_sd & np.isfinite(df)).tolist():
            table.iloc[j] = tidy_sigma(self.params_.iloc[j], self.std_errors_.iloc[j], 1.0, level, df[j])
        for factor in np.unique(scales.log_ratio[~np.isnan(scales.log_ratio)]) if exponentiate else ():
            table = exponentiated(table, scales.log_ratio == factor, factor)

        facts = {k: v for k, v in parts[0].facts.items() if all(part.facts.get(k) == v for part in parts)}
        for name, text in parts[0].facts.items():
            facts.setdefault(name, f"{text} (first imputation)")
        facts = {name: facts[name] for name in parts[0].facts} | {
            "Converged": "yes, in every imputation" if self.converged_ else "NO, not in every imputation",
            "Intervals": f"{100 * level:g}%, t with {self.df_.min():.1f} to {self.df_.max():.1f} degrees of freedom",
            "Missing information": f"{self.fmi_.min():.0%} to {self.fmi_.max():.0%}",
        }
        notes = self._notes + _merged([part.notes for part in parts])
        if all(model.params.equals(models[0].params) for model in models):
            notes.append("All the fits have the same estimates, so imputation added no uncertainty.")
        elif (most := self.fmi_.max()) > max(m / 100, 0.2) and self.df_complete_ > 10:
            notes.append(
                f"Up to {most:.0%} of the information is missing, so p-values will vary with the imputations' seed. "
                "Use about as many imputations as that percentage."
            )
        return Summary(f"{parts[0].title}, pooled over {m} imputations", facts, table, notes)


def _df_complete(model: Model) -> float:
    if model.df is not None:
        return float(model.df)
    estimated = len(model.params) - (left_out(model).sum() if np.isnan(model.std_errors).any() else 0)
    return float(max(model.n_units - estimated, 1))


def _missing_share(deviations: Array, total: Array) -> Array:
    """Of each parameter's variance."""
    variance = np.diag(total)
    return (deviations[:, : len(total)] ** 2).sum(axis=0) / np.where(variance == 0, 1.0, variance)


def _merged(notes: list[list[str]]) -> list[str]:
    """The fits' notes, with one example of those that differ only in their numbers."""
    kinds: dict[str, list[tuple[int, str]]] = {}
    for at, own in enumerate(notes):
        for text in own:
            kinds.setdefault(re.sub(r"(?<![\w'])-?\d[\d.,]*(e[+-]?\d+)?", "#", text), []).append((at, text))
    merged = []
    for found in kinds.values():
        first, count = found[0][0], len({at for at, _ in found})
        alike = count == len(notes) and len({text for _, text in found}) * count == len(found)
        prefix = "" if alike else f"In {count} of {len(notes)} fits, such as fits[{first}]: "
        merged += [prefix + text for at, text in found if at == first]
    return merged


def _refuse_data(*_: Any) -> NoReturn:
    raise ValueError(
        "Pooled results have no data of their own, so they have no residuals, criteria or diagnostics. Find those for "
        "each imputation's fit, with its own frame."
    )


def _refuse_predictions(*_: Any) -> NoReturn:
    raise ValueError(
        "Each fit learned its own centring, scaling or knots from its imputation, so the pooled coefficients give no "
        "predictions. Give those values as numbers, or apply one fitted transformer to all the imputations."
    )
