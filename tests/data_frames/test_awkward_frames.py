"""Frames as people have them. Each gives the clean frame's result, or an error that names the cause."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import trapezoid
from support import BACK_ENDS, COLUMNS, NUMPY, PYTHON, gap, rich, rms, small

from pyldfr import LDFR, Curve
from pyldfr._data.curve_names import grid_from_names
from pyldfr._data.curve_table import from_columns
from pyldfr.errors import (
    DataError,
    DynamicsWarning,
    ExtrapolationWarning,
    MisfitWarning,
    OptionError,
    SeparationWarning,
    TooLargeError,
)

CURVE = [f"w_{r}" for r in range(1, 42)]
QUICK = COLUMNS | {"n_knots": 4}
every_back_end = pytest.mark.parametrize("back_end", BACK_ENDS)


@cache
def clean(fpca, engine):
    return LDFR(**QUICK, fpca=fpca, engine=engine).fit(small()).predict(small())


def steps(visits):
    return (visits["time"] * 40).round().astype(int)


def named(visits, names):
    return visits.rename(columns=dict(zip(CURVE, names, strict=True)))


def polars_frame(visits):
    return pytest.importorskip("polars").DataFrame({name: visits[name].to_numpy() for name in visits})


START = pd.Timestamp("2024-03-15")
ODD_NAMES = {"id": "body mass", "time": "a+b", "y": "température"}
# Each case: how the clean frame is changed, and the arguments that go with it.
SAME = {
    "repeated text index": (lambda v: v.set_axis(["row"] * len(v)), {}),
    "ids in the index": (lambda v: v.set_index("id"), {}),
    "odd names": (
        lambda v: named(v, [f"x[{r}]" for r in range(41)]).rename(columns=ODD_NAMES),
        {"subject": "body mass", "time": "a+b", "response": "température", "curves": "x[*]"},
    ),
    "integer names": (
        lambda v: v.set_axis(range(44), axis=1),
        {"subject": 0, "time": 1, "response": 2, "curves": "*"},
    ),
    "columns in text order": (lambda v: v[sorted(v)], {}),
    "clock names": (
        lambda v: named(v, [f"{r // 2}:{r % 2 * 3}0" for r in range(41)]).sort_index(axis=1),
        {"curves": "*:*"},
    ),
    "decimal names": (lambda v: named(v, [f"{450.5 + r / 2}" for r in range(41)]), {"curves": "4*"}),
    "a list of columns": (lambda v: v, {"curves": CURVE}),
    "a column of arrays": (
        lambda v: v[["id", "time", "y"]].assign(w=list(v[CURVE].to_numpy())),
        {"curves": "w"},
    ),
    "grid of minutes": (lambda v: v, {"curves": Curve("w_*", grid=np.linspace(0, 1440, 41))}),
    "years": (lambda v: v.assign(time=2020 + steps(v) / 365.25), {}),
    "seconds since 1970": (lambda v: v.assign(time=1.7e9 + 86400 * steps(v)), {}),
    "dates": (lambda v: v.assign(time=(START + pd.to_timedelta(steps(v), "D")).dt.date), {}),
    "dates as text": (lambda v: v.assign(time=(START + pd.to_timedelta(steps(v), "D")).astype(str)), {}),
    "time zone": (
        lambda v: v.assign(time=START.tz_localize("Europe/Berlin") + pd.to_timedelta(steps(v), "D")),
        {},
    ),
    "timedeltas": (lambda v: v.assign(time=pd.to_timedelta(steps(v), "h")), {}),
    "nullable dtypes": (lambda v: v.convert_dtypes(), {}),
    "arrow dtypes": (lambda v: v.convert_dtypes(dtype_backend="pyarrow"), {}),
    "huge curves": (lambda v: v.assign(**v[CURVE] * 1e6), {}),
    "tiny curves far from zero": (lambda v: v.assign(**v[CURVE] * 1e-6 + 1), {}),
    "polars": (polars_frame, {}),
}


@every_back_end
@pytest.mark.parametrize("case", SAME)
def test_the_same_data_in_another_form(visits, case, back_end):
    change, arguments = SAME[case]
    frame = change(visits)
    model = LDFR(**QUICK | arguments, **back_end).fit(frame)
    assert gap(model.predict(frame), clean(**back_end)) < 1e-4


@every_back_end
def test_row_order_and_subject_names_change_nothing(visits, back_end):
    order = np.random.default_rng(0).permutation(len(visits))
    shuffled = visits.iloc[order].assign(id=lambda v: "sow " + (v["id"] * 37 % 41).astype(str))
    band = LDFR(**QUICK, **back_end).fit(shuffled).predict_interval(shuffled)
    assert band.index.equals(shuffled.index)
    assert gap(band["mean"], clean(**back_end)[order]) < 1e-12


@every_back_end
@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_the_responses_unit_scales_the_results(visits, factor, back_end):
    model = LDFR(**QUICK, **back_end).fit(visits.assign(y=visits["y"] * factor))
    assert gap(model.predict(visits) / factor, clean(**back_end)) < 1e-4


@pytest.mark.parametrize(
    "dtype", ["str", "category", "int64", "Int64", "string", "int64[pyarrow]", "string[pyarrow]"]
)
def test_ids_come_back_as_given(visits, dtype):
    visits["id"] = (visits["id"] + 30123456789).astype(dtype)
    visits["y"] = visits["y"].astype("Float64")
    visits.loc[visits.index[3], "y"] = pd.NA
    paths = LDFR(**PYTHON).fit(visits).trajectories(0.5)
    pd.testing.assert_series_equal(paths["id"], visits["id"].drop_duplicates().reset_index(drop=True))


@pytest.mark.parametrize("case", ["years", "seconds since 1970", "dates", "time zone", "timedeltas"])
def test_times_come_back_in_their_own_units(visits, case):
    frame = SAME[case][0](visits)
    times = LDFR(**PYTHON).fit(frame).trajectories()["time"][visits.index].tolist()
    assert times == (
        pytest.approx(frame["time"].tolist(), abs=1e-9) if case == "years" else frame["time"].tolist()
    )


def test_gamma_integrates_in_the_users_units(visits, model):
    minutes = LDFR(**PYTHON | {"curves": Curve("w_*", grid=np.linspace(0, 1440, 41))}).fit(visits)
    assert gap(minutes.gamma() * 1440, model.gamma() * 40) < 1e-9
    latent = minutes.fpca_.transform(visits) @ minutes.fpca_.eigenfunctions_.T
    integral = trapezoid(latent * minutes.gamma(visits["time"]).to_numpy(), minutes.fpca_.grid_)
    rest = (
        minutes.intercept(visits["time"])["estimate"]
        + minutes.random_effects_["intercept"][visits["id"]].to_numpy()
    )
    assert gap(integral + rest, minutes.predict(visits)) < 1e-9


@given(
    st.sampled_from(["", "w_", "co2.", "t-", "X"]),
    st.sets(st.integers(0, 3000), min_size=2),
    st.sampled_from(["", "nm"]),
)
def test_numbers_in_names_give_the_grid(prefix, points, suffix):
    assert grid_from_names([f"{prefix}{x}{suffix}" for x in points]).tolist() == list(points)
    assert grid_from_names([f"s_{(x - 1500) / 4}" for x in points]).tolist() == [
        (x - 1500) / 4 for x in points
    ]


def rank_one(visits):
    return visits.assign(**pd.DataFrame(np.outer(visits["w_1"], np.linspace(1, 2, 41)), visits.index, CURVE))


NOT_FOR_REFUND = {
    "7 points": small(n_points=7),
    "24 points": small(n_points=24),
    "rank one": rank_one(small()),
    "uneven grid": small(n_points=101).drop(columns=[f"w_{r}" for r in range(50, 100, 2)]),
}


@pytest.mark.parametrize("back_end", BACK_ENDS[:3])
@pytest.mark.parametrize("case", NOT_FOR_REFUND)
def test_short_uneven_and_rank_one_curves_fit(case, back_end):
    visits = NOT_FOR_REFUND[case]
    model = LDFR(**COLUMNS, **back_end).fit(visits)
    k = model.fpca_.n_components_
    assert k == 1 or case != "rank one"
    assert model.fpca_.transform(visits[:1]).shape == (1, k)
    assert rms(model.predict(visits), visits["y"]) < (1.5 if case == "rank one" else 1.0)


@every_back_end
@pytest.mark.filterwarnings("ignore:Within refund")
def test_three_distinct_times(back_end):
    visits = small(60, design=(3, 3), n_times=3, delta=0)
    # The first score is z, -z and z at these times, of which a random line holds nothing.
    with (
        pytest.warns(DynamicsWarning, match="3 distinct times"),
        pytest.warns(DynamicsWarning, match="leaves out"),
        pytest.warns(MisfitWarning, match="method='adaptive'"),
    ):
        model = LDFR(**COLUMNS, **back_end).fit(visits)
    assert model.trajectories()["time"].unique().tolist() == [0, 0.5, 1]
    assert model.score(visits) > 0.6


@every_back_end
def test_gaps_are_filled_and_counted(visits, back_end):
    visits.loc[visits.index[np.arange(len(visits)) % 3 > 0], "w_36":] = np.nan
    visits["w_9"] = np.nan
    visits.loc[visits.index[0], "w_2":] = np.nan
    model = LDFR(**QUICK, **back_end).fit(visits)
    assert f"{visits.isna().sum().sum():,} missing points in {len(visits)} curves" in str(model.summary())
    assert rms(model.predict(visits), clean(**back_end)) < 0.3


@every_back_end
def test_rows_without_a_response_or_a_curve_still_count(visits, back_end):
    whole = LDFR(**QUICK, **back_end).fit(visits)
    visits.loc[visits.index[::5], "y"] = np.nan
    model = LDFR(**QUICK, **back_end).fit(visits)
    assert model.fpca_.eigenvalues_ == pytest.approx(whole.fpca_.eigenvalues_, rel=1e-6)
    assert f"{len(visits[::5])} visits have no response" in str(model.summary())
    visits.loc[visits.index[1::10].union(visits.index[visits["id"] == 7]), CURVE] = np.nan
    summary = str(LDFR(**QUICK, **back_end).fit(visits).summary())
    assert f"{visits['y'].count()} values" in summary
    assert "1 subjects have no curve at all" in summary


@every_back_end
def test_a_time_midway_between_grid_times_shifts_nothing(visits, back_end):
    visits.loc[visits.index[5], "time"] += 1e-4  # Off any lattice, so that the grid has 41 times.
    moved = (
        visits.assign(time=visits["time"] + step * (visits["id"] == 1) * (visits["time"] < 0.3))
        for step in (0.0125, 0.012499)
    )
    midway, just_before = (LDFR(**QUICK, **back_end).fit(frame).predict(visits) for frame in moved)
    assert gap(midway, just_before) < 1e-3


@pytest.mark.parametrize("back_end", BACK_ENDS[:3])
def test_two_visits_at_one_time_are_both_used(visits, back_end):
    twin = visits[:1].assign(**visits[CURVE][:1] * 2)
    orders = pd.concat([visits, twin]), pd.concat([twin, visits])
    first, second = (LDFR(**QUICK, **back_end).fit(frame).predict(visits) for frame in orders)
    assert gap(first, second) < 1e-4
    assert abs(first[0] - clean(**back_end)[0]) > 0.01


@every_back_end
def test_subjects_with_one_visit_and_no_subject_variance(back_end):
    visits = small(60, errors="independent", delta=0)
    visits = visits[(visits["id"] > 10) | ~visits["id"].duplicated()]
    noise = pd.Series(np.random.default_rng(0).normal(size=len(visits)), visits.index)
    model = LDFR(**QUICK, **back_end).fit(
        visits.assign(y=noise - noise.groupby(visits["id"]).transform("mean"))
    )
    assert model.variances_["subject"] < 1e-4
    assert "subject variance is at its boundary" in str(model.summary())


@pytest.mark.parametrize("back_end", [BACK_ENDS[0], BACK_ENDS[2]])
def test_a_binary_response_in_any_coding(back_end):
    visits, arguments = small(family="binomial"), QUICK | back_end | {"family": "binomial"}
    expected = LDFR(**arguments).fit(visits).predict(visits)
    for no, yes in ((False, True), ("no", "yes"), ("control", "case")):
        model = LDFR(**arguments).fit(visits.assign(y=np.where(visits["y"] == 1, yes, no)))
        assert gap(model.predict(visits), expected) < 1e-9
        assert f"'{yes}' is 1" in str(model.summary())
        assert (model.predict(visits, scale="class") == np.where(expected >= 0.5, yes, no)).all()


@pytest.mark.parametrize("back_end", [BACK_ENDS[0], BACK_ENDS[2]])
@pytest.mark.parametrize("share", [1, 0.2])
@pytest.mark.filterwarnings("ignore::pyldfr.errors.RWarning")
def test_separation_gives_a_warning(share, back_end):
    visits = small(25, family="binomial", delta=0)
    visits["x"] = (visits["y"] == 1) & (np.random.default_rng(0).random(len(visits)) < share)
    with pytest.warns(SeparationWarning):
        model = LDFR(**QUICK, **back_end, family="binomial", covariates="x").fit(visits)
    assert (model.predict(visits)[visits["x"]] > 0.99).all()


def test_predicting_one_row_one_level_and_an_unseen_level():
    visits = rich().astype({"n": "category"})
    model = LDFR(**PYTHON, covariates=["site", "n"], by="arm").fit(visits)
    west = (visits["site"] == "west").to_numpy()
    assert gap(model.predict(visits[west]), model.predict(visits)[west]) < 1e-10
    assert gap(model.predict(visits[5:6].astype({"n": int})), model.predict(visits)[5]) < 1e-10
    with pytest.raises(DataError, match=r"'site' has an unseen level.*'south'"):
        model.predict(visits.assign(site="south"))


def test_a_missing_covariate_is_counted_and_gives_nan():
    visits = rich()
    visits.loc[visits.index[:3], "age"] = np.nan
    model = LDFR(**PYTHON, covariates="age").fit(visits)
    assert "3 responses were left out for lack of 'age'" in str(model.summary())
    with pytest.warns(UserWarning, match="3 rows lack 'age'"):
        assert np.flatnonzero(model.predict_interval(visits)["upper"].isna()).tolist() == [0, 1, 2]


def test_outside_the_fitted_times_the_nearer_end_holds(model):
    with pytest.warns(ExtrapolationWarning, match="held at its value at the nearer end"):
        outside = model.trajectories([-3, 1.5])
    ends = model.trajectories([0, 1])
    assert gap(outside["mean"], ends["mean"]) == 0
    assert (outside["se"] > ends["se"]).all()


def spoil(column, value):
    return lambda v: v.assign(
        **{
            column: v[column]
            .astype(object if isinstance(value, str) else float)
            .mask(v.index == v.index[4], value)
        }
    )


ROW = f"row {small().index[4]}"
REFUSED = {
    "one visit each": (lambda v: v.drop_duplicates("id"), {}, "Every subject in 'id' has one visit"),
    "one response each": (lambda v: v.assign(y=v["y"].mask(v["id"].duplicated())), {}, "random='none'"),
    "one subject": (lambda v: v.assign(id=1), {}, "one subject"),
    "one time": (lambda v: v.assign(time=3), {}, "'time' holds one time"),
    "constant response": (lambda v: v.assign(y=2), {}, "'y' is constant"),
    "exact response": (lambda v: v.assign(y=3 * v["time"]), {}, "no noise"),
    "no response": (lambda v: v.assign(y=np.nan), {}, "No row has a value"),
    "constant curves": (lambda v: v.assign(**dict.fromkeys(CURVE, 0.1)), {}, "'w' do not vary"),
    "no curves": (lambda v: v.assign(**dict.fromkeys(CURVE, np.nan)), {}, "Only 0 rows have a curve"),
    "infinite response": (spoil("y", np.inf), {}, f"'y' is infinite in {ROW}"),
    "infinite curve": (spoil("w_3", -np.inf), {}, f"'w' is infinite in {ROW}"),
    "text in a curve": (spoil("w_3", "n/a?"), {}, f"'w_3' is not a number in {ROW}"),
    "missing id": (spoil("id", np.nan), {}, f"'id' has no value in {ROW}"),
    "missing time": (spoil("time", np.nan), {}, f"'time' has no value in {ROW}"),
    "ambiguous dates": (lambda v: v.assign(time="01/02/2024"), {}, "'time' is not a time"),
    "empty": (lambda v: v[:0], {}, "empty"),
    "not a frame": (lambda v: v.to_numpy(), {}, "Expected a DataFrame"),
    "two columns of one name": (lambda v: pd.concat([v, v["w_2"]], axis=1), {}, "'w_2', 'w_2'"),
    "a stray in the pattern": (lambda v: v.assign(w_mean=1), {}, "except 'w_mean'"),
    "constant covariate": (lambda v: v.assign(x=1), {"covariates": ["x"]}, "'x' is constant"),
    "duplicated covariate": (
        lambda v: v.assign(a=v["w_1"], b=2 * v["w_1"]),
        {"covariates": ["a", "b"]},
        "'b' repeats",
    ),
    "time as a covariate": (lambda v: v, {"covariates": ["time"]}, "'time' repeats"),
    "not counts": (lambda v: v, {"family": "poisson"}, "'y' is not a count"),
    "not positive": (lambda v: v, {"family": "gamma"}, "'y' is not positive"),
    "not binary": (lambda v: v.assign(y=v["id"] % 3), {"family": "binomial"}, "exceeds the number of trials"),
    "misspelt column": (lambda v: v, {"time": "Tme"}, "Did you mean 'time'"),
    "misspelt pattern": (lambda v: v, {"curves": "ww_*"}, r"Did you mean 'w_\*'"),
    "one column as a curve": (lambda v: v, {"curves": "w_1"}, "holds no array"),
    "ragged arrays": (
        lambda v: v.assign(a=[np.ones(5 + i % 2) for i in range(len(v))]),
        {"curves": "a"},
        "5 points, not 6",
    ),
}


@every_back_end
@pytest.mark.parametrize("case", REFUSED)
def test_unusable_data_get_an_error_that_names_the_cause(visits, case, back_end):
    change, arguments, message = REFUSED[case]
    if "family" in arguments and back_end["engine"] == "nlme":
        back_end = back_end | {"engine": "auto"}
    with pytest.raises(DataError, match=message):
        LDFR(**COLUMNS | arguments, **back_end).fit(change(visits))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"method": "adaptiv"}, "Did you mean 'adaptive'"),
        ({"pve": 95}, "between 0 and 1"),
        ({"n_components": 0}, "at least 1"),
        ({"lags": [2]}, "below the study's span"),
        ({"lags": ["soon"]}, "not a length of time"),
        ({"engine": "nlme", "family": "poisson"}, "only Gaussian"),
        ({"curves": Curve("w_*", grid=[1, 2])}, "41 distinct numbers"),
        ({"curves": ["w_*", "w_*"]}, "share a name"),
        ({"response": None}, "Name the `response`"),
    ],
    ids=str,
)
def test_bad_options_are_named(visits, arguments, message):
    with pytest.raises(OptionError, match=message):
        LDFR(**PYTHON | arguments).fit(visits)


@given(st.sampled_from("CF"), st.sampled_from([1, 2, -1]), st.sampled_from([1, 3, -2]), st.booleans())
def test_curves_are_read_from_any_layout_and_never_written(order, down, across, shuffled):
    values = np.arange(120.0).reshape(10, 12).copy(order)[::down, ::across]
    frame, kept = pd.DataFrame(values, copy=False), values.copy()
    names, rows = np.arange(values.shape[1])[[1, 0, 3] if shuffled else slice(None)], np.array([1, 2, 3])
    block = from_columns(frame, tuple(names))(rows)
    assert np.array_equal(block, kept[np.ix_(rows, names)])
    block[:] = 0
    assert np.array_equal(frame, kept)


def test_float32_and_memory_mapped_curves_are_read_in_place(visits, tmp_path, monkeypatch):
    np.save(tmp_path / "curves.npy", visits[CURVE].to_numpy(np.float32))
    frame = pd.DataFrame(np.load(tmp_path / "curves.npy", mmap_mode="r"), visits.index, CURVE, copy=False)
    frame[["id", "time", "y"]] = visits[["id", "time", "y"]]
    model = LDFR(**QUICK, **NUMPY).fit(frame)
    assert gap(model.predict(frame), clean(**NUMPY)) < 1e-4
    # A change to the file shows in a table made before it, and so the table holds no copy.
    table = model._model.schema.curves[0].read(frame)
    np.load(tmp_path / "curves.npy", mmap_mode="r+")[0, 0] = 123
    assert table.fetch(np.array([0]))[0, 0] == 123


def test_too_much_is_refused_before_it_is_allocated(model, monkeypatch):
    monkeypatch.setattr("pyldfr._support.memory._available_memory", lambda: 1e8)
    with pytest.raises(TooLargeError, match=r"4,000,000 rows needs about 0\.8 GB"):
        model.trajectories(np.linspace(0, 1, 100_000))
