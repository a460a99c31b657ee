"""A model's checks on itself, and its residuals."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, xlogy
from support import FAMILIES, PYTHON, ROOT, ar1, everything, gap, misspecified, rich, small

import pyldfr
from pyldfr import LDFR, plot
from pyldfr._report import findings
from pyldfr.errors import MisfitWarning

NAMES = ["outliers", "serial correlation", "dispersion", "unequal variance", "curves help"]


def failed(model):
    return model.checks().query("not ok").index.tolist()


@pytest.mark.parametrize("method", ["published", "adaptive"])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_model_that_is_right_passes(family, method):
    model = LDFR(**everything(family), method=method, n_knots=5).fit(rich(60, family))
    assert model.checks().index.drop("departures" if method == "published" else "linearity").tolist() == NAMES
    assert list(model.checks()) == ["ok", "value", "advice"]
    assert failed(model) == []
    assert "all passed" in str(model.summary())


def test_an_outlier_is_named_and_warned_of(visits):
    row = visits.index[17]
    visits.loc[row, "y"] += 14
    with pytest.warns(MisfitWarning, match=f"row {row} lies"):
        model = LDFR(**PYTHON).fit(visits)
    assert failed(model) == ["outliers"]
    assert f"row {row}" in str(model.summary())


def test_serial_correlation_is_measured():
    visits = small(100, design=(41, 41), delta=0, errors="intercept")
    visits["y"] += 6 * ar1(visits, "time", 0.025 / np.log(2))  # 1/2 between successive visits
    with pytest.warns(MisfitWarning, match="serial='exponential'"):
        model = LDFR(**PYTHON).fit(visits)
    assert model.checks()["value"]["serial correlation"] == pytest.approx(0.47, abs=0.04)


@misspecified
@pytest.mark.parametrize(
    ("family", "draw", "ratio", "remedy"),
    [
        ("poisson", lambda rng, eta: 3 * rng.poisson(5 * np.exp(eta)), 3, "negative_binomial"),
        ("binomial", lambda rng, eta: 4 * rng.binomial(10, expit(eta)), 4, "visit_effect"),
        (
            "poisson",
            lambda rng, eta: rng.binomial(np.ceil(9 * np.exp(eta)).astype(int), 0.7),
            0.3,
            "too wide",
        ),
        ("negative_binomial", lambda rng, eta: rng.binomial(30, expit(eta / 4 + 1)), 0.26, "too wide"),
    ],
)
def test_dispersion_is_measured_in_each_family_that_has_it(family, draw, ratio, remedy):
    visits, rng = small(150), np.random.default_rng(0)
    visits = visits.assign(y=draw(rng, rng.normal(0, 0.4, 151)[visits["id"]]), n=40)
    model = LDFR(**PYTHON, family=family, trials="n" if family == "binomial" else None).fit(visits)
    check = model.checks().loc["dispersion"]
    assert check["value"] == pytest.approx(ratio, rel=0.15)
    assert not check["ok"]
    assert remedy in check["advice"]


@misspecified
@misspecified
def test_unequal_variance_is_found_by_level_and_by_fitted_value():
    visits, rng = small(150, delta=0), np.random.default_rng(0)
    noise, signal = rng.normal(size=len(visits)), 10 * visits["time"]
    arm = visits["id"] % 2
    check = LDFR(**PYTHON, by="arm").fit(visits.assign(arm=arm, y=signal + noise * (1 + arm))).checks()
    assert check["value"]["unequal variance"] == pytest.approx(4, rel=0.2)
    assert "'arm'" in check["advice"]["unequal variance"]
    check = LDFR(**PYTHON).fit(visits.assign(y=signal + noise * (0.2 + visits["time"]))).checks()
    assert "variance_by='time'" in check["advice"]["unequal variance"]
    level = np.linspace(1, 9, 151)[visits["id"]]
    check = LDFR(**PYTHON).fit(visits.assign(y=np.round(200 - 10 * level + level * noise))).checks()
    assert "fitted values" in check["advice"]["unequal variance"]
    assert "score out of a total" in check["advice"]["unequal variance"]


@pytest.mark.parametrize("method", ["published", "adaptive"])
def test_curves_without_an_effect_are_said_not_to_help(visits, method):
    rng = np.random.default_rng(0)
    y = rng.normal(size=41)[visits["id"]] + rng.normal(size=len(visits))
    model = LDFR(**PYTHON, method=method).fit(visits.assign(y=y))
    assert failed(model) == ["curves help"]
    assert "curves=None" in str(model.summary())


def test_residuals_are_on_the_frames_index_and_survive_saving(tmp_path):
    visits = rich(30, "poisson").sample(frac=1, random_state=0)
    visits = visits.set_index([visits["pen"].rename("where"), np.arange(len(visits))[::-1]])
    visits["y"] = visits["y"].mask(np.arange(len(visits)) == 5)
    fitted = LDFR(**everything("poisson"), n_knots=3).fit(visits)
    fitted.save(tmp_path / "model.ldfr")
    model = pyldfr.load(tmp_path / "model.ldfr")
    y, mean = visits["y"], model.predict(visits)
    expected = {
        "response": y - mean,
        "pearson": (y - mean) / np.sqrt(mean),
        "deviance": np.sign(y - mean) * np.sqrt(2 * (xlogy(y, y / mean) - y + mean)),
    }
    for kind, values in expected.items():
        pd.testing.assert_series_equal(model.residuals(kind), values.rename("residual"), atol=1e-6)
    pd.testing.assert_series_equal(model.residuals("quantile"), fitted.residuals("quantile"), atol=1e-6)
    assert model.residuals("quantile").corr(expected["deviance"]) > 0.9
    pd.testing.assert_frame_equal(model.checks(), fitted.checks(), atol=1e-4)


def test_an_index_that_a_file_cannot_hold_is_saved_as_text(visits, tmp_path):
    months = pd.period_range("2000-01", periods=len(visits), freq="M")
    LDFR(**PYTHON).fit(visits.set_index(months)).save(tmp_path / "model.ldfr")
    assert pyldfr.load(tmp_path / "model.ldfr").residuals().index[1] == "2000-02"


def test_a_file_of_format_1_labels_its_residuals_by_subject_and_time():
    model = pyldfr.load(ROOT / "tests/data/format-1/adaptive.ldfr")
    row = pd.read_csv(ROOT / "tests/data/format-1/rows.csv")[3:4]
    found = model.residuals()[row["id"].item()].iloc[3]
    assert found == pytest.approx((row["y"] - model.predict(row)).item(), abs=1e-6)


def test_the_autocorrelations_band_allows_for_the_subjects_effect():
    visits, rng = small(300, design=(4, 4)), np.random.default_rng(0)
    y = rng.normal(0, 10, 301)[visits["id"]] + rng.normal(size=len(visits))
    ax = plot.autocorrelation(LDFR(**PYTHON, method="adaptive").fit(visits.assign(y=y)), n_lags=1)
    band, found = ax.patches
    # Residuals around the mean of four values have the correlation -1/3.
    assert gap(band.get_y() + band.get_height() / 2, -1 / 3) < 0.01
    assert band.get_y() < found.get_height() < band.get_y() + band.get_height() < -0.25


def barn(shock, loggers=0.0):
    """Batches of five subjects enter one barn a week apart. The day's own temperature acts."""
    rng, subject, day = np.random.default_rng(0), np.repeat(np.arange(40), 12), np.tile(np.arange(12), 40)
    date = day + 7 * (subject // 5)
    weather = (rng.normal(size=(61, 3)) @ np.cos(np.outer(np.arange(3), np.linspace(0, np.pi, 12))))[date]
    y = rng.normal(
        0.5 * weather.mean(axis=1) + shock * rng.normal(size=61)[date] + rng.normal(size=40)[subject]
    )
    dates = pd.Timestamp("2024-05-01") + pd.to_timedelta(date, "D")
    frame = pd.DataFrame({"id": subject, "time": day, "y": y, "mean": weather.mean(axis=1), "when": dates})
    return frame.join(pd.DataFrame(rng.normal(weather, loggers)).add_prefix("w_")).sample(
        frac=1, random_state=0
    )


@pytest.mark.filterwarnings("ignore::pyldfr.errors.DynamicsWarning")
@pytest.mark.parametrize("method", ["published", "adaptive"])
@pytest.mark.parametrize("loggers", [0, 0.3])
@pytest.mark.filterwarnings("ignore:.*published method's estimates then mislead")
def test_shared_curves_with_shared_shock_name_the_column_to_cross(method, loggers, tmp_path):
    estimator = LDFR(**PYTHON, method=method, dynamics="linear")
    assert estimator.fit(barn(0, loggers)).checks()["ok"]["shared occasions"]
    with pytest.warns(MisfitWarning, match="crossed='when'"):
        estimator.fit(barn(0.7, loggers)).save(tmp_path / "m")
    with pytest.warns(MisfitWarning, match="crossed='when'"):
        pyldfr.load(tmp_path / "m").tests()
    assert estimator.set_params(crossed="when").fit(barn(0.7, loggers)).checks()["ok"]["shared occasions"]


@pytest.mark.filterwarnings("ignore::pyldfr.errors.DynamicsWarning")
def test_a_few_shared_curves_are_no_alarm():
    visits = small(100)
    twins = visits[visits["id"] <= 4].assign(id=lambda frame: frame["id"] + 100)
    checks = LDFR(**PYTHON).fit(pd.concat([visits, twins], ignore_index=True)).checks()
    assert checks["value"]["shared occasions"] > 0.9
    assert checks["ok"]["shared occasions"]


def test_shared_curves_are_noticed_without_a_column_for_them():
    with pytest.warns(MisfitWarning, match="Add a column"):
        model = LDFR(**PYTHON, method="adaptive").fit(barn(0.7).drop(columns="when"))
    assert model.checks()["value"]["shared occasions"] == pytest.approx(0.49 / 1.49, abs=0.1)
    with pytest.warns(MisfitWarning):
        assert "cannot be judged" in findings.of_terms(model)[0].headline


@misspecified
def test_the_curves_gain_is_the_difference_of_two_aics(visits):
    with_curves, without = (LDFR(**PYTHON | {"curves": c}, n_knots=0).fit(visits) for c in ("w_*", None))
    assert with_curves.checks()["value"]["curves help"] == pytest.approx(
        without.aic_ - with_curves.aic_, abs=0.05
    )
