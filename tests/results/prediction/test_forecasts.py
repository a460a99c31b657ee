"""The adaptive method's choices, thin stretches, forecasts and nonlinear effects, on simulated truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import PYTHON, ar1, gap, rms, small, without_curves

import pyldfr
from pyldfr import LDFR, plot
from pyldfr.errors import OptionError
from pyldfr.evaluation import coverage

ADAPTIVE = PYTHON | {"method": "adaptive"}
pytestmark = pytest.mark.filterwarnings("ignore::pyldfr.errors.ExtrapolationWarning")


def lines(n_subjects=60, n_times=13, seed=0):
    """Two scores that are random lines, and act through the trajectory alone."""
    rng, s = np.random.default_rng(seed), np.linspace(0, 1, 30)
    subject, t = np.repeat(np.arange(n_subjects), n_times), np.tile(np.linspace(0, 1, n_times), n_subjects)
    level, slope = rng.normal(size=(2, n_subjects, 2))[:, subject]
    scores = level + slope * (2 * t[:, None] - 1)
    curves = rng.normal(scores, 0.1) @ np.array([np.ones(30), np.sqrt(2) * np.cos(np.pi * s)])
    frame = pd.DataFrame(rng.normal(curves, 0.2)).add_prefix("w_").assign(id=subject, time=t)
    return frame.assign(y=rng.normal(scores @ [1.5, -0.8] + rng.normal(0, 0.5, n_subjects)[subject], 0.3))


@pytest.mark.parametrize("shift", [0, 6])
def test_a_few_visits_at_the_end_do_not_drag_the_others(shift):
    visits = lines()
    odd = (visits["time"] == 1) & (visits["id"] < 4)
    visits.loc[odd, "w_0":"w_29"] += shift
    visits.loc[odd, "y"] += 1.5 * shift
    model = LDFR(**ADAPTIVE).fit(visits[((visits["time"] < 0.7) & (visits["id"] >= 4)) | odd])
    later = visits[(visits["time"] == 1) & ~odd]
    band = model.predict_interval(later)
    assert rms(band["mean"], later["y"]) < 0.7
    assert coverage(later["y"], band) > 0.75  # One draw: all these rows share the error of alpha at the end.


def test_curves_past_the_end_show_where_the_trajectories_went():
    visits = lines()
    model, later = LDFR(**ADAPTIVE).fit(visits[visits["time"] < 0.7]), visits[visits["time"] > 0.9]
    assert rms(model.predict(later), later["y"]) < 0.4
    blind = model.predict_interval(without_curves(later))
    assert rms(blind["mean"], later["y"]) > 0.8
    assert 0.88 < coverage(later["y"], blind) < 0.995


@pytest.mark.parametrize("method", ["published", "adaptive"])
def test_a_band_grows_by_what_a_trend_would_add(method):
    visits = without_curves(small(200))
    visits["y"] = np.random.default_rng(0).normal(10 * visits["time"], 0.1)
    model = LDFR(**PYTHON | {"curves": None}, method=method).fit(visits)
    band = model.predict_interval(pd.DataFrame({"id": 1, "time": [1, 1.1, 1.3, -0.2]}))
    assert band["se"].to_numpy() == pytest.approx(np.hypot(0.1, [0, 1, 3, 2]), rel=0.05)


def test_reml_switches_on_what_the_data_have_and_no_more():
    visits = lines(n_times=21)
    plain = LDFR(**ADAPTIVE).fit(visits).variances_
    assert "serial" not in plain
    assert plain["time effect"] < 0.02 * plain["residual"]
    shared = np.random.default_rng(1).normal(0, 0.5, 21)
    visits["y"] += np.tile(shared, 60) + ar1(visits, "time", 0.2)
    model = LDFR(**ADAPTIVE).fit(visits)
    assert model.variances_["time effect"] == pytest.approx(shared.var(), rel=0.3)
    assert [model.variances_["serial"], model.serial_range_] == pytest.approx([1, 0.2], rel=0.4)


@pytest.fixture(scope="module")
def threshold():
    visits = lines(seed=2)
    harm = -3 * np.maximum(visits.filter(like="w_").to_numpy() - 1.5, 0).mean(axis=1)
    return visits.assign(harm=harm, y=np.random.default_rng(0).normal(harm, 0.3))


def test_a_threshold_is_found_drawn_and_saved(threshold, tmp_path):
    fitted, new = threshold[threshold["id"] < 45], threshold[threshold["id"] >= 45]
    LDFR(**ADAPTIVE, nonlinear=True).fit(fitted).save(tmp_path / "model.ldfr")
    model = pyldfr.load(tmp_path / "model.ldfr")
    assert rms(model.predict(new), new["harm"]) < 0.12 < 0.3 * new["harm"].std()
    height, whole = plot.nonlinear(model).lines[1].get_data()
    assert gap(np.sort(height), np.sort(fitted.filter(like="w_").mean(axis=1))) < 0.3
    assert rms(np.sort(whole - whole.mean()), np.sort(fitted["harm"] - fitted["harm"].mean())) < 0.1


def test_a_linear_truth_stays_linear():
    visits = lines()
    linear, free = (LDFR(**ADAPTIVE, nonlinear=flag).fit(visits) for flag in (False, True))
    assert (
        gap(linear.predict(visits), free.predict(visits))
        < linear.predict_interval(visits, kind="mean")["se"].mean() / 2
    )
    assert "no nonlinear part" in plot.nonlinear(free).get_title()
    with pytest.raises(OptionError, match="method='adaptive'"):
        LDFR(**PYTHON, nonlinear=True).fit(visits)


def test_an_observations_mean_is_the_posterior_mean_for_new_and_known_subjects():
    visits, rng = without_curves(small(300, design=(2, 2))), np.random.default_rng(0)
    visits["y"] = rng.poisson(np.exp(rng.normal(0.5, 0.8, 301)[visits["id"]]))
    model = LDFR(**ADAPTIVE | {"curves": None}, family="poisson", n_knots=0).fit(visits)
    own, sd = visits[:2], model.variances_["subject"] ** 0.5
    rate = model.predict(own.assign(id=999))

    def moment(power):
        def density(b):
            return (
                np.exp(power * b)
                * stats.poisson.pmf(own["y"], rate * np.exp(b)).prod()
                * stats.norm.pdf(b, 0, sd)
            )

        return integrate.quad(density, -6, 6)[0]

    band = model.predict_interval(pd.concat([own, own.assign(id=999)]), kind="observation")
    assert band["mean"].to_numpy() == pytest.approx(
        np.r_[rate * moment(1) / moment(0), rate * np.exp(sd**2 / 2)], rel=0.02
    )


def test_a_subjects_slope_widens_a_forecast():
    visits = lines()[["id", "time"]]
    rng = np.random.default_rng(0)
    visits["y"] = rng.normal(rng.normal(0, 2, 60)[visits["id"]] * visits["time"], 0.1)
    model = LDFR(**PYTHON | {"curves": None}, random="slope", n_knots=0).fit(visits)
    end, later = model.predict_interval(pd.DataFrame({"id": 0, "time": [1, 1.5]}), kind="mean")["se"] ** 2
    # The slope is held at the end, so half a span later it is off by half of itself.
    assert later - end == pytest.approx(model.variances_["slope"] / 4, rel=0.1)
