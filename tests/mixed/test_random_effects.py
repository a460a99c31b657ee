"""Serial, crossed and visit effects, weights and curves_by, against dense algebra and known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from support import FAMILIES, PYTHON, ar1, everything, gap, misspecified, rich, rms, small, without_curves

import pyldfr
from pyldfr import LDFR, LFPCR, LPEER, LPFR
from pyldfr._data.clock import Clock
from pyldfr._mixed.coordinates import Coordinates
from pyldfr._mixed.reml import criterion_for
from pyldfr._numerics.arrays import chunks
from pyldfr._results.fitted_rows import design_of
from pyldfr.datasets import simulate_paper
from pyldfr.errors import DataError, DataWarning, OptionError
from pyldfr.evaluation import coverage

ALL = {"serial": "exponential", "weights": "precision", "crossed": ["rater", "site"]}
BARE = PYTHON | {"curves": None, "n_knots": 0, "group": "pen"} | ALL


def study(n=20, family="gaussian"):
    """`rich` with raters and weights, a few visits at one time, and serial errors if it is Gaussian."""
    visits, rng = rich(n, family), np.random.default_rng(0)
    visits["time"] = (visits["time"] * 20).round() / 20
    visits["rater"], visits["precision"] = (
        rng.integers(12, size=len(visits)),
        rng.uniform(0.5, 3, len(visits)),
    )
    if family == "gaussian":
        errors = ar1(visits, "time", 0.15) + 0.5 * rng.normal(size=len(visits))
        visits["y"] = (
            visits["eta"] + rng.normal(size=12)[visits["rater"]] + errors / np.sqrt(visits["precision"])
        )
    return visits


def covariance(model, rows):
    """Of the rows' linear predictors around a straight line in time, under the model BARE."""
    v, time, sd = model.variances_, rows["time"].to_numpy(), rows["precision"].to_numpy() ** -0.5
    same = {
        name: rows[name].to_numpy()[:, None] == rows[name].to_numpy()
        for name in ("id", "pen", "rater", "site")
    }
    serial = v["serial"] * np.outer(sd, sd) * np.exp(-np.abs(time[:, None] - time) / model.serial_range_)
    return (
        same["id"] * (v["subject"] + serial)
        + v["group"] * same["pen"]
        + sum(v[k] * same[k] for k in ALL["crossed"])
    )


def kriging(model, fitted, wanted):
    """The mean and the covariance at `wanted`, and the log-likelihood."""
    rows, n = pd.concat([fitted, wanted]), len(fitted)
    whole, x, y = covariance(model, rows), np.c_[np.ones(len(rows)), rows["time"]], fitted["y"].to_numpy()
    marginal = whole[:n, :n] + np.diag(model.variances_["residual"] / fitted["precision"])
    inverse = np.linalg.inv(marginal)
    of_beta = np.linalg.inv(x[:n].T @ inverse @ x[:n])
    beta, gain = of_beta @ x[:n].T @ inverse @ y, whole[n:, :n] @ inverse
    left = x[n:] - gain @ x[:n]
    errors = whole[n:, n:] - gain @ whole[:n, n:] + left @ of_beta @ left.T
    return left @ beta + gain @ y, errors, stats.multivariate_normal(x[:n] @ beta, marginal).logpdf(y)


@pytest.fixture(scope="module")
def bare():
    return LDFR(**BARE).fit(study())


def test_predictions_and_the_likelihood_equal_the_dense_formulas(bare):
    visits = study()
    wanted = visits.sample(40, random_state=0).assign(time=lambda v: v["time"] * 0.93)
    wanted.iloc[:5, wanted.columns.get_loc("rater")] = 99  # unseen
    wanted.iloc[3:9, wanted.columns.get_loc("id")] += 100
    wanted = pd.concat([wanted, visits[:5]])
    mean, errors, likelihood = kriging(bare, visits, wanted)
    band = bare.predict_interval(wanted)
    assert gap(band["mean"], mean) < 1e-7
    assert gap(band["se"] ** 2, np.diag(errors) + bare.variances_["residual"] / wanted["precision"]) < 1e-7
    assert bare.log_likelihood_ == pytest.approx(likelihood)


def test_a_simultaneous_band_holds_its_level_under_the_dense_law(bare):
    visits, times = (
        study().assign(precision=1.0, site=lambda v: v["id"] % 3, rater=lambda v: v["id"] % 7),
        np.linspace(0, 1, 60),
    )
    model, own = LDFR(**BARE).fit(visits), visits[visits["id"] == 1]
    errors = kriging(model, visits, own.iloc[[0] * 60].assign(time=times))[1]
    band = model.trajectories(times, 0.8, rows=own, kind="mean", simultaneous=True)
    draws = np.random.default_rng(1).multivariate_normal(np.zeros(60), errors, 20_000)
    assert (np.abs(draws) < (band["upper"] - band["mean"]).to_numpy()).all(axis=1).mean() == pytest.approx(
        0.8, abs=0.02
    )


