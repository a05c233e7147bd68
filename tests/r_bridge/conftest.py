import pytest

from tests.helpers import require_r


@pytest.fixture(autouse=True)
def _with_r():
    require_r()
