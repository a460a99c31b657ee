"""R inside a Python process: threads, workers, Ctrl-C, broken installations, and the user's own session."""

import os
import subprocess
import sys
import textwrap
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
from support import COLUMNS, run_python

from pyldfr import LDFR
from pyldfr._r import installation, session
from pyldfr._r import rscript as startup
from pyldfr._r.installation import Installation, rpy2_requirement
from pyldfr._support.installers import conda_has, in_conda
from pyldfr.errors import BackendError, FallbackWarning, RError, RMessage, RWarning

START = """
import warnings
from support import PYTHON, gap, small
from pyldfr import LDFR

def error(seed, engine="nlme"):
    visits = small(seed=seed)
    ours, theirs = (LDFR(**PYTHON | {"engine": name}, n_knots=4).fit(visits) for name in ("python", engine))
    return gap(ours.predict(visits), theirs.predict(visits))
"""
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def run(code, **settings):
    return run_python(START + textwrap.dedent(code), **settings)


def test_importing_starts_no_r_and_loads_no_extras():
    loaded = run_python("import pyldfr; print(*sys.modules)").split()
    assert "pyldfr.plot" in loaded
    assert not {"rpy2", "matplotlib", "sklearn", "typer", "joblib", "rdata", "openpyxl"} & set(loaded)


@pytest.mark.r
@posix_only
@pytest.mark.slow
def test_threads_first_and_then_workers():
    printed = run("""
        import multiprocessing
        from concurrent.futures import ThreadPoolExecutor
        from joblib import Parallel, delayed

        with ThreadPoolExecutor(2) as pool:
            errors = list(pool.map(error, [1, 2, 1, 2], ["nlme", "mgcv", "mgcv", "nlme"]))
        errors.append(error(1))
        with multiprocessing.get_context("fork").Pool(2) as pool:
            errors += pool.map(error, [1, 2])
        errors += Parallel(2)(delayed(error)(seed) for seed in [1, 2])
        print(len(errors), max(errors) < 1e-3, error(2) < 1e-3)
    """)
    assert printed.split() == ["9", "True", "True"]


@pytest.mark.r
@posix_only
@pytest.mark.slow
def test_ctrl_c_stops_r_and_the_next_fit_works():
    printed = run("""
        import os, signal, subprocess
        from pyldfr._r import session

        signal.signal(signal.SIGINT, signal.default_int_handler)
        error(1, "mgcv")
        call = session.call

        def interrupted(*arguments, **named):
            subprocess.Popen(["sh", "-c", f"sleep 1; kill -INT {os.getpid()}"])
            call(*arguments, **named)

        session.call = interrupted
        warnings.simplefilter("ignore")
        try:  # Left alone, this fit would outlast the test's time limit.
            LDFR(**PYTHON | {"engine": "mgcv"}, family="binomial").fit(small(900, family="binomial"))
        except KeyboardInterrupt:
            print("interrupted")
        session.call = call
        print(error(2) < 1e-3)
    """)
    assert printed.split() == ["interrupted", "True"]


@pytest.mark.r
@pytest.mark.parametrize("fpca", ["python", pytest.param("refund", marks=pytest.mark.refund)])
@pytest.mark.slow
def test_the_users_own_r_session_is_untouched_and_nothing_piles_up(fpca):
    printed = run(f"""
        import gc
        import rpy2.robjects as ro
        from rpy2.rinterface_lib import _rinterface_capi, callbacks

        ro.r('set.seed(1); y <- "mine"; qr <- stop')
        ro.r('options(warn = 2, OutDec = ",", na.action = "na.fail")')
        callbacks.consolewrite_print = mine = lambda text: None

        def state():
            session = ro.r("serialize(list(as.list(globalenv(), TRUE, sorted = TRUE), search()), NULL)")
            options = ro.r('paste(names(options()), sapply(options(), function(x) deparse(x)[1]))')
            return list(session), list(options), ro.conversion.get_conversion()

        def held():
            gc.collect()
            return len(_rinterface_capi.protected_rids())

        before = state()
        LDFR(**PYTHON | {{"fpca": "{fpca}", "engine": "nlme"}}).fit(small())
        print(error(1, "mgcv") < 1e-3, state() == before, callbacks.consolewrite_print is mine)
        first = held()
        error(1), error(2)
        print(held() == first)
    """)
    assert printed.split() == ["True"] * 4


