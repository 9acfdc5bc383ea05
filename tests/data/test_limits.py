"""Sizes that cannot work meet a stated limit before anything large is built."""

import subprocess
import sys

import pytest

from tests.support import ROOT

SCRIPT = """
import resource, warnings
import numpy as np
from sklearn.base import clone
from tests.cases import CASES, panel

long, tall = panel(20, 3000), panel(27_500, 4)
tall["code"] = [f"{chr(97 + k % 26)}{k}z" for k in range(len(tall))]
tall["code"] = tall["code"].str.translate(str.maketrans("0123456789", "ABCDEFGHIJ"))
with open("/proc/self/statm") as sizes:
    cap = int(sizes.read().split()[0]) * resource.getpagesize() + 2**29
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
warnings.simplefilter("ignore")


def refused(model, X, y):
    try:
        model.fit(X, y)
    except ValueError as error:
        assert "limit" in str(error), error
    else:
        raise AssertionError(f"{model} was not refused")


for case in {type(case.estimator): case for case in CASES[::-1] if case.summarised}.values():
    X, y = case.data(tall)
    for code in (tall["code"], tall["code"].astype("category")):
        refused(case.new(), X.assign(code=code), y)
        refused(case.new(formula="x1 + code"), X.assign(code=code), y)
    refused(case.new(formula="C(id) * C(wave)"), X, y)
    if hasattr(case.estimator, "corr"):
        refused(case.new(corr="unstructured"), *case.data(long))
    elif not case.name.startswith(("transition", "dichotomized", "mixed")):
        refused(case.new(), *case.data(long))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory through /proc and RLIMIT_AS")
def test_refusals_under_a_memory_cap():
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
