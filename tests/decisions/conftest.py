import pytest

import jaxrel as rel
from tests.wear import WEAR


@pytest.fixture(scope="session")
def new():
    return rel.fit(WEAR)
