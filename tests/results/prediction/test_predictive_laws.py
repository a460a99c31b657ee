"""Predictive means, quantiles and errors, against closed forms and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from support import PYTHON, rich

from pyldfr import LDFR
from pyldfr._families import FAMILIES
from pyldfr.datasets import simulate_paper
from pyldfr.errors import DataWarning


def test_the_populations_mean_is_the_lognormal_one():
    visits = rich(40, "poisson")
    model, new = (
        LDFR(**PYTHON, family="poisson", offset="eta").fit(visits),
        visits.assign(id=visits["id"] + 99),
    )
    link = model.predict_interval(new, scale="link")
    average = np.exp(link["mean"] + model.variances_["subject"] / 2)
    assert model.predict(new, marginal=True) == pytest.approx(average)
    assert model.predict(new) == pytest.approx(np.exp(link["mean"]))


@pytest.mark.parametrize(
    ("family", "settings", "eta", "draw"),
    [
        ("poisson", {}, 8.0, lambda rng, x: rng.poisson(np.exp(x))),
        ("poisson", {}, 0.5, lambda rng, x: rng.poisson(np.exp(x))),
        ("binomial", {"trials": 5000.0}, 1.0, lambda rng, x: rng.binomial(5000, expit(x)) / 5000),
        ("binomial", {"trials": 6.0}, 1.0, lambda rng, x: rng.binomial(6, expit(x)) / 6),
        (
            "negative_binomial",
            {"dispersion": 900},
            8.0,
            lambda rng, x: rng.poisson(rng.gamma(900, np.exp(x) / 900)),
        ),
        ("gamma", {"dispersion": 1e-4}, -9.0, lambda rng, x: rng.gamma(1e4, np.exp(x) / 1e4)),
        ("gamma", {"dispersion": 2.0}, 1.0, lambda rng, x: rng.gamma(0.5, np.exp(x) * 2)),
    ],
)
def test_predictive_quantiles_equal_simulation(family, settings, eta, draw):
    rng, shares = np.random.default_rng(0), np.array([0.1, 0.25, 0.6, 0.975])
    found = FAMILIES[family](**settings).predictive_quantile(
        np.full(4, eta), np.full(4, 0.6), stats.norm.ppf(shares)
    )
    assert found == pytest.approx(np.quantile(draw(rng, rng.normal(eta, 0.6, 10**6)), shares), rel=0.015)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_errors_at_two_lags_are_correlated(sign):
    study = simulate_paper(200, design="moderate", noise="low", n_points=41, seed=1)
    score = study.truth["score_1"].to_numpy().reshape(-1, 41)
    signal = (score + sign * score[:, np.maximum(np.arange(41) - 4, 0)]).ravel()
    y = np.random.default_rng(0).normal(signal, 0.3)[study.visits.index]
    model = LDFR(**PYTHON, lags=0.1).fit(study.visits.assign(y=y))
    with pytest.warns(DataWarning, match="has no curve"):
        band = model.predict_interval(pd.DataFrame({"id": 999, "time": [0.3, 0.6]}), kind="mean")
    assert band["se"].to_numpy() == pytest.approx(signal.reshape(-1, 41).std(axis=0)[[12, 24]], abs=0.4)
