"""Answers on studies unlike the paper's, against their known truths. Levels are a benchmark's."""

import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import PYTHON, ar1, gap, misspecified, random_lines

import pyldfr
from pyldfr import LDFR
from pyldfr._report import findings
from pyldfr.errors import DataWarning, DynamicsWarning, ExtrapolationWarning

ADAPTIVE = PYTHON | {"method": "adaptive"}
LINES = PYTHON | {"dynamics": "linear"}
WAVE = 2**0.5 * np.sin(np.pi * np.linspace(0, 1, 40))  # In random_lines(), its effect is 1 + time.


def table(curves, y, n_visits):
    rows = np.arange(len(y))
    frame = pd.DataFrame({"id": rows // n_visits, "time": rows % n_visits, "y": y})
    return frame.join(pd.DataFrame(curves).add_prefix("w_"))


def rain(seed=0, lasting=0.0):
    """Ten independent monthly values a year, beside any lasting level. The fourth month adds 0.4 a unit."""
    rng = np.random.default_rng(seed)
    curves = rng.normal(size=(50 * 7, 10)) + lasting * rng.normal(size=(50, 1)).repeat(7, axis=0)
    return table(curves, rng.normal(0.4 * curves[:, 3] + rng.normal(size=50).repeat(7), 0.5), 7)


def sites(seed=0):
    """Sites differ in their curves' level alone. One more unit of it takes 2 off the response."""
    rng = np.random.default_rng(seed)
    shapes = np.cos(np.pi * np.outer(np.arange(1, 5), np.linspace(0, 1, 30)))
    level = rng.normal(0, 2, 50).repeat(5)
    curves = level[:, None] + rng.normal(size=(250, 4)) @ shapes + rng.normal(0, 0.1, (250, 30))
    return table(curves, rng.normal(rng.normal(0, 2, 50).repeat(5) - 2 * level), 5)


def score(visits):
    along = visits.filter(like="w_").to_numpy() @ WAVE / 39
    return along - along.mean()


def assert_holds(found, truth, length):
    assert ((found["lower"] < truth) & (truth < found["upper"])).all(), found
    assert (found["upper"] - found["lower"]).max() < length, found


def heard(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), " ".join(str(one.message) for one in caught)


def said(model):
    found = [*findings.of_terms(model), findings.of_checks(model)]
    return " ".join(text for one in found for text in (one.headline, *one.sentences, *one.points, one.remark))


# The published method


@pytest.mark.parametrize(
    "engine", ["python", *(pytest.param(e, marks=pytest.mark.r) for e in ("nlme", "mgcv"))]
)
def test_components_that_do_not_last_are_left_out_by_every_engine(engine):
    model = LDFR(**LINES | {"engine": engine}).fit(sites())
    assert "in components 2, 3, 4, 5. Subjects hardly differ" in " ".join(model.summary().notes)
    assert set(model.beta(step_one="known").query("estimate != 0")["component"]) == {1}
    assert_holds(model.effect(1, average=True), -2, length=0.9)


@misspecified
def test_where_nothing_lasts_the_fit_is_that_without_curves_and_says_so(tmp_path):
    visits = rain()
    curves = visits.filter(like="w_").columns
    visits[curves] -= visits.groupby("id")[curves].transform("mean")
    with pytest.warns(DynamicsWarning, match="cannot see such curves.*adaptive"):
        LDFR(**LINES).fit(visits).save(tmp_path / "model.ldfr")
    model = pyldfr.load(tmp_path / "model.ldfr")
    assert gap(model.predict(visits), LDFR(**PYTHON | {"curves": None}).fit(visits).predict(visits)) < 1e-6
    assert not model.gamma().to_numpy().any()
    assert model.tests()["p_value"][0] < 0.001
    assert "gives no estimate" in str(findings.of_terms(model)[0].answers)


@pytest.mark.r
def test_the_exported_script_leaves_out_the_same_components(tmp_path):
    script = LDFR(**LINES).fit(sites()).to_r(sites(), tmp_path)
    assert "R agrees" in subprocess.run(["Rscript", script], capture_output=True, text=True).stdout


@misspecified
def test_a_trajectory_far_from_every_score_is_warned_of():
    fits = [heard(lambda seed=seed: LDFR(**PYTHON).fit(random_lines(seed=seed))) for seed in range(12)]
    reach = np.array([model.fpca_.trajectories()["score"].abs().max() for model, _ in fits])
    warned = np.array(["cannot be true" in text for _, text in fits])
    assert warned[reach > 10].all()  # The scores' SD is 1.2.
    assert (reach > 10).any()
    assert not warned[reach < 5].any()


# Step 1 for rough curves


@pytest.mark.parametrize("basis", ["eigen", "fourier", "bspline"])
@pytest.mark.parametrize("lasting", [0, 5])
@pytest.mark.filterwarnings("ignore:w. basis")
def test_one_month_of_a_short_rough_curve_is_found(basis, lasting):
    model = LDFR(**ADAPTIVE, basis=basis).fit(rain(lasting=lasting))
    assert_holds(model.effect(1, window=(3, 3), average=True, part="departure"), 0.4, length=0.16)
    assert_holds(model.effect(1, window=(4, 4), average=True, part="departure"), 0, length=0.16)


@pytest.mark.filterwarnings("ignore::pyldfr.errors.DynamicsWarning")
@pytest.mark.parametrize("method", ["published", "adaptive"])
@misspecified
def test_explained_is_a_share_of_all_the_variation(method):
    visits = rain()
    model = LDFR(**PYTHON, method=method).fit(visits)
    curves = visits.filter(like="w_").to_numpy()
    held = (curves @ model.fpca_.eigenfunctions_ / 10).var(axis=0).sum() / curves.var(axis=0).mean()
    assert float(model.summary().tables["Curves"]["explained"].item()[:-1]) == pytest.approx(
        100 * held, abs=2
    )


@pytest.mark.filterwarnings("ignore::pyldfr.errors.DynamicsWarning")
def test_the_remedies_for_a_change_outside_the_span_work():
    month = {"change": 1, "window": (3, 3), "average": True}
    assert "method='adaptive' keeps more" in heard(lambda: LDFR(**LINES).fit(rain()).effect(**month))[1]
    with pytest.warns(ExtrapolationWarning, match="a change that the curves show"):
        LDFR(**ADAPTIVE).fit(sites()).effect(**month)
    whole = LDFR(**ADAPTIVE, n_components=30).fit(sites())
    assert heard(lambda: whole.effect(**month))[0].attrs["share_in_span"] == pytest.approx(1)


# One model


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
    assert_holds(found, 0.4, length=0.8)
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


# Nonlinear effects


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


# The report's sentences


def test_the_report_gives_a_change_in_the_sds_of_the_curves_average():
    visits = rain()
    sd = visits.filter(like="w_").mean(axis=1).std()
    text = said(LDFR(**ADAPTIVE).fit(visits))
    amount, in_sds = text.partition("A change of ")[2].split()[:3:2]
    assert float(in_sds) == pytest.approx(float(amount) / sd, abs=0.15)


def with_tests(model, monkeypatch, p):
    table = model.tests().assign(p_value=[p, 0.5])
    monkeypatch.setattr(LDFR, "tests", lambda _: table)
    return said(model)


def test_the_report_reconciles_a_test_with_an_interval_and_a_check(monkeypatch):
    text = with_tests(LDFR(**ADAPTIVE).fit(sites()), monkeypatch, 0.2)
    assert "take that as a hint only" in text
    assert "go by the tests" in text
    assert "clearest" not in text

    idle = sites().assign(y=np.random.default_rng(1).normal(size=250))
    text = with_tests(LDFR(**ADAPTIVE).fit(idle), monkeypatch, 1e-4)
    assert "The evidence comes from other changes" in text
    assert "does not clearly improve this model's predictions" in text
    assert "gamma may be noise" not in text