@pytest.mark.r
def test_rs_conditions_become_typed():
    with pytest.warns(RWarning, match="R, while testing: careful"):
        session.call("warning", "testing", text="careful")
    with pytest.warns(RMessage, match="hello"):
        session.call("message", "testing", text="hello")
    with pytest.raises(RError, match="R stopped while testing: no"):
        session.call("stop", "testing", text="no")


# The remedies for a missing R and for a broken rpy2 depend on where this Python comes from.
if conda_has("r-base"):
    FOR_R, FOR_RPY2 = "export PATH=", "--force-reinstall"
elif in_conda():
    FOR_R, FOR_RPY2 = "-c conda-forge r-base", "-c conda-forge 'rpy2<3.7'"
else:
    FOR_R, FOR_RPY2 = "apt-get install r-base-core", "install --no-cache-dir"
FALLS_BACK = """
    from pyldfr._cli.doctor import diagnose
    from pyldfr.errors import BackendError
    from support import COLUMNS

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = LDFR(**COLUMNS).fit(small())
    kinds = [w.category.__name__ for w in caught]
    print(model.backend_.fpca, model.backend_.engine, kinds, caught[0].filename)
    try:
        LDFR(**COLUMNS, engine="nlme").fit(small())
    except BackendError as problem:
        print(caught[0].message, problem, diagnose())
"""


def assert_falls_back(printed, remedy):
    assert printed.startswith("python python ['FallbackWarning'] <string>")
    assert printed.count(remedy) >= 3  # In the warning, in the error, and in the doctor's report.


def test_without_r(no_r):
    assert_falls_back(run(FALLS_BACK, env=no_r), FOR_R)


def test_with_a_wrong_r_home(tmp_path):
    assert_falls_back(run(FALLS_BACK, env=os.environ | {"R_HOME": str(tmp_path)}), "Unset R_HOME")


