"""What the mixed classifier and regressor share."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, TypedDict

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sklong._arrays import Array
from sklong._base.checks import warn_collinear
from sklong._base.likelihood import set_likelihood
from sklong._base.linear import set_coefficients
from sklong._base.units import units_of
from sklong._base.view import Viewed
from sklong._covariance.estimate import CORRECTIONS, Covariance, estimate_covariance
from sklong._covariance.units import Units
from sklong._data.history import timeline
from sklong._data.new_rows import read_new
from sklong._data.panel import MAIN, Panel
from sklong._data.reading import Spec
from sklong._engine.basis import Basis
from sklong._engine.blocks import Blocks, reweighted
from sklong._engine.equations import Fit
from sklong._messages import check_flag, check_number, count
from sklong._models.mixed import cholesky, diagnostics, labels, prediction
from sklong._models.mixed.blocks import ABSENT, RANDOM, MixedBlock, cut, orthonormalise
from sklong._models.mixed.fit import Maximum, Problem, maximise
from sklong._notes import note, warn
from sklong._progress import iteration_log
from sklong._protocol import Scales
from sklong.exceptions import InferenceWarning

LINKS = {"binomial": "logit", "poisson": "log", "gaussian": "identity"}


class State(TypedDict):
    """Plain data: it is part of the stored format."""

    family: str
    factor: Array  # (terms, effects): the random effects are this times u
    forecast_nodes: int
    loadings: Array | None  # from `usual_loadings`; a stored model may lack the key
    separated: bool
    n_nodes: int  # per effect; 0 if the likelihood is exact
    restricted: float | None  # under REML, log |X'X / n|: its likelihoods compare only if X is the same


class MixedEstimator(Viewed):
    _cov_types: ClassVar = ("model", "robust", *CORRECTIONS)
    _on_dask = True

    cov_type: Any
    cluster: Any
    design: Any
    random: str
    n_nodes: int | None
    l2: float
    _state: State

    def _family(self) -> str:
        raise NotImplementedError

    def _outcome(self, panel: Panel, family: str) -> Array:
        """The response in panel order, checked."""
        return panel.y[:, 0]

    def _offset(self, panel: Panel) -> Array:
        return np.zeros(len(panel))

    def _spec(self) -> Spec:
        diagnostics.check_arguments(self.random, self.n_nodes, self._family())
        check_number("l2", self.l2, 0)
        check_flag("reml", getattr(self, "reml", False))
        checked = copy(self)  # the default suits any cluster and design, as "robust" does
        checked.cov_type = "robust" if self.cov_type is None else self.cov_type
        dependence = None if self.random.strip() == "0" else f"random={self.random!r}"
        spec = super(MixedEstimator, checked)._spec()
        return replace(spec, formulas={RANDOM: self.random}, repeats=True, dependence=dependence)

    def _blocks(self, panel: Panel) -> list[MixedBlock]:
        family = self._family()
        return cut(panel, self._outcome(panel, family), self._offset(panel), 0.0 if family == "gaussian" else ABSENT)

    def _fit(self, panel: Panel) -> Fit:
        fit = self._solve(self._all_blocks(panel), units_of(panel), partial(set_likelihood, self, panel))
        if self._keeps_history(panel):
            self._remember(panel, self._row_values(panel))
        return fit

    def _solve(self, blocks: Blocks, units: Units, likelihood: Callable[[float, int], dict[str, str]]) -> Fit:
        """Fit blocks, wherever they are, and store the results. `likelihood` is `set_likelihood` for these data."""
        family, response, l2 = self._family(), self._responses[0], float(self.l2)
        fixed, random = (self._schema["codings"][name] for name in (MAIN, RANDOM))
        repeated, changing, fractions = blocks.total(diagnostics.outcome_counts)
        bases = orthonormalise(blocks, (fixed["intercept"], random["intercept"]), l2, repeated > 0)
        warn_collinear(fixed["terms"], bases[0].kept, null=bases[0].null)
        warn_collinear(random["terms"], bases[1].kept, " in random=")
        if not bases[0].rank:
            raise ValueError("Every term is zero in every row, so there is nothing to fit. Set fit_intercept=True.")
        reml = family == "gaussian" and bool(getattr(self, "reml", False))
        n_nodes = None if self.n_nodes is None else int(self.n_nodes)
        problem = Problem(family, bases[1].rank, bases[0].ridge, reml, n_nodes, self.max_iter, self.tol)
        diagnostics.check_outcomes(family, response, changing, fractions, problem.n_effects > 0)
        diagnostics.check_effects(problem, blocks, self.random)
        found = maximise(problem, blocks, iteration_log("Mixed model", self.verbose))
        settled = diagnostics.check_maximum(problem, found, response)

        def refit(weight: Array) -> tuple[Array, bool]:
            again = maximise(problem, reweighted(blocks, weight), near=found)
            params = labels.layout_at(again, fixed["terms"], random["terms"], bases).report(again.solution.params)
            return params, again.solution.converged and again.solution.runaway.shape == found.solution.runaway.shape

        layout = labels.layout_at(found, fixed["terms"], random["terms"], bases)
        loglik = found.loglik - reml * _log_determinant(bases[0]) / 2  # for the user's columns, as lme4 has it
        fit = Fit(
            equations=found.equations,
            blocks=blocks,
            layout=layout,
            solution=found.solution,
            n_coefficients=bases[0].rank,
            refit=refit,
        )
        self._set_fit(
            fit,
            units,
            what="the mixed model",
            link=LINKS[family],
            facts=self._facts(problem, found) | likelihood(loglik, layout.size),
            cure=", or raise l2" if l2 else ", or set l2 above 0",
            sound=settled,
            covariance=self._covariance(fit, units),
        )
        self._set_estimates(problem, found, bases)
        self._note_reading(problem, units)
        return fit

    def _covariance(self, fit: Fit, units: Units) -> Covariance:
        if self.cov_type == "model" and units.weighted:
            warn(
                'Under unequal weights the standard errors of cov_type="model" are not valid. Leave cov_type=None.',
                InferenceWarning,
            )
        return estimate_covariance(
            fit, units, self.cov_type or ("robust" if units.weighted or units.grouped else "model")
        )

    def _facts(self, problem: Problem, found: Maximum) -> dict[str, str]:
        method = "REML" if problem.reml else "maximum likelihood"
        if found.n_nodes == 1:
            method += ", Laplace's approximation"
        elif found.n_nodes:
            method += f", adaptive quadrature with {count(found.n_nodes, 'node')} per effect"
        return {"Family": f"{problem.family}, {LINKS[problem.family]} link", "Method": method}

    def _note_reading(self, problem: Problem, units: Units) -> None:
        if problem.n_effects:
            against = {
                "binomial": "They are further from 0 than GEE's population-averaged ones.",
                "poisson": "But for the intercept and terms with a random slope, they are population-averaged too.",
                "gaussian": "Under the identity link they are population-averaged too.",
            }[problem.family]
            note(f"Coefficients are subject-specific: they compare rows with the same random effects. {against}")
        if self.l2:
            note(f"The estimates are shrunk by l2={self.l2:g}, and the intervals do not allow for that bias.")
        elif units.survey is not None or units.name == "cluster":
            note("The log-likelihood, AIC and BIC treat subjects as independent. Compare models with wald_test.")

    def _set_estimates(self, problem: Problem, found: Maximum, bases: tuple[Basis, Basis]) -> None:
        fixed, terms = self._schema["codings"][MAIN], self._schema["codings"][RANDOM]["terms"]
        beta, variances = np.split(self.params_.to_numpy(), [len(fixed["terms"])])
        set_coefficients(self, beta, fixed["intercept"])
        self.random_cov_ = pd.DataFrame(labels.covariance_from(variances, len(terms)), index=terms, columns=terms)
        self.scale_ = float(found.scale)
        factor = cholesky.factor_of(found.theta)
        factor = factor[:, factor.any(axis=0)]
        nodes = prediction.forecast_nodes(problem.family, factor.shape[1], (factor**2).sum(), found.n_nodes)
        self._state = State(
            family=problem.family,
            factor=bases[1].back @ factor,
            forecast_nodes=nodes,
            loadings=prediction.usual_loadings(problem.family, factor, self._schema["codings"][RANDOM]["intercept"]),
            separated=bool(found.solution.runaway.shape[1] or np.abs(factor).max(initial=0) > diagnostics.RUNAWAY),
            n_nodes=found.n_nodes,
            restricted=_log_determinant(bases[0]) if problem.reml else None,
        )

    def _predictor(self, panel: Panel, params: Array) -> Array:
        return panel.predictor(params[: len(panel.columns[MAIN].terms)]) + self._offset(panel)

    def _means(self, panel: Panel, params: Array, rows: Any = slice(None)) -> Array:
        z = panel.matrix(RANDOM)[rows]
        covariance = labels.covariance_from(params[len(panel.columns[MAIN].terms) :], z.shape[1])
        variance = np.maximum(np.einsum("nj,nj->n", np.einsum("ni,ij->nj", z, covariance), z), 0.0)
        return prediction.marginal_mean(self._state["family"], self._predictor(panel, params)[rows], variance)

    def _row_values(self, panel: Panel) -> Array:
        """What the history keeps of a row: its fixed predictor, its outcome and the loadings of u."""
        loadings = [panel.predictor(column, RANDOM) for column in self._state["factor"].T]
        outcome = self._outcome(panel, self._state["family"])
        return np.column_stack([self._predictor(panel, self.params_.to_numpy()), outcome, *loadings])

    def _conditional_means(self, panel: Panel) -> Array:
        line = timeline(self._history, panel, self._row_values(panel))
        state = self._state
        means = prediction.conditional_mean(state["family"], line, state["forecast_nodes"], state.get("loadings"))
        first = np.isnan(means)
        means[first] = self._means(panel, self.params_.to_numpy(), first)
        return means

    def _subject_level(self, X: Any, y: Any, groups: Any, time: Any) -> tuple[Panel, Array, Array]:
        """The panel, its `_row_values`, and the mode of each subject's u."""
        check_is_fitted(self)
        if y is None:
            raise ValueError("A subject's random effects are fitted to its outcomes, but y is None. Pass y.")
        panel = read_new(self._schema, X, keyed=True, observed=y, groups=groups, time=time)
        values = self._row_values(panel)
        if not len(panel):
            return panel, values, values[:, prediction.LOADINGS]
        return panel, values, prediction.posterior_modes(self._state["family"], timeline(self._history, panel, values))

    def _subject_means(self, X: Any, y: Any, average_subject: bool, groups: Any, time: Any) -> Array:
        check_flag("average_subject", average_subject)
        panel, values, modes = self._subject_level(X, y, groups, time)
        eta = values[:, prediction.PREDICTOR]
        if not average_subject:
            eta = eta + (values[:, prediction.LOADINGS] * modes[panel.subject]).sum(axis=1)
        return panel.in_input_order(prediction.inverse_link(self._state["family"], eta))

    def random_effects(self, X: Any, y: Any, *, groups: Any = None, time: Any = None) -> pd.DataFrame:
        """Each subject's random effects: their posterior mode given all the subject's outcomes.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            Rows in any order.
        y : array-like of shape (n_rows,)
            Their outcomes, NaN where not known. The subject's other waves in the training data count too.
        groups, time : array-like of shape (n_rows,), optional
            The keys, if ``fit`` took them as arguments.

        Returns
        -------
        DataFrame
            A row per subject, under its cluster if there is one, and a column per term of ``random``. The effects are
            on the scale of the coefficients.
        """
        panel, _, modes = self._subject_level(X, y, groups, time)
        effects = modes @ self._state["factor"].T
        return pd.DataFrame(effects, index=panel.subject_index, columns=self.random_cov_.columns)

    def _scales(self, index: pd.Index, link: str) -> Scales:
        return replace(Scales.of_coefficients(len(index)), log_ratio=np.where(labels.is_fixed(index), 1.0, np.nan))

    def _table(self, level: float, exponentiate: bool) -> tuple[pd.DataFrame, list[str]]:
        report = self._report
        return labels.summary_table(self.params_, self.std_errors_, level, report["df"], report["link"], exponentiate)


def _log_determinant(basis: Basis) -> float:
    """Of the mean cross products of the columns kept."""
    return -2 * float(np.log(np.diag(basis.rotation[basis.kept])).sum())
