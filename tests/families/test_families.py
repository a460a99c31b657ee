"""Each family against closed forms, simulation and hand-written R; and `variance_by`."""

from dataclasses import replace

import numpy as np
import pytest
from in_r import skip_refund
from scipy import integrate, special, stats
from studies import BARE, study
from support import EVERY_FAMILY, PYTHON, ar1, gap, misspecified, random_lines, respond, run_r

import pyldfr
from pyldfr import LDFR
from pyldfr._families import FAMILIES, Beta, StudentT, Tweedie
from pyldfr.errors import DataError, DataWarning, MisfitWarning, OptionError

# The laws that support.respond draws from.
LAWS = {
    "gaussian": {"dispersion": 0.25},
    "student_t": {"dispersion": 0.16, "shape": (4.0,)},
    "negative_binomial": {"dispersion": 4.0},
    "gamma": {"dispersion": 0.2},
    "tweedie": {"dispersion": 1.0, "shape": (1.5,)},
    "beta": {"dispersion": 20.0},
    "binomial": {"trials": 6.0},
}


def law_of(family):
    return FAMILIES[family](**LAWS.get(family, {}))


@pytest.mark.parametrize("family", EVERY_FAMILY)
def test_the_derivatives_are_those_of_the_likelihood(family):
    rng, law, h = np.random.default_rng(0), law_of(family), 1e-5
    eta = rng.normal(size=200)
    y, law = respond(rng, family, eta, 6).astype(float), replace(law, weights=rng.uniform(0.5, 2, 200))
    found = law.derivatives(y, eta)
    for function, slope in [
        (lambda x: law.log_likelihood(y, x), found.score),
        (lambda x: law.kernel(y, x), found.score),
        (lambda x: -law.derivatives(y, x).score, found.weight),
        (lambda x: law.derivatives(y, x).weight, found.weight_slope),
    ]:
        assert (
            gap((function(eta + h) - function(eta - h)) / (2 * h), slope) < 1e-6 * np.abs(slope).max() + 1e-7
        )


@pytest.mark.parametrize("family", EVERY_FAMILY)
def test_the_moments_and_quantiles_are_those_of_simulated_responses(family):
    rng, law, n = np.random.default_rng(1), law_of(family), 400_000
    one, y = np.ones(1), respond(rng, family, np.full(n, 0.4), 6)
    assert law.expected_weight(0.4 * one) == pytest.approx(
        np.mean(law.derivatives(y, 0 * y + 0.4).score ** 2), rel=0.02
    )
    y = respond(rng, family, rng.normal(0.4, 0.5, n), 6) / law.trials
    assert law.predictive_mean(0.4 * one, 0.5 * one) == pytest.approx(y.mean(), rel=0.01)
    assert law.predictive_sd(0.4 * one, 0.5 * one) == pytest.approx(y.std(), rel=0.02)
    for share in (0.025, 0.3, 0.975):
        quantile = law.predictive_quantile(0.4 * one, 0.5 * one, special.ndtri(share) * one)
        assert np.mean(y < quantile) - 0.002 < share < np.mean(y <= quantile) + 0.002
    residuals = law.quantile_residuals(
        np.round(y[:5000] * law.trials, 12), np.full(5000, 0.4), np.full(5000, 0.5)
    )
    assert stats.kstest(residuals, "norm").pvalue > 0.001


def test_students_t_and_the_beta_are_scipys():
    y, eta = np.array([0.01, 0.4, 0.97]), np.array([-1.0, 0.2, 0.5])
    for law, exact in [
        (StudentT(0.09, shape=(3.5,)), stats.t(3.5, eta, 0.3)),
        (Beta(7.0), stats.beta(7 * special.expit(eta), 7 * special.expit(-eta))),
    ]:
        assert gap(law.log_likelihood(y, eta), exact.logpdf(y)) < 1e-12
        assert gap(law.predictive_cdf(y, eta, 0 * y), exact.cdf(y)) < 1e-7
        assert gap(law.predictive_sd(eta, 0 * y), exact.std()) < 1e-7
        best = [max(law.log_likelihood(0 * (x := np.linspace(-6, 6, 60_001)) + one, x)) for one in y]
        assert gap(law.deviances(y, eta), 2 * (best - exact.logpdf(y))) < 1e-5


