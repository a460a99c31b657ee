"""Any family, method and design, drawn together, give sane and invariant answers, or a clear refusal."""

import warnings

import numpy as np
import pytest
from support import EVERY_FAMILY, PYTHON, ar1, random_lines, respond

import pyldfr
from pyldfr.errors import ConvergenceWarning, OptionError, PyldfrWarning

CHOICES = {
    "method": ["published", "adaptive"],
    "random": ["intercept", "intercept", "none", "slope", "correlated"],
    "serial": ["none", "none", "exponential"],
    "weights": [None, "weight"],
    "variance_by": [None, None, "arm", "time"],
    "visit_effect": [False] * 5 + [True],
    "crossed": [None, None, "rater"],
    "group": [None, None, "pen"],
    "by": [None, "arm"],
    "offset": [None, "shift"],
}
WITH_UNITS = ("gaussian", "student_t", "gamma", "tweedie")


def drawn(seed):
    rng, family = np.random.default_rng(seed), EVERY_FAMILY[seed % len(EVERY_FAMILY)]
    options = {name: values[rng.integers(len(values))] for name, values in CHOICES.items()}
    visits = random_lines(24, seed, 12, lambda rng: rng.choice(13, rng.integers(5, 11), replace=False) / 12)
    n, subject = len(visits), visits["id"]
    visits = visits.assign(
        weight=rng.uniform(0.6, 1.4, n), rater=rng.choice(list("uvwxyz"), n), pen=subject // 4
    )
    visits = visits.assign(arm=np.where(subject % 2, "a", "b"), shift=rng.uniform(-0.3, 0.3, n), n=8)
    eta = 0.5 + visits["y"] / 4 + visits["shift"] + 0.3 * ar1(visits, "time", 0.3, seed)
    options |= {"family": family, "trials": "n" if family == "binomial" else None, "n_knots": 4}
    options["n_resamples"] = 30
    return visits.assign(y=respond(rng, family, eta.to_numpy(), 8)), PYTHON | options


def answers(model, visits):
    band = model.predict_interval(visits, kind="observation")
    return band, model.predict_interval(visits, kind="mean"), model.effect(1, average=True)


@pytest.mark.parametrize("seed", range(24))
def test_a_combination_is_sane_and_invariant_or_refused(seed, tmp_path):
    visits, options = drawn(seed)
    warnings.simplefilter("ignore", PyldfrWarning)  # The model is seldom the true one.
    warnings.simplefilter("error", ConvergenceWarning)
    is_count = options["family"] in ("binomial", "poisson", "negative_binomial")
    if (options["visit_effect"] and not is_count) or (
        options["variance_by"] and options["family"] in ("binomial", "poisson")
    ):
        with pytest.raises(OptionError, match=r"visit_effect|variance_by"):
            pyldfr.LDFR(**options).fit(visits)
        options |= {"visit_effect": False, "variance_by": None}
    model = pyldfr.LDFR(**options).fit(visits)
    band, mean, effect = found = answers(model, visits)
    assert all(
        np.isfinite(table).all(axis=None) and (table["lower"] <= table["upper"]).all() for table in found
    )
    observed = visits["y"] / (8 if options["trials"] else 1)
    assert observed.between(band["lower"], band["upper"]).mean() > 0.9
    assert (band["upper"] - band["lower"]).median() < 6 * observed.std()
    assert effect["se"].item() < 5
    assert model.tests()["p_value"].between(1e-4, 1).all()
    assert 0.7 < model.residuals("quantile").std() < 1.3

    model.save(tmp_path / "model.ldfr")
    for table, again in zip(found, answers(pyldfr.load(tmp_path / "model.ldfr"), visits), strict=True):
        np.testing.assert_allclose(again, table, rtol=1e-9)

    # Other units for the response, the curves and the time; other ids; another order.
    unit = 1e3 if options["family"] in WITH_UNITS else 1
    other = visits.assign(y=visits["y"] * unit, time=visits["time"] * 365 + 7, id=-visits["id"])
    other["shift"] *= unit if options["family"] in ("gaussian", "student_t") else 1
    other[visits.filter(like="w_").columns] *= 50
    other = other.sample(frac=1, random_state=seed)
    again = pyldfr.LDFR(**options).fit(other).predict_interval(other, kind="mean").loc[visits.index] / unit
    moved = np.abs(again - mean).div(mean["se"], axis=0)
    is_vanishing = mean["se"].median() < 0.01 * observed.std()
    assert is_vanishing == ("took up all the residual variance" in " ".join(model.summary().notes))
    # A variance that tends to zero leaves the band's width to where the search stopped.
    assert (moved[["mean"] if is_vanishing else moved.columns] < 0.05).all(axis=None)
