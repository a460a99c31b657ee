import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import PYTHON, everything, gap, rich

import pyldfr

pytestmark = pytest.mark.filterwarnings("always::pyldfr.errors.PyldfrWarning")
FIT = "--subject id --time time --response y --curves w_* --fpca python --engine python"


def test_from_file_to_report_to_predictions(run, model, visits, tmp_path):
    code, out, err = run(f"fit visits.csv {FIT} -o model.ldfr --report report.html")
    assert (code, err) == (0, "")
    assert f"{model.aic_:,.2f}" in out
    page = (tmp_path / "report.html").read_text()
    assert page.count('src="data:image/png;base64,') == page.count("src=") == 14
    assert f"pyldfr {pyldfr.__version__}" in page
    assert "href=" not in page

    code, out, err = run("predict model.ldfr visits.csv --level 0.8")
    table = pd.read_csv(io.StringIO(out))
    assert list(table) == ["id", "time", "mean", "se", "lower", "upper"]
    assert gap(table, visits[["id", "time"]].join(model.predict_interval(visits, 0.8))) < 1e-9
    assert run("predict model.ldfr visits.csv --level 0.8 -o out.csv") == (0, "", "")
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), table)


def test_flags_mirror_the_arguments(run):
    visits = rich(30, "binomial")
    visits.to_csv("rich.csv", index=False)
    flags = "--curves v_* --covariates age,site --smooth dose --by arm --group pen"
    flags += " --random correlated --offset shift"
    flags += (
        " --family binomial --trials n --lags 0.1 --n-knots 3 --n-components 2 --dynamics linear --pve 0.9"
    )
    assert run(f"fit rich.csv {FIT} {flags} -o m")[0] == 0
    arguments = everything("binomial") | {
        "lags": [0.1],
        "n_knots": 3,
        "n_components": 2,
        "dynamics": "linear",
        "pve": 0.9,
    }
    expected = pyldfr.LDFR(**arguments).fit(visits)
    assert pyldfr.load("m").get_params() == expected.get_params()
    assert (
        gap(pd.read_csv(io.StringIO(run("predict m rich.csv")[1]))["mean"], expected.predict(visits)) < 1e-5
    )


def test_a_spreadsheets_file_gives_the_clean_result(run, model, visits):
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta((40 * visits["time"]).round(), "D")
    ids = visits["id"].map("{:03}".format).replace("001", "=1+1")
    odd = visits.assign(id=ids, time=dates.dt.strftime("%d.%m.%Y")).rename(
        columns=lambda name: f" {name.upper()}"
    )
    odd.to_csv("odd.csv", sep=";", decimal=",", encoding="utf-16", index=False)
    assert run(f"fit odd.csv {FIT} -o m")[0] == 0
    table = pd.read_csv(io.StringIO(run("predict m odd.csv")[1]), dtype={"id": str})
    assert gap(table["mean"], model.predict(visits)) < 1e-6
    assert table["id"].unique()[:2].tolist() == ["'=1+1", "002"]


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        (f"fit absent.csv {FIT}", 1, "absent.csv"),
        (f"fit visits.csv {FIT} --family poison", 1, "Did you mean 'poisson'"),
        (f"fit visits.csv {FIT} --by tme", 1, "Did you mean 'time'"),
        (f"fit visits.csv {FIT} -o visits.csv", 1, "would be overwritten"),
        (f"fit visits.csv {FIT} -o nowhere/m", 1, "folder does not exist"),
        ("predict visits.csv visits.csv", 1, "not a pyldfr model"),
        ("predict model.ldfr visits.csv -o out.xlsx", 1, "out.csv"),
        ("effect model.ldfr --change 1 -o model.ldfr", 1, "would be overwritten"),
        ("gamma model.ldfr -o out.xlsx", 1, "out.csv"),
        ("tests visits.csv", 1, "not a pyldfr model"),
        ("effect model.ldfr", 2, "change"),
        ("fit visits.csv", 2, "response"),
        ("fitt", 2, "fitt"),
    ],
)
def test_a_mistake_gets_a_message_and_an_exit_code(run, line, code, message):
    found, out, err = run(line)
    assert (found, out) == (code, "")
    assert message in err