@pytest.mark.parametrize(("dispersion", "power"), [(2, 1.1), (1, 1.5), (0.5, 1.9), (0.01, 1.3), (0.05, 1.97)])
def test_the_tweedies_density_integrates_to_its_cdf_and_its_moments(dispersion, power):
    law, y = Tweedie(dispersion, shape=(power,)), np.geomspace(1e-9, 80, 20_001)
    eta = np.full(len(y), np.log(3))
    density, zero = np.exp(law.log_likelihood(y, eta)), np.exp(law.log_likelihood(0 * y[:1], eta[:1]))
    assert zero == pytest.approx(np.exp(-(3 ** (2 - power)) / dispersion / (2 - power)))
    cdf = law.cdf(y[:1], eta[:1]) + integrate.cumulative_trapezoid(density, y, initial=0)
    assert gap(law.cdf(y[::100], eta[::100]), cdf[::100]) < 1e-4
    assert integrate.trapezoid(density * y**2, y) == pytest.approx(9 + dispersion * 3**power, rel=1e-4)


@pytest.mark.r
@pytest.mark.parametrize("engine", ["python", "mgcv"])
@pytest.mark.parametrize(
    ("family", "in_r", "parameters", "weights"),
    [
        ("student_t", "scat()", "c(theta[2]^2, theta[1])", None),
        ("beta", "betar()", "theta", "w"),
        ("tweedie", "tw()", "c(fit$reml.scale, theta)", "w"),
    ],
)
def test_a_family_agrees_with_mgcv(family, in_r, parameters, weights, engine):
    visits = study(family)
    theirs = run_r(
        f"""library(mgcv); d$id <- factor(d$id)
        fit <- gam(y ~ time + x + s(id, bs = "re"), {in_r}, d, weights = {weights or "NULL"}, method = "REML",
                   control = gam.control(epsilon = 1e-10, newton = list(conv.tol = 1e-8)))
        theta <- fit$family$getTheta(TRUE); p <- predict(fit, se.fit = TRUE)
        give(eta = p$fit, se = p$se.fit, parameters = {parameters})""",
        d=visits,
    )
    model = LDFR(**BARE | {"engine": engine}, family=family, weights=weights).fit(visits)
    band = model.predict_interval(visits, kind="mean", scale="link")
    assert gap(band["mean"], theirs["eta"]) < 1e-3
    assert gap(band["se"] / theirs["se"], 1) < 1e-3
    assert gap(list(model.family_parameters_.values()) / theirs["parameters"], 1) < 1e-3


@pytest.mark.r
@pytest.mark.parametrize("engine", ["python", "nlme"])
@pytest.mark.parametrize("serial", ["none", "exponential"])
def test_a_variance_for_each_level_agrees_with_nlme(serial, engine):
    visits = study("gaussian", seed=2)
    errors = visits["y"] - visits["eta"] + (serial != "none") * 0.7 * ar1(visits, "time", 0.3)
    visits["y"] = visits["eta"] + errors * visits["arm"].map({"a": 1, "b": 2, "c": 0.5}) / visits["w"] ** 0.5
    correlation = "NULL" if serial == "none" else "corExp(c(0.3, 0.4), form = ~time, nugget = TRUE)"
    theirs = run_r(
        f"""library(nlme); d$v <- 1 / d$w
        fit <- lme(y ~ time + x, d, ~ 1 | id, {correlation},
                   varComb(varIdent(form = ~ 1 | arm), varFixed(~v)))
        sds <- tapply(attr(fit$residuals, "std") * sqrt(d$w), d$arm, mean)
        give(x = summary(fit)$tTable["x", 1:2], ratios = (sds / sds[1])^2, reml = logLik(fit),
             normalized = resid(fit, type = "normalized"))""",
        d=visits,
    )
    model = LDFR(**BARE | {"engine": engine}, variance_by="arm", weights="w", serial=serial).fit(visits)
    ratios = model.variance_ratios_["arm"]
    assert gap(ratios / ratios["a"] / theirs["ratios"], 1) < 1e-3
    assert gap(model.coefficients_.iloc[0, :2] / theirs["x"], 1) < 1e-3
    assert gap(model.residuals("normalized"), theirs["normalized"]) < 1e-3


