"""Serial, crossed and visit effects, weights, curves_by and curves=None, against hand-written R."""

import numpy as np
import pandas as pd
import pytest
from in_r import skip_refund
from support import PYTHON, ar1, gap, misspecified, rich, run_r

import pyldfr
from pyldfr import LDFR
from pyldfr._mixed.r_engines import REngine
from pyldfr._r import session
from pyldfr.errors import BackendError, DataError, FallbackWarning, SlowFitWarning

pytestmark = misspecified
BARE = PYTHON | {"curves": None, "n_knots": 0}
SERIAL, WEIGHTS, CROSSED = {"serial": "exponential"}, {"weights": "precision"}, {"crossed": "rater"}


def study(family="gaussian", n=20):
    visits, rng = rich(n, family), np.random.default_rng(3)
    rater, precision = rng.integers(12, size=len(visits)), rng.uniform(5, 30, len(visits))
    if family == "gaussian":
        errors = 3 * ar1(visits, "time", 0.15) + 2 * rng.normal(size=len(visits))
        visits["y"] = 2 * visits["eta"] + rng.normal(size=12)[rater] + errors / np.sqrt(precision)
    else:  # Raters who see responses of one size have an effect.
        rater = (visits["shift"].rank() * 11.9 / len(visits)).astype(int)
        precision = precision / 15
    return visits.assign(rater=rater, precision=precision).sample(frac=1, random_state=0)


@pytest.fixture
def unaided(monkeypatch):
    """R's first attempt, without the restart from numpy's optimum."""
    call = session.call
    monkeypatch.setattr(session, "call", lambda *a, **k: call(*a, **k | {"start": None}))


@pytest.mark.r
@pytest.mark.parametrize(
    "features", [SERIAL, WEIGHTS, CROSSED, SERIAL | WEIGHTS, SERIAL | WEIGHTS | CROSSED], ids="+".join
)
def test_gaussian_fits_equal_hand_written_lme(features, unaided):
    visits, serial, weighted, crossed = study(), *(k in features for k in SERIAL | WEIGHTS | CROSSED)
    r = run_r(
        f"""
        library(nlme); d$all <- factor(1); d$rater <- factor(d$rater)
        d$v <- {"1 / d$precision" if weighted else 1}
        fit <- lme(y ~ time, d, list({"all = pdIdent(~ rater - 1), " * crossed}id = ~1),
                   weights = varFixed(~v)
                   {", correlation = corExp(c(0.1, 0.3), ~time, nugget = TRUE)" * serial})
        p <- {"coef(fit$modelStruct$corStruct, FALSE)" if serial else "c(1, 1)"}
        process <- (1 - p[2]) * exp(-as.matrix(dist(d$time)) / p[1]) *
          outer(d$id, d$id, "==") * sqrt(d$v %o% d$v)
        eta <- fitted(fit) + process %*% solve(process + diag(p[2] * d$v), resid(fit))
        v <- sapply(as.matrix(fit$modelStruct$reStruct), "[", 1) * fit$sigma^2
        give(eta = eta, subject = v["id"], rater = v[{'"all"' if crossed else 1}], range = p[1],
             residual = fit$sigma^2 * p[2], serial = fit$sigma^2 * (1 - p[2]),
             sd = fit$sigma * sqrt(p[2] * min(d$v)))
        """,
        d=visits[["id", "time", "y", "rater", "precision"]],
    )
    for engine in ["python", "nlme"] + ["mgcv"] * (not serial):
        model = LDFR(**BARE | features | {"engine": engine}).fit(visits)
        assert model.backend_.engine == engine
        assert gap(model.predict(visits), r["eta"]) < 1e-3 * r["sd"]
        assert len(model.variances_) == 2 + serial + crossed
        assert model.variances_.to_dict() == pytest.approx(
            {k: float(r[k]) for k in model.variances_.index}, rel=0.01
        )
        assert model.serial_range_ == (pytest.approx(float(r["range"]), rel=0.01) if serial else None)


