"""An estimator as the tools see it."""

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sklong._base.estimator import PanelEstimator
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
            state=state,
        )
