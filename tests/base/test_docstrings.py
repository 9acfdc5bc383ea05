"""Docstrings are written out in full, so these tests keep their shared paragraphs identical."""

import ast
import inspect
import re
from collections import defaultdict

import pytest

from sklong._base.estimator import PanelEstimator
from tests.released import PUBLIC

MODELS = [value for value in PUBLIC.values() if inspect.isclass(value) and issubclass(value, PanelEstimator)]
# Arguments and attributes whose meaning or choices depend on the model.
OWN = {"corr", "link", "family", "cov_type", "trials", "df_correction", "association_formula", "formula", "order"}
OWN |= {"classes_", "coef_", "intercept_", "alpha_", "scale_", "working_correlation_", "loglik_", "aic_", "bic_"}
OWN |= {"n_nodes", "l2", "penalty", "n_jobs"}


def paragraphs(value):
    found = re.findall(r"^(\w[\w, ]*) : (.*\n(?:    .*\n)+)", inspect.getdoc(value) + "\n", re.MULTILINE)
    return {name: text for names, text in found for name in names.split(", ")}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_source_shows_the_whole_docstring(name):
    [definition] = ast.parse(inspect.getsource(PUBLIC[name])).body
    assert ast.get_docstring(definition) == inspect.getdoc(PUBLIC[name])


@pytest.mark.parametrize("cls", MODELS, ids=lambda cls: cls.__name__)
def test_every_argument_is_documented(cls):
    assert not set(inspect.signature(cls).parameters) - set(paragraphs(cls))


def test_shared_paragraphs_are_identical():
    texts = defaultdict(set)
    for cls in MODELS:
        for name, text in paragraphs(cls).items():
            texts[name].add(text)
    assert not {name: found for name, found in texts.items() if len(found) > 1 and name not in OWN}


@pytest.mark.parametrize("name", ["cov_type", "df_correction", "l2", "scale_", "working_correlation_"])
def test_gee_and_qls_share_their_paragraphs(name):
    assert len({paragraphs(cls)[name] for cls in MODELS if cls.__name__.startswith(("GEE", "QLS"))}) == 1
