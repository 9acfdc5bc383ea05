"""Tests, effects, intervals, criteria and diagnostics for fitted estimators, Pipelines and searches."""

from sklong.inference._anova import anova
from sklong.inference._bootstrap import bootstrap
from sklong.inference._diagnostics import influence, qic, residuals
from sklong.inference._dropout import dropout_weights
from sklong.inference._effects import marginal_effects
from sklong.inference._intervals import marginal_intervals
from sklong.inference._likelihood import likelihood_ratio_test
from sklong.inference._linear import contrast, wald_test
from sklong.inference._means import marginal_means
from sklong.inference._moments import moment_test
from sklong.inference._pool import PooledFit, pool
from sklong.inference._proportional_odds import proportional_odds_test
from sklong.inference._tables import coefficient_table

__all__ = [
    "PooledFit",
    "anova",
    "bootstrap",
    "coefficient_table",
    "contrast",
    "dropout_weights",
    "influence",
    "likelihood_ratio_test",
    "marginal_effects",
    "marginal_intervals",
    "marginal_means",
    "moment_test",
    "pool",
    "proportional_odds_test",
    "qic",
    "residuals",
    "wald_test",
]
