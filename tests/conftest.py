import os
import sys
from collections import Counter

import pytest
from hypothesis import settings
from support import PYTHON, small

from pyldfr import LDFR
from pyldfr._cli import main
from pyldfr._r import session

os.environ["MPLBACKEND"] = "agg"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # Before -m selects.
def pytest_collection_modifyitems(items):
    seen = Counter()
    for item in items:
        if share := item.get_closest_marker("one_in"):
            if seen[item.function] % share.args[0]:
                item.add_marker("slow")
            seen[item.function] += 1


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


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, visits):
    """Runs a command in a folder that holds visits.csv. Returns its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    visits.to_csv("visits.csv", index=False)

    def command(line):
        monkeypatch.setattr(sys, "argv", ["pyldfr", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        code = stop.value.code
        return (1, out, err + code) if isinstance(code, str) else (code, out, err)

    return command
