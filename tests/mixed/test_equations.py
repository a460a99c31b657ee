"""Both orders of elimination, against dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from support import gap, respond

from pyldfr._families import FAMILIES
from pyldfr._mixed import exact, laplace
from pyldfr._mixed.by_levels import ByLevels, Order
from pyldfr._mixed.coordinates import Coordinates
from pyldfr._mixed.criterion import variance_slopes
from pyldfr._mixed.design import Design
from pyldfr._mixed.markov import Chain
from pyldfr._mixed.reml import criterion_for, optimise, summarise
from pyldfr._mixed.variances import Block, Prior, Spectrum

N_DATES = 70


def study(family="gaussian", *, serial=False, visit=False, seed=0):
    """Four subjects in two groups, seen on most of 70 uneven dates by three raters; one has a tie."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.uniform(0.5, 2, N_DATES)) / 90
    subject, date = np.nonzero(rng.random((4, N_DATES)) < 0.9)
    subject, date = np.r_[0, subject], np.r_[date[0], date]
    n, time = len(date), times[date]
    penalised, rater = rng.normal(size=(n, 5)), rng.integers(3, size=n)
    eta = 1 + 0.2 * penalised[:, 0] + 0.5 * np.sin(40 * time) + 0.3 * rater + rng.normal(0, 0.4, 4)[subject]
    y = rng.normal(eta) if family == "gaussian" else rng.negative_binomial(5, 5 / (5 + np.exp(eta)))
    y = respond(rng, family, eta) if family in ("student_t", "beta", "tweedie") else y
    design = Design(
        FAMILIES[family](weights=rng.uniform(0.5, 2, n)),
        y.astype(float),
        np.zeros(n),
        np.c_[np.ones(n), time],
        lambda rows: penalised[rows],
        (Block("a", 2), Block("b", 3)),
        subject,
        np.c_[np.ones(n), time],
        (Block("subject", 2, correlated=True),),
        np.array([0, 0, 1, 1]),
        n_groups=2,
        crossed=(Block("date", N_DATES, steps=np.diff(times, prepend=-np.inf)), Block("rater", 3)),
        crossed_levels=(date, rater),
        chain=Chain.of(subject, time, rng.uniform(0.5, 2, n)[date]) if serial else None,
        has_visit_effect=visit,
    )
    return design, times


@pytest.fixture(params=["by levels", "by subjects"])
def order(request, monkeypatch):
    if request.param == "by subjects":
        monkeypatch.setattr(Order, "of", lambda design: None)
    return request.param


@pytest.mark.parametrize("serial", [False, True])
def test_the_likelihood_and_the_errors_are_those_of_the_dense_model(order, serial):
    design, times = study(serial=serial)
    criterion, (date, rater), time = criterion_for(design), design.crossed_levels, design.fixed[:, 1]
    axes = Coordinates(criterion)
    found = criterion(axes.variances(axes.start + 0.3))
    assert isinstance(found.equations(), ByLevels) == (order == "by levels")

    v, same = found.variances, design.subject[:, None] == design.subject
    own = np.diag(v.dispersion / design.distribution.weights)
    own += same * (design.subject_columns @ v.pair @ design.subject_columns.T)
    if serial:
        process = same * np.exp(-np.abs(time[:, None] - time) / v.serial_range)
        own += v["serial"] * process * np.outer(design.chain.loading, design.chain.loading)
    shared = np.c_[design.columns, np.eye(N_DATES)[date], np.eye(3)[rater], np.eye(2)[design.row_group]]
    of_dates = v["date"] * np.exp(-np.abs(times[:, None] - times) / v.ranges["date"])
    prior = block_diag(v.covariance(design.blocks), of_dates, v["rater"] * np.eye(3), v["group"] * np.eye(2))
    marginal = own + shared[:, 2:] @ prior @ shared[:, 2:].T
    weighted = np.linalg.solve(marginal, design.fixed)
    left = design.response - design.fixed @ np.linalg.solve(
        design.fixed.T @ weighted, design.response @ weighted
    )
    value = np.linalg.slogdet(2 * np.pi * marginal)[1] + left @ np.linalg.solve(marginal, left)
    assert found.value == pytest.approx(value + np.linalg.slogdet(design.fixed.T @ weighted / 2 / np.pi)[1])

    precision = shared.T @ np.linalg.solve(own, shared) + block_diag(np.zeros((2, 2)), np.linalg.inv(prior))
    covariance, fit = np.linalg.inv(precision), summarise(criterion, found)
    effects = covariance @ shared.T @ np.linalg.solve(own, design.response)
    assert gap(np.r_[fit.coefficients, fit.group_effects], effects) < 1e-7
    assert gap(fit.group_coupling, precision[-2:, :-2] / np.diag(precision)[-2:, None]) < 1e-7
    loadings = fit.loadings(np.eye(design.width))
    errors = loadings @ loadings.T - covariance[:-2, :-2]
    if serial and order == "by levels":  # Then only the levels' variances and their neighbours' are exact.
        dates = design.spans["date"]
        errors[dates, dates] = np.triu(np.tril(errors[dates, dates], 1), -1)
    assert gap(errors, 0) < 1e-7
    assert gap(fit.band.diagonal, np.diag(covariance)[:-2]) < 1e-7
    freedom = N_DATES - np.trace(
        np.linalg.solve(of_dates, covariance[design.spans["date"], design.spans["date"]])
    )
    assert fit.freedom(design.blocks + design.crossed)["date"] == pytest.approx(freedom)


