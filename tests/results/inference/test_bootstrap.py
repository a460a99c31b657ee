"""A published fit answers for itself: its bootstrap, the check of its assumption, and whose tests it has."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import trapezoid
from support import PYTHON, ROOT, everything, gap, misspecified, random_lines, rich, small

import pyldfr
from pyldfr import LDFR
from pyldfr._report import findings
from pyldfr._results.inference import bootstrap
from pyldfr.errors import MisfitWarning

LINES = PYTHON | {"dynamics": "linear"}


def levels(lasting=1.0, own=1.0, theta=0.0, n=100, seed=0):
    """A curve's level has a lasting part, whose effect is 1, and the visit's own, whose effect is theta."""
    rng = np.random.default_rng(seed)
    xi, departure = rng.normal(0, lasting, n).repeat(4), rng.normal(0, own, 4 * n)
    y = rng.normal(xi + theta * departure + rng.normal(0, 0.5, n).repeat(4), 0.3)
    curves = pd.DataFrame(rng.normal((xi + departure)[:, None], 0.05, (4 * n, 12))).add_prefix("w_")
    return curves.assign(id=np.arange(4 * n) // 4, time=np.arange(4 * n) % 4, y=y)


@misspecified
@pytest.mark.parametrize("options", [{}, {"basis": "fourier"}, {"dynamics": "linear", "lags": 0.1}])
@pytest.mark.parametrize("n_points", [41, 150])
def test_a_resample_is_the_fit_of_its_subjects_curves(n_points, options, monkeypatch):
    monkeypatch.setattr(bootstrap, "_TOLERANCE", 1e-4)  # as in a fit
    visits = small(n_points=n_points)
    model = LDFR(**PYTHON, **options).fit(visits)
    resample, refitted = next(model._analysis.uncertainty.each_replicate())
    drawn = model._model.schema.subjects[resample.subjects]
    copies = pd.concat(visits[visits["id"] == one].assign(id=k) for k, one in enumerate(drawn))
    again = LDFR(**PYTHON, **options, n_components=model._model.predictors[0].n_components).fit(copies)
    expected = again.gamma()
    assert gap(again._keep(refitted).gamma(), expected) < 2e-3 * expected.abs().max().max()
    assert gap(model.gamma(), expected) > 2e-2 * expected.abs().max().max()


@misspecified
@pytest.mark.parametrize("share", [1, 1 / 4])
def test_the_standard_error_is_the_estimates_spread_over_studies(share, monkeypatch):
    """With a quarter of the subjects in each resample, as in a very large study."""
    monkeypatch.setattr(bootstrap, "_ENOUGH_UNITS", int(200 * share))
    models = [LDFR(**LINES, n_knots=0).fit(levels(n=200, seed=seed)) for seed in range(40)]
    spread = np.std([trapezoid(model.gamma([0]).iloc[0]) for model in models], ddof=1)
    effects = pd.concat(model.effect(1, [0]) for model in models[:3])
    assert effects["se"].mean() == pytest.approx(spread, rel=0.3)
    assert gap(effects["upper"] - effects["estimate"], effects["estimate"] - effects["lower"]) < 1e-12


@misspecified
def test_groups_are_resampled_whole():
    visits = levels(n=12).pipe(
        lambda d: pd.concat(d.assign(pen=d["id"], id=d["id"] + 12 * k) for k in range(9))
    )
    noise = np.random.default_rng(0).normal(0, 0.3, (len(visits), 13))
    visits[[*visits.filter(like="w_"), "y"]] += noise * np.r_[np.full(12, 6), 1]
    apart = LDFR(**LINES, n_knots=0).fit(visits).intercept([0])["se"][0]
    assert LDFR(**LINES, n_knots=0, group="pen").fit(visits).intercept([0])["se"][0] > 2 * apart


def test_few_subjects_or_shared_curves_are_warned_of():
    with pytest.warns(MisfitWarning, match="12 subjects are too few to resample.*adaptive"):
        LDFR(**LINES).fit(levels(n=12)).effect(1)
    visits = levels(n=30)
    twins = visits.assign(id=visits["id"] + 30, y=levels(n=30, seed=1)["y"] / 4 + visits["y"])
    with pytest.warns(MisfitWarning) as caught:
        LDFR(**LINES).fit(pd.concat([visits, twins])).effect(1)
    assert "these share their curves" in str(caught[-1].message)


@pytest.mark.filterwarnings("ignore::pyldfr.errors.DynamicsWarning")
@pytest.mark.parametrize(
    ("design", "fault"),
    [
        ({}, None),
        ({"theta": 1}, "own curve 'w' acts"),
        ({"theta": -0.5}, "own curve"),
        ({"lasting": 0.1}, "lasts"),
    ],
)
def test_the_check_of_departures(design, fault):
    if fault is None:
        assert LDFR(**LINES).fit(levels(**design)).checks()["ok"]["departures"]
        return
    with pytest.warns(MisfitWarning, match=f"{fault}.*method='adaptive'"):
        model = LDFR(**LINES).fit(levels(**design))
    assert not model.checks()["ok"]["departures"]
    with pytest.warns(MisfitWarning, match=fault):
        model.effect(1)


@pytest.mark.filterwarnings("ignore::pyldfr.errors.DynamicsWarning")
def test_a_small_lack_of_fit_of_the_trajectories_is_no_departure():
    assert all(LDFR(**PYTHON).fit(random_lines(50, seed)).checks()["ok"]["departures"] for seed in range(8))


@misspecified
def test_the_report_leads_with_the_method_whose_assumptions_hold():
    right, wrong = (findings.of_terms(LDFR(**LINES).fit(levels(0.5, theta=theta)))[0] for theta in (0, 1))
    assert not right.answers
    assert "p-values are from the adaptive model" in " ".join(right.sentences)
    (first, adaptive), (second, published) = wrong.answers.items()
    assert ("adaptive" in first, "published" in second) == (True, True)
    sizes = [float(text[0].partition(" y is ")[2].split()[0]) for text in (wrong.points, adaptive, published)]
    assert sizes[0] == sizes[1] == pytest.approx(1, abs=0.1)
    assert sizes[2] > 1.5


@pytest.mark.parametrize(
    "options", [{}, {"serial": "none"}, {"serial": "exponential"}, {"n_components": 2, "basis": "bspline"}]
)
@pytest.mark.filterwarnings("ignore::pyldfr.errors.PyldfrWarning")
def test_the_tests_are_those_of_the_adaptive_method(options, tmp_path):
    visits, arguments = rich(20), everything() | options | {"n_knots": 3, "smooth": None, "group": None}
    visits = visits.join(small(60, n_points=120).filter(like="w_").add_prefix("u").reset_index(drop=True))
    arguments["curves"] = "uw_*"
    LDFR(**arguments).fit(visits).save(tmp_path / "model.ldfr")
    model = pyldfr.load(tmp_path / "model.ldfr")
    pd.testing.assert_frame_equal(model.tests(), LDFR(**arguments, method="adaptive").fit(visits).tests())
    assert "adaptive model" in str(model.tests())
    assert "published model" in str(model.coefficients_)


def test_nothing_is_worked_out_until_it_is_asked_for(monkeypatch):
    monkeypatch.setattr("pyldfr._models.methods.adaptive_design", None)
    model = LDFR(**PYTHON).fit(small())
    model.summary()
    assert "replicates" not in vars(model._analysis.uncertainty)
    first = model.effect(1e-3 * np.cos(np.linspace(0, 2 * np.pi, 41)))
    monkeypatch.setattr(bootstrap.Bootstrap, "_refit", None)
    pd.testing.assert_frame_equal(first, model.effect(1e-3 * np.cos(np.linspace(0, 2 * np.pi, 41))))


@pytest.mark.filterwarnings("ignore::pyldfr.errors.PyldfrWarning")
@pytest.mark.parametrize(
    "name",
    ["format-1/families/gaussian-published", "format-2/designs", "format-3/published", "format-4/dates"],
)
def test_an_older_file_has_its_own_estimate_at_the_centre(name):
    model = pyldfr.load(ROOT / f"tests/data/{name}.ldfr")
    curve = model._model.predictors[0].name
    band = model.gamma_interval(curve=curve)
    assert gap(band["estimate"], model.gamma(curve=curve).to_numpy().ravel()) < 1e-9
    assert gap(band["lower"] + band["upper"], 2 * band["estimate"]) < 1e-9
    assert np.isfinite(band["se"]).all()
    assert model.tests()["p_value"].between(1e-4, 1).all()