@pytest.mark.r
@pytest.mark.refund
def test_the_demo_runs_through_r_and_leaves_a_report(run, tmp_path):
    code, out, err = run("demo")
    assert (code, err) == (0, "")
    assert "fpca: refund, engine: nlme" in out
    assert "PASSED: R confirmed the components" in out
    assert "R agrees" in (tmp_path / "pyldfr-demo.html").read_text()
    assert re.search(r"residual +1\.\d\d +1\.30", out)


@pytest.mark.slow
def test_the_flags_of_a_design_reach_the_model_the_report_and_the_predictions(run, tmp_path):
    visits = rich(20, "poisson")
    visits["rater"] = visits["site"].map({"east": "007", "north": "7", "west": "7.0"})
    visits.rename(columns={"rater": "Rater", "n": "N", "arm": "Arm"}).to_csv("rich.csv", index=False)
    flags = "--serial exponential --weights n --crossed rater,time --visit-effect --curves-by arm"
    flags += (
        " --basis fourier --family poisson --n-knots 2 --n-components 3 --dynamics linear --n-resamples 20"
    )
    assert run(f"fit rich.csv {FIT} {flags} -o m --report report.html")[0] == 0
    model = pyldfr.load("m")
    expected = {"serial": "exponential", "weights": "n", "crossed": ["rater", "time"], "visit_effect": True}
    expected |= {"curves_by": "arm", "basis": "fourier"}
    assert {name: model.get_params()[name] for name in expected} == expected
    assert set(model.crossed_effects_["rater"].index) == {"007", "7", "7.0"}
    page = (tmp_path / "report.html").read_text()
    assert re.findall(r'alt="Where and when w [^"]* arm (\w+)"', page) == ["control", "treated"]
    table = pd.read_csv(io.StringIO(run("predict m rich.csv")[1]))
    assert gap(table.iloc[:, 2:], model.predict_interval(visits)) < 1e-6


def test_a_model_without_curves_must_be_asked_for(run, tmp_path):
    bare = FIT.replace("--curves w_* ", "")
    assert run(f"fit visits.csv {bare}")[0] == run(f"fit visits.csv {FIT} --no-curves")[0] == 2
    assert run(f"fit visits.csv {bare} --no-curves --serial exponential -o m --report report.html")[0] == 0
    assert pyldfr.load("m").curves is None
    assert (tmp_path / "report.html").read_text().count("<img") == 6
    assert run("predict m visits.csv")[0] == 0


def table_of(result):
    assert result[0] == 0, result[2]
    return pd.read_csv(io.StringIO(result[1]))


def test_the_tests_are_printed_and_written(run, model, visits):
    model.save("m")
    code, out, _ = run("tests m -o tests.csv")
    assert code == 0
    expected = model.tests().assign(model="adaptive")
    pd.testing.assert_frame_equal(pd.read_csv("tests.csv"), expected, check_names=False)
    assert "Tests of the adaptive model" in out
    assert re.search(rf"w +constant in time +{model.tests()['p_value'][1]:.4f}", out)
    assert run(f"fit visits.csv {FIT} --tests")[1].endswith(out.split("\n\n")[0] + "\n")
    visits.loc[visits.index[5], "y"] = 1000
    visits.to_csv("outlier.csv", index=False)
    run(f"fit outlier.csv {FIT} -o m")
    assert "Checks that failed\n  outliers: " in run("tests m")[1]