@pytest.mark.parametrize(
    ("family", "serial", "visit", "spread"),
    [
        ("gaussian", True, False, False),
        ("gaussian", True, False, True),
        ("negative_binomial", True, False, False),
        ("poisson", False, True, False),
        ("poisson", True, True, False),
        ("student_t", False, False, True),
        ("student_t", True, False, True),
        ("beta", True, False, True),
        ("tweedie", True, False, True),
    ],
)
def test_the_gradient_with_a_shared_process(order, family, serial, visit, spread):
    design = replace(study(family, serial=serial, visit=visit)[0], priors={"a": Prior(0.1, 0.5, 2.0)})
    if spread:
        columns = np.random.default_rng(0).normal(size=(len(design.response), 2))
        design = replace(design, distribution=replace(design.distribution, spread_columns=columns))
    criterion = criterion_for(design)
    axes = Coordinates(criterion)
    x = axes.start + 0.2
    assert gap(axes.point(axes.variances(x)), x) < 1e-6

    def value(point):
        return criterion(axes.variances(point)).value

    expected = [(value(x + step) - value(x - step)) / 2e-4 for step in 1e-4 * np.eye(len(x))]
    assert gap(axes.slope(x, criterion(axes.variances(x)).gradient), expected) < 1e-3


def test_the_curvature_in_the_smoothing_parameters_is_exact():
    waves = Spectrum.of({"length": Prior(0.3, 1.0, 1.0)}, np.pi * np.arange(1, 4))
    blocks = Block("a", 2), Block("b", 3, spectrum=waves)
    design = replace(study()[0], blocks=blocks, priors={"a": Prior(0.1, 0.5, 2.0)})
    criterion = criterion_for(design)
    axes = Coordinates(criterion)

    def slope(point):
        return axes.slope(point, criterion(axes.variances(point)).gradient)[own]

    x, own = axes.start + 0.2, [0, 1, -1]  # The length scale comes last.
    expected = [(slope(x + step) - slope(x - step)) / 2e-4 for step in 1e-4 * np.eye(len(x))[own]]
    found = axes.curvature(x, criterion(axes.variances(x)), axes.jacobian(x))
    assert gap(found[np.ix_(own, own)], expected) < 1e-5


@pytest.mark.parametrize("family", ["gaussian", "negative_binomial"])
def test_the_search_takes_few_steps_and_ends_where_the_slope_is_zero(family, monkeypatch):
    criterion, calls = criterion_for(study(family)[0]), []
    for module in (exact, laplace):
        monkeypatch.setattr(
            module, "variance_slopes", lambda *args: calls.append(1) or variance_slopes(*args)
        )
    optimum, axes = optimise(criterion), Coordinates(criterion)
    assert optimum.converged
    assert 0 < len(calls) < 40
    x = axes.point(optimum.estimate.variances)
    moved = np.clip(x + 0.01 * np.r_[np.eye(len(x)), -np.eye(len(x))], axes.lower, axes.upper)
    assert min(criterion(axes.variances(point)).value for point in moved) > optimum.estimate.value - 1e-6
