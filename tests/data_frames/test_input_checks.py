"""Inputs that are probably not what was meant are named, and their honest look-alikes pass in silence."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support import PYTHON, gap, misspecified, small

from pyldfr import LDFR, Curve, LongitudinalFPCA
from pyldfr._cli.reading import read_for_model
from pyldfr._data.curve_names import grid_from_names
from pyldfr._data.input_checks import input_warnings
from pyldfr._data.outliers import outlying_curves
from pyldfr._data.schema import ColumnRoles, learn
from pyldfr._data.spelling import find_labels
from pyldfr.errors import DataError, DataWarning

CURVE = [f"w_{r}" for r in range(1, 42)]
QUICK = PYTHON | {"n_knots": 4}


@pytest.fixture
def visits():
    frame = small().reset_index(drop=True)
    frame.index += 1000
    return frame.assign(age=np.random.default_rng(0).normal(40, 4, len(frame)))


def doubts(frame, family="gaussian", curves="w_*", **variables):
    roles = ColumnRoles("id", "time", curves, "y", family, list(variables.items()))
    *learnt, order = learn(frame, roles)
    return " ".join(input_warnings(*learnt, frame.index[order]))


@pytest.mark.parametrize("code", [-999, -99, 999.9, 9999, 1e20, -1234.5])
@pytest.mark.parametrize("columns", [CURVE, ["w_7"], ["y"], ["age"]], ids=["curve", "cell", "y", "age"])
def test_codes_are_named_with_their_rows(visits, columns, code):
    visits.loc[[1017, 1203], columns] = code
    said = doubts(visits.sample(frac=1, random_state=0), age="covariate")
    assert f"({float(code)})" in said
    assert "rows 1017, 1203." in said or "rows 1203, 1017." in said


def test_codes_in_most_curves_and_in_a_single_new_one(visits):
    visits.loc[1005:, "w_40"] = -999
    assert f"and {len(visits) - 15} more" in doubts(visits)
    (layout,) = learn(visits, ColumnRoles("id", "time", "w_*"))[0].curves
    assert "row 1005." in outlying_curves(layout.read(visits.loc[[1005]]))[0]
    assert not outlying_curves(layout.read(visits.loc[[1004]]))
    assert not outlying_curves(layout.read(visits[:0]))


@pytest.mark.parametrize("seed", range(10))
def test_skewed_spiky_and_clipped_data_pass(visits, seed):
    rng, n = np.random.default_rng(seed), len(visits)
    visits = visits.assign(y=rng.negative_binomial(0.3, 0.02, n), age=rng.lognormal(0, 2, n))
    spikes = rng.negative_binomial(0.05, 0.005, (n, 41))
    for curves in (spikes, np.minimum(rng.normal(97, 2, (n, 41)).round(), 99)):
        visits[CURVE] = curves
        assert not doubts(visits, age="smooth")


def test_every_estimator_warns_and_its_summary_repeats(visits):
    visits.loc[1017, "w_3"] = -99
    columns = {"subject": "id", "time": "time", "curves": "w_*", "fpca": "python"}
    for model in (LDFR(**QUICK), LongitudinalFPCA(**columns)):
        with pytest.warns(DataWarning, match="1017"):
            assert "1017" in str(model.fit(visits).summary())
    assert visits.loc[1017, "w_3"] == -99


@pytest.mark.parametrize("stray", [0, 19700101, 9999])
def test_a_stray_among_years(visits, stray):
    visits["time"] = (1980 + 40 * visits["time"]).round().astype(int)
    assert not doubts(visits)
    visits.loc[1017, "time"] = stray
    assert f"has {stray} in row 1017" in doubts(visits)


def test_day_zero_before_a_long_study(visits):
    visits["time"] = pd.Timestamp("1990-01-01") + pd.to_timedelta(visits["time"] * 10_000, "D")
    visits.loc[1017, "time"] = pd.Timestamp("1970-01-01")
    assert "1970-01-01 00:00:00 in row 1017" in doubts(visits)


def test_a_late_visit_of_everyone_is_the_design(visits):
    visits.loc[~visits["id"].duplicated(keep="last"), "time"] = 10
    assert not doubts(visits)


def test_offsets_that_were_not_logged(visits):
    rng = np.random.default_rng(0)
    weeks = rng.uniform(2, 9, len(visits))
    visits["y"] = rng.poisson(weeks)
    assert not doubts(visits.assign(o=np.log(weeks)), "poisson", o="offset")
    assert "not logged" in doubts(visits.assign(o=weeks), "poisson", o="offset")
    with pytest.raises(DataError, match="not logged"):
        doubts(visits.assign(o=7 * weeks), "poisson", o="offset")


def test_repeated_rows_but_not_trials(visits):
    copy = visits.loc[[1017]].rename({1017: 5})
    assert "rows 1017, 5." in doubts(pd.concat([visits, copy]))
    assert not doubts(pd.concat([visits, copy.assign(w_9=0.0)]))
    trials = pd.concat([visits] * 4)
    assert not doubts(trials.assign(y=np.random.default_rng(0).integers(0, 2, len(trials))), "binomial")


@pytest.mark.parametrize("role", ["by", "covariate"])
def test_ids_numbered_within_arms_but_not_a_crossover(visits, role):
    numbered = visits.assign(arm=visits["id"] > 20, id=visits["id"] % 20)
    assert "several levels of 'arm'" in doubts(numbered, arm=role)
    assert not doubts(visits.assign(arm=visits["time"] > 0.5), arm=role)
    trials = visits.assign(time=visits["time"].round(), arm=visits["age"] > 40)
    assert not doubts(trials, arm=role)


@pytest.mark.parametrize(
    ("fitted", "given"), [("007", 7), (7, "007"), ("7.0", "7"), ("Sow 7", " sow_07"), ("1.10", 1.1)]
)
def test_a_label_in_another_spelling_is_found(fitted, given):
    with pytest.warns(DataWarning, match="were taken for"):
        assert list(find_labels(pd.Series([given]), pd.Index(["x", fitted]))) == [1]


def test_distinct_labels_stay_distinct():
    levels = pd.Index(["07", "007", "1.1", "A+", "1 11", "5"])
    assert list(find_labels(pd.Series(["007", "07"]), levels)) == [1, 0]
    assert (find_labels(pd.Series(["8", "1.10", "A-", "11 1", "-5"]), levels) == -1).all()
    with pytest.warns(DataWarning, match="taken as new"):
        assert list(find_labels(pd.Series([7]), levels)) == [-1]


def test_respelt_ids_and_columns_after_the_fit(visits):
    padded = visits.assign(id=visits["id"].map("{:03}".format))
    model = LDFR(**QUICK).fit(padded)
    with pytest.warns(DataWarning, match="'001'"):
        assert gap(model.predict(visits), model.predict(padded)) == 0
    for spelling in ("w.{}", "W_{}", "w_{:02}x", "w{}"):
        frame = padded.rename(columns={f"w_{r}": spelling.format(r) for r in range(1, 42)})
        if spelling.endswith("x"):  # other columns altogether
            assert gap(model.predict(frame), model.predict(padded.drop(columns=CURVE))) == 0
            continue
        with pytest.raises(DataError, match="spelt otherwise"):
            model.predict(padded[["id", "time"]], history=frame)


def test_categorical_ids_stay_text_in_files(visits, tmp_path):
    visits["id"] = pd.Categorical("1." + visits["id"].astype(str))
    visits.to_csv(tmp_path / "v.csv", index=False)
    model = LDFR(**QUICK).fit(visits)
    assert list(read_for_model(tmp_path / "v.csv", model, responses=False)["id"]) == list(visits["id"])


def test_stray_columns(visits):
    with pytest.raises(DataError, match="w_sensor99"):
        doubts(visits.assign(w_sensor99=1.0))
    assert "Is 'w_2024' a point" in doubts(visits.assign(w_2024=1.0))


@pytest.mark.parametrize("spelling", ["h{}:{:02}", "h{:02}{:02}", "h{}{:02}"])
@pytest.mark.parametrize("start", [360, 1320])
def test_clock_names_give_minutes(visits, spelling, start):
    minutes = start + 15 * np.arange(41)
    names = [spelling.format(*divmod(m % 1440, 60)) for m in minutes]
    assert list(grid_from_names(names)) == list(minutes)
    frame = visits.rename(columns=dict(zip(CURVE, names, strict=True)))
    assert not doubts(frame, curves="h*")
    if start == 1320:
        assert "midnight" in doubts(frame[["id", "time", "y", *names[8:], *names[:8]]], curves="h*")


def test_numbers_that_only_resemble_clock_times():
    for grid in ([400, 450, 500, 550, 600, 650], [0, 10, 20, 30, 40, 50, 100], [1000, 1100, 1200, 1300]):
        assert list(grid_from_names([f"nm{x}" for x in grid])) == grid


@pytest.mark.parametrize("role", ["covariates", "smooth"])
def test_dates_and_timedeltas_are_no_covariates(visits, role):
    age = pd.to_timedelta(visits["id"], "D")
    born = pd.Timestamp("2000-01-01") + age
    for values in (age, born, born.dt.date, born.dt.to_period("D")):
        with pytest.raises(DataError, match="'age' holds dates"):
            LDFR(**QUICK, **{role: "age"}).fit(visits.assign(age=values))


@misspecified
def test_responses_with_the_index_in_another_order(visits):
    with pytest.warns(DataWarning, match="index of y"):
        LDFR(**QUICK).fit(visits[::-1], visits["y"])
    with warnings.catch_warnings(action="error"):
        LDFR(**QUICK).fit(visits, visits["y"].reset_index(drop=True))


@pytest.mark.parametrize("lattice", [True, False])
@pytest.mark.filterwarnings("ignore:.*which were filled in by prediction")
def test_sparse_curves_keep_their_eigenvalues(lattice):
    rng, n = np.random.default_rng(0), 600
    scores = rng.normal(size=(n, 2)) * [1.5, 1]
    at = [np.sort(rng.choice(41, 6, replace=False) / 40 if lattice else rng.random(6)) for _ in range(n)]
    curves = [
        np.sqrt(2) * np.sin(np.pi * np.outer(s, [1, 2])) @ xi + rng.normal(0, 0.2, 6)
        for s, xi in zip(at, scores, strict=True)
    ]
    frame = pd.DataFrame({"id": np.arange(n) // 6, "time": np.arange(n) % 6, "w": curves, "at": at})
    fpca = LongitudinalFPCA(
        subject="id", time="time", curves=Curve("w", grid="at"), fpca="python", method="adaptive"
    )
    assert fpca.fit(frame).eigenvalues_[:2] == pytest.approx(scores.var(axis=0), rel=0.12)
