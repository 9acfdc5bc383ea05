"""The small model of docs/architecture.md gets everything from the engine, and the engine's own pieces."""

import re

import numpy as np
import pytest

from sklong import GEERegressor, SurveyDesign
from sklong._engine.basis import basis_of
from sklong._engine.batching import batches
from sklong._engine.equations import Equations, Fit
from sklong._engine.layout import Layout, Part
from sklong._engine.solver import Scoring, Solution, join
from sklong.inference import bootstrap, wald_test
from sklong.model_selection import compare
from tests.support import ROOT, close, load

SOURCE = re.search(r"```python\n(.*?)```", (ROOT / "docs" / "architecture.md").read_text("utf-8"), re.DOTALL)[1]
exec(SOURCE, PAGE := {"__name__": __name__})
SCHOOLS = load("api_stratified")
MODEL = {"subject": "school", "time": "year", "formula": "meals + stype"}


@pytest.mark.parametrize(
    "errors",
    [
        {},
        {"cov_type": "mancl_derouen"},
        {"cov_type": "jackknife"},
        {"design": SurveyDesign(weights="pw", fpc="fpc", strata="stype")},
    ],
)
def test_the_middle_expectile_is_least_squares(errors):
    ours, gee = (
        cls(**MODEL, **errors).fit(SCHOOLS, SCHOOLS["api"]) for cls in (PAGE["ExpectileRegressor"], GEERegressor)
    )
    close(ours.summary().table, gee.summary().table, 1e-6)
    close(wald_test(ours, "stype"), wald_test(gee, "stype"), 1e-6)


def test_the_small_model_serves_the_tools():
    models, y = {"ours": PAGE["ExpectileRegressor"](**MODEL), "gee": GEERegressor(**MODEL)}, SCHOOLS["api"]
    close(*(bootstrap(model, SCHOOLS, y, n_resamples=5, random_state=0) for model in models.values()), 1e-6)
    table = compare(models, SCHOOLS, y, cv=3)
    close(table.loc["ours", "api", "marginal"], table.loc["gee", "api", "marginal"], 1e-8)
    residual = y - models["ours"].set_params(tau=0.8).fit(SCHOOLS, y).predict(SCHOOLS)
    close(0.8 * residual[residual > 0].sum(), -0.2 * residual[residual < 0].sum(), 1e-6)
    assert len(SOURCE.splitlines()) <= 62


def test_batches_hold_every_subject_once_and_units_whole():
    rng = np.random.default_rng(0)
    starts, unit = np.r_[0, np.cumsum(rng.integers(1, 7, 500))], rng.integers(120, size=500)
    found = list(batches(starts, unit=unit, size=100))
    assert len(found) > 10
    assert sorted(np.concatenate(found)) == list(range(500))
    assert sum(len(set(unit[subjects])) for subjects in found) == len(set(unit))


def test_a_basis_finds_the_combinations_that_are_zero():
    x = np.random.default_rng(0).normal(5, 2, size=(50, 6))
    x[:, 0], x[:, 3], x[:, 5] = 1, 2 * x[:, 1] + 3, 0.1
    basis = basis_of(x, None, intercept=True)
    close(basis.null.T, [[-3, -2, 0, 1, 0, 0], [-0.1, 0, 0, 0, 0, 1]], 1e-9)
    assert np.count_nonzero(basis.null) == 5


def test_a_second_stage_inherits_the_error_of_the_first():
    def stage(information):
        size = len(information)
        return Solution(
            np.zeros(size), Scoring(np.zeros(size), information, 1.0), 1, True, np.eye(size), np.zeros((size, 0))
        )

    whole = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.0], [0.7, -0.3, 3.0]])
    solution, layout = join([stage(whole[:2, :2]), stage(whole[2:, 2:])]), Layout({"all": Part.plain("abc")})
    cross = whole - solution.scoring.information
    fit = Fit(equations=Equations(), blocks=None, layout=layout, solution=solution, cross=cross)
    close(fit.bread, np.linalg.inv(whole), 1e-12)
