"""Schedules of visits that hide part of the scores' covariance."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal
from support import rms, small

from pyldfr import LongitudinalFPCA
from pyldfr._fpca.parametric import fit_linear
from pyldfr._fpca.support import deviance
from pyldfr.errors import DynamicsWarning

SCHEDULES = {
    "one follow-up": lambda rng: np.array([0, rng.uniform(0.3, 1)]),
    "age as time": lambda rng: rng.uniform(0, 0.85) + np.arange(4) / 20,
    "two cohorts": lambda rng: rng.choice([0, 0.55]) + rng.uniform(0, 0.45, 4),
    "two waves": lambda rng: np.array([0, 0.85]) + rng.uniform(0, 0.15, 2),
    "two visits": lambda rng: rng.random(2),
    "drop-out": lambda rng: np.linspace(0, 1, 12)[: 1 + rng.geometric(0.3)],
}


def study(schedule, n=100, paths=lambda t: np.c_[np.ones(len(t)), 2 * t - 1]):
    """Curves of one component, whose true score is in the column `score`."""
    rng = np.random.default_rng(1)
    times = [schedule(rng) for _ in range(n)]
    subject, t = np.repeat(np.arange(n), [len(own) for own in times]), np.concatenate(times)
    score = (paths(t) * rng.normal(size=(n, 2))[subject]).sum(axis=1)
    shape = np.sqrt(2) * np.sin(np.linspace(0, np.pi, 41))
    curves = np.outer(score + rng.normal(0, 0.2, len(t)), shape) + rng.normal(0, 0.1, (len(t), 41))
    return pd.DataFrame(curves).add_prefix("w_").assign(id=subject, time=t, score=score)


def fit(visits, **options):
    return LongitudinalFPCA(subject="id", time="time", curves="w_*", **{"fpca": "python"} | options).fit(
        visits
    )


@pytest.mark.parametrize("backend", ["python", pytest.param("refund", marks=pytest.mark.refund)])
@pytest.mark.filterwarnings("ignore::pyldfr.errors.ConvergenceWarning")
def test_both_back_ends_name_the_unseen_quarters(backend):
    visits = study(SCHEDULES["age as time"])
    second = np.random.default_rng(2).normal(size=100)[visits["id"]]
    visits.iloc[:, :41] += np.outer(second, np.sin(np.linspace(0, 2 * np.pi, 41)))
    with pytest.warns(DynamicsWarning, match="no subject is seen in both the first and the third quarter"):
        model = fit(visits, fpca=backend, n_components=2)
    assert (model.dynamics_, model.backend_.fpca) == ("linear", backend)


@pytest.mark.parametrize("name", SCHEDULES)
def test_random_lines_are_found_on_a_poor_schedule(name):
    visits = study(SCHEDULES[name])
    with pytest.warns(DynamicsWarning, match="Linear dynamics were used"):
        model = fit(visits)
    assert model.trajectories()["score"].abs().max() < 2 * visits["score"].abs().max()


@pytest.mark.filterwarnings("ignore:.*Random lines were used")
@pytest.mark.parametrize("name", sorted(SCHEDULES.keys() - {"two waves"}))
def test_the_adaptive_method_finds_the_scores(name):
    visits = study(SCHEDULES[name])
    model = fit(visits, method="adaptive")
    assert rms(model.transform(visits)[:, 0], visits["score"] - visits["score"].mean()) < 0.25
    assert model.trajectories()["score"].abs().max() < 2 * visits["score"].abs().max()


def waves(t):
    return np.c_[np.sin(2 * np.pi * t), np.cos(2 * np.pi * t)]


def test_scores_that_bend_get_matern_dynamics():
    visits = study(lambda rng: rng.uniform(0, 0.6) + np.arange(6) * 0.08, 60, waves)
    with pytest.warns(DynamicsWarning, match="dynamics='matern' chooses it"):
        assert fit(visits).dynamics_ == "matern"


def test_many_subjects_with_three_visits_keep_nonparametric_dynamics():
    visits = study(lambda rng: rng.random(3), 600, waves)
    assert fit(visits).dynamics_ == "nonparametric"


@pytest.mark.filterwarnings("ignore:Some trajectories")
def test_a_named_choice_runs_and_warns():
    with pytest.warns(DynamicsWarning, match="may be far off"):
        assert fit(study(SCHEDULES["age as time"]), dynamics="nonparametric").dynamics_ == "nonparametric"


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.filterwarnings("ignore:Some trajectories")
def test_a_small_study_of_the_papers_design_is_trusted(seed):
    assert fit(small(20, seed)).dynamics_ == "nonparametric"


def test_the_deviance_is_that_of_a_multivariate_normal():
    visits = study(SCHEDULES["drop-out"], 15)
    subject, time = visits["id"].to_numpy(), visits["time"].to_numpy()
    score = visits["w_20"].to_numpy()
    process = fit_linear(subject, time, score)
    loadings = process.loadings(time)
    covariance = loadings @ loadings.T * (subject[:, None] == subject) + process.noise * np.eye(len(time))
    expected = -2 * multivariate_normal(process.mean(time)[:, 0], covariance).logpdf(score)
    found = deviance([process], subject, time, score[:, None]) + len(time) * np.log(2 * np.pi)
    assert found == pytest.approx(expected)