def test_effect_and_gamma_write_the_models_tables(run):
    flags = "--curves v_* --method adaptive --nonlinear --n-knots 2 --n-components 2 --dynamics linear"
    rich(20, "poisson").to_csv("rich.csv", index=False)
    assert run(f"fit rich.csv {FIT} {flags} --family poisson --lags 0.1 -o m")[0] == 0
    model = pyldfr.load("m")
    assert model.nonlinear
    result = run(
        "effect m --change -2 --curve v --window 0 0.5 --times 0.2,0.4 --versus-time 0 --ratio --level 0.8"
    )
    expected = model.effect(-2, [0.2, 0.4], 0.8, curve="v", window=(0, 0.5), versus_time=0, ratio=True)
    pd.testing.assert_frame_equal(table_of(result), expected)
    assert (
        f"{expected.attrs['share_in_span']:.0%} of this change lies in the span of the curves.\n" in result[2]
    )
    with pytest.warns(pyldfr.errors.ExtrapolationWarning):
        expected = model.effect(1, curve="w", part="departure", average=True)
    result = run("effect m --change 1 --curve w --part departure --average")
    pd.testing.assert_frame_equal(table_of(result), expected)
    assert "Warning: Less than 1% of this change" in result[2]
    assert run("gamma m --curve v --lag 0.1 --times 0.5 --simultaneous --level 0.9 -o g.csv")[:2] == (0, "")
    pd.testing.assert_frame_equal(
        pd.read_csv("g.csv"), model.gamma_interval(0.5, 0.9, True, curve="v", lag=0.1)
    )


@pytest.mark.parametrize(
    ("start", "typed", "levels"),
    [
        (0, "10", ["007", "=b"]),
        (pd.Timestamp("2024-01-01"), "2024-01-11", [1.0, 2.5]),
        (pd.Timestamp("2024-01-01", tz="Asia/Tokyo"), "2024-01-11", [False, True]),
        (pd.Timestamp("2024-01-01", tz="Asia/Tokyo"), "2024-01-10T15:00Z", [3, 4]),
        (pd.Timedelta(0), "240h", ["a", "b"]),
    ],
)
@pytest.mark.filterwarnings("ignore:This fit estimates")
def test_times_levels_and_clock_windows_are_typed_as_text(run, start, typed, levels):
    visits = pyldfr.datasets.simulate_sows(20, n_groups=2, n_points=24, seed=1).visits
    visits = visits.rename(columns={f"temp_{60 * h}": f"temp_{(14 + h) % 24}:00" for h in range(24)})
    day = 1 if isinstance(start, int) else pd.Timedelta(days=1)
    visits = visits.assign(
        day=start + day * visits["day"], arm=pd.Categorical.from_codes(visits["sow"] % 2, levels)
    )
    columns = {"subject": "sow", "time": "day", "response": "intake", "curves": "temp_*", "curves_by": "arm"}
    model = pyldfr.LDFR(**PYTHON | columns, n_knots=2, dynamics="linear").fit(visits)
    model.save("m")
    result = run(
        f"effect m --change 2 --window 14:00 02:00 --times {typed} --by {levels[1]} --versus-by {levels[0]}"
    )
    expected = model.effect(2, start + 10 * day, window=(840, 1560), by=levels[1], versus_by=levels[0])
    assert gap(table_of(result).iloc[:, 1:], expected.iloc[:, 1:]) < 1e-9
    assert "minutes since midnight" not in result[2]
    code, out, err = run("gamma m --times soon")
    assert (code, out) == (1, "")
    assert "'soon' is not a time like those of 'day'" in err


@pytest.mark.slow
def test_a_new_family_and_a_variance_function_reach_the_report_and_later_files(run, visits):
    visits.assign(arm=np.where(visits["id"] % 2, "007", "b")).to_csv("visits.csv", index=False)
    more = "--family student_t --variance-by arm --variance-by time -o m.ldfr --report r.html"
    code, out, _ = run(f"fit visits.csv {FIT} {more}")
    assert code == 0
    assert "Squared scale by arm" in out
    assert "could not" not in Path("r.html").read_text()
    assert run("predict m.ldfr visits.csv -o p.csv")[0] == 0
    expected = pyldfr.load("m.ldfr").predict_interval(pd.read_csv("visits.csv", dtype={"arm": str}))
    assert np.allclose(pd.read_csv("p.csv")["upper"], expected["upper"])
