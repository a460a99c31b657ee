"""The simulators against the numbers in the paper."""

import numpy as np
import pytest
from scipy.integrate import trapezoid
from support import gap

from pyldfr.datasets import simulate_paper, simulate_sows


def test_a_seed_fixes_the_data():
    assert simulate_paper(5, seed=1).visits.equals(simulate_paper(5, seed=1).visits)
    assert not simulate_paper(5, seed=1).visits.equals(simulate_paper(5, seed=2).visits)
    assert simulate_sows(30, n_points=24, seed=1).visits.equals(simulate_sows(30, n_points=24, seed=1).visits)


@pytest.mark.parametrize(("noise", "ratio"), [("high", 0.5), ("low", 2.5)])
def test_the_signal_to_noise_ratios_are_the_papers(noise, ratio):
    visits = simulate_paper(3000, noise=noise, seed=1).visits
    s, t = np.linspace(0, 1, 101), visits[["time"]].to_numpy()
    centred = visits.filter(like="w_").to_numpy() - (1 + 2 * s + 3 * t + 4 * s * t)
    assert np.mean(centred**2) / {"high": 10, "low": 2}[noise] - 1 == pytest.approx(ratio, rel=0.04)


@pytest.mark.parametrize("effect", ["trigonometric", "polynomial"])
def test_the_linear_predictor_is_the_papers_integral(effect):
    study = simulate_paper(3, effect=effect, delta=2, errors="independent", n_points=2001, seed=1)
    s, truth = np.linspace(0, 1, 2001), study.truth
    t, cos, sin = truth[["time"]].to_numpy(), 2**0.5 * np.cos(2 * np.pi * s), 2**0.5 * np.sin(2 * np.pi * s)
    x = (
        1
        + 2 * s
        + 3 * t
        + 4 * s * t
        + truth[["score_1"]].to_numpy() * cos
        + truth[["score_2"]].to_numpy() * sin
    )
    if effect == "trigonometric":
        gamma = np.exp(-2 * t) * cos + 2 * t * np.sin(2 * t) * sin
    else:
        gamma = (1 + 2 * t) * cos + (1 - 2 * t + 2 * t**2) * sin
    assert gap(study.gamma, gamma[:41]) < 1e-12
    assert gap(truth["linear_predictor"], 7 * np.sin(3 * np.pi * t[:, 0]) + trapezoid(x * gamma, s)) < 1e-5


@pytest.mark.parametrize(
    ("errors", "covariance"),
    [
        ("independent", [[2, 0], [0, 2]]),
        ("intercept", [[1.5, 1], [1, 1.5]]),
        ("correlated", [[1.3, 1.1], [1.1, 2]]),
    ],
)
def test_the_errors_at_the_first_and_last_time(errors, covariance):
    truth = simulate_paper(8000, delta=0, errors=errors, n_points=5, seed=1).truth
    assert (
        gap(np.cov((truth["y"] - truth["score_1"]).to_numpy().reshape(-1, 41)[:, [0, -1]].T), covariance)
        < 0.1
    )


def test_visits_and_test_visits():
    study = simulate_paper(300, design="moderate", family="binomial", n_test=5, seed=1)
    assert set(study.visits.groupby("id").size()) == set(range(16, 21))
    assert set(study.test.groupby("id").size()) == {5}
    assert study.visits.index.intersection(study.test.index).empty
    assert study.truth.loc[study.test.index, "y"].equals(study.test["y"])
    assert study.truth["y"].mean() == pytest.approx(study.truth["mean"].mean(), abs=0.01)


def test_the_sows_have_the_studys_shape():
    visits = simulate_sows(seed=1).visits
    assert (visits["sow"].nunique(), visits["group"].nunique(), visits.shape[1]) == (475, 21, 5 + 1440)
    assert visits.groupby("sow").size().between(7, 21).all()
    assert visits.isna().any(axis=1).mean() == pytest.approx(0.1, abs=0.02)
