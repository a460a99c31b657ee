"""How the command line reads a file, and speaks of it."""

import io
from pathlib import Path

import pandas as pd
import pytest
from support import PYTHON, gap

import pyldfr
from pyldfr._support.messages import on_command_line, option, quoted, setting

pytestmark = pytest.mark.filterwarnings("always::pyldfr.errors.PyldfrWarning")
FIT = "--subject id --time time --response y --curves w_* --fpca python --engine python"


def test_columns_that_are_not_used_cannot_fail(run, visits):
    visits.assign(born="01/02/1980", note=["1"] * (len(visits) - 1) + ["?!"]).to_csv("v.csv", index=False)
    assert run(f"fit v.csv {FIT} -o m.ldfr")[::2] == (0, "")
    visits.assign(y="1,234").to_csv("v.csv", index=False)
    assert run("predict m.ldfr v.csv")[::2] == (0, "")


def test_a_misspelt_name_is_matched_with_all_the_files_columns(run, visits):
    visits.assign(weight=1).to_csv("v.csv", index=False)
    assert "Did you mean 'weight'?" in run(f"fit v.csv {FIT} --covariates wieght")[2]
    assert "matches 'x_*'" in run(f"fit v.csv {FIT} --curves x_*")[2]


def test_curves_spelt_another_way_are_not_passed_over(run, visits):
    run(f"fit visits.csv {FIT} -o m.ldfr")
    visits.rename(columns=lambda name: name.replace("w_", "w.")).to_csv("v.csv", index=False)
    assert "w.1" in run("predict m.ldfr v.csv")[2]


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y"])
def test_the_model_remembers_the_order_of_dates(run, visits, form):
    visits["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta((visits["time"] * 120).round(), "D")
    early = visits[visits["time"].dt.day <= 12]
    visits.to_csv("v.csv", index=False, date_format=form)
    early.to_csv("early.csv", index=False, date_format=form)
    run(f"fit v.csv {FIT} -o m.ldfr")
    pyldfr.load("m.ldfr").save("again.ldfr")
    table = pd.read_csv(io.StringIO(run("predict again.ldfr early.csv")[1]))
    assert gap(table["mean"], pyldfr.LDFR(**PYTHON).fit(visits).predict(early)) < 1e-6


def test_messages_name_the_files_own_line(run, visits):
    def write(frame):
        Path("v.csv").write_text("A title\n\n" + frame.to_csv(index=False))

    visits = visits.reset_index(drop=True)
    write(visits.assign(time=visits["time"].drop(100)))
    assert "has no value in line 104." in run(f"fit v.csv {FIT}")[2]

    write(visits.assign(y=visits["y"] + 25 * (visits.index == 100)))
    assert "line 104 " in run(f"fit v.csv {FIT} -o m.ldfr")[1]
    assert "line 104 " in run("tests m.ldfr")[1]
    assert pyldfr.load("m.ldfr").residuals().idxmax() == 100


def test_a_numeric_code_can_be_declared_a_factor(run, visits):
    visits["diet"] = visits["id"] % 3 * 5
    visits.to_csv("v.csv", index=False)
    assert run(f"fit v.csv {FIT} --factors diet -o m.ldfr")[0] == 0
    expected = pyldfr.LDFR(**PYTHON, covariates="diet").fit(visits.astype({"diet": "category"}))
    assert len(pyldfr.load("m.ldfr").coefficients_) == 2
    table = pd.read_csv(io.StringIO(run("predict m.ldfr v.csv")[1]))
    assert gap(table["mean"], expected.predict(visits)) < 1e-6
    assert "a factor and a number" in run(f"fit v.csv {FIT} --factors time")[2]


def test_an_error_names_flags(run):
    assert "--nonlinear goes with --method adaptive." in run(f"fit visits.csv {FIT} --nonlinear")[2]


def test_settings_are_arguments_in_python_and_flags_on_the_command_line():
    def said():
        return [
            setting("serial", "exponential"),
            setting("curves", None),
            quoted("curves_by"),
            option("decimal"),
        ]

    with on_command_line():
        assert said() == ["--serial exponential", "--no-curves", "--curves-by", "--decimal"]
    assert said() == ["serial='exponential'", "curves=None", "`curves_by`", "the option decimal"]


def test_the_users_text_is_not_reworded(run, visits):
    visits.rename(columns={"y": "by=1"}).assign(**{"by=1": "x"}).to_csv("v.csv", index=False)
    assert "'by=1'" in run(f"fit v.csv {FIT} --response by=1")[2]
