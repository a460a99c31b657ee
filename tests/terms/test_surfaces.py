"""The adaptive gamma finds where and when the curve acts, in one stated model that can be overruled."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import trapezoid
from scipy.signal import lfilter
from support import PYTHON, gap, misspecified, random_lines, rms

import pyldfr
from pyldfr import LDFR
from pyldfr._terms.regressors import Regressor
from pyldfr.errors import DataError, DataWarning, OptionError

ADAPTIVE = PYTHON | {"method": "adaptive"}
S = np.arange(20)
WINDOW = 0.2 * np.exp(-((S - 6) ** 2) / 8)


def cohort(gamma=lambda t: WINDOW, n=60, m=8, seed=0):
    """The visit's own curve acts, by gamma at the share t of the study."""
    rng, time = np.random.default_rng(seed), np.tile(np.arange(m), n)
    w = lfilter([0.6], [1, -0.8], rng.normal(size=(n * m + n, 40)))[:, 20:]
    w = w[n:] + 0.6 * w[:n].repeat(m, axis=0)
    y = trapezoid(w * gamma(time[:, None] / (m - 1))) + rng.normal(size=n).repeat(m)
    frame = pd.DataFrame({"id": np.arange(n).repeat(m), "time": time, "y": rng.normal(y, 0.6)})
    return frame.join(pd.DataFrame(w).add_prefix("w_"))


def test_a_window_is_found_and_outlined_and_nothing_else_is():
    band = LDFR(**ADAPTIVE).fit(cohort()).gamma_interval(simultaneous=True, average=True)
    assert list(band) == ["position", "estimate", "se", "lower", "upper"]
    assert band["lower"].le(WINDOW).all()
    assert band["upper"].ge(WINDOW).all()
    assert {5, 6, 7} <= set(band["position"][band["lower"] > 0]) <= set(range(2, 11))


def test_a_window_that_opens_late_is_found_late():
    model = LDFR(**ADAPTIVE).fit(cohort(lambda t: 1.5 * WINDOW * t**2))
    early, late = (model.gamma_interval([time]).iloc[6] for time in (0, 7))
    assert early["lower"] < 0 < early["upper"] < late["lower"] < 0.3 < late["upper"]


def test_the_smoothness_along_the_curve_is_learnt():
    smooth, rough = (LDFR(**ADAPTIVE).fit(cohort(lambda t, g=g: g)) for g in (0.05 + 0 * S, 0.6 * (S == 9)))
    lengths = [model._model.fit.variances.ranges["curve w: along the curve"] for model in (smooth, rough)]
    assert lengths[0] > 8 * lengths[1]
    assert rms(smooth.gamma(), 0.05) < 0.01
    assert rough.gamma().mean()[9] > 0.4


def test_the_average_gamma_is_the_mean_over_the_times():
    model = LDFR(**ADAPTIVE).fit(cohort(lambda t: WINDOW * t, n=25))
    assert gap(model.gamma_interval([1, 6], average=True)["estimate"], model.gamma([1, 6]).mean()) < 1e-12


def test_many_points_and_few_rows_leave_the_whole_effect_to_be_seen():
    rng, gamma = np.random.default_rng(0), -0.1 * np.exp(-((np.arange(150) - 25) ** 2) / 300)
    w = lfilter([1.5], [1, -0.8], rng.normal(size=(40, 170)))[:, 20:]
    years = pd.DataFrame(w).add_prefix("w_").assign(time=range(40), y=rng.normal(trapezoid(w * gamma)))
    effect = LDFR(**ADAPTIVE | {"subject": None}).fit(years).effect(1, window=(0, 60), average=True).iloc[0]
    assert effect["lower"] < trapezoid(gamma[:61]) < effect["upper"] < -2