@pytest.mark.r
@pytest.mark.parametrize(
    ("family", "in_r"),
    [
        ("poisson", "poisson"),
        ("binomial", "binomial"),
        ("negative_binomial", "nb()"),
        ("gamma", "Gamma('log')"),
    ],
)
def test_weights_and_crossed_equal_hand_written_gam(family, in_r, unaided):
    visits, trials = study(family), {"trials": "n"} if family == "binomial" else {}
    r = run_r(
        f"""
        library(mgcv); d$rater <- factor(d$rater); d$id <- factor(d$id)
        fit <- gam({"cbind(y, n - y)" if trials else "y"} ~ time + s(id, bs = "re") + s(rater, bs = "re"),
                   {in_r}, d, weights = precision, method = "REML")
        give(eta = fit$linear.predictors, variances = c(fit$reml.scale, 1)[1] / fit$sp)
        """,
        d=visits[["id", "time", "y", "n", "rater", "precision"]],
    )
    for engine in ("python", "mgcv"):
        model = LDFR(**BARE | WEIGHTS | CROSSED | trials | {"engine": engine}, family=family).fit(visits)
        assert gap(model.predict(visits, scale="link"), r["eta"]) < 1e-3
        assert model.variances_[["subject", "rater"]].to_numpy() == pytest.approx(r["variances"], rel=0.01)


@pytest.mark.r
def test_the_visit_effect_equals_hand_written_gam(unaided):
    visits = study("negative_binomial", 10)
    # Each row twice at half the weight is the same likelihood, with enough rows for any mgcv.
    r = run_r(
        """
        library(mgcv); d$visit <- factor(seq_len(nrow(d))); d$id <- factor(d$id)
        fit <- gam(y ~ time + s(id, bs = "re") + s(visit, bs = "re"), poisson, rbind(d, d),
                   weights = precision / 2, method = "REML")
        give(eta = predict(fit, d, exclude = "s(visit)"), variances = 1 / fit$sp)
        """,
        d=visits[["id", "time", "y", "precision"]],
    )
    for engine in ("python", "mgcv"):
        model = LDFR(**BARE | WEIGHTS | {"engine": engine}, family="poisson", visit_effect=True).fit(visits)
        assert gap(model.predict(visits, scale="link"), r["eta"]) < 1e-3
        assert model.variances_[["subject", "visit"]].to_numpy() == pytest.approx(r["variances"], rel=0.01)


@pytest.mark.r
def test_curves_by_equals_hand_written_lme():
    visits = study()
    model = LDFR(**PYTHON, n_knots=0, n_components=2, curves_by="arm").fit(visits)
    paths = model.fpca_.trajectories(np.unique(visits["time"]))
    scores = paths.pivot_table("score", ["id", "time"], "component").set_axis(["a", "b"], axis=1)
    rows = visits[["id", "time", "y", "arm"]].join(scores, on=["id", "time"])
    r = run_r(
        """
        fit <- nlme::lme(y ~ arm * time * (a + b), d, ~ 1 | id)
        give(eta = fitted(fit), variances = as.numeric(nlme::VarCorr(fit)[2:1, 1]))
        """,
        d=rows,
    )
    assert gap(model.predict(visits), r["eta"]) < 1e-3 * r["variances"][0] ** 0.5
    assert model.variances_[["residual", "subject"]].to_numpy() == pytest.approx(r["variances"], rel=0.01)


@pytest.mark.r
@pytest.mark.parametrize(
    "arguments",
    [
        {"n_knots": 3, "group": "pen", "curves_by": "arm"} | SERIAL | WEIGHTS | CROSSED,
        BARE | SERIAL | WEIGHTS | {"random": "none"},
        BARE | SERIAL | {"random": "none", "n_knots": 3},
    ],
)
def test_verify_confirms_a_serial_fit_by_nlme(arguments, monkeypatch):
    skip_refund(monkeypatch)
    report = pyldfr.verify(LDFR(**PYTHON | arguments, n_resamples=20).fit(study()), study())
    assert report.passed, report
    assert report.table.set_index("quantity")["backend"]["variances"] == "nlme"


