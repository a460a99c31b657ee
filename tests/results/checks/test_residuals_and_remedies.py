"""Residuals are what they say, and following a check's advice makes it pass."""

import ast
import re

import numpy as np
import pytest
from scipy import stats
from studies import BARE, study
from support import ar1, misspecified, respond

from pyldfr import LDFR


def scaled(factor):
    return lambda d, rng: d["eta"] + (d["y"] - d["eta"]) * factor(d)


FAULTS = {
    "long tails": ("outliers", {}, lambda d, rng: d["eta"] + 0.3 * rng.standard_t(3, len(d)), "student_t"),
    "along time": ("unequal variance", {}, scaled(lambda d: 0.3 + 2.4 * d["time"]), "variance_by='time'"),
    "along x": ("unequal variance", {}, scaled(lambda d: np.exp(0.5 * d["x"])), "variance_by='x'"),
    "by arm": ("unequal variance", {"by": "arm"}, scaled(lambda d: 1 + 2 * (d["arm"] == "b")), "by='arm'"),
    "with the mean": (
        "unequal variance",
        {"covariates": None},
        lambda d, rng: rng.gamma(30, np.exp(1 + 0.6 * rng.normal(size=80)[d["id"]]) / 30),
        "gamma|log of 'y'",
    ),
    "counts by arm": (
        "unequal variance",
        {"family": "poisson", "by": "arm"},
        lambda d, rng: rng.poisson(
            np.exp(2 + d["eta"]) * np.where(d["arm"] == "b", rng.gamma(3, 1 / 3, len(d)), 1)
        ),
        "negative_binomial' with variance_by='arm'",
    ),
    "serial": ("serial correlation", {}, lambda d, rng: d["y"] + ar1(d, "time", 0.4), "serial="),
}


@misspecified
@pytest.mark.parametrize("fault", FAULTS)
def test_following_the_advice_passes_the_check(fault):
    check, options, draw, words = FAULTS[fault]
    visits = study("gaussian", 80, 10)
    visits["y"] = draw(visits, np.random.default_rng(3))
    checks = LDFR(**BARE | options).fit(visits).checks()
    advice = checks["advice"][check]
    assert re.search(words, advice)
    assert checks["ok"]["outliers"] or fault not in ("along time", "by arm")
    settings = {name: ast.literal_eval(value) for name, value in re.findall(r"(\w+)=('.*?')", advice)}
    y = np.log(visits["y"]) if "log of" in advice else None
    assert LDFR(**BARE | options | settings).fit(visits, y).checks()["ok"].all()


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {"serial": "exponential"}),
        ("student_t", {"serial": "exponential"}),
        ("gaussian", {"crossed": "pair"}),
        ("poisson", {"visit_effect": True}),
        ("binomial", {"visit_effect": True, "trials": "n"}),
        ("tweedie", {}),
        ("beta", {}),
    ],
)
def test_quantile_residuals_are_standard_normal(family, options):
    visits, rng = study(family, 120), np.random.default_rng(5)
    visits["pair"] = [f"p{j}" for j in rng.permutation(len(visits)) // 2]
    eta = visits["eta"] + ("serial" in options) * ar1(visits, "time", 0.4)
    eta += ("visit_effect" in options) * rng.normal(family == "poisson", 0.8, len(eta))
    eta += ("crossed" in options) * rng.normal(size=len(eta))[visits["pair"].factorize()[0]]
    model = LDFR(**BARE, family=family, **options).fit(
        visits.assign(y=respond(rng, family, eta.to_numpy(), 6))
    )
    residuals = model.residuals("quantile")
    assert residuals.std() == pytest.approx(1, abs=0.06)
    assert stats.kstest(residuals, "norm").statistic < 0.05


def test_normalized_residuals_have_lost_their_correlation():
    visits = study("gaussian", 20, 100)
    visits["y"] += ar1(visits, "time", 0.03)
    residuals = LDFR(**BARE, serial="exponential").fit(visits).residuals("normalized")
    assert residuals.std() == pytest.approx(1, abs=0.03)
    assert abs(residuals.autocorr()) < 0.05


def test_a_gaussian_quantile_residual_is_that_of_leaving_the_row_out():
    visits = study("gaussian", 10, 4)
    model, fixed = LDFR(**BARE).fit(visits), np.c_[np.ones(40), visits[["time", "x"]]]
    same = visits["id"].to_numpy()[:, None] == visits["id"].to_numpy()
    inverse = np.linalg.inv(model.variances_["subject"] * same + model.dispersion_ * np.eye(40))
    inverse -= inverse @ fixed @ np.linalg.solve(fixed.T @ inverse @ fixed, fixed.T @ inverse)
    expected = inverse @ visits["y"].to_numpy() / np.sqrt(np.diag(inverse))
    assert np.allclose(model.residuals("quantile"), expected, atol=1e-6)
