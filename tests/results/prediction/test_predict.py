"""What predict, predict_interval and trajectories promise."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import PYTHON, everything, gap, misspecified, random_lines, rich, rms, small, without_curves

from pyldfr import LDFR
from pyldfr._results.prediction import posterior
from pyldfr.errors import DataError, DataWarning, ExtrapolationWarning, NotFittedError, OptionError


def renamed(visits):
    return visits.assign(id=visits["id"] + 1000)


@given(st.lists(st.integers(0, 250), min_size=1, max_size=12))
def test_a_fitted_row_has_one_prediction_whatever_comes_with_it(model, rows):
    visits = small()
    assert gap(model.predict(visits.iloc[rows]), model.predict(without_curves(visits))[rows]) < 1e-10


def test_predict_neither_reads_responses_nor_changes_the_model(model, visits):
    before = pickle.dumps(model._model.visits), model.predict(visits)
    assert (model.predict(renamed(visits)) == model.predict(renamed(visits).assign(y="junk"))).all()
    assert before[0] == pickle.dumps(model._model.visits)
    assert (before[1] == model.predict(visits)).all()


def test_a_visit_counts_once_even_after_rounding(model, visits):
    assert (
        gap(model.predict_interval(visits.round(4)), model.predict_interval(without_curves(visits))) < 1e-10
    )


def test_new_curves_add_to_what_is_known():
    visits = small(100, design=(12, 12))
    later = visits.groupby("id").cumcount() % 3 > 0
    model = LDFR(**PYTHON).fit(visits[~later | (visits["id"] > 30)])
    rows = visits[later & (visits["id"] <= 30)]
    assert rms(model.predict(rows), rows["y"]) < 0.9 * rms(model.predict(without_curves(rows)), rows["y"])
    # All of a subject's curves under a new name give the same scores.
    whole = renamed(visits[visits["id"] <= 30])
    assert gap(model.fpca_.transform(rows), model.fpca_.transform(whole)[later[whole.index]]) < 1e-10


def test_an_unknown_subject_has_no_effect_and_a_wider_band(model, visits):
    known, new = model.predict_interval(visits), model.predict_interval(renamed(visits))
    assert gap(known["mean"] - new["mean"], model.random_effects_["intercept"][visits["id"]]) < 1e-9
    assert (new["se"] ** 2 > model.variances_.sum()).all()
    assert gap(new["upper"] - new["mean"], stats.norm.ppf(0.975) * new["se"]) < 1e-9


def test_an_unknown_subject_without_curves_is_named_and_wider_still(model, visits):
    with pytest.warns(DataWarning, match="Subject 1001, .* has no curve"):
        blank = model.predict_interval(without_curves(renamed(visits)))
    assert blank["se"].mean() > 1.3 * model.predict_interval(renamed(visits))["se"].mean()


def test_a_new_subject_gets_its_groups_effect():
    visits = rich(50)
    model, new = LDFR(**everything()).fit(visits), renamed(visits)
    inside, outside = model.predict_interval(new), model.predict_interval(new.assign(pen="elsewhere"))
    assert gap(inside["mean"] - outside["mean"], model.group_effects_["intercept"][new["pen"]]) < 1e-9
    assert inside["se"].mean() < outside["se"].mean()
    assert gap(model.predict(visits.drop(columns="pen")), model.predict(visits)) < 1e-12
    with pytest.raises(DataError, match="Subject 1 is in more than one group"):
        model.predict(visits[:1].assign(pen="pen 3"))
    visits.loc[visits.index[0], "pen"] = "pen 3"
    with pytest.raises(DataError, match="Subject 1 is in more than one group of 'pen': 'pen 3', 'pen 0'"):
        LDFR(**everything()).fit(visits)


@pytest.mark.parametrize("method", ["published", "adaptive"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "negative_binomial"])
def test_history_gives_a_new_subject_the_effects_of_a_fitted_one(family, method):
    visits = rich(30, family)
    model = LDFR(**everything(family), method=method, n_knots=4).fit(visits)
    expected = model.predict_interval(visits)
    assert gap(model.predict_interval(renamed(visits), history=renamed(visits)), expected) < 1e-5
    assert gap(model.predict_interval(visits, history=visits), expected) < 1e-9


def test_history_shrinks_as_the_formula_says(model, visits):
    new = renamed(visits[visits["id"] == 1])
    population, (residual, subject) = model.predict(new), model.variances_
    effect = (new["y"] - population)[:3].sum() * subject / (residual + 3 * subject)
    assert gap(model.predict(new, history=new[:3]), population + effect) < 1e-9


def test_batches_of_subjects_change_nothing(model, visits, monkeypatch):
    rows = pd.concat([visits, renamed(visits)]).sample(frac=1, random_state=0)
    whole, bands = model.predict_interval(rows), model.trajectories(simultaneous=True)
    monkeypatch.setattr(posterior, "_BATCH_CELLS", 5000)
    assert gap(model.predict_interval(rows), whole) < 1e-10
    assert gap(model.trajectories(simultaneous=True), bands) < 1e-5


def test_trajectories_pass_through_the_predictions(model, visits):
    paths = model.trajectories()
    assert list(paths) == ["id", "time", "mean", "se", "lower", "upper"]
    assert paths["id"].tolist() == np.repeat(np.arange(1, 41), 41).tolist()
    assert gap(paths.iloc[visits.index, 2:], model.predict_interval(visits)) < 1e-9
    assert model.trajectories(0.5, rows=renamed(visits.query("id <= 2")))["id"].tolist() == [1001, 1002]


def test_trajectories_carry_covariates_forward():
    visits = rich()
    model, own = LDFR(**PYTHON, covariates=["age", "site"]).fit(visits), visits[visits["id"] == 2]
    times = [0.0, own["time"].iloc[3], own["time"].iloc[4] - 0.001, 1.0]
    rows = without_curves(own.iloc[[0, 3, 3, -1]]).assign(time=times)
    assert gap(model.trajectories(times).query("id == 2")["mean"], model.predict(rows)) < 1e-9


def test_a_simultaneous_band_lies_between_the_pointwise_one_and_sidaks():
    visits = small()
    model = LDFR(**PYTHON, method="adaptive").fit(visits)

    def multiple(band):
        return (band["upper"] - band["mean"]) / band["se"]

    sidak = stats.norm.ppf((1 + 0.95 ** (1 / 41)) / 2)
    assert multiple(model.trajectories(simultaneous=True)).between(sidak - 0.15, sidak + 0.06).all()
    assert multiple(model.trajectories(kind="mean", simultaneous=True)).between(2.2, sidak).all()
    assert multiple(model.trajectories(0.5, simultaneous=True)).between(1.959, 2.05).all()


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial", "gamma"])
def test_an_observations_interval_equals_simulation(family):
    visits = rich(30, family)
    model, row = LDFR(**everything(family), n_knots=4).fit(visits), renamed(visits).nlargest(1, "eta")
    link, rng = model.predict_interval(row, scale="link").iloc[0], np.random.default_rng(0)
    mean, d, n = np.exp(rng.normal(link["mean"], link["se"], 400_000)), model.dispersion_, row["n"].item()
    draws = {
        "binomial": lambda: rng.binomial(n, mean / (1 + mean)) / n,
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.negative_binomial(d, d / (d + mean)),
        "gamma": lambda: rng.gamma(1 / d, mean * d),
    }[family]()
    band = model.predict_interval(row, 0.8, kind="observation").iloc[0]
    assert [band["lower"], band["upper"]] == pytest.approx(np.quantile(draws, [0.1, 0.9]), rel=0.03)
    assert band["se"] == pytest.approx(draws.std(), rel=0.03)
    assert model.predict_interval(row)["lower"].item() == pytest.approx(
        model._model.family.mean(link["lower"])
    )


def test_no_rows_give_no_predictions(model, visits):
    assert model.predict(visits[:0]).shape == (0,)
    assert model.predict_interval(visits[:0]).shape == (0, 4)


def test_questions_without_an_answer_are_refused(model, visits):
    binary = LDFR(**PYTHON, family="binomial").fit(small(100, family="binomial"))
    with pytest.raises(OptionError, match="0 or 1"):
        binary.predict_interval(visits, kind="observation")
    with pytest.raises(OptionError, match="between 0 and 1"):
        model.predict_interval(visits, level=95)
    with pytest.raises(OptionError, match="family='binomial'"):
        model.predict(visits, scale="class")
    with pytest.raises(OptionError, match="no such effect"):
        model.gamma(lag=0.5)
    with pytest.raises(NotFittedError, match="Call fit"):
        LDFR(**PYTHON).predict(visits)


def test_a_fitted_visit_with_a_rounded_response_counts_once(model, visits):
    rounded = visits.assign(y=visits["y"].round(3))
    assert gap(model.predict_interval(visits, history=rounded), model.predict_interval(visits)) < 1e-9


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_prediction_far_outside_the_responses_is_flagged(family):
    visits = rich(30, family)
    model = LDFR(**everything(family), n_knots=3).fit(visits)
    model.predict(renamed(visits))
    for predict in model.predict, model.predict_interval:
        with pytest.warns(ExtrapolationWarning, match=r"far outside .* \(2, for subject 1\)"):
            predict(visits[:2].assign(age=2000))


def test_new_subjects_are_flagged_where_unpenalised_effects_outnumber_the_fitted_ones():
    visits = random_lines(4, times=lambda rng: np.arange(21) / 20)
    model = LDFR(**PYTHON, dynamics="linear").fit(visits)
    assert "4 unpenalised effects for 4 subjects" in str(model.summary())
    model.predict(visits)
    with pytest.warns(ExtrapolationWarning, match="n_components"):
        model.predict(renamed(visits))
    LDFR(**PYTHON, method="adaptive").fit(visits).predict(renamed(visits))


@misspecified
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_the_summary_of_a_poisson_fit_points_out_overdispersion(family):
    visits = rich(30, family)
    if family == "negative_binomial":
        visits["y"] *= 3
    summary = str(LDFR(**everything("poisson"), n_knots=3).fit(visits).summary())
    assert ("family='negative_binomial'" in summary) == (family == "negative_binomial")
