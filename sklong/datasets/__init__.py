"""Real data sets (``load_*``) and simulators with known truth (``make_*``). Each returns one long DataFrame."""

from sklong.datasets._binomial import make_binomial_panel
from sklong.datasets._correlated import make_correlated_panel
from sklong.datasets._gmm import make_gmm_panel
from sklong.datasets._mtrem import make_mtrem_panel
from sklong.datasets._real import (
    load_api_stratified,
    load_cav,
    load_dietox,
    load_epilepsy,
    load_koch,
    load_mtrem_three_responses,
    load_mtrem_two_responses,
    load_ohio,
    load_pbc,
    load_respiratory,
    load_sole_eggs,
    load_wage_panel,
)
from sklong.datasets._survey import make_survey_panel
from sklong.datasets._transition import make_transition_panel

__all__ = [
    "load_api_stratified",
    "load_cav",
    "load_dietox",
    "load_epilepsy",
    "load_koch",
    "load_mtrem_three_responses",
    "load_mtrem_two_responses",
    "load_ohio",
    "load_pbc",
    "load_respiratory",
    "load_sole_eggs",
    "load_wage_panel",
    "make_binomial_panel",
    "make_correlated_panel",
    "make_gmm_panel",
    "make_mtrem_panel",
    "make_survey_panel",
    "make_transition_panel",
]
