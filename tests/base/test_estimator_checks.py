import inspect

import pytest
from sklearn.base import is_classifier
from sklearn.utils import estimator_checks, get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.cases import CHECKED, IMPOSSIBLE

# Older versions of one check make y binary by its first row, which differs between the two fits that they compare.
RELABELS = "y == y.flat[0]" in inspect.getsource(estimator_checks)


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(CHECKED, expected_failed_checks=lambda estimator: IMPOSSIBLE.get(type(estimator).__name__, {}))
def test_scikit_learn_checks(estimator, check):
    binary = is_classifier(estimator) and not get_tags(estimator).classifier_tags.multi_class
    if RELABELS and binary and "sample_weight_equivalence" in repr(check):
        pytest.skip("this version of the check gives its two fits different labels")
    check(estimator)
