"""Standard errors, limits and bands against dense linear algebra, simulation and known truths."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.linalg import block_diag
from support import PYTHON, misspecified, rich, rms, without_curves

from pyldfr import LDFR
from pyldfr._families import Binomial, Gamma, NegativeBinomial, Poisson
from pyldfr._results.intervals import Errors, _largest_error
from pyldfr.datasets import simulate_paper

TIMES = np.linspace(0, 1, 15)
N_SUBJECTS, N_PENS, N_DRAWS = 160, 16, 40_000


@cache
def straight(family):
    """A simulated study, and a fit without knots: a plain mixed model, which `columns` writes out."""
    simulation, rng = simulate_paper(N_SUBJECTS, seed=1, n_points=41), np.random.default_rng(2)
    visits = simulation.visits.copy()
    subject = visits["id"].to_numpy() - 1
    visits["pen"] = subject % N_PENS
    visits["age"] = rng.normal(size=N_SUBJECTS)[subject]
    own = rng.normal(0, 0.6, N_SUBJECTS)[subject] + rng.normal(0, 0.5, N_PENS)[visits["pen"]]
    # A mean far below 1, so that a wrong power of it shows.
    eta = -3 + 0.1 * visits["age"] + own
    if family == "gaussian":  # A strong effect, so that the scores' error counts in a band.
        eta += simulation.truth["score_1"][visits.index]
    visits["y"] = rng.normal(eta, 0.6) if family == "gaussian" else rng.gamma(4, np.exp(eta) / 4)
    model = LDFR(**PYTHON, family=family, covariates=["age"], group="pen", n_knots=0, n_components=2)
    return visits, model.fit(visits)


def columns(model, rows):
    """Age, the lines alpha(t) and beta_k(t), and indicators of pens and subjects, with one unseen of each."""
    scores = np.c_[np.ones(len(rows)), model.fpca_.transform(rows)]
    pens, subjects = np.eye(N_PENS + 1)[rows["pen"]], np.eye(N_SUBJECTS + 1)[rows["id"] - 1]
    return np.c_[rows["age"], scores, scores * rows[["time"]].to_numpy(), pens, subjects]


def covariance(model, visits):
    """(C'C / dispersion + prior precision)^-1. A gamma response with a log link has these weights too."""
    design, variances = columns(model, visits), model.variances_
    prior = block_diag(
        np.zeros((7, 7)),
        np.eye(N_PENS + 1) / variances["group"],
        np.eye(N_SUBJECTS + 1) / variances["subject"],
    )
    return np.linalg.inv(design.T @ design / model.dispersion_ + prior)


def along_times(visits, subject):
    first = without_curves(visits).query("id == @subject").iloc[[0] * len(TIMES)]
    return first.assign(time=TIMES)


def score_variance(model, rows):
    """beta(t)' Cov(scores) beta(t)."""
    beta = model.beta(rows["time"])["estimate"].to_numpy().reshape(-1, len(rows)).T
    return np.einsum("nk,nkl,nl->n", beta, model.fpca_.score_covariance(rows), beta)


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
@pytest.mark.parametrize(
    "who",
    [{}, {"id": N_SUBJECTS + 1}, {"id": N_SUBJECTS + 1, "pen": N_PENS}],
    ids=["known", "new", "new pen"],
)
def test_the_standard_error_of_a_mean_is_the_dense_one(family, who):
    visits, model = straight(family)
    rows = visits.query("id == 3").assign(**who)
    design = columns(model, rows)
    expected = np.sqrt(np.diag(design @ covariance(model, visits) @ design.T))
    found = model.predict_interval(rows, kind="mean", scale="link")
    np.testing.assert_allclose(found["se"], expected, rtol=1e-4)


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial", "gamma"])
@misspecified
def test_the_response_scale_follows_by_the_delta_method(family):
    visits = rich(30, family)
    trials = {"trials": "n"} if family == "binomial" else {}
    model = LDFR(**PYTHON, **trials, family=family, n_knots=2, n_components=2).fit(visits)
    link, response = (model.predict_interval(visits, kind="mean", scale=s) for s in ("link", "response"))
    inverse, step = special.expit if trials else np.exp, 1e-5
    slope = (inverse(link["mean"] + step) - inverse(link["mean"] - step)) / (2 * step)
    np.testing.assert_allclose(response["se"], slope * link["se"], rtol=1e-6)
    ends = ["mean", "lower", "upper"]
    np.testing.assert_allclose(response[ends], inverse(link[ends]), rtol=1e-9)


@pytest.mark.parametrize("level", [0.6, 0.8, 0.95])
@pytest.mark.parametrize(
    ("family", "kind"), [("gaussian", "mean"), ("gaussian", "observation"), ("gamma", "observation")]
)
def test_a_simultaneous_band_holds_its_share_of_simulated_trajectories(family, kind, level):
    """The scores' errors at different times are drawn as independent, as the band takes them."""
    visits, model = straight(family)
    rows, rng = along_times(visits, 3), np.random.default_rng(3)
    design = columns(model, rows)
    law = design @ covariance(model, visits) @ design.T + np.diag(score_variance(model, rows))
    draws = rng.multivariate_normal(model.predict(rows, scale="link"), law, N_DRAWS)
    if family == "gamma":
        draws = rng.gamma(1 / model.dispersion_, np.exp(draws) * model.dispersion_)
    elif kind == "observation":
        draws = rng.normal(draws, np.sqrt(model.dispersion_))
    band = model.trajectories(TIMES, level, rows=rows, kind=kind, simultaneous=True)
    inside = (band["lower"].to_numpy() <= draws) & (draws <= band["upper"].to_numpy())
    # Four standard errors of a quantile of 4,000 draws, which is how a band finds its width.
    assert inside.all(axis=1).mean() == pytest.approx(level, abs=4 * np.sqrt(level * (1 - level) / 4000))


def test_a_simultaneous_band_adds_the_error_of_the_scores(model, visits):
    rows = along_times(visits, 3)
    pointwise, whole = (
        model.trajectories(TIMES, rows=rows, kind="mean", simultaneous=s)["se"] for s in (False, True)
    )
    expected = score_variance(model, rows)
    assert (expected / pointwise**2).max() > 0.05
    np.testing.assert_allclose(whole**2 - pointwise**2, expected, rtol=1e-6)


def multiples(table):
    """How many standard errors each limit lies from its estimate."""
    sides = np.c_[table["estimate"] - table["lower"], table["upper"] - table["estimate"]]
    return sides / table[["se"]].to_numpy()


def test_a_coefficient_has_the_limits_and_p_value_of_its_law():
    visits, _ = straight("gaussian")
    model = LDFR(**PYTHON, covariates=["age"], n_knots=0, n_components=2).fit(visits)
    fixed, same = columns(model, visits)[:, :7], np.equal.outer(*[visits["id"].to_numpy()] * 2)
    marginal = model.variances_["subject"] * same + model.dispersion_ * np.eye(len(visits))
    weighted = np.linalg.solve(marginal, fixed).T
    inverse = np.linalg.inv(weighted @ fixed)
    estimate, se = (inverse @ weighted @ visits["y"].to_numpy())[0], np.sqrt(inverse[0, 0])

    table = model.coefficients_
    np.testing.assert_allclose(table.loc["age", ["estimate", "se"]], [estimate, se], rtol=1e-4)
    np.testing.assert_allclose(multiples(table), stats.norm.ppf(0.975), rtol=0.02)
    # Between the normal law and t with 100 degrees of freedom, which differ far less than twofold here.
    least, most = 2 * stats.norm.sf(abs(estimate / se)), 2 * stats.t.sf(abs(estimate / se), 100)
    assert most < 1.5 * least
    assert 0.999 * least < table.loc["age", "p_value"] < most


@pytest.mark.parametrize("function", ["intercept", "beta"])
@pytest.mark.parametrize("options", [{}, {"level": 0.8}, {"level": 0.99}], ids=["default", "80", "99"])
def test_the_limits_of_a_function_of_time_are_at_their_level(model, function, options):
    share = (1 + options.get("level", 0.95)) / 2
    found = multiples(getattr(model, function)(TIMES, step_one="known", **options))
    assert found.min() > stats.norm.ppf(share) - 1e-9
    assert found.max() < stats.t.ppf(share, 9) + 1e-9


def precise_responses(loadings, lag, n_subjects, seed):
    """Noisy curves with the score z' loadings(t), and responses that are that score at t - lag, nearly.

    Returns 12 visits of each subject, and its 9 other times without curves. `truth` is the mean response.
    """
    rng, grid, points = np.random.default_rng(seed), np.linspace(0, 1, 21), np.linspace(0, 1, 41)
    z = rng.normal(size=(n_subjects, len(loadings(grid))))
    score, truth = z @ loadings(grid), (z @ loadings(np.maximum(grid - lag, 0))).ravel()
    curves = np.outer(rng.normal(score, 1.0), np.sqrt(2) * np.sin(np.pi * points))
    frame = pd.DataFrame(rng.normal(curves, 0.1)).add_prefix("w_")
    frame = frame.assign(id=np.repeat(np.arange(n_subjects), len(grid)), time=np.tile(grid, n_subjects))
    frame = frame.assign(truth=truth, y=rng.normal(truth, 0.05))
    seen = rng.permuted(np.tile(np.arange(len(grid)) < 12, (n_subjects, 1)), axis=1).ravel()
    return frame[seen], without_curves(frame[~seen])


def one_wave(t):
    return np.array([np.sqrt(2) * np.sin(2 * np.pi * t)])


def two_waves(t):
    return np.sqrt(2) * np.array([np.sin(2 * np.pi * t), np.cos(4 * np.pi * t)])


@pytest.mark.parametrize("seed", [1, 2])
def test_responses_correct_the_scores_through_a_lagged_effect(seed):
    """The mean is found to within the noise of one response, as only the right lag allows."""
    visits, hidden = precise_responses(one_wave, 0.15, 60, seed)
    model = LDFR(**PYTHON, method="adaptive", lags=[0.15], n_components=1).fit(visits)
    assert rms(model.predict(hidden), hidden["truth"]) < 0.05


@pytest.mark.parametrize("seed", [2, 3])
def test_responses_correct_the_loadings_of_step_1(seed):
    """With the loadings as the noisy curves give them, the error is 0.13 to 0.16."""
    visits, hidden = precise_responses(two_waves, 0.0, 60, seed)
    model = LDFR(**PYTHON, method="adaptive", n_components=1).fit(visits)
    assert rms(model.predict(hidden), hidden["truth"]) < 0.09


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (Poisson(), stats.poisson(np.e)),
        (NegativeBinomial(3.0), stats.nbinom(3, 3 / (3 + np.e))),
        (Binomial(trials=9.0), stats.binom(9, special.expit(1))),
        (Gamma(0.25), stats.gamma(4, scale=np.e / 4)),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_each_distribution_has_scipys_probabilities(law, exact):
    y, eta = np.arange(1.0, 9), np.ones(8)
    np.testing.assert_allclose(law.cdf(y, eta), exact.cdf(y))


def test_gammas_simultaneous_band_holds_all_its_times_at_once():
    visits = rich(60)
    model, times = LDFR(**PYTHON, method="adaptive").fit(visits), np.linspace(0, 1, 9)

    def multiple(at):
        band = model.gamma_interval(at, simultaneous=True)[:41]
        return ((band["upper"] - band["lower"]) / band["se"]).mean() / 2

    assert multiple(times) > multiple(times[:1]) + 0.1
    # Twelve independent errors at twelve times have Sidak's limit.
    largest = _largest_error(Errors.of_draws(np.zeros((12, 1)), np.eye(12)[:, :, None], 1e9), 0.95)
    assert largest == pytest.approx(special.ndtri((1 + 0.95 ** (1 / 12)) / 2), abs=0.06)