def test_step_ones_errors_act_by_the_lasting_effect_less_one_visits():
    """Where the visit's own curve acts they have no effect, and the model has no term for them."""
    assert "score error" not in str(LDFR(**ADAPTIVE).fit(cohort()).summary())
    rng, subject = np.random.default_rng(0), np.arange(100).repeat(4)
    lasting, own = rng.normal(size=100)[subject], rng.normal(size=400)
    visits = pd.DataFrame(rng.normal((lasting + own)[:, None], 0.02, (400, 8))).add_prefix("w_")
    visits = visits.assign(id=subject, time=np.tile(range(4), 100), y=rng.normal(3 * lasting + own, 0.3))
    model = LDFR(**ADAPTIVE).fit(visits)
    assert Regressor("factors", 0) in model._model.formula.widths
    # Four visits leave a fifth of the lasting variance unknown, and that acts by 3 - 1.
    errors = model._analysis.uncertainty.design.subject_columns[:, 1:]
    assert np.mean(np.sum(errors**2, axis=1)) == pytest.approx(2**2 / 5, rel=0.25)


def test_the_summary_states_the_model_with_its_reasons_and_the_file_keeps_it(tmp_path):
    LDFR(**ADAPTIVE).fit(cohort(n=12, m=20)).save(tmp_path / "model")
    facts = pyldfr.load(tmp_path / "model").summary().facts
    assert facts["Terms"].startswith(
        "y ~ alpha(time) + gamma(w, time) + delta(w, time) + season(w) + (1 | id)"
    )
    assert "time_effect=False" in facts["Why time effect"]
    assert "season=False" in facts["Why season"]


@misspecified
@pytest.mark.parametrize("method", ["published", "adaptive"])
@pytest.mark.parametrize("wanted", [True, False])
def test_the_time_effect_and_the_season_can_be_overruled(method, wanted):
    facts = (
        LDFR(**PYTHON, method=method, time_effect=wanted, season=wanted)
        .fit(random_lines(seed=1))
        .summary()
        .facts
    )
    assert ("time effect(" in facts["Terms"], "season(" in facts["Terms"]) == (wanted, wanted)
    assert not {"Why time effect", "Why season"} & set(facts)


def test_a_term_that_cannot_be_had_is_refused():
    with pytest.raises(DataError, match="16 or more times"):
        LDFR(**ADAPTIVE, season=True).fit(cohort(n=10))
    with pytest.raises(OptionError, match="'auto', True or False"):
        LDFR(**ADAPTIVE, time_effect="yes").fit(cohort(n=10))


def test_naming_a_factor_of_the_time_keeps_the_time_effect():
    visits = cohort(n=12, m=21).assign(weekday=lambda v: (v["time"] % 7).map("day {}".format))
    assert "time effect" in LDFR(**ADAPTIVE, crossed="weekday").fit(visits).variances_


@misspecified
def test_a_column_that_nobody_named_leaves_the_fit_as_it_is():
    visits = cohort(n=20)
    day = visits["time"] + 5 * (visits["id"] // 5)
    visits[visits.columns[3:]] = visits.iloc[:, 3:].groupby(day).transform("first")
    plain, noted = (LDFR(**ADAPTIVE).fit(v).predict(v) for v in (visits, visits.assign(day=day)))
    assert gap(plain, noted) < 1e-9


@misspecified
@pytest.mark.parametrize("factor", [3, 0])
def test_a_curve_unlike_the_others_is_named(factor):
    visits = random_lines()
    visits.iloc[:, 3:] += 5
    visits.iloc[77, 3:] *= factor
    with pytest.warns(DataWarning, match="row 77 are unlike all the others"):
        LDFR(**ADAPTIVE).fit(visits)


def test_a_serial_process_leaves_a_residual():
    rng = np.random.default_rng(1)
    series = pd.DataFrame({"time": range(60), "y": lfilter([1], [1, -0.5], rng.normal(size=60))})
    model = LDFR(**ADAPTIVE | {"subject": None, "curves": None}, serial="exponential").fit(series)
    assert model.score(series) < 0.95