@pytest.mark.r
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_verify_takes_y_and_sample_weight_from_the_model(family):
    visits = study()
    y = visits.pop("y") if family == "gaussian" else np.where(visits.pop("y") > 1, "yes", "no")
    weights = np.r_[0, visits.pop("precision")[1:] / 15]
    model = LDFR(**BARE | {"response": None}, family=family).fit(visits, y, weights)
    for frame in (visits, visits.sort_values("age", ignore_index=True)):
        assert pyldfr.verify(model, frame).passed
    with pytest.raises(DataError, match="not the visits"):
        pyldfr.verify(model, visits.assign(time=visits["time"] ** 2))


@pytest.mark.r
def test_weights_are_not_guessed_for_tied_visits_in_another_order():
    visits = study().round({"time": 1})
    model = LDFR(**BARE).fit(visits, sample_weight=visits["precision"])
    assert set(pyldfr.verify(model, visits).table["verdict"]) == {"agrees"}
    assert set(pyldfr.verify(model, visits[::-1]).table["verdict"]) == {"agrees"}  # told apart by y
    twice = visits.iloc[[0, *range(len(visits))]].reset_index(drop=True)
    model.fit(twice, sample_weight=1 + twice.index % 2)
    with pytest.raises(DataError, match="cannot be paired"):
        pyldfr.verify(model, twice[::-1])


def long_study(n_subjects, n_visits):
    rng, n = np.random.default_rng(0), n_subjects * n_visits
    visits = pd.DataFrame({"id": np.arange(n) // n_visits, "time": np.arange(n) % n_visits})
    return visits.assign(y=ar1(visits, "time", 5) + rng.normal(size=n), rater=rng.integers(n // 5, size=n))


@pytest.mark.parametrize(
    ("visits", "arguments", "engine", "reason"),
    [
        (study("poisson"), SERIAL | {"family": "poisson"}, "mgcv", "not Gaussian"),
        (study().round({"time": 1}), SERIAL, "nlme", "at one time"),
    ],
)
def test_what_r_cannot_fit_goes_to_numpy_or_raises(visits, arguments, engine, reason):
    with pytest.warns(FallbackWarning, match=reason):
        assert LDFR(**BARE | arguments | {"engine": "auto"}).fit(visits).backend_.engine == "python"
    with pytest.raises(BackendError, match="cannot run"):
        LDFR(**BARE | arguments | {"engine": engine}).fit(visits)


@pytest.mark.r
@pytest.mark.parametrize(("features", "reason"), [(SERIAL, "1,500 visits"), (CROSSED, "crossed effects")])
def test_auto_leaves_nlme_where_it_would_take_minutes(features, reason, monkeypatch):
    monkeypatch.setattr(REngine, "fit", lambda *_: pytest.fail("nlme was started"))
    visits = long_study(3, 1500)
    with pytest.warns(FallbackWarning, match=reason):
        assert LDFR(**BARE | features | {"engine": "auto"}).fit(visits).backend_.engine == "python"
    with pytest.raises(SlowFitWarning, match=reason):  # The tests turn warnings into errors.
        LDFR(**BARE | features | {"engine": "nlme"}).fit(visits)


@pytest.mark.r
def test_nlme_takes_more_than_ten_penalised_blocks():
    visits, rng = study(), np.random.default_rng(0)
    raters = {f"rater{j}": rng.integers(11 if j == 0 else 3, size=len(visits)) for j in range(11)}
    visits, crossed = visits.assign(**raters), {"crossed": list(raters)}
    fits = [LDFR(**BARE | crossed | {"engine": engine}).fit(visits) for engine in ("nlme", "python")]
    assert gap(*(model.predict(visits) for model in fits)) < 1e-3


@pytest.mark.r
def test_many_variances_count_in_the_cost_of_a_gaussian_fit_by_mgcv(monkeypatch):
    monkeypatch.setattr(REngine, "fit", lambda *_: pytest.fail("mgcv was started"))
    visits, rng = long_study(3, 1500), np.random.default_rng(0)
    raters = {f"rater{j}": rng.integers(50, size=len(visits)) for j in range(10)}
    with pytest.raises(SlowFitWarning, match="dense columns"):
        LDFR(**BARE | {"engine": "mgcv"}, crossed=list(raters)).fit(visits.assign(**raters))
