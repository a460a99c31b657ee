"""Slow differences that the curve and the response share are no effect, and averages are over visits."""

import numpy as np
import pandas as pd
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter
from support import NUMPY

from pyldfr import LDFR, Curve, plot
from pyldfr._fpca.parametric import fit_linear, fit_many_linear
from pyldfr.errors import DataWarning, ExtrapolationWarning, OptionError, TooLargeError


def weather(rng, n, rho=0.7):
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=n + 50))[50:]


def visits(subject, time, y, curves):
    return pd.DataFrame(curves).add_prefix("w_").assign(id=subject, time=time, y=y)


def fit(frame, **more):
    columns = {"subject": "id", "time": "time", "response": "y", "curves": Curve("w_*", discrete=True)}
    return LDFR(**columns | NUMPY | {"method": "adaptive"} | more).fit(frame)


def covers(table, truth):
    return table["lower"].item() < truth < table["upper"].item()


def test_subjects_that_differ_a_little_do_not_leak_into_the_within_subject_effect():
    rng, subject = np.random.default_rng(0), np.arange(100).repeat(12)
    level = rng.normal(size=100)[subject]
    curves = rng.normal(size=(1200, 1)) + rng.normal(0, 0.3, (1200, 5)) + 0.2 * level[:, None]
    y = rng.normal(0.1 * curves.mean(axis=1) - 1.0 * level, 2)
    model = fit(visits(subject, np.tile(np.arange(12), 100), y, curves))
    within = [x - x.reshape(100, 12).mean(axis=1)[subject] for x in (curves.mean(axis=1), y)]
    effect = model.effect(1, average=True, part="departure")
    slope = within[0] @ within[1] / (within[0] @ within[0])
    assert effect["estimate"].item() == pytest.approx(slope, abs=0.6 * effect["se"].item())


def two_runs(seed, size):
    rng, day = np.random.default_rng(seed), np.tile(np.arange(100), 2)
    course = np.sin(np.pi * day / 100) * np.repeat([3, 5], 100)
    curves = sliding_window_view(2 * weather(rng, 204), 5) + course[:, None]
    y = rng.normal(size * curves.mean(axis=1) + 0.3 * course, 0.5)
    return visits(1, day + np.repeat([0, 1500], 100), y, curves)


def test_a_course_that_the_curve_and_the_response_share_is_no_effect():
    models = [fit(two_runs(seed, 0)) for seed in range(10)]
    assert sum(model.tests()["p_value"][0] < 0.05 for model in models) <= 2
    assert sum(covers(model.effect(1, average=True), 0) for model in models) >= 8
    assert covers(fit(two_runs(0, 0.2)).effect(1, average=True), 0.2)


def test_nothing_speaks_of_the_gap():
    model = fit(two_runs(0, 0.2))
    assert not model.effect(1)["time"].between(100, 1499).any()
    with pytest.warns(ExtrapolationWarning, match="Nobody was seen"):
        model.effect(1, times=700)
    cells = plot.gamma(model).collections[0].get_array().reshape(161, 5)
    assert cells.mask[12:149].all()
    assert not cells.mask[:10].any()


def test_an_average_is_the_mean_over_the_visits():
    rng = np.random.default_rng(0)
    time = rng.uniform(size=(40, 8)).ravel() ** 3
    curves = rng.normal(size=(320, 1)) + rng.normal(0, 0.5, (320, 5))
    model = fit(visits(np.arange(40).repeat(8), time, rng.normal(time * curves.mean(axis=1), 0.2), curves))
    average = model.effect(1, average=True, part="departure")
    assert average["estimate"].item() == pytest.approx(
        model.effect(1, time, part="departure")["estimate"].mean()
    )
    assert covers(average, time.mean())


def test_a_narrow_window_in_a_yearly_record_is_found_and_covered():
    found, window = [], 1.0 * (np.abs(np.arange(200) - 60) < 15)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        curves = weather(rng, 60 * 200).reshape(60, 200)
        model = fit(visits(1, np.arange(60), rng.normal(curves @ window / 29, 0.5), curves))
        found.append((model.tests()["p_value"][0] < 0.05, covers(model.effect(window, average=True), 1)))
    assert (np.sum(found, axis=0) >= 8).all()


@pytest.mark.parametrize("bent", [False, True])
def test_the_check_of_linearity_names_the_curve_that_bends(bent):
    rng = np.random.default_rng(0)
    heat, ozone = (sliding_window_view(weather(rng, 404), 5) for _ in range(2))
    y = rng.normal(np.maximum(heat.mean(axis=1), 0 if bent else -np.inf), 0.3)
    frame = visits(1, np.arange(400), y, heat).join(pd.DataFrame(ozone).add_prefix("o_"))
    check = fit(frame, curves=["o_*", "w_*"]).checks().loc["linearity"]
    assert check["ok"] != bent
    assert ("of 'w' is not linear" in check["advice"] and "nonlinear=True" in check["advice"]) == bent


def test_curves_that_end_early_are_warned_of():
    frame = two_runs(0, 0.2)
    frame.loc[::3, ["w_3", "w_4"]] = np.nan
    with pytest.warns(DataWarning, match="67 of the 200 curves.*differ in length"):
        fit(frame)


@pytest.mark.parametrize("slope_sd", [0, 2])
def test_the_bootstraps_random_lines_are_those_of_the_fit(slope_sd):
    rng, subject = np.random.default_rng(0), np.arange(50).repeat(4)
    time = rng.uniform(size=200)
    lines = rng.normal(size=(2, 50, 3))[:, subject]
    scores = 5 + lines[0] * [3, 1, 0] + slope_sd * lines[1] * time[:, None] + rng.normal(size=(200, 3))
    for score, fast in zip(scores.T, fit_many_linear(subject, time, scores), strict=True):
        slow, ends = fit_linear(subject, time, score), np.array([0.0, 1.0])
        ours, theirs = (one.loadings(ends) @ one.loadings(ends).T for one in (fast, slow))
        np.testing.assert_allclose(ours, theirs, atol=5e-3)
        assert (fast.noise, fast.mean(ends)[0, 0]) == pytest.approx((slow.noise, slow.mean(ends)[0, 0]), 1e-3)


def test_misread_arguments_and_huge_tables_are_refused():
    frame = two_runs(0, 0.2)
    with pytest.raises(OptionError, match="True or False"):
        fit(frame, nonlinear="w")
    with pytest.raises(ValueError, match="200 different numbers"):
        fit(frame.assign(age=np.arange(200) / 3), curves_by="age")
    with pytest.raises(TooLargeError, match="5,000,000 rows"):
        fit(frame).gamma_interval(np.linspace(0, 99, 1_000_000))
