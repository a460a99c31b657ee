"""The report's sentences about the size of an effect and the evidence for it."""

import numpy as np
import pytest
from studies import rain, said, sites
from support import PYTHON

from pyldfr import LDFR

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
