import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.cases import CHECKED, IMPOSSIBLE


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(CHECKED, expected_failed_checks=lambda estimator: IMPOSSIBLE.get(type(estimator).__name__, {}))
def test_scikit_learn_checks(estimator, check):
    check(estimator)
