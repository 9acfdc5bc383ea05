"""Names for MTREM's parameters, and its summary table."""

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data.panel import MAIN, Panel
from sklong._models.mtrem.layout import TRANSITION, Layout
from sklong._results.table import exponentiated, tidy

LOGIT_PER_PROBIT = 15 / 16 * np.pi / np.sqrt(3)  # Johnson, Kotz and Balakrishnan's constant, 1.700437
COEFFICIENTS, LOADINGS = ("baseline", "marginal", "transition"), ("baseline_loading", "loading")


def wave_names(panel: Panel, waves: Array, pooled: bool) -> list[str]:
    """A name for the baseline and for each later group."""
    name = panel.schema["grid"]["name"] if panel.schema["has_time"] else "wave"
    names = [f"{name} {label}" for label in panel.waves[waves]]
    return [names[0], "later waves"] if pooled and len(waves) > 1 else names


def parameter_labels(panel: Panel, layout: Layout, waves: list[str]) -> list[tuple[str, str]]:
    labels = [("baseline", term) for term in panel.columns[layout.coding].terms]
    if len(waves) > 1:
        labels += [("marginal", term) for term in panel.columns[MAIN].terms]
        labels += [("transition", f"{wave}: {term}") for wave in waves[1:] for term in panel.columns[TRANSITION].terms]
    labels += [(part, name) for part in LOADINGS[: len(waves)] for name in panel.responses]
    return labels + [("sigma", wave) for wave in waves]


def summary_table(params: pd.Series, errors: pd.Series, level: float, odds: bool) -> tuple[pd.DataFrame, list[str]]:
    """The table, and the notes on how to read it."""
    part = params.index.get_level_values("part")
    table = tidy(params, errors, params.index, level, None, null=part.isin(LOADINGS).astype(float))
    # Near 0 the estimate of σ is far from normal, and its own Wald statistic is twice too large.
    rows = part == "sigma"
    sigma, error = params[rows].to_numpy(), errors[rows].to_numpy()
    share = tidy(sigma**2 / (1 + sigma**2), 2 * sigma * error / (1 + sigma**2) ** 2, table.index[rows], level, None)
    ends = share[["conf_low", "conf_high"]].clip(0, 1)
    table.loc[rows, ["statistic", "p_value"]] = share[["statistic", "p_value"]].to_numpy()
    table.loc[rows, ["conf_low", "conf_high"]] = np.sqrt(ends / (1 - ends)).to_numpy()
    notes = [
        "baseline and marginal: population-averaged probit coefficients, at the first wave and after it. transition: "
        "what an event at the previous wave adds to the probit.",
        "Loadings are tested against 1. sigma has a delta-method standard error; its test against 0 and its interval "
        "are those of the latent correlation, sigma² / (1 + sigma²).",
    ]
    if odds:
        table = exponentiated(table, part.isin(COEFFICIENTS), LOGIT_PER_PROBIT)
        notes.append(
            f"Baseline, marginal and transition rows are approximate odds ratios (odds, for a baseline or marginal "
            f"intercept): exp({LOGIT_PER_PROBIT:.4f} × the probit coefficient). They are too near 1 for rare or very "
            "common events. Their standard errors are on the log scale. Loadings and sigma are unchanged."
        )
    return table, notes
