"""The three engines against each other, and the numpy equations against dense linear algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag
from support import FAMILIES, PYTHON, everything, gap, misspecified, rich, small

from pyldfr import LDFR
from pyldfr._families import Gaussian
from pyldfr._mixed.coordinates import Coordinates
from pyldfr._mixed.design import Design
from pyldfr._mixed.r_engines import REngine, design_for_r
from pyldfr._mixed.reml import criterion_for, optimise
from pyldfr._mixed.variances import Block
from pyldfr._numerics.arrays import chunks
from pyldfr._r import session
from pyldfr._results.fitted_rows import design_of
from pyldfr.datasets import simulate_paper
from pyldfr.errors import ConvergenceWarning, FallbackWarning, RError, SlowFitWarning

STRUCTURES = [("none", None), ("intercept", None), ("slope", "pen"), ("correlated", None)]


def assert_agree(first, second, visits):
    unit = second.dispersion_**0.5 if second.family == "gaussian" else 1
    assert gap(first.predict(visits, scale="link"), second.predict(visits, scale="link")) < 1e-3 * unit
    assert first.variances_.to_dict() == pytest.approx(second.variances_.to_dict(), rel=0.01, abs=1e-5)
    assert first.dispersion_ == pytest.approx(second.dispersion_, rel=0.01)
    assert first.log_likelihood_ == pytest.approx(second.log_likelihood_, abs=0.01)


@pytest.fixture
def starts(monkeypatch):
    """For each call to an R engine, whether it was given a start."""
    calls, call = [], session.call
    monkeypatch.setattr(
        session, "call", lambda *a, **k: calls.append(k["start"] is not None) or call(*a, **k)
    )
    return calls


@pytest.mark.r
@pytest.mark.parametrize(("random", "group"), STRUCTURES)
@pytest.mark.parametrize("family", FAMILIES)
@misspecified
def test_numpy_agrees_with_r(family, random, group, starts):
    visits = rich(20, family)
    arguments = PYTHON | {"family": family, "random": random, "group": group, "n_knots": 5, "offset": "shift"}
    arguments |= {"trials": "n"} if family == "binomial" else {}
    ours = LDFR(**arguments).fit(visits)
    for engine in ("nlme", "mgcv")[family != "gaussian" :]:
        starts.clear()
        theirs = LDFR(**arguments | {"engine": engine}).fit(visits)
        assert theirs.backend_.engine == engine
        assert starts[0] is False, "R must first run from its own start"
        assert_agree(ours, theirs, visits)


@pytest.mark.r
@pytest.mark.parametrize("seed", range(3))
def test_nlme_and_mgcv_agree_where_lme_is_known_to_go_wrong(seed):
    visits = simulate_paper(delta=5, seed=seed).visits
    assert_agree(*(LDFR(**PYTHON | {"engine": name}).fit(visits) for name in ("nlme", "mgcv")), visits)


@pytest.mark.r
@pytest.mark.parametrize("engine", ["nlme", "mgcv"])
@misspecified
def test_a_model_without_any_variance(visits, engine):
    arguments = PYTHON | {"random": "none", "n_knots": 0}
    assert_agree(LDFR(**arguments).fit(visits), LDFR(**arguments | {"engine": engine}).fit(visits), visits)


def stop_short(monkeypatch, times):
    """Make R's first results those of a fit that ended at the wrong subject variance."""
    call, count = session.call, iter(range(100))

    def spoilt(*arguments, **named):
        result = call(*arguments, **named)
        if next(count) < times:
            result["variances"]["effects"][0] *= 1e-3
        return result

    monkeypatch.setattr(session, "call", spoilt)


@pytest.mark.r
@pytest.mark.parametrize("engine", ["nlme", "mgcv"])
def test_r_is_restarted_when_it_stops_short(visits, model, engine, starts, monkeypatch):
    stop_short(monkeypatch, 1)
    assert_agree(LDFR(**PYTHON | {"engine": engine}).fit(visits), model, visits)
    assert starts == [False, True]


@pytest.mark.r
@misspecified
def test_a_fit_that_stays_short_is_reported(visits, monkeypatch):
    stop_short(monkeypatch, 2)
    with pytest.warns(ConvergenceWarning, match="even after a restart"):
        model = LDFR(**PYTHON | {"engine": "nlme"}).fit(visits)
    assert "did not reach" in str(model.summary())


@pytest.mark.r
def test_an_error_in_r_is_typed_and_names_its_step(model):
    design = design_for_r(design_of(model._model, model._model.visits), model._model.fit.variances)
    with pytest.raises(RError, match=r"R stopped while testing: .*(lengths|rows)"):
        session.call("ldfr_lme", "testing", design=design | {"subject": np.arange(7)})


def test_auto_leaves_mgcv_where_it_would_take_minutes():
    visits = small(1000, family="binomial")
    with pytest.warns(FallbackWarning, match=r"dense columns, and would take roughly \d+ min"):
        assert LDFR(**PYTHON | {"engine": "auto"}, family="binomial").fit(visits).backend_.engine == "python"


