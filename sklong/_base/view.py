"""An estimator as the tools see it."""

import warnings
from typing import Any

import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from sklong._base.estimator import PanelEstimator
from sklong._data.panel import Panel
from sklong._engine.equations import Fit
from sklong._protocol import Model, Scales


class Viewed(PanelEstimator):
    def _scales(self, index: pd.Index, link: str) -> Scales:
        """A model whose `_table` treats some parameters in another way says so here."""
        return Scales.of_coefficients(len(index))

    def __sklong__(self) -> Model:
        check_is_fitted(self)
        report, state = self._report, getattr(self, "_state", {})
        return Model(
            estimator=self,
            responses=self._schema["target"]["names"],
            no_conditional=self._no_conditional,
            scoring_target=self._scoring_target,
            schema=self._schema,
            params=self.params_,
            covariance=self.cov_params_.to_numpy(),
            df=report["df"],
            link=report["link"],
            scales=self._scales(self.params_.index, report["link"]),
            null=report.get("null"),
            converged=self.converged_,
            summary=self.summary,
            marginal=self._marginal,
            uncertain=self._uncertain(),
            keyed=self._keyed_marginal,
            bounded=hasattr(self, "predict_proba") or state.get("family", getattr(self, "family", None)) == "binomial",
            likelihood=getattr(self, "_likelihood", None),
            n_units=report.get("n_units", self.n_subjects_),
            read=self._read,
            solve_again=self._solve_again,
            residuals=self._residuals,
            quasi_likelihood=self._quasi_likelihood,
            state=state,
        )

    def _solve_again(self, *data: Any) -> tuple[Panel, Fit]:
        """The panel and the solved equations behind this fit, which keeps neither."""
        copy = clone(self).set_params(verbose=0)
        vars(copy).update({"keep_history": False} | ({"cov_type": "robust"} if "robust" in self._cov_types else {}))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # fit has given them all
            fit = copy._fit_panel(panel := copy._read(*data))
        same = copy.n_rows_ == self.n_rows_ and copy.params_.index.equals(self.params_.index)
        if not same or ((copy.params_ - self.params_).abs() > (1e-3 + 100 * self.tol) * self.std_errors_ + 1e-9).any():
            raise ValueError("These are not the data of the fit. Pass the same X, y, sample_weight, groups and time.")
        assert fit is not None
        return panel, fit
