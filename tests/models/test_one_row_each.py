"""Ordinary scalar-on-function regression, as the case of one time."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import trapezoid
from support import NUMPY

import pyldfr
from pyldfr import LDFR, LFPCR, LPEER, LPFR, Curve
from pyldfr.errors import DataError, OptionError

S = np.linspace(0, 1, 41)
SHAPES = np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(4), S))
GAMMA = 0.8 * SHAPES[1] + 0.3
MODELS = {
    "published": (LDFR, {"n_resamples": 30}),
    "adaptive": (LDFR, {"method": "adaptive"}),
    "lpfr": (LPFR, {"n_basis": 10}),
    "lpeer": (LPEER, {}),
    "lfpcr": (LFPCR, {}),
}


def subjects(n=120, seed=0):
    rng = np.random.default_rng(seed)
    curves = rng.normal(size=(n, 4)) * [1, 1, 0.7, 0.6] @ SHAPES + rng.normal(0, 0.05, (n, len(S)))
    age, site = rng.normal(size=n), rng.integers(8, size=n)
    mean = trapezoid(curves * GAMMA, S) + 0.5 * age
    frame = pd.DataFrame(curves, columns=[f"w_{s:g}" for s in S])
    return frame.assign(
        y=rng.normal(mean, 0.4), mean=mean, age=age, site=site, arm=np.where(site % 2, "a", "b")
    )


def fit(kind, frame, **more):
    estimator, own = MODELS[kind]
    return estimator(response="y", curves="w_*", covariates="age", **NUMPY | own | more).fit(frame)


@pytest.mark.parametrize("kind", MODELS)
def test_every_method_finds_gamma_and_predicts_new_rows(kind, tmp_path):
    model, new = fit(kind, subjects()), subjects(50, seed=1)
    assert np.sqrt(np.mean((model.predict(new) - new["mean"]) ** 2)) < 0.2
    effect = model.effect(1)
    assert list(effect) == ["estimate", "se", "lower", "upper"]
    assert effect["lower"].item() < 0.3 < effect["upper"].item() < 0.5
    assert model.tests()["hypothesis"].tolist() == ["no effect"] * 2
    assert model.tests()["p_value"].max() < 0.001
    assert "None" not in str(model.summary())
    assert not model.is_known(new).any()
    model.save(tmp_path / "m.ldfr")
    np.testing.assert_array_equal(pyldfr.load(tmp_path / "m.ldfr").predict(new), model.predict(new))


def test_the_published_method_is_least_squares_on_the_components():
    frame = subjects()
    model = fit("published", frame)
    columns = np.c_[np.ones(len(frame)), frame["age"], frame.filter(like="w_") @ model.fpca_.eigenfunctions_]
    fitted = columns @ np.linalg.lstsq(columns, frame["y"], rcond=None)[0]
    np.testing.assert_allclose(model.predict(frame), fitted, atol=1e-6)


@pytest.mark.parametrize("kind", ["published", "adaptive"])
def test_neither_the_order_of_the_rows_nor_a_column_of_ids_matters(kind):
    frame = subjects().assign(id=np.arange(120) + 500)
    expected = fit(kind, frame).predict(frame)
    for model in fit(kind, frame.sort_values("age")), fit(kind, frame, subject="id"):
        np.testing.assert_allclose(model.predict(frame), expected, atol=1e-6)


def test_groups_levels_and_a_binary_response():
    frame = subjects(300).assign(y=lambda d: d["y"] > 0)
    model = fit("adaptive", frame, family="binomial", group="site", curves_by="arm")
    assert model.predict_proba(frame)[frame["y"], 1].mean() > 0.7
    assert model.effect(1)["arm"].tolist() == ["a", "b"]
    assert model.tests().set_index("term")["p_value"]["arm"] > 0.05


def test_windows_are_where_gamma_has_each_sign():
    windows = fit("adaptive", subjects()).windows()
    crossing = np.arccos(-0.3 / 0.8 / np.sqrt(2)) / np.pi
    assert np.sign(windows["estimate"]).tolist() == [1, -1]
    assert windows["end"][0] < crossing < windows["start"][1]


@pytest.mark.parametrize("kind", ["published", "adaptive"])
def test_the_report_leads_with_opposite_windows_and_speaks_of_no_time(kind, tmp_path):
    model = fit(kind, frame := subjects())
    page = pyldfr.report(model, frame, tmp_path / "r.html").read_text("utf-8")
    text = re.sub(r"<[^>]*>", " ", page.split("<body>")[1].split("For the statistician")[0])
    assert text.index("opposite directions") < text.index("goes with less y") < text.index("along the whole")
    assert not re.search("could not be|over time|over the study|at every|None;", text)


@pytest.mark.refund
@pytest.mark.parametrize("kind", ["published", "adaptive"])
def test_r_repeats_every_step(kind):
    model = LDFR(response="y", curves="w_*", covariates="age", **MODELS[kind][1]).fit(frame := subjects(60))
    assert model.backend_.fpca == ("refund" if kind == "published" else "python")
    pyldfr.testing.assert_matches_r(model, frame)


@pytest.mark.parametrize(
    "argument", [{"lags": 1}, {"period": 2}, {"random": "slope"}, {"dynamics": "matern"}]
)
def test_arguments_about_time_are_refused(argument):
    with pytest.raises(OptionError, match="needs repeated visits"):
        fit("adaptive", subjects(), **argument)


def test_repeated_subjects_need_a_time_and_one_outcome_is_not_many():
    frame = subjects().assign(id=np.arange(120) // 4, day=np.arange(120) % 4)
    with pytest.raises(DataError, match="has several rows"):
        fit("adaptive", frame, subject="id")
    with pytest.raises(DataError, match="same response"):
        fit("adaptive", frame.assign(y=frame.groupby("id")["y"].transform("first")), subject="id", time="day")


@pytest.mark.parametrize("kind", ["published", "adaptive"])
@pytest.mark.parametrize("n_points", [2, 3, 4])
def test_a_few_discrete_points_give_the_multiple_regression(kind, n_points):
    rng, slopes = np.random.default_rng(0), [0.5, -0.3, 0.2, 0.0][:n_points]
    frame = pd.DataFrame(x := rng.normal(size=(400, n_points))).add_prefix("w_")
    frame["y"] = rng.normal(x @ slopes, 0.3)
    model = LDFR(response="y", curves=Curve("w_*", discrete=True), pve=1, **NUMPY | MODELS[kind][1]).fit(
        frame
    )
    np.testing.assert_allclose(model.gamma().iloc[0], slopes, atol=0.05)
    with pytest.raises(DataError, match="discrete=True"):
        model.set_params(curves="w_*").fit(frame)