@pytest.mark.r
def test_with_an_rpy2_that_fails_on_import(tmp_path):
    (tmp_path / "rpy2").mkdir()
    (tmp_path / "rpy2/__init__.py").write_text("raise RuntimeError('symbol R_getVar not found')")
    printed = run(FALLS_BACK, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert_falls_back(printed, FOR_RPY2)


@pytest.mark.parametrize(
    ("versions", "remedy"),
    [
        ({"mgcv": "1.9.3"}, r'install.packages\(c\("mgcv", "refund"\)\)'),
        ({"refund": "0.1.38"}, r'install.packages\("mgcv"\)'),
        ({"refund": "0.1.38", "mgcv": "1.8.41"}, "needs mgcv 1.9"),
    ],
)
def test_with_a_missing_r_package(visits, versions, remedy, monkeypatch):
    monkeypatch.setattr(installation, "conda_has", lambda _: False)
    found = Installation({"R": "4.2.2", "lme4": "1.1"} | versions)
    monkeypatch.setattr(session, "find_installation", lambda: found)
    with pytest.warns(FallbackWarning, match=remedy):
        LDFR(**COLUMNS, engine="python").fit(visits)
    with pytest.raises(BackendError, match=remedy):
        LDFR(**COLUMNS, engine="python", fpca="refund").fit(visits)


LIBRARIES = """
    import os
    from pyldfr._r import installation, session

    installation._REPORT += '; cat("@libraries", paste(basename(.libPaths()), collapse = ","))'
    print(installation.find_installation().versions["libraries"])
    print(",".join(map(os.path.basename, session.call(".libPaths", "testing"))))
    print(os.environ.get("R_PROFILE_USER"))
"""


@pytest.mark.r
@pytest.mark.parametrize("start", ["plain", "asked", "own session"])
def test_the_working_folder_runs_no_code_unasked_and_both_rs_see_the_same_libraries(start, tmp_path):
    home, work = tmp_path / "home", tmp_path / "work"
    for folder in (home, work):
        folder.mkdir()
        (folder / ".Rprofile").write_text(f'.libPaths(c("{folder.as_posix()}", .libPaths()))\n')
    (home / ".Renviron").write_text(f"R_LIBS_USER={tmp_path.as_posix()}\n")
    saving = ".First <- function() file.create('restored'); save.image()"
    subprocess.run(["Rscript", "-e", saving], cwd=work, check=True)
    with (work / ".Rprofile").open("a") as profile:
        profile.write('invisible(file.create("profiled"))\n')
    env = {name: value for name, value in os.environ.items() if name != "R_PROFILE_USER"}
    env |= {"HOME": str(home)} | ({"R_PROFILE_USER": ".Rprofile"} if start == "asked" else {})
    first = "import rpy2.robjects\n" * (start == "own session")
    probed, embedded, setting = run_python(first + textwrap.dedent(LIBRARIES), env=env, cwd=work).split()
    assert probed == embedded
    assert embedded.startswith("home," if start == "plain" else "work,")
    assert tmp_path.name in embedded
    assert setting == str(env.get("R_PROFILE_USER"))
    assert (work / "profiled").exists() == (start != "plain")
    assert (work / "restored").exists() == (start == "own session")


def test_a_missing_package_points_to_the_profile_that_was_not_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("R_PROFILE_USER", raising=False)
    assert "renv" not in Installation().package_obstacle("nlme").remedy
    (tmp_path / ".Rprofile").touch()
    assert "R_PROFILE_USER=.Rprofile" in Installation().package_obstacle("nlme").remedy


@pytest.mark.parametrize("place", ["bin", "bin/x64"])
@pytest.mark.parametrize(("hives", "chosen"), [(["machine"], "machine"), (["machine", "user"], "user")])
def test_r_is_found_in_the_windows_registry(place, hives, chosen, tmp_path, monkeypatch):
    releases = ["4.9.1", "4.10.0", "4.11.0 Pre-release"]

    def open_key(key, name):
        if key not in hives and name not in releases:
            raise FileNotFoundError(name)
        return nullcontext(tmp_path / key if name == r"Software\R-core\R" else key / name)

    winreg = SimpleNamespace(
        HKEY_CURRENT_USER="user",
        HKEY_LOCAL_MACHINE="machine",
        OpenKeyEx=open_key,
        QueryInfoKey=lambda key: (len(releases), 0, 0),
        EnumKey=lambda key, j: releases[j],
        QueryValueEx=lambda key, name: ({"InstallPath": str(key)}[name], 1),
    )
    monkeypatch.setitem(sys.modules, "winreg", winreg)
    monkeypatch.delenv("R_HOME", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert startup.find_rscript() is None
    rscript = tmp_path / chosen / "4.10.0" / place / "Rscript.exe"
    rscript.parent.mkdir(parents=True)
    rscript.touch()
    assert startup.find_rscript() == str(rscript)


def test_the_rpy2_that_suits_an_r():
    assert rpy2_requirement("4.2.2") == "rpy2==3.5.17"
    assert rpy2_requirement("4.6.0") == rpy2_requirement("4.5.0") == "rpy2>=3.6.7,<3.7"


@pytest.mark.r
def test_a_long_call_to_r_shows_its_seconds_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    session.call("Sys.sleep", "resting", time=2.2)
    assert "R is resting: 2" in capsys.readouterr().err


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(visits, terminal, capsys, monkeypatch):
    import tqdm

    bar = tqdm.tqdm
    monkeypatch.setattr(tqdm, "tqdm", lambda items, **settings: bar(items, **settings | {"delay": 0}))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    LDFR(**COLUMNS, fpca="python", engine="python").fit(visits)
    printed = capsys.readouterr()
    assert ("mean and covariance" in printed.err) if terminal else printed == ("", "")
