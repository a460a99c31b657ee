"""The weights of the score test: of the rows, of the directions, of the sets and of the clusters."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pyldfr._families import Gaussian
from pyldfr._mixed.design import Design
from pyldfr._mixed.reml import criterion_at
from pyldfr._mixed.variances import Block, Variances
from pyldfr._results.inference import hypotheses
from pyldfr._results.inference.hypotheses import N_DRAWS, p_value
from pyldfr._results.inference.sandwich import Linearised

N_SUBJECTS, N_ROWS = 8, 40
SUBJECT = np.arange(N_ROWS) // 5
WEIGHTS = np.random.default_rng(0).lognormal(0, 1, N_ROWS)
ONES = np.ones((N_ROWS, 1))
# The null model has an intercept, and the variances 0.5 between subjects and 1 / weight within them.
COVARIANCE = 0.5 * (SUBJECT[:, None] == SUBJECT) + np.diag(1 / WEIGHTS)
PRECISION = np.linalg.inv(COVARIANCE)
RESIDUAL = PRECISION - PRECISION @ ONES @ ONES.T @ PRECISION / PRECISION.sum()


def null_fit(y, trust=0.0):
    """Without trust in the clusters, the score T'Py has the model's normal law, with the variance T'PT."""
    design = Design(
        Gaussian(weights=WEIGHTS),
        y,
        np.zeros(N_ROWS),
        ONES,
        lambda rows: np.zeros((N_ROWS, 0))[rows],
        (),
        SUBJECT,
        ONES,
        (Block("subject", 1),),
        np.zeros(N_SUBJECTS, int),
    )
    variances = Variances({"subject": 0.5}, 1.0)
    criterion = criterion_at(design, variances)
    null = Linearised(criterion, criterion(variances), [])
    null.clusterings = [replace(one, trust=one.trust._replace(weight=trust)) for one in null.clusterings]
    return null


def with_scores(*z):
    """Independent columns with the information 1, and responses for which their scores are z.

    A further column makes y'Py = N - 1, so that the estimated residual variance is 1.
    """
    columns = np.random.default_rng(1).normal(size=(N_ROWS, len(z) + 1))
    columns = columns @ np.linalg.inv(np.linalg.cholesky(columns.T @ RESIDUAL @ columns)).T
    return columns[:, :-1], columns @ np.r_[z, np.sqrt(N_ROWS - 1 - np.sum(np.square(z)))]


def within_the_error_of_the_draws(p):
    return pytest.approx(p, abs=3 * np.sqrt(p * (1 - p) / N_DRAWS))


@pytest.mark.parametrize("z", [0.5, 2.0])
def test_one_column_gives_the_z_test_of_generalised_least_squares(z):
    column, y = with_scores(z)
    assert p_value(null_fit(y), [7 * column]) == within_the_error_of_the_draws(2 * stats.norm.sf(z))


@pytest.mark.parametrize("z", [(2.0, 0.0), (0.0, 3.0), (1.0, 2.5)])
@pytest.mark.parametrize("second", [1 / 3, 1 / 30, 1 / 1000])
def test_directions_are_weighed_by_their_information_under_three_ridges(z, second):
    columns, y = with_scores(*z)
    information = np.array([[1], [second]])
    weights = information / (information + np.array([1000, 1 / 30, 1 / 1000]))
    mean, variance = weights.sum(axis=0), 2 * (weights**2).sum(axis=0)
    laws, portions = stats.gamma(mean**2 / variance, scale=variance / mean), np.array([0.8, 0.1, 0.1])
    least = np.min(laws.sf(np.square(z) @ weights) / portions)
    limits = laws.isf(np.minimum(least * portions, 1))
    # Two standard normals have a uniform angle, and pass the squared radius r with the chance exp(-r / 2).
    angle = (np.arange(500) + 0.5) / 500 * np.pi / 2
    radii = limits / (np.c_[np.cos(angle), np.sin(angle)] ** 2 @ weights)
    expected = np.exp(-radii.min(axis=1) / 2).mean()
    found = p_value(null_fit(y), [columns * np.sqrt(information.T)])
    assert found == within_the_error_of_the_draws(expected)


def test_the_three_statistics_are_those_of_the_manual(monkeypatch):
    """Among two directions the middle ridge hardly ever decides, so the p-values above do not show it."""
    z, d, heard = np.array([1.0, 2.0, 3.0]), np.array([5.0, 0.2, 0.01]), []
    monkeypatch.setattr(hypotheses, "_chance", lambda observed, *rest: heard.append(observed))
    columns, y = with_scores(*z)
    p_value(null_fit(y), [columns * np.sqrt(d)])
    expected = [np.sum(z**2 * d / (d + ridge * d[0])) for ridge in (1000, 1 / 30, 1 / 1000)]
    assert heard[0] == pytest.approx(expected)


@pytest.mark.parametrize(("size", "n_sets"), [(100, 2), (0.02, 1)])
def test_a_set_spends_the_level_only_if_it_could_show_an_effect(size, n_sets):
    columns, y = with_scores(1.7, 0.0)
    sidak = 1 - (1 - 2 * stats.norm.sf(1.7)) ** n_sets
    found = p_value(null_fit(y), [100 * columns[:, :1], size * columns[:, 1:]])
    assert found == within_the_error_of_the_draws(sidak)


@pytest.mark.parametrize("trust", [0.3, 0.9])
def test_the_clusters_signs_and_the_models_normal_law_share_the_variance(trust):
    column, y = with_scores(2.0)
    null = null_fit(y, trust)
    parts, shared = null.clusterings[0].split(null.project(column)[0], column)
    sums = np.array(list(itertools.product([-1, 1], repeat=N_SUBJECTS))) @ parts[:, 0]
    law = stats.norm(np.sqrt(trust) * sums, np.sqrt(trust * np.sum(shared**2) + 1 - trust))
    assert p_value(null, [column]) == within_the_error_of_the_draws(2 * law.sf(2.0).mean())
