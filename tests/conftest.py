import os
import shlex
import sys

import pytest
from hypothesis import settings
from support import PYTHON, small

from pyldfr import LDFR
from pyldfr._cli import main
from pyldfr._r import session

os.environ["MPLBACKEND"] = "agg"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

NEEDS = {"r": ("nlme", "mgcv"), "refund": ("refund",)}  # for each marker, its back ends


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the slow tests, and those that need R")
    parser.addoption(
        "--require",
        action="append",
        default=[],
        choices=NEEDS,
        help="fail, and do not skip, for want of this",
    )


def pytest_configure(config):
    if config.getoption("quick"):
        config.option.markexpr = " and ".join(f"not {name}" for name in ["slow", *NEEDS])


def pytest_runtest_setup(item):
    for marker, backends in NEEDS.items():
        for obstacle in filter(
            None, map(session.obstacle, backends if item.get_closest_marker(marker) else ())
        ):
            (pytest.fail if marker in item.config.getoption("require") else pytest.skip)(obstacle.reason)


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
def call(monkeypatch, capsys):
    """Runs pyldfr with some words. Returns its exit code, output and errors."""

    def command(*words):
        monkeypatch.setattr(sys, "argv", ["pyldfr", *words])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        code = stop.value.code
        return (1, out, err + code) if isinstance(code, str) else (code, out, err)

    return command


@pytest.fixture
def run(tmp_path, monkeypatch, call, visits):
    """Calls pyldfr in a folder that holds visits.csv."""
    monkeypatch.chdir(tmp_path)
    visits.to_csv("visits.csv", index=False)
    return lambda line: call(*line.split())


@pytest.fixture
def shell(call):
    """Runs a line as it would be typed, which must succeed. Returns its output."""

    def command(line):
        program, *words = shlex.split(line)
        code, out, err = call(*words)
        assert (program, code) == ("pyldfr", 0), err
        return out

    return command
