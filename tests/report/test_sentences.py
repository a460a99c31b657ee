"""The report's sentences about the size of an effect and the evidence for it."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from studies import rain, said, sites
from support import PYTHON, random_lines

from pyldfr import LDFR
from pyldfr._report import contrasts, pictures

ADAPTIVE = PYTHON | {"method": "adaptive"}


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


def test_a_published_report_does_not_explain_another_models_test_by_its_own_interval(monkeypatch):
    idle = random_lines(30).assign(y=np.random.default_rng(1).normal(size=180))
    text = with_tests(LDFR(**PYTHON, dynamics="linear", n_resamples=20).fit(idle), monkeypatch, 1e-4)
    assert "The evidence comes from other changes" not in text
    assert "By the adaptive model, which made the test, with that change, y is" in text


def test_a_covariate_that_matters_has_its_size_and_direction():
    visits = sites().assign(arm=np.tile(list("ababa"), 50), dose=np.random.default_rng(5).normal(size=250))
    visits["y"] += 30 * (visits["arm"] == "b") - 20 * visits["dose"]
    text = said(LDFR(**ADAPTIVE, covariates=["arm", "dose"]).fit(visits))
    for lead, truth, way in [("For b against a", 30, "higher"), ("With one unit more", 20, "lower")]:
        size, word = text.partition(f"{lead}, y is ")[2].split()[:2]
        assert (float(size), word) == (pytest.approx(truth, abs=0.5), way)


def test_where_no_window_is_clear_the_pointwise_band_gives_a_hint(monkeypatch):
    model = LDFR(**ADAPTIVE).fit(rain())
    window = model.windows(part="departure").iloc[0]
    monkeypatch.setattr(contrasts, "windows", lambda *_: [])
    monkeypatch.setattr(contrasts, "clearest_window", lambda *_: None)
    hint = contrasts.pointwise_window(model, "w", None).window
    assert hint[0] <= window["start"] <= window["end"] <= hint[1]
    assert "less strict, the association is clearest" in said(model)


def test_the_pictures_show_short_stays_too():
    visits = random_lines(60)
    visits = visits[visits.groupby("id").cumcount() < np.where(visits["id"] < 45, 6, 2)]
    model = LDFR(**ADAPTIVE).fit(visits)
    lines = next(pictures.of_response(model, model)).draw(ax=Figure().subplots()).lines
    assert sorted(len(line.get_xdata()) for line in lines) == [2] * 10 + [6] * 30
