"""Effects and tests in studies unlike the paper's, against their known truths. Levels are a benchmark's."""

import numpy as np
import pytest
from scipy.special import expit
from studies import assert_holds, rain, said, sites
from support import PYTHON, ar1, misspecified, random_lines

from pyldfr import LDFR
from pyldfr.errors import DataWarning, ExtrapolationWarning

ADAPTIVE = PYTHON | {"method": "adaptive"}
LINES = PYTHON | {"dynamics": "linear"}
WAVE = 2**0.5 * np.sin(np.pi * np.linspace(0, 1, 40))  # In random_lines(), its effect is 1 + time.


def score(visits):
    along = visits.filter(like="w_").to_numpy() @ WAVE / 39
    return along - along.mean()


@pytest.mark.parametrize("seed", range(4))
def test_an_effect_that_doubles_is_fitted_and_tested_as_changing(seed):
    model = LDFR(**ADAPTIVE).fit(random_lines(80, seed=seed))
    assert model.effect(WAVE, 0.9, versus_time=0.1)["estimate"][0] == pytest.approx(0.8, abs=0.2)
    assert model.tests()["p_value"][1] < 0.001


@pytest.mark.parametrize("seed", range(3))
def test_a_lasting_effect_is_not_drowned_by_what_varies_between_visits(seed):
    visits = sites(seed)
    visits["y"] += np.random.default_rng(seed + 10).normal(0, 3, 50).repeat(5)
    assert LDFR(**ADAPTIVE).fit(visits).tests()["p_value"][0] < 0.005


def test_where_nothing_lasts_a_lasting_change_leans_on_one_visits_and_says_so():
    model = LDFR(**ADAPTIVE).fit(rain())
    with pytest.warns(ExtrapolationWarning, match="mainly show the effect of one visit's change"):
        found = model.effect(1, window=(3, 3), average=True)
    # The subjects' means vary by chance alone, and the interval is as wide as they make it.
    own = model.effect(1, window=(3, 3), average=True, part="departure")
    assert found["lower"][0] < own["lower"][0] < 0.4 < own["upper"][0] < found["upper"][0]
    assert found["estimate"][0] > 0.4 / 2
    assert "say little of a lasting change" in said(model)


@misspecified
@pytest.mark.parametrize("trouble", ["weights", "state"])
def test_a_binary_effect_keeps_a_useful_interval(trouble):
    visits, rng = random_lines(60, times=lambda rng: np.arange(9) / 8), np.random.default_rng(1)
    if trouble == "state":
        visits["y"], options = 1 * (score(visits) + 1.7 * ar1(visits, "time", 1.0) > 0), {}
    else:
        visits["y"], options = rng.binomial(1, expit(score(visits))), {"weights": "k"}
    model = LDFR(**ADAPTIVE, family="binomial", **options).fit(
        visits.assign(k=rng.uniform(1, 5, len(visits)))
    )
    found = model.effect(WAVE, average=True).iloc[0]
    assert 0 < found["lower"] < found["upper"] < 5


@misspecified
def test_large_weights_of_counts_are_said_to_count_as_observations():
    visits = random_lines(20).assign(y=lambda frame: np.exp(frame["y"] / 2).round(), k=200)
    with pytest.warns(DataWarning, match="'k' average 200.*survey weights"):
        LDFR(**LINES, family="poisson", weights="k").fit(visits)


def test_a_level_with_few_subjects_is_named_and_one_with_enough_is_tested():
    visits = random_lines(50)

    def tests(n_rare):
        rare = visits["id"] < n_rare
        frame = visits.assign(arm=np.where(rare, "rare", "usual"), y=visits["y"] + 3 * rare * score(visits))
        return LDFR(**ADAPTIVE, curves_by="arm").fit(frame).tests()

    with pytest.warns(DataWarning, match="Level 'rare' of 'arm'"):
        tests(5)
    assert tests(8)["p_value"].iloc[-1] < 0.05


@pytest.fixture(scope="module")
def bowl():
    """The response is half the square of a score whose mean rises in time."""
    visits = random_lines(100)
    visits["y"] = np.random.default_rng(0).normal(score(visits) ** 2 / 2, 0.2)
    return visits, LDFR(**ADAPTIVE, nonlinear=True).fit(visits)


def test_a_nonlinear_effect_at_a_time_is_that_on_the_curves_of_that_time(bowl):
    visits, model = bowl
    mean_score = np.polyval(np.polyfit(visits["time"], score(visits), 1), [0.1, 0.9])
    assert np.ptp(mean_score) > 0.6
    assert_holds(model.effect(WAVE, [0.1, 0.9]), mean_score + 0.5, length=0.7)


@pytest.mark.parametrize("start", [-1.5, 0.5])
def test_a_nonlinear_effect_from_a_stated_curve(bowl, start):
    visits, model = bowl
    curve = visits.filter(like="w_").mean().to_numpy() + start * WAVE
    assert model.effect(WAVE, 0.5, from_curve=curve)["estimate"][0] == pytest.approx(start + 0.5, abs=0.15)


def test_the_command_line_takes_the_stated_curve(bowl, run):
    bowl[1].save("m")
    printed = run("effect m --change 1 --from-curve 2 --average")[1].splitlines()[1]
    expected = bowl[1].effect(1, from_curve=2, average=True)["estimate"][0]
    assert float(printed.split(",")[0]) == pytest.approx(expected)
    assert abs(expected - bowl[1].effect(1, average=True)["estimate"][0]) > 0.3


@pytest.mark.filterwarnings("ignore::pyldfr.errors.PyldfrWarning")
def test_nonlinear_terms_level_off_beyond_the_fitted_curves(bowl):
    visits, model = bowl
    mean = visits.filter(like="w_").mean().to_numpy()
    linear = (model.gamma([0.5]).to_numpy()[0] * WAVE).sum()
    far = model.effect(WAVE, 0.5, from_curve=mean + 20 * WAVE)["estimate"][0]
    assert far == pytest.approx(linear, abs=0.01)


def test_a_difference_between_times_has_room_for_the_line_that_a_logistic_regression_allows():
    """Rare events say little of a change in time, and the prior alone would all but rule it out."""
    visits = random_lines(150)
    x, t = score(visits), visits["time"].to_numpy()
    visits["y"] = np.random.default_rng(0).random(len(visits)) < expit(-3.5 + 0.7 * x)
    model = LDFR(**ADAPTIVE, family="binomial").fit(visits)
    found, chance = model.effect(WAVE, [0.1, 0.9], versus_time=0.1), model.predict(visits)
    columns = np.c_[t**0, t, x, x * t]
    se = 0.8 * np.sqrt(np.linalg.inv(columns.T * chance * (1 - chance) @ columns)[-1, -1])
    assert (found["upper"] - found["lower"]).tolist() == pytest.approx([0, 2 * 1.96 * se], rel=0.3)