@pytest.mark.r
def test_named_mgcv_says_so_before_it_starts(monkeypatch):
    monkeypatch.setattr(REngine, "fit", lambda *_: pytest.fail("mgcv was started"))
    with pytest.raises(SlowFitWarning, match="engine='python'"):  # The tests turn warnings into errors.
        LDFR(**PYTHON | {"engine": "mgcv"}, family="binomial").fit(small(1000, family="binomial"))


@pytest.mark.parametrize("family", FAMILIES)
def test_the_gradient_is_the_criterions(family):
    fitted = LDFR(**everything(family), n_knots=4).fit(rich(20, family))._model
    criterion = criterion_for(design_of(fitted, fitted.visits))
    coordinates = Coordinates(criterion)
    x = coordinates.start + 0.2

    def value(point):
        return criterion(coordinates.variances(point)).value

    numerical = [(value(x + 1e-4 * step) - value(x - 1e-4 * step)) / 2e-4 for step in np.eye(len(x))]
    assert gap(coordinates.slope(x, criterion(coordinates.variances(x)).gradient), numerical) < 1e-3


def test_likelihood_and_errors_equal_the_dense_formulas():
    visits = rich(20)
    model = LDFR(**everything(), n_knots=4).fit(visits)
    fitted = model._model
    d, variances = design_of(fitted, fitted.visits), fitted.fit.variances
    subjects = (np.eye(d.n_subjects)[d.subject][:, :, None] * d.subject_columns[:, None]).reshape(
        len(visits), -1
    )
    fixed, random = (
        d.columns[:, : d.n_fixed],
        np.c_[d.columns[:, d.n_fixed :], np.eye(d.n_groups)[d.row_group], subjects],
    )
    prior = block_diag(
        variances.covariance(d.blocks),
        variances["group"] * np.eye(d.n_groups),
        np.kron(np.eye(d.n_subjects), variances.pair),
    )
    marginal = random @ prior @ random.T + variances.dispersion * np.eye(len(visits))
    y, weights = d.response - d.offset, np.linalg.inv(marginal)
    beta = np.linalg.solve(fixed.T @ weights @ fixed, fixed.T @ weights @ y)
    assert model.log_likelihood_ == pytest.approx(stats.multivariate_normal(fixed @ beta, marginal).logpdf(y))
    assert model.aic_ == pytest.approx(
        -2 * model.log_likelihood_ + 2 * (d.n_fixed + len(d.blocks) + 3 + 1 + 1)
    )

    both = np.c_[fixed, random]
    precision = both.T @ both / variances.dispersion + block_diag(
        np.zeros((d.n_fixed,) * 2), np.linalg.inv(prior)
    )
    covariance = np.linalg.inv(precision)
    se = np.sqrt(((both @ covariance) * both).sum(axis=1))
    assert np.sort(model.predict_interval(visits, kind="mean")["se"]) == pytest.approx(np.sort(se), rel=1e-5)
    effects = covariance @ both.T @ y / variances.dispersion
    own = model.random_effects_.loc[fitted.schema.subjects]
    assert gap(own[["intercept", "slope"]].to_numpy().ravel(), effects[-2 * d.n_subjects :]) < 1e-6
    errors = np.sqrt(np.diag(covariance))
    assert gap(own[["intercept_se", "slope_se"]].to_numpy().ravel(), errors[-2 * d.n_subjects :]) < 1e-6
    groups, at = model.group_effects_.loc[fitted.schema.groups], slice(d.columns.shape[1], -2 * d.n_subjects)
    assert gap(groups, np.c_[effects[at], errors[at]]) < 1e-6


def test_a_balanced_one_way_design_has_the_closed_form():
    y = np.random.default_rng(0).normal(size=(30, 5)) + np.random.default_rng(1).normal(size=(30, 1))
    ones, subject = np.ones(150), np.repeat(np.arange(30), 5)
    design = Design(
        Gaussian(),
        y.ravel(),
        0 * ones,
        ones[:, None],
        lambda rows: np.zeros((150, 0))[rows],
        (),
        subject,
        ones[:, None],
        (Block("subject", 1),),
        0 * subject[:30],
    )
    found = optimise(criterion_for(design)).estimate.variances
    within = y.var(axis=1, ddof=1).mean()
    assert found.dispersion == pytest.approx(within, rel=1e-4)
    assert found["subject"] == pytest.approx(y.mean(axis=1).var(ddof=1) - within / 5, rel=1e-4)
    shifted = optimise(criterion_for(replace(design, response=y.ravel() + 1e8))).estimate.variances
    assert shifted.dispersion == pytest.approx(within, rel=1e-4)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_size_of_the_chunks_changes_nothing(family, monkeypatch):
    visits = rich(30, family)
    whole = LDFR(**everything(family)).fit(visits).predict_interval(visits)
    monkeypatch.setattr(chunks, "__defaults__", (3000,))
    assert gap(LDFR(**everything(family)).fit(visits).predict_interval(visits), whole) < 1e-4
