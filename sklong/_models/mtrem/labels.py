"""Names for MTREM's parameters, and its summary table."""

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data.panel import Panel
from sklong._engine.basis import Basis
from sklong._engine.layout import Layout, Part
from sklong._models.mtrem.blocks import codings
from sklong._results.table import exponentiated, tidy

LOGIT_PER_PROBIT = 15 / 16 * np.pi / np.sqrt(3)  # Johnson, Kotz and Balakrishnan's constant, 1.700437
COEFFICIENTS, LOADINGS = ("baseline", "marginal", "transition"), ("baseline_loading", "loading")


def wave_names(panel: Panel, waves: Array, pooled: bool) -> list[str]:
    """A name for the baseline and for each later group."""
    name = panel.schema["grid"]["name"] if panel.schema["has_time"] else "wave"
    names = [f"{name} {label}" for label in panel.waves[waves]]
    return [names[0], "later waves"] if pooled and len(waves) > 1 else names


def working_layout(panel: Panel, bases: list[Basis], waves: list[str], baseline_terms: Array) -> Layout:
    """Parts are named (kind, group of waves). The baseline is group 0, and what all later waves share goes with 1."""
    first, marginal, transition = (panel.columns[name].terms for name in codings(panel))
    base, labels = bases[0], [("baseline", first[at]) for at in baseline_terms]
    null = base.null if len(labels) == len(first) else None
    parts = {("baseline", 0): Part(labels, base.back[baseline_terms], base.kept[baseline_terms], null)}
    if len(waves) > 1:
        parts["marginal", 1] = Part.of([("marginal", term) for term in marginal], bases[1])
    for group, (wave, basis) in enumerate(zip(waves[1:], bases[2:], strict=True), 1):
        parts["transition", group] = Part.of([("transition", f"{wave}: {term}") for term in transition], basis)
    for group, kind in enumerate(LOADINGS[: len(waves)]):
        parts[kind, group] = Part.plain([(kind, name) for name in panel.responses])
    return Layout(parts | {("sigma", group): Part.plain([("sigma", wave)]) for group, wave in enumerate(waves)})


def summary_table(
    params: pd.Series, errors: pd.Series, level: float, df: float | None, odds: bool
) -> tuple[pd.DataFrame, list[str]]:
    """The table, and the notes on how to read it."""
    part = params.index.get_level_values("part")
    table = tidy(params, errors, params.index, level, df, null=part.isin(LOADINGS).astype(float))
    # Near 0 the estimate of σ is far from normal, and its own Wald statistic is twice too large.
    rows = part == "sigma"
    sigma, error = params[rows].to_numpy(), errors[rows].to_numpy()
    share = tidy(sigma**2 / (1 + sigma**2), 2 * sigma * error / (1 + sigma**2) ** 2, table.index[rows], level, df)
    ends = share[["conf_low", "conf_high"]].clip(0, 1)
    table.loc[rows, ["statistic", "p_value"]] = share[["statistic", "p_value"]].to_numpy()
    table.loc[table.index[rows], ["conf_low", "conf_high"]] = np.sqrt((ends / (1 - ends)).to_numpy())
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
