import pytest
from oracle import ESTIMATORS


@pytest.fixture(params=ESTIMATORS)
def kind(request):
    return request.param


@pytest.fixture
def make(kind):
    """Builds each estimator in turn, seeded."""
    return lambda *args, **kwargs: ESTIMATORS[kind](*args, **{"random_state": 0, **kwargs})
