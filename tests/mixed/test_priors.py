"""Variances with priors: their law, and their optimum as nlme sees it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import PYTHON, gap, misspecified, random_lines, rich

from pyldfr import LDFR
from pyldfr._mixed.coordinates import Coordinates
from pyldfr._mixed.r_engines import design_for_r, variances_for_r
from pyldfr._mixed.reml import criterion_for
from pyldfr._mixed.variances import Prior, Priors
from pyldfr._r import session
from pyldfr._results.fitted_rows import design_of

SMALL = PYTHON | {"method": "adaptive", "n_knots": 3, "n_components": 2}
positive = st.floats(0.1, 30)


@given(positive, positive, positive, positive)
def test_the_penalty_is_that_of_a_beta_prime_law(mode, below, above, v):
    priors, step = Priors({"v": Prior(mode, below, above)}), 1e-4
    law = stats.betaprime(below / 2, above / 2, scale=mode * above / below)
    expected = -2 * (law.logpdf(v) + np.log(v) - law.logpdf(mode) - np.log(mode))
    low, here, high = priors.penalty(v * np.exp([-step, 0, step]))
    assert here == pytest.approx(expected, abs=1e-9)
    assert priors.push(v)[0] - below == pytest.approx((high - low) / (2 * step), abs=1e-5)
    assert priors.curvature(v)[0] == pytest.approx((high - 2 * here + low) / step**2, abs=1e-3)


@misspecified
@pytest.mark.parametrize(
    "arguments", [{}, {"serial": "exponential"}, {"family": "negative_binomial"}], ids=str
)
def test_the_gradient_is_that_of_the_criterion(arguments):
    model = LDFR(**SMALL, **arguments).fit(rich(15, arguments.get("family", "gaussian")))._model
    criterion = criterion_for(design_of(model, model.visits))
    axes = Coordinates(criterion)
    x = axes.point(model.fit.variances) + 0.5

    def value(point):
        return criterion(axes.variances(point)).value

    expected = [(value(x + step) - value(x - step)) / 2e-4 for step in 1e-4 * np.eye(len(x))]
    assert gap(axes.slope(x, criterion(axes.variances(x)).gradient), expected) < 1e-3


@pytest.mark.r
def test_the_variances_are_the_mode_of_nlmes_likelihood_times_the_priors():
    model = LDFR(**SMALL).fit(random_lines(20))._model
    design, best = design_of(model, model.visits), model.fit.variances
    priors = Priors(design.priors)

    def objective(variances):
        start = variances_for_r(design, variances)
        fit = session.call(
            "ldfr_lme", "", design=design_for_r(design, variances), start=start, details=True, hold=True
        )
        return priors.penalty(priors.of(variances)).sum() - 2 * fit["details"]["restricted_log_likelihood"][0]

    free = set(best.named) - set(model.fit.at_boundary)
    moved = [best.changed({name: best[name] * by}) for name in free for by in (0.9, 1.1)]
    moved += [replace(best, dispersion=best.dispersion * by) for by in (0.995, 1.005)]
    assert min(map(objective, moved)) > objective(best)


@pytest.mark.parametrize("method", ["published", "adaptive"])
@pytest.mark.parametrize(("of_y", "of_curves"), [(1e-6, 1e3), (1e6, 1e-3)])
def test_the_answers_do_not_depend_on_the_units(method, of_y, of_curves):
    visits = random_lines(seed=1)
    scaled = visits.assign(y=visits["y"] * of_y)
    scaled.loc[:, "w_0":] *= of_curves
    plain, other = (LDFR(**PYTHON, method=method, n_resamples=20).fit(frame) for frame in (visits, scaled))
    assert gap(other.effect(of_curves, average=True) / of_y, plain.effect(1, average=True)) < 1e-3
    assert gap(other.tests()["p_value"], plain.tests()["p_value"]) < 1e-3
