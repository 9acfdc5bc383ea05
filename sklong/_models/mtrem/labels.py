"""Names for MTREM's parameters, and its summary table."""

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data.panel import Panel
from sklong._engine.basis import Basis
from sklong._engine.layout import Layout, Part
from sklong._models.mtrem.blocks import codings
from sklong._models.mtrem.form import BETA, BETA_STAR, Form, Name
from sklong._models.mtrem.links import LOGIT_PER_PROBIT
from sklong._results.table import exponentiated, tidy

COEFFICIENTS, LOADINGS = ("baseline", "marginal", "transition"), ("baseline_loading", "loading")


def wave_names(panel: Panel, waves: Array, pooled: bool) -> list[str]:
    """A name for the baseline and for each later group."""
    name = panel.schema["grid"]["name"] if panel.schema["has_time"] else "wave"
    names = [f"{name} {label}" for label in panel.waves[waves]]
    return [names[0], "later waves"] if pooled and len(waves) > 1 else names


def transition_names(form: Form, waves: list[str]) -> dict[Name, str]:
    """What the terms of each α begin with."""
    return {name: waves[name[1]] + (f", lag {name[2]}" if form.order > 1 else "") for name in form.transitions}


def working_layout(
    panel: Panel, form: Form, bases: dict[Name, Basis], waves: list[str], baseline_terms: Array, marginal_terms: Array
) -> Layout:
    """The coefficients, then the loadings and the sigmas."""
    first, marginal, transition = (panel.columns[name].terms for name in codings(panel))
    parts: dict[Name, Part] = {}
    if BETA_STAR in bases:
        base, labels = bases[BETA_STAR], [("baseline", first[at]) for at in baseline_terms]
        null = base.null if len(labels) == len(first) else None
        parts[BETA_STAR] = Part(labels, base.back[baseline_terms], base.kept[baseline_terms], null)
    if BETA in bases:
        parts[BETA] = Part.of([("marginal", marginal[at]) for at in marginal_terms], bases[BETA])
    for name, prefix in transition_names(form, waves).items():
        parts[name] = Part.of([("transition", f"{prefix}: {term}") for term in transition], bases[name])
    for later in (int(groups[-1] > 0) for groups in form.stages):
        parts[LOADINGS[later], later] = Part.plain([(LOADINGS[later], name) for name in panel.responses])
    return Layout(parts | {("sigma", group): Part.plain([("sigma", wave)]) for group, wave in enumerate(waves)})


def summary_table(
    params: pd.Series, errors: pd.Series, level: float, df: float | None, odds: bool, link: str, order: int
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
    probit, lagged = (
        link == "probit",
        "an earlier wave (lag 1 is the previous one)" if order > 1 else "the previous wave",
    )
    first = "marginal: population-averaged {} coefficients, at every wave."
    if "baseline" in part:
        first = "baseline and marginal: population-averaged {} coefficients, at the first wave and after it."
    notes = [
        f"{first.format(link)} transition: what an event at {lagged} adds to the {link}.",
        "Loadings are tested against 1. sigma has a delta-method standard error; its test against 0 and its interval "
        f"are those of {'the latent correlation, ' if probit else ''}sigma² / (1 + sigma²).",
    ]
    if odds:
        table = exponentiated(table, part.isin(COEFFICIENTS), LOGIT_PER_PROBIT if probit else 1.0)
        meaning = "odds ratios (odds, for a baseline or marginal intercept)"
        if probit:
            meaning = (
                f"approximate {meaning}: exp({LOGIT_PER_PROBIT:.4f} × the probit coefficient). They are too near 1 for "
                "rare or very common events"
            )
        notes.append(
            f"Baseline, marginal and transition rows are {meaning}. Their standard errors are on the log scale. "
            "Loadings and sigma are unchanged."
        )
    return table, notes
