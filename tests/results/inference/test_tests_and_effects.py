"""tests(), effect() and the bands, against simulated truths and closed forms. Levels are a benchmark's."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.integrate import trapezoid
from scipy.special import expit
from support import FAMILIES, NUMPY, ROOT, gap

import pyldfr
from pyldfr import LDFR, LFPCR, LPEER, LPFR, Curve
from pyldfr._mixed.reml import criterion_for
from pyldfr.errors import DataWarning, ExtrapolationWarning, OptionError

pytestmark = pytest.mark.filterwarnings("ignore::pyldfr.errors.MisfitWarning")

COLUMNS = {"subject": "id", "time": "day", "response": "y", "curves": "w_*"} | NUMPY
INTERVAL = ["estimate", "se", "lower", "upper"]
GRID = np.arange(0, 1441, 60)  # minutes
WAVE = np.cos(2 * np.pi * GRID / 1440)
SHAPES = np.array([np.ones(len(GRID)), WAVE, np.sin(2 * np.pi * GRID / 1440)])
POINTS = [f"w_{minute}" for minute in GRID]
MODELS = {
    "published": (LDFR, {"n_resamples": 50}),
    "adaptive": (LDFR, {"method": "adaptive"}),
    "lpfr": (LPFR, {"n_basis": 8}),
    "lpeer": (LPEER, {"degree": 1}),
    "lfpcr": (LFPCR, {}),
}
either_method = pytest.mark.parametrize("kind", ["published", "adaptive"])
every_model = pytest.mark.parametrize("kind", MODELS)


def study(eta=lambda d: d.height * (0.5 + d.day / 10), family="gaussian", n=40, seed=1):
    """Days 0 to 10. A curve that is 1 higher throughout has a `height` that is 1 greater."""
    rng = np.random.default_rng(seed)
    subject, day = np.repeat(np.arange(n), 6), np.tile(np.arange(0.0, 11, 2), n)
    rows = len(day)
    lines = rng.normal(size=(2, n, 3))[:, subject] * [1, 0.8, 0.6]
    lasting, departure = lines[0] + lines[1] * (day[:, None] - 5) / 10, rng.normal(0, 0.3, (rows, 3))
    curves = (lasting + departure) @ SHAPES + rng.normal(0, 0.05, (rows, len(GRID)))
    frame = pd.DataFrame(curves, columns=POINTS).assign(
        id=subject,
        day=day,
        height=lasting[:, 0] + departure[:, 0],
        departure=departure[:, 0],
        arm=np.where(subject % 2, "treated", "control"),
        pen=subject // 4,
        site=rng.choice(["east", "north", "west"], rows),
        dose=rng.uniform(0, 4, rows),
        idle=rng.normal(size=rows),
        rater=rng.integers(12, size=rows),
        n=8,
    )
    linear = np.asarray(eta(frame)) + rng.normal(0, 0.2, n)[subject]
    draw = {
        "gaussian": lambda: rng.normal(linear, 0.2),
        "binomial": lambda: rng.binomial(8, expit(linear)),
        "poisson": lambda: rng.poisson(np.exp(linear)),
        "negative_binomial": lambda: rng.negative_binomial(6, 6 / (6 + np.exp(linear))),
        "gamma": lambda: rng.gamma(6, np.exp(linear) / 6),
    }
    return frame.assign(y=draw[family]())


def fit(kind, frame, **arguments):
    estimator, own = MODELS[kind]
    dynamics = "auto" if kind == "adaptive" else "linear"
    return estimator(**COLUMNS | {"n_knots": 4, "dynamics": dynamics} | own | arguments).fit(frame)


@cache
def plain(kind):
    """The effect of a change of 1 is 0.5 + day / 10."""
    return fit(kind, study())


def p_values(model):
    return model.tests().set_index(["term", "hypothesis"])["p_value"]


def assert_holds(table, truth, within):
    """The intervals hold the truth, and not by being wide."""
    assert ((table["lower"] < truth) & (truth < table["upper"])).all(), table
    assert (table["upper"] - table["lower"]).max() < 2 * within, table


@every_model
def test_the_frames_have_their_columns(kind):
    model = plain(kind)
    assert list(model.tests()) == ["term", "hypothesis", "p_value"]
    assert list(model.effect(1)) == list(model.intercept()) == ["day", *INTERVAL]
    assert list(model.effect(1, average=True)) == INTERVAL
    assert list(model.gamma_interval()) == ["day", "position", *INTERVAL]


@every_model
def test_a_real_effect_is_found(kind):
    found = p_values(plain(kind))
    asked = ["no effect"] if kind in ("lpfr", "lfpcr") else ["no effect", "constant in time"]
    assert list(found.index) == [("w", hypothesis) for hypothesis in asked]
    assert found.between(1e-4, 0.005).all()
    assert_holds(plain(kind).effect(1, average=True), 1, within=0.3)


@pytest.mark.parametrize("kind", ["published", "adaptive", "lpeer"])
def test_a_changing_effect_is_followed(kind):
    assert_holds(plain(kind).effect(2, [0, 5, 10]), np.array([1, 2, 3]), within=0.8)
    assert_holds(plain(kind).effect(1, 8, versus_time=2), 0.6, within=0.35)


@pytest.mark.parametrize(("kind", "arguments"), [("published", {}), ("lpeer", {"degree": None})])
def test_a_constant_effect_is_not_called_changing(kind, arguments):
    model = fit(kind, study(lambda d: d.height), **arguments)
    assert getattr(model, "degree_", 0) == 0
    assert p_values(model)["w", "no effect"] < 0.005
    assert p_values(model)["w", "constant in time"] > 0.05


@either_method
@pytest.mark.parametrize("family", FAMILIES[1:])
def test_each_family_gives_its_ratio(family, kind):
    trials = "n" if family == "binomial" else None
    model = fit(kind, study(lambda d: 1 + 0.6 * d.height, family), family=family, trials=trials)
    link, ratio = model.effect(1, average=True), model.effect(1, average=True, ratio=True)
    assert_holds(link, 0.6, within=0.35)
    limits = ["estimate", "lower", "upper"]
    assert gap(ratio[limits], np.exp(link[limits])) < 1e-12
    assert gap(ratio["se"], ratio["estimate"] * link["se"]) < 1e-12
    assert ratio.attrs == link.attrs
    assert p_values(model)["w", "no effect"] < 0.005


@every_model
def test_an_effect_is_the_integral_of_gamma_times_the_change(kind):
    model, change = plain(kind), 1 + 2 * WAVE
    product = model.gamma([1, 9]) * change
    integral = 60 * product.sum(axis=1) if kind in ("lpfr", "lpeer") else trapezoid(product, GRID)
    assert gap(model.effect(change, [1, 9])["estimate"], integral) < 1e-9


@every_model
def test_a_simultaneous_band_holds_the_pointwise_one(kind):
    model, days = plain(kind), [0, 5, 10]
    narrow, usual = model.gamma_interval(days, 0.5), model.gamma_interval(days)
    whole = model.gamma_interval(days, simultaneous=True)
    assert gap(usual["estimate"], model.gamma(days).to_numpy().ravel()) < 1e-12
    assert list(usual["position"]) == list(GRID) * 3
    for inner, outer in [(narrow, usual), (usual, whole)]:
        assert ((outer["lower"] < inner["lower"]) & (inner["upper"] < outer["upper"])).all()


@either_method
def test_the_bands_hold_the_true_functions(kind):
    model, days = plain(kind), np.array([0, 5, 10])
    band = model.gamma_interval(days, simultaneous=True)
    truth, inside = (0.5 + band["day"] / 10) / 1440, band["position"].between(60, 1380)
    assert_holds(band, truth, within=1.25 / 1440)  # The two end points have half the weight, and show least.
    assert_holds(band[inside], truth[inside], within=1 / 1440)
    assert_holds(model.intercept(days), 0, within=0.8)
    beta = model.beta(days, 0.995)  # All nine intervals then hold together in 95% of studies.
    phi = model._model.predictors[0].fpca.marginal.eigenfunctions
    heights = trapezoid(phi, GRID / 1440, axis=0)
    assert_holds(beta, (0.5 + beta["day"] / 10) * heights[beta["component"] - 1], within=0.5)
    for function in (model.beta, model.intercept):
        corrected, known = function(days), function(days, step_one="known")
        assert_frame_equal(corrected.drop(columns=INTERVAL[1:]), known.drop(columns=INTERVAL[1:]))
    assert (corrected["se"] > known["se"]).all()  # The mean curve's error is in the intercept's.


def test_the_grids_units_do_not_change_an_effect():
    hours = fit("published", study(), curves=Curve("w_*", grid=GRID / 60))
    expected = plain("published").effect(1, window=(0, 900))
    assert_frame_equal(hours.effect(1, window=(0, 15)), expected, rtol=1e-4)


def test_a_change_may_be_a_list_or_a_series():
    model, change = plain("published"), 1 + SHAPES[2]
    labelled = [pd.Series(change, index)[::-1] for index in (GRID, POINTS)]
    for form in (list(change), pd.Series(change), *labelled):
        assert_frame_equal(model.effect(form), model.effect(change))


@pytest.mark.filterwarnings("ignore:The positions of .* are not known to be clock times")
def test_windows_are_numbers_or_clock_times_and_may_cross_midnight():
    model = fit("adaptive", study(), curves=Curve("w_*", discrete=False))
    day, night = model.effect(1, window=(360, 1080)), model.effect(1, window=("18:00", "06:00"))
    assert_frame_equal(model.effect(1, window=("06:00", "18:00")), day)
    assert_frame_equal(model.effect(np.interp(GRID, [300, 420, 1020, 1140], [0, 1, 1, 0])), day)
    assert gap(day["estimate"] + night["estimate"], model.effect(1)["estimate"]) < 1e-12
    assert_holds(model.effect(1, 5, window=("18:00", "06:00")), 0.5, within=0.15)


def test_averages_and_differences_are_those_of_the_estimates():
    model = plain("published")
    early, late = model.effect(1, [2, 8])["estimate"]
    assert model.effect(1, [2, 8], average=True)["estimate"][0] == pytest.approx((early + late) / 2)
    difference = model.effect(1, [2, 8], versus_time=2)
    assert gap(difference["estimate"], [0, late - early]) < 1e-12
    assert gap(difference.loc[0, INTERVAL], 0) < 1e-12


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"window": (600, 3000)}, "from 0 to 1440"),
        ({"window": ("noon", "night")}, "from 0 to 1440"),
        ({"window": 600}, "the start and the end"),
        ({"change": [1, 2]}, "25 of them"),
        ({"change": np.nan}, "finite"),
        ({"change": "warm"}, "number"),
        ({"level": 95}, "level"),
        ({"ratio": True}, "log or a logit"),
        ({"part": "departure"}, "adaptive"),
        ({"by": "treated"}, "curves_by"),
        ({"versus_by": "treated"}, "needs `by`"),
        ({"curve": "v"}, "which predictor"),
    ],
)
def test_a_question_without_an_answer_is_refused(arguments, message):
    with pytest.raises(OptionError, match=message):
        plain("published").effect(**{"change": 1} | arguments)


@pytest.mark.parametrize("basis", ["eigen", "fourier", "bspline"])
def test_a_change_that_the_curves_never_show_gives_a_warning(basis):
    frame = study(lambda d: d.idle)
    frame[POINTS] = frame[POINTS].sub(frame["height"], axis=0)
    model = fit("published", frame, basis=basis)
    assert model.effect(WAVE).attrs["share_in_span"] > 0.98
    with pytest.warns(ExtrapolationWarning, match="span of the curves"):
        share = model.effect(1 + WAVE).attrs["share_in_span"]
    cosine = (1 + WAVE) @ WAVE / np.linalg.norm(1 + WAVE) / np.linalg.norm(WAVE)
    assert share == pytest.approx(cosine**2, abs=0.02)


@pytest.mark.parametrize("basis", ["fourier", "bspline"])
def test_a_preset_basis_gives_the_same_effect(basis):
    assert_holds(fit("adaptive", study(), basis=basis).effect(1, [2, 8]), np.array([0.7, 1.3]), within=0.25)


def test_a_departure_has_an_effect_of_its_own():
    model = fit("adaptive", study(lambda d: d.height - 2 * d.departure))
    assert_holds(model.effect(1, average=True), 1, within=0.3)
    assert_holds(model.effect(1, average=True, part="departure"), -1, within=0.3)


def test_a_lasting_change_acts_at_every_lag():
    frame = study(lambda d: d.height + d.groupby("id")["height"].shift(2).fillna(d.height))
    model = fit("published", frame, lags=4)
    now, before = (model.gamma_interval(6, lag=lag)["estimate"] for lag in (None, 4))
    assert model.effect(1, 6)["estimate"][0] == pytest.approx(trapezoid(now + before, GRID))
    assert_holds(model.effect(1, 6), 2, within=0.6)


def test_a_nonlinear_effect_is_averaged_over_the_visits():
    frame = study(lambda d: d.height**2 / 2)
    model = fit("adaptive", frame, nonlinear=True)
    assert p_values(model)["w", "no effect"] < 0.005
    for change in (-1, 1):
        truth = change * frame["height"].mean() + 0.5
        assert_holds(model.effect(change, average=True), truth, within=0.35)


def test_dates_give_the_answers_of_days():
    frame = study().assign(day=lambda d: pd.Timestamp("2024-03-01") + pd.to_timedelta(d["day"], unit="D"))
    model = fit("published", frame)
    table = model.effect(1, pd.Timestamp("2024-03-09"), versus_time="2024-03-03")
    assert table["day"][0] == pd.Timestamp("2024-03-09")
    assert gap(table[INTERVAL], plain("published").effect(1, 8, versus_time=2)[INTERVAL]) < 1e-6


@pytest.mark.parametrize(("kind", "curves"), [("published", "w_*"), ("adaptive", None), ("lpfr", "w_*")])
def test_real_covariates_are_found_and_idle_ones_are_not(kind, curves):
    frame = study(lambda d: 0.5 * (d.site == "west") + np.sin(2 * d.dose) + (d.arm == "treated") * d.day / 5)
    model = fit(kind, frame, curves=curves, covariates=["site", "idle"], smooth="dose", by="arm")
    found = p_values(model).xs("no effect", level="hypothesis")
    assert set(found.index) == {"site", "idle", "dose", "arm"} | ({"w"} if curves else set())
    assert found[["site", "dose", "arm"]].max() < 0.005
    assert found.drop(["site", "dose", "arm"]).min() > 0.05
    assert list(model.intercept()) == ["arm", "day", *INTERVAL]


def test_a_model_without_curves_has_no_effect_to_give():
    model = fit("published", study(), curves=None)
    assert list(model.tests()) == ["term", "hypothesis", "p_value"]
    for ask in (lambda: model.effect(1), model.gamma_interval, model.beta):
        with pytest.raises(OptionError, match="no curves"):
            ask()


@either_method
def test_levels_of_curves_by_are_compared(kind):
    model = fit(kind, study(lambda d: d.height * np.where(d.arm == "treated", 1.5, 0.5)), curves_by="arm")
    both = model.effect(1, average=True)
    assert list(both["arm"]) == ["control", "treated"]
    assert_holds(both, np.array([0.5, 1.5]), within=0.4)
    assert_holds(model.effect(1, average=True, by="treated", versus_by="control"), 1, within=0.5)
    assert list(model.gamma_interval(5)) == ["arm", "day", "position", *INTERVAL]
    assert p_values(model)["arm", "no effect"] < 0.005


def test_a_column_with_two_roles_has_two_tests():
    model = fit("lpfr", study(lambda d: d.height + (d.arm == "treated")), curves_by="arm", by="arm")
    assert p_values(model)["arm", "no effect"] < 0.005
    assert p_values(model)["curves by arm", "no effect"] > 0.05


def test_of_two_curves_only_the_one_that_acts_is_found():
    frame = study()
    other = study(n=50)[POINTS][-len(frame) :].rename(columns=lambda name: "v" + name[1:])
    model = fit("adaptive", frame.join(other.reset_index(drop=True)), curves=["v_*", "w_*"])
    assert p_values(model)["w"].max() < 0.005
    assert p_values(model)["v"].min() > 0.05
    assert_holds(model.effect(1, 5, curve="w"), 1, within=0.2)
    assert_holds(model.effect(1, 5, curve="v"), 0, within=0.2)


@pytest.mark.parametrize(
    "arguments",
    [{"group": "pen"}, {"crossed": "rater"}, {"serial": "exponential"}, {"weights": "dose"}],
    ids=str,
)
def test_other_random_parts_leave_the_effect_as_it_is(arguments):
    model = fit("adaptive", study().assign(dose=lambda d: d["dose"] + 1), **arguments)
    assert p_values(model).max() < 0.005
    assert_holds(model.effect(1, [2, 8]), np.array([0.7, 1.3]), within=0.25)


def test_a_group_is_not_taken_for_the_effect_of_its_covariate():
    of_pens = np.array([1.2, -0.9, 1.5, 0.4, -0.3, -1.4, 0.8, -1.1, 0.2, -0.6])
    frame = study(lambda d: of_pens[d.pen], n=40).assign(barn=lambda d: d["pen"] < 5)
    ignored, allowed = (
        fit("published", frame, curves=None, covariates="barn", group=g) for g in (None, "pen")
    )
    assert p_values(ignored).item() < 0.05 < p_values(allowed).item()


def test_a_group_gives_the_answers_of_the_same_factor_crossed():
    frame = study(lambda d: 0.05 * d.height + np.sin(d.pen))
    grouped, crossed = (fit("adaptive", frame, **{role: "pen"}) for role in ("group", "crossed"))
    assert gap(p_values(grouped), p_values(crossed)) < 0.01
    assert gap(grouped.effect(1), crossed.effect(1)) < 1e-3
    assert gap(grouped.intercept(), crossed.intercept()) < 1e-3
    design = grouped._analysis.uncertainty.design
    nested, flat = (
        criterion_for(form)(design.start).value for form in (design, design.with_groups_crossed())
    )
    assert flat == pytest.approx(nested, abs=1e-6)


@either_method
def test_few_subjects_are_tested_with_a_warning(kind):
    model = fit(kind, study(n=6), n_components=1 if kind == "published" else None, dynamics="linear")
    with pytest.warns(DataWarning, match="6 subjects are too few"):
        assert p_values(model)["w", "no effect"] < 0.05


def test_the_intervals_of_six_subjects_cover_at_their_level():
    found = pd.concat([fit("adaptive", study(n=6, seed=seed)).effect(1, average=True) for seed in range(40)])
    covered = ((found["lower"] < 1) & (found["upper"] > 1)).sum()
    assert covered >= 35  # At 95%, fewer has the probability 0.014.
    assert (found["upper"] - found["lower"]).median() < 1.5


def answers(model, curve=None):
    band = model.gamma_interval(simultaneous=True, curve=curve)
    return [model.tests(), model.effect(1, curve=curve), band, model.intercept()]


@every_model
def test_answers_repeat_survive_a_file_and_change_no_prediction(kind, tmp_path):
    frame = study(n=15)
    model = fit(kind, frame)
    before = model.predict_interval(frame)
    first = [table.copy() for table in answers(model)]
    spoiled = model.tests()
    spoiled["p_value"] = 2.0
    model.save(tmp_path / "model.ldfr")
    loaded = answers(pyldfr.load(tmp_path / "model.ldfr"))
    for again, from_file, expected in zip(answers(model), loaded, first, strict=True):
        assert_frame_equal(again, expected, check_exact=True)
        assert_frame_equal(from_file, expected, rtol=1e-12, atol=0)  # numpy 1.26 differs in the last bit
    assert_frame_equal(model.predict_interval(frame), before, check_exact=True)


RELEASED = pd.read_csv(ROOT / "tests/data/released-answers.csv", index_col="file")


@pytest.mark.filterwarnings(
    "ignore::pyldfr.errors.ExtrapolationWarning", "ignore::pyldfr.errors.MisfitWarning"
)
@pytest.mark.filterwarnings("ignore:Level .* has fewer than", "ignore:3 subjects are too few")
@pytest.mark.parametrize("file", RELEASED.index)
def test_a_released_file_answers(file):
    """Its estimates are those of release 0.3.0. Its tests are today's, and must reach a like verdict."""
    model, recorded = pyldfr.load(ROOT / "tests/data" / file), RELEASED.loc[file]
    grid = model._model.schema.clock.restore(
        model._model.predictors[0].fpca.dynamics.grid
    )  # its default times
    effect = model.effect(1, grid, curve=recorded["curve"], average=True)
    gamma, intercept = model.gamma_interval(grid, curve=recorded["curve"]), model.intercept(grid)
    found = effect["estimate"].iloc[0], gamma["estimate"].abs().mean(), intercept["estimate"].mean()
    assert gap(found, recorded[["effect", "gamma", "intercept"]]) < 1e-9
    assert 1 / 10 < model.tests()["p_value"][0] / recorded["p_value"] < 6
    for table in (effect, gamma, intercept):
        assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
