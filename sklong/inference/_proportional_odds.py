"""The test of proportional odds."""

from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._base.checks import check_solution
from sklong._base.units import units_of
from sklong._covariance.estimate import FEW_UNITS, estimate_covariance
from sklong._engine.equations import Fit
from sklong._linalg import inverse_root
from sklong._messages import listing
from sklong._models.ordinal.cuts import fit_cuts
from sklong._models.ordinal.estimator import OrdinalGEEClassifier
from sklong._models.ordinal.labels import mean_codings
from sklong._models.ordinal.margins import MULTINOMIAL
from sklong._notes import warn
from sklong._protocol import Model
from sklong._results.table import chi_square_test, nested_index
from sklong.exceptions import InferenceWarning
from sklong.inference._diagnostics import with_data

OVERALL = "overall"
UNITS_PER_DF = 15  # with fewer independent units for each degree of freedom, a robust Wald test rejects too often


def proportional_odds_test(
    estimator: Any, X: Any, y: Any, *, sample_weight: Any = None, groups: Any = None, time: Any = None
) -> pd.DataFrame:
    """Test that each term has the same effect at every threshold of an ordinal response.

    As in Brant's test, each threshold gets a binary regression of its own, and a Wald test compares their slopes. They
    are fitted under independence with the model's link and weights. Their joint covariance is a sandwich by the
    model's ``cov_type``, units or design, so it allows for repeated measures.

    Parameters
    ----------
    estimator : fitted OrdinalGEEClassifier, Pipeline or search
        The model, with a cumulative link, an intercept and no penalty.
    X, y, sample_weight, groups, time
        What it was fitted to.

    Returns
    -------
    DataFrame
        Indexed by response and term, with the four fields of `wald_test` as columns. A response's ``"overall"`` row
        tests all its terms, and ``("all", "overall")`` those of several responses. Binary responses have no rows. A
        small p-value says that the effect differs between thresholds; ``link="multinomial"`` then fits better.

    References
    ----------
    Brant (1990). Assessing proportionality in the proportional odds model for ordinal logistic regression. Biometrics
    46, 1171-1178.

    Examples
    --------
    >>> from sklong import OrdinalGEEClassifier
    >>> from sklong.datasets import load_koch
    >>> from sklong.inference import proportional_odds_test
    >>> df = load_koch()
    >>> model = OrdinalGEEClassifier(subject="id", time="day", formula="trt + day").fit(df, df["y"])
    >>> proportional_odds_test(model, df, df["y"]).loc["y", "df"].to_dict()
    {'trt': 1.0, 'day': 1.0, 'overall': 2.0}
    """
    model, X, y = with_data(estimator, X, y)
    responses = _testable(model)
    panel, whole = model.solve_again(X, y, sample_weight, groups, time)
    fit, units = fit_cuts(panel, whole, responses, model.estimator.dropout), units_of(panel)
    check_solution(fit.solution, fit.layout.back, fit.layout.names, "the regressions for single thresholds")
    cov_type = "robust" if model.estimator.cov_type == "model" else model.estimator.cov_type
    covariance = estimate_covariance(fit, units, cov_type, advise=False)
    if covariance.matrix is None:
        raise ValueError(f"There are too few {units.name}s for a sandwich covariance, which this test needs.")

    params, back, rows = fit.layout.report(fit.params), fit.layout.back, {}
    infinite = fit.solution.infinite(back)
    for label, matrix in _hypotheses(model, fit).items():
        root = inverse_root(matrix @ covariance.matrix @ matrix.T)
        valid = fit.solution.converged and root.shape[1] == len(matrix) and not matrix[:, infinite].any()
        statistic = float(((root.T @ matrix @ params) ** 2).sum()) if valid else np.nan
        rows[label] = chi_square_test(statistic, len(matrix), covariance.df)
    table = pd.DataFrame(list(rows.values()), index=nested_index(list(rows), ["response", "term"]))
    needed = np.maximum(table["df"] * UNITS_PER_DF, FEW_UNITS)
    if (doubtful := (needed > units.count) | table["statistic"].isna()).any():
        warn(
            f"The {units.count:,} {units.name}s hold too little information for the test of "
            f"{listing([' in '.join(label[::-1]) for label in table.index[doubtful]])}, whose p-value is missing or "
            "tends to be too small. Read the tests of single terms, merge rare categories, or fit with cov_type="
            '"mancl_derouen".',
            InferenceWarning,
        )
    return table


def _testable(model: Model) -> list[int]:
    """The responses that have two or more thresholds and a covariate."""
    if not isinstance(model.estimator, OrdinalGEEClassifier) or model.state["link"] == MULTINOMIAL:
        raise ValueError('proportional_odds_test is for OrdinalGEEClassifier with link="logit" or "probit".')
    codings, classes = mean_codings(model.schema), model.schema["target"]["classes"] or []
    if model.estimator.l2 or not all(coding["intercept"] for coding in codings):
        raise ValueError("proportional_odds_test needs free thresholds and slopes. Fit with an intercept and l2=0.")
    found = [j for j, coding in enumerate(codings) if len(classes[j]) > 2 and len(coding["terms"]) > 1]
    if not found:
        raise ValueError("There is nothing to test: that takes a response with three categories, and a covariate.")
    return found


def _hypotheses(model: Model, fit: Fit) -> dict[tuple[str, str], Array]:
    """For each test, the differences between the slopes at neighbouring thresholds, as rows of weights."""
    out, overall, everything = {}, [], np.eye(len(fit.layout.labels))
    for j, part in fit.layout.parts.items():
        coding, own = mean_codings(model.schema)[j], everything[fit.layout.reported[j]]
        size = len(coding["terms"])
        steps = np.diff(own.reshape(-1, size, len(everything)), axis=0)
        for term, columns in [*coding["groups"].items(), (OVERALL, range(1, size))]:
            if kept := [at for at in columns if part.kept[at]]:
                name = term if (model.responses[j], term) not in out else f"{term} (all terms)"
                out[model.responses[j], name] = steps[:, kept].reshape(-1, len(everything))
        overall += [steps[:, kept].reshape(-1, len(everything))] if kept else []
    if len(overall) > 1:
        out["all" if "all" not in model.responses else "all responses", OVERALL] = np.vstack(overall)
    return out
