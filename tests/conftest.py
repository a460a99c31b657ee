import os

import pytest
from hypothesis import settings
from support import PYTHON, small

from pyldfr import LDFR
from pyldfr._r import session

os.environ["MPLBACKEND"] = "agg"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("r") and (obstacle := session.obstacle("nlme") or session.obstacle("mgcv")):
        (pytest.fail if os.environ.get("PYLDFR_REQUIRE_R") else pytest.skip)(obstacle.reason)
    if item.get_closest_marker("refund") and (obstacle := session.obstacle("refund")):
        pytest.skip(obstacle.reason)


@pytest.fixture
def visits():
    return small()


@pytest.fixture(scope="session")
def model():
    """A fit to `visits`. Tests must not change it."""
    return LDFR(**PYTHON).fit(small())


@pytest.fixture
def no_r(tmp_path):
    """The environment of a machine without R."""
    return {name: value for name, value in os.environ.items() if name != "R_HOME"} | {"PATH": str(tmp_path)}
