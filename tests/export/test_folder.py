"""An export replaces only what it can prove to be its own, and all of that or none."""

from pathlib import Path

import pytest
from in_r import BARE, succeeds
from support import PYTHON, misspecified, small

from pyldfr import LDFR, LPFR
from pyldfr._export import folder
from pyldfr.errors import OptionError

pytestmark = misspecified


@pytest.fixture(scope="module")
def bare():
    return LDFR(**BARE).fit(small())


@pytest.fixture(scope="module")
def with_curves():
    return LPFR(**PYTHON, dynamics="linear", n_knots=2, n_basis=5).fit(small())


def contents(path):
    return {x.relative_to(path).as_posix(): x.read_bytes() for x in path.rglob("*") if x.is_file()}


@pytest.mark.parametrize("name", ["fit.R", "visits.csv", "gamma.csv", "fit.rds", "r_scripts/design.R"])
def test_the_users_own_file_is_not_overwritten(name, bare, visits, tmp_path):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(OptionError, match=f"would overwrite .*{name}"):
        bare.to_r(visits, tmp_path)
    assert contents(tmp_path) == {name: b"mine"}


@pytest.mark.parametrize("name", ["fit.R", "visits.csv"])
def test_an_export_that_the_user_has_edited_is_kept(name, bare, with_curves, visits, tmp_path):
    bare.to_r(visits, tmp_path)
    with (tmp_path / name).open("a") as file:
        file.write("# mine\n")
    before = contents(tmp_path)
    with pytest.raises(OptionError, match=f"would overwrite .*{name}"):
        with_curves.to_r(visits, tmp_path)
    assert contents(tmp_path) == before


def test_an_unchanged_export_is_replaced_and_other_files_stay(bare, with_curves, visits, tmp_path):
    with_curves.to_r(visits, tmp_path / "used")
    assert (tmp_path / "used/curves_1.csv").exists()
    (tmp_path / "used/notes.txt").write_text("mine")
    for name in ("used", "new"):
        bare.to_r(visits, tmp_path / name)
    assert contents(tmp_path / "used") == contents(tmp_path / "new") | {"notes.txt": b"mine"}


@pytest.mark.r
def test_rs_results_go_with_the_export_that_made_them_unless_they_were_edited(bare, visits, tmp_path):
    script = bare.to_r(visits, tmp_path)
    fresh = contents(tmp_path)
    succeeds(script)
    results = (tmp_path / "results.csv").read_bytes()
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(OptionError, match=r"would overwrite .*results\.csv"):
        bare.to_r(visits, tmp_path)
    (tmp_path / "results.csv").write_bytes(results)
    bare.to_r(visits, tmp_path)
    assert contents(tmp_path) == fresh


@pytest.mark.parametrize(("owner", "name"), [(folder, "write_csv"), (Path, "rename")])
@pytest.mark.parametrize("share", [0.1, 0.9])
def test_a_failed_export_leaves_the_old_one_whole(owner, name, share, bare, with_curves, visits, tmp_path):
    right, calls, failing = getattr(owner, name), [], None

    def fragile(*arguments):
        calls.append(arguments)
        if len(calls) == failing:
            raise OSError(28, "No space left on device")
        return right(*arguments)

    for place in ("trial", "export"):
        bare.to_r(visits, tmp_path / place)
    before = contents(tmp_path / "export")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, fragile)
        with_curves.to_r(visits, tmp_path / "trial")
        failing = len(calls) + round(share * len(calls))
        with pytest.raises(OptionError, match="No space left"):
            with_curves.to_r(visits, tmp_path / "export")
    assert contents(tmp_path / "export") == before
