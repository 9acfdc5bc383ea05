"""Bundled data sets."""

from importlib.resources import files

import pandas as pd


def _load(name: str) -> pd.DataFrame:
    with (files("sklong.datasets") / "data" / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def load_api_stratified() -> pd.DataFrame:
    """A stratified sample of 200 California schools, in 1999 and 2000.

    Keys ``school`` and ``year``. Outcomes ``api`` (the Academic Performance Index), ``high`` (700 or more) and ``band``
    (cut at 550 and 700). Covariates ``meals`` and ``ell``, the percentages of pupils with subsidised meals and
    learning English; ``district``. The design is in ``pw`` (weights), ``stype`` (strata) and ``fpc``.

    Source: California Academic Performance Index, from R's survey package.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> from sklong.datasets import load_api_stratified
    >>> load_api_stratified().shape
    (400, 11)
    """
    return _load("api_stratified")


def load_cav() -> pd.DataFrame:
    """Cardiac allograft vasculopathy at the examinations of 622 patients after a heart transplant.

    Keys ``id`` and ``visit``; ``years`` is the irregular time since the transplant. Outcome ``state``: 1 to 3 by
    severity, and 4 for death. Covariates ``age``, ``donor_age`` and ``sex``.

    Source: Sharples et al. (2003), from R's msm package.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> from sklong.datasets import load_cav
    >>> load_cav().shape
    (2846, 7)
    """
    return _load("cav")


def load_dietox() -> pd.DataFrame:
    """Weekly weights of 72 pigs; three lack the last week.

    Keys ``pig`` and ``time``. Outcome ``weight``. Treatments ``evit`` (vitamin E) and ``cu`` (copper).

    Source: Lauridsen, Højsgaard and Sørensen (1999), from R's geepack.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> from sklong.datasets import load_dietox
    >>> load_dietox().shape
    (861, 5)
    """
    return _load("dietox")


def load_epilepsy() -> pd.DataFrame:
    """Seizure counts of 59 patients in four periods of a trial of progabide.

    Keys ``subject`` and ``period``. Outcome ``seizures``. Covariates ``trt``, and the centred logarithms ``lbase``
    (baseline count) and ``lage``.

    Source: Thall and Vail (1990), from R's MASS.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> from sklong.datasets import load_epilepsy
    >>> load_epilepsy().shape
    (236, 6)
    """
    return _load("epilepsy")


def load_koch() -> pd.DataFrame:
    """An ordinal response of 72 subjects on four days.

    Keys ``id`` and ``day``. Outcome ``y``, with three levels. Covariate ``trt``.

    Source: Koch's ordinal data, from R's geepack.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> from sklong.datasets import load_koch
    >>> load_koch().shape
    (288, 4)
    """
    return _load("koch")


def load_mtrem_three_responses() -> pd.DataFrame:
    """A simulated panel of 300 subjects with three binary responses at four waves.

    Keys ``id`` and ``wave``. Outcomes ``y1``, ``y2`` and ``y3``. Covariate ``x``.

    Source: simulated from the marginalised transition random effects model, with the exact constraint.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> from sklong.datasets import load_mtrem_three_responses
    >>> load_mtrem_three_responses().shape
    (1200, 6)
    """
    return _load("mtrem_three_responses")


def load_mtrem_two_responses() -> pd.DataFrame:
    """A simulated panel of 250 subjects with two binary responses at four waves.

    Keys ``id`` and ``wave``. Outcomes ``y1`` and ``y2``. Covariate ``x``.

    Source: simulated from the marginalised transition random effects model, with the exact constraint.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> from sklong.datasets import load_mtrem_two_responses
    >>> load_mtrem_two_responses().shape
    (1000, 5)
    """
    return _load("mtrem_two_responses")


def load_ohio() -> pd.DataFrame:
    """Wheezing of 537 children at ages 7 to 10.

    Keys ``id`` and ``age`` (years from 9). Outcome ``wheeze``. Covariate ``smoke``, whether the mother smoked.

    Source: the Six Cities study, Fitzmaurice and Laird (1993), from R's geepack.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> from sklong.datasets import load_ohio
    >>> load_ohio().shape
    (2148, 4)
    """
    return _load("ohio")


def load_pbc() -> pd.DataFrame:
    """Visits of 312 patients with primary biliary cirrhosis, with dropout and empty cells.

    Keys ``id`` and ``visit``; ``day`` is the irregular time since entry. Binary outcomes ``ascites``, ``hepato`` and
    ``spiders``; ordinal ``edema`` and ``stage``. Covariates ``trt``, ``age``, ``sex``, ``bili`` and ``albumin``.

    Source: the Mayo Clinic trial, Murtaugh et al. (1994), from R's survival package.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> from sklong.datasets import load_pbc
    >>> load_pbc().shape
    (1945, 13)
    """
    return _load("pbc")


def load_respiratory() -> pd.DataFrame:
    """Respiratory status of 111 patients at four visits of a trial.

    Keys ``id`` and ``visit``. Binary outcome ``outcome``. Covariates ``center``, ``treat`` (A active, P placebo),
    ``sex``, ``age`` and ``baseline``.

    Source: a trial of respiratory illness, from R's geepack.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> from sklong.datasets import load_respiratory
    >>> load_respiratory().shape
    (444, 8)
    """
    return _load("respiratory")


def load_sole_eggs() -> pd.DataFrame:
    """Hatching of English sole eggs in 18 solutions, with four tanks each.

    Keys ``solution`` and ``tank``. Outcome ``hatched``, out of ``eggs``. Covariates ``salinity`` and ``temperature``.

    Source: Alderdice and Forrester (1968), as printed by Chaganty, Sabo and Deng (2012).

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> from sklong.datasets import load_sole_eggs
    >>> load_sole_eggs().shape
    (72, 6)
    """
    return _load("sole_eggs")


def load_wage_panel() -> pd.DataFrame:
    """545 young men in the United States, yearly from 1980 to 1987.

    Keys ``id`` and ``year``. Outcomes ``union``, ``married``, ``lwage`` (log hourly wage) and ``hours``. Covariates
    ``educ``, ``exper``, ``black``, ``hisp`` and ``south``.

    Source: the US National Longitudinal Survey, Vella and Verbeek (1998), from R's wooldridge package.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> from sklong.datasets import load_wage_panel
    >>> load_wage_panel().shape
    (4360, 11)
    """
    return _load("wage_panel")
