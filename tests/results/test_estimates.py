"""The estimates' sizes and degrees of freedom, against known truths and nlme."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import trapezoid
from support import PYTHON, rich, rms, run_r, small, without_curves

from pyldfr import LDFR, Curve
from pyldfr.datasets import simulate_paper
from pyldfr.errors import ExtrapolationWarning


@pytest.mark.r
def test_covariates_have_lmes_degrees_of_freedom():
    visits, rng = rich(30), np.random.default_rng(0)
    visits["of_pen"] = rng.normal(size=6)[(visits["id"] - 1) % 6]
    visits["of_subject"] = rng.normal(size=31)[visits["id"]]
    model = LDFR(**PYTHON, covariates=["of_pen", "of_subject", "age"], group="pen", n_knots=0, offset="eta")
    table = model.fit(visits).coefficients_
    theirs = run_r(
        """
        d$xi <- as.matrix(xi)
        fit <- nlme::lme(y - eta ~ of_pen + of_subject + age + time * xi, d, ~ 1 | pen / id)
        give(p = summary(fit)$tTable[2:4, "p-value"], df = summary(fit)$tTable[2:4, "DF"])
        """,
        d=without_curves(visits),
        xi=model.fpca_.transform(visits),
    )
    assert table["p_value"].to_numpy() == pytest.approx(theirs["p"], abs=0.003)
    multiples = ((table["upper"] - table["estimate"]) / table["se"]).to_numpy()
    assert multiples == pytest.approx(stats.t.ppf(0.975, theirs["df"]), rel=0.01)


def test_a_skewed_covariate_gets_its_knots_where_its_values_are():
    visits = small(80, delta=0)
    visits["crp"] = np.exp(1.6 * np.random.default_rng(0).normal(size=len(visits)))
    model = LDFR(**PYTHON, smooth="crp").fit(visits.assign(y=visits["y"] + np.log(visits["crp"])))
    assert np.diff(model.smooth_effect("crp", [0.1, 1, 10])["estimate"]) == pytest.approx(
        np.log(10), abs=0.35
    )
    with pytest.warns(ExtrapolationWarning, match="'crp' goes outside"):
        model.smooth_effect("crp", [1e4])


@pytest.mark.parametrize("shape", [np.sin, np.cos])
def test_gamma_has_its_true_size_on_a_short_grid(shape):
    rng, s, subject = np.random.default_rng(0), np.linspace(0, 1, 13), np.repeat(np.arange(60), 8)
    score, wave = rng.normal(size=60)[subject], np.sqrt(2) * shape(np.pi * s)
    visits = pd.DataFrame(np.outer(score, wave) + rng.normal(0, 0.01, (480, 13))).add_prefix("w_")
    visits = visits.assign(id=subject, time=np.tile(np.arange(8), 60), y=rng.normal(score, 0.01))
    model = LDFR(**PYTHON | {"curves": Curve("w_*", grid=s)}, dynamics="linear").fit(visits)
    assert trapezoid(model.gamma(3).iloc[0] * wave, s) == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("method", ["published", "adaptive"])
def test_the_intercept_is_the_simulators(method):
    study = simulate_paper(400, design="moderate", n_points=41, noise="low", seed=1)
    estimate = LDFR(**PYTHON, method=method).fit(study.visits).intercept()["estimate"]
    assert rms(estimate, study.intercept["alpha"]) < 0.3