@misspecified
@pytest.mark.parametrize("family", FAMILIES)
def test_the_gradient_is_the_criterions_in_any_chunks(family, monkeypatch):
    options = (
        everything(family) | ALL | {"covariates": "age", "visit_effect": family not in ("gaussian", "gamma")}
    )
    fitted = LDFR(**options, n_knots=2).fit(study(15, family))._model
    criterion = criterion_for(design_of(fitted, fitted.visits))
    coordinates = Coordinates(criterion)
    x = coordinates.start + 0.2

    def value(point):
        return criterion(coordinates.variances(point)).value

    numerical = [(value(x + 1e-4 * step) - value(x - 1e-4 * step)) / 2e-4 for step in np.eye(len(x))]
    monkeypatch.setattr(chunks, "__defaults__", (2000,))
    assert gap(coordinates.slope(x, criterion(coordinates.variances(x)).gradient), numerical) < 1e-3


@misspecified
@pytest.mark.parametrize("method", ["published", "adaptive"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_history_and_the_file_carry_everything(family, method, tmp_path):
    visits, options = (
        study(25, family),
        {"curves_by": "arm", "visit_effect": family == "poisson", "n_knots": 3},
    )
    fitted = LDFR(**PYTHON, **ALL, **options, family=family, method=method).fit(visits)
    fitted.save(tmp_path / "model.ldfr")
    model, new = pyldfr.load(tmp_path / "model.ldfr"), visits.assign(id=visits["id"] + 100)
    assert gap(model.predict_interval(new, history=new), fitted.predict_interval(visits)) < 1e-5
    assert "serial range" in str(model.summary())
    assert list(model.crossed_effects_["rater"].index) == list(range(12))
    assert model.trajectories().notna().all(axis=None)


@pytest.mark.slow
def test_the_truth_is_recovered_with_everything_in_one_model():
    simulation, rng = (
        simulate_paper(250, design=(41, 41), n_points=21, noise="low", delta=0, seed=1),
        np.random.default_rng(0),
    )
    visits = simulation.visits.assign(day=simulation.visits["time"] * 40)
    visits["rater"], visits["precision"] = (
        rng.integers(400, size=len(visits)),
        rng.choice([1, 4], len(visits)),
    )
    errors = 2 * ar1(visits, "day", 5) + rng.normal(size=len(visits))
    visits["y"] = (
        simulation.truth["mean"]
        + rng.normal(size=400)[visits["rater"]]
        + errors / np.sqrt(visits["precision"])
    )
    last = 20 + visits["id"] % 21
    options = PYTHON | ALL | {"time": "day", "crossed": "rater"}
    model = LDFR(**options).fit(visits[visits["day"] < last + 0.5])
    assert model.variances_.to_dict() == pytest.approx(
        {"residual": 1, "subject": 1, "serial": 4, "rater": 1}, rel=0.2
    )
    assert model.serial_range_ == pytest.approx(5, rel=0.15)
    next_day, later = (visits[(visits["day"] - last).round() == steps] for steps in (1, 10))
    near, far = model.predict_interval(next_day), model.predict_interval(later)
    assert 0.9 < coverage(next_day["y"], near) < 0.99
    assert 0.9 < coverage(later["y"], far) < 0.99
    assert far["se"].mean() > 1.25 * near["se"].mean()


def test_a_serial_process_acts_on_the_link_scale():
    visits, rng = without_curves(small(60, design=(41, 41))), np.random.default_rng(1)
    visits["y"] = rng.poisson(np.exp(3 + 0.5 * ar1(visits, "time", 0.1)))
    model = LDFR(**PYTHON | {"curves": None}, family="poisson", serial="exponential").fit(visits)
    assert [model.variances_["serial"], model.serial_range_] == pytest.approx([0.25, 0.1], rel=0.2)
    assert model.checks()["ok"].all()


def test_a_visit_effect_mends_an_overdispersed_binomial():
    visits, rng = small(150).assign(n=200), np.random.default_rng(1)
    visits["y"] = rng.binomial(200, expit(rng.normal(visits["time"], 0.8)))
    model = LDFR(**PYTHON, family="binomial", trials="n", visit_effect=True).fit(visits[::2])
    assert model.variances_["visit"] == pytest.approx(0.64, rel=0.15)
    band = model.predict_interval(visits[1::2], kind="observation")
    assert coverage(visits["y"][1::2] / 200, band) == pytest.approx(0.95, abs=0.025)
    assert model.checks()["ok"]["dispersion"]


@misspecified
def test_a_whole_weight_repeats_a_count(visits):
    visits = without_curves(visits).assign(
        y=lambda v: (v["y"] > 0) * v["id"] % 4, k=lambda v: 1 + v.index % 3
    )
    options = PYTHON | {"curves": None, "family": "negative_binomial", "n_knots": 3}
    repeated = LDFR(**options).fit(visits.loc[visits.index.repeat(visits["k"])])
    assert (
        gap(LDFR(**options).fit(visits, sample_weight=visits["k"]).predict(visits), repeated.predict(visits))
        < 1e-3
    )


def test_the_scale_of_the_weights_changes_nothing_and_zero_leaves_a_row_out(visits, model):
    weighted = LDFR(**PYTHON, weights="k").fit(visits.assign(k=50.0))
    assert weighted.variances_["residual"] == pytest.approx(50 * model.variances_["residual"], rel=1e-4)
    with pytest.warns(DataWarning, match="lack the weights 'k'"):
        assert gap(weighted.predict_interval(visits), model.predict_interval(visits)) < 1e-4
    kept = np.arange(len(visits)) % 7 > 0
    some = LDFR(**PYTHON).fit(visits, sample_weight=kept * 1.0)
    assert (
        gap(some.predict(visits), LDFR(**PYTHON).fit(visits, visits["y"].where(kept)).predict(visits)) < 1e-4
    )
    assert f"{(~kept).sum()} responses were left out" in str(some.summary())


@pytest.mark.parametrize(
    "kind",
    [
        LDFR(**PYTHON),
        LDFR(**PYTHON, method="adaptive"),
        LPFR(**PYTHON),
        LPEER(**PYTHON, degree=0),
        LFPCR(**PYTHON),
    ],
)
def test_each_level_has_its_own_gamma(kind):
    simulation, rng = (
        simulate_paper(200, design="moderate", n_points=41, noise="low", seed=1),
        np.random.default_rng(0),
    )
    visits = simulation.visits.assign(age=lambda v: np.where(v["id"] % 2, "old", "young"))
    wave = np.sqrt(2) * np.cos(2 * np.pi * np.linspace(0, 1, 41))
    score = visits.filter(like="w_").to_numpy() @ wave / 41
    visits["y"] = rng.normal(np.where(visits["age"] == "old", 1, -0.5) * score, 0.3)
    kind.set_params(curves_by="age").fit(visits)
    part = {"part": "departure"} if isinstance(kind, LFPCR) else {}
    for level, size in (("old", 1), ("young", -0.5)):
        assert kind.gamma(0.5, by=level, **part).to_numpy() @ wave == pytest.approx(size, abs=0.2)
    assert gap(kind.gamma([0.2, 0.5]).loc["young"], kind.gamma([0.2, 0.5], by="young")) < 1e-12
    with pytest.raises(OptionError, match="Did you mean 'young'"):
        kind.gamma(by="yuong")


@misspecified
def test_without_curves_it_is_the_mixed_model_of_the_rest(visits, tmp_path):
    visits = without_curves(visits)
    LDFR(**PYTHON | {"curves": None}, method="adaptive", serial="none", time_effect=False).fit(visits).save(
        tmp_path / "model.ldfr"
    )
    model = pyldfr.load(tmp_path / "model.ldfr")
    fitted = (
        model.intercept(visits["time"])["estimate"]
        + model.random_effects_["intercept"][visits["id"]].to_numpy()
    )
    assert rms(fitted, model.predict(visits)) < 1e-9
    assert "fpca: none" in str(model.summary())
    with pytest.raises(OptionError, match="no curves"):
        model.gamma()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weights": "shift"}, DataError, "'shift' is negative in rows"),
        ({"crossed": "id"}, OptionError, "random intercept already"),
        ({"crossed": "age"}, DataError, "No level of 'age' has two responses"),
        ({"group": "site"}, DataError, "use crossed='site'"),
        ({"visit_effect": True}, OptionError, "for counts"),
        ({"serial": "ar1"}, OptionError, "'exponential'"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        LDFR(**PYTHON, **options).fit(rich())


def test_a_range_or_a_lag_on_a_calendar_is_told_in_one_unit():
    clock = Clock.learn(pd.Series(pd.to_datetime(["2024-01-01", "2024-01-11"])))
    assert [clock.length(share) for share in (0.25, 0.1, 0.0857)] == ["2.5 days", "1 day", "20.57 hours"]