@pytest.mark.r
@misspecified
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("student_t", {"weights": "w", "variance_by": "arm"}),
        ("tweedie", {"n_knots": 3}),
        ("beta", {}),
        ("gaussian", {"variance_by": "time"}),
    ],
)
def test_r_verifies_and_repeats_it(family, options, monkeypatch):
    skip_refund(monkeypatch)
    visits = random_lines(30, times=lambda rng: np.linspace(0, 1, 11))
    rng = np.random.default_rng(0)
    visits = visits.assign(y=respond(rng, family, visits["y"] / 3), w=rng.uniform(0.5, 2, len(visits)))
    visits["arm"] = np.where(visits["id"] % 2, "a", "b")
    report = pyldfr.verify(LDFR(**PYTHON, family=family, n_resamples=20, **options).fit(visits), visits)
    assert report.passed, report


@pytest.mark.parametrize("family", ["gaussian", "student_t", "gamma", "tweedie", "beta", "negative_binomial"])
def test_a_smooth_variance_is_recovered(family):
    visits = study(family, 250, 12, spread=lambda frame: np.exp(2 * frame["time"] - 1).to_numpy())
    model = LDFR(**BARE, family=family, variance_by="time").fit(visits)
    ratios = model.variance_ratios_["time"]
    assert gap(np.log(ratios), 2 * ratios.index - 1) < (0.8 if family == "negative_binomial" else 0.25)
    assert model.dispersion_ == pytest.approx(LAWS[family]["dispersion"], rel=0.15)


def test_bands_follow_the_variance_and_say_when_they_cannot():
    visits = study("gaussian", 100, spread=lambda frame: np.where(frame["arm"] == "a", 16, 1))
    model = LDFR(**BARE, variance_by="arm").fit(visits)
    se = model.predict_interval(visits)["se"].groupby(visits["arm"]).mean()
    assert se["a"] / se["b"] == pytest.approx(3.8, rel=0.15)
    assert gap(model.predict(visits.drop(columns="arm")), model.predict(visits)) < 1e-9
    with pytest.warns(DataWarning, match="typical variance"):
        assert se["b"] < model.predict_interval(visits[:1].assign(id=-1, arm="new"))["se"].item() < se["a"]


def test_wild_responses_do_not_move_a_t_fit():
    visits = study("student_t")
    wild = visits.assign(y=visits["y"].mask(visits.index % 40 == 7, 1e3))
    with pytest.warns(pyldfr.errors.PyldfrWarning):
        model = LDFR(**BARE, family="student_t").fit(wild)
    assert gap(model.predict(visits), LDFR(**BARE, family="student_t").fit(visits).predict(visits)) < 0.3


@pytest.mark.parametrize(
    ("options", "change", "error", "words"),
    [
        ({"family": "poisson", "variance_by": "arm"}, {}, OptionError, "follows from its mean"),
        ({"family": "beta", "visit_effect": True}, {}, OptionError, "variance of its own"),
        ({"family": "tweedie", "engine": "nlme"}, {}, OptionError, "only Gaussian"),
        ({"family": "beta"}, {"y": lambda d: d["y"] * 100}, DataError, "Divide a percentage"),
        (
            {"family": "beta"},
            {"y": lambda d: d["y"].mask(d["x"] > 1, 0)},
            DataError,
            "zeros are real.*tweedie",
        ),
        ({"family": "beta"}, {"y": lambda d: d["y"].mask(d["x"] > 1, 1)}, DataError, "ones are real"),
        ({"family": "tweedie"}, {"y": lambda d: -d["y"]}, DataError, "is negative"),
        ({"variance_by": "arm"}, {"arm": lambda d: d["arm"].mask(d.index < 2, "z")}, DataError, "level 'z'"),
        ({"variance_by": "arm"}, {"y": lambda d: d["y"].mask(d["arm"] == "a", 0)}, DataError, "constant at"),
        ({"variance_by": "n"}, {}, DataError, "at least two values"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(options, change, error, words):
    with pytest.raises(error, match=words):
        LDFR(**BARE | options).fit(study("beta").assign(**change))


@misspecified
def test_estimates_that_speak_against_their_family_say_so():
    counts = study("poisson")
    with pytest.warns(MisfitWarning, match="negative_binomial"):
        LDFR(**BARE, family="tweedie").fit(counts)
    with pytest.warns(MisfitWarning, match="have one value"):
        LDFR(**BARE, family="student_t").fit(counts.assign(y=counts["y"] // 3 * counts["w"]))
