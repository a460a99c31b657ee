"""R repeats every family and design of the published method, the comparison methods, and older files."""

import numpy as np
import pytest
from in_r import BARE, CHEAP, SMALL, add_r_code, notes, skip_refund, skip_search
from scipy.special import expit
from support import PYTHON, ROOT, everything, misspecified, random_lines, rich, small

from pyldfr import LDFR, LPEER, LPFR, Curve, load, verify
from pyldfr._r.installation import find_installation, version_key

pytestmark = [
    pytest.mark.r,
    misspecified,
    pytest.mark.filterwarnings("ignore::pyldfr.errors.DynamicsWarning"),
]
# The tests of a published fit are the adaptive model's, which test_adaptive_in_r.py covers.
NO_TESTS = "ldfr_audit_tests <- function(...) NULL\n"


def confirmed(model, visits):
    report = verify(model, visits)
    assert report.passed, report
    assert {"standard errors", "log-likelihood", "variances"} <= set(report.table["quantity"])
    assert report.table.query("quantity == 'predictions'")["difference"].max() < 2e-3, report
    return report


@pytest.mark.parametrize(
    ("family", "arguments", "engine"),
    [
        ("gaussian", {"weights": "k", "group": "pen"}, "nlme"),
        ("gaussian", {"weights": "k", "serial": "exponential", "crossed": "site"}, "nlme"),
        ("gamma", {"weights": "k"}, "mgcv"),
        ("negative_binomial", {"offset": "shift"}, "mgcv"),
        ("binomial", {"trials": "n", "weights": "k"}, "mgcv"),
        ("binomial", {"trials": "n", "visit_effect": True}, "mgcv"),
        ("poisson", {"visit_effect": True, "weights": "dose", "crossed": "site"}, "mgcv"),
        ("poisson", {"serial": "exponential"}, "R"),
    ],
    ids=str,
)
def test_r_gives_the_same_standard_errors_and_likelihoods(family, arguments, engine):
    if "visit_effect" in arguments and version_key(find_installation().versions["mgcv"]) < (1, 9):
        pytest.skip("mgcv before 1.9 refuses more coefficients than responses")
    visits = rich(10, family).assign(k=lambda frame: 1 + frame["id"] % 3 / 2)
    report = confirmed(LDFR(**BARE, family=family, **arguments).fit(visits), visits)
    assert report.table.set_index("quantity")["backend"]["variances"] == engine


@pytest.mark.parametrize(
    "arguments",
    [
        {"serial": "exponential", "weights": "dose", "crossed": "site", "group": "pen"},
        {"curves_by": "arm", "crossed": "site"},
        {"period": 0.4, "by": "arm", "time_effect": True, "season": True},
        {"curves": Curve("w_*", discrete=True), "family": "poisson", "period": 0.5},
        {"n_knots": 0},
    ],
    ids=lambda arguments: "+".join(arguments),
)
def test_r_builds_the_same_design(arguments, monkeypatch):
    skip_refund(monkeypatch)
    skip_search(monkeypatch)
    add_r_code(monkeypatch, NO_TESTS)
    visits = rich(10, "negative_binomial").sample(frac=1, random_state=0)
    confirmed(LDFR(**CHEAP | {"n_knots": 2} | arguments).fit(visits), visits)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_every_argument_is_carried_over(family, monkeypatch):
    skip_refund(monkeypatch)
    skip_search(monkeypatch)
    add_r_code(monkeypatch, NO_TESTS)
    visits = rich(20, family)
    confirmed(LDFR(**CHEAP | everything(family), lags=0.1).fit(visits), visits)


def test_a_serial_process_that_leaves_no_residual_is_no_false_alarm(monkeypatch):
    skip_refund(monkeypatch)
    model = LDFR(**SMALL | {"n_knots": 5}, serial="exponential").fit(small(20))
    assert model.variances_["residual"] < 1e-3 * model.variances_["serial"]
    assert (report := verify(model, small(20))).passed, report
    assert "both fits leave no residual" in notes(report)


@pytest.mark.refund
@pytest.mark.parametrize("kind", ["hourly", "tied", "one component", "late curves"])
def test_refund_repeats_what_fpca_lfda_cannot_take(kind, monkeypatch):
    add_r_code(monkeypatch, NO_TESTS)
    visits = random_lines(25, n_points=24 if kind == "hourly" else 40)
    if kind == "tied":
        visits = random_lines(25, times=lambda rng: rng.choice(21, 9) / 20)
    if kind == "late curves":
        visits.loc[visits["time"] < 0.08, "w_0":] = np.nan
    model = LDFR(**SMALL, n_components=1 if kind == "one component" else None).fit(visits)
    report = confirmed(model, visits)
    assert set(report.steps.values()) == {"confirmed"}, report
    assert "Step 1 for w was repeated by refund" in notes(report)


@pytest.mark.refund
@pytest.mark.filterwarnings("ignore::pyldfr.errors.DataWarning")
@pytest.mark.parametrize(("spread", "words"), [(4, "both steps for 1 of"), (8, "all but separate")])
def test_resamples_with_log_odds_in_the_hundreds_are_no_false_alarm(spread, words, monkeypatch):
    add_r_code(monkeypatch, NO_TESTS)
    visits = random_lines(16, times=lambda rng: rng.choice(21, 5, replace=False) / 20)
    chances = expit(np.random.default_rng(2).normal(-4, spread, len(visits)))
    visits = visits.assign(n=100, y=np.random.default_rng(2).binomial(100, chances))
    model = LDFR(**CHEAP | {"n_knots": 5, "n_components": 3}, family="binomial", trials="n").fit(visits)
    assert (report := verify(model, visits)).passed, report
    assert words in str(report) + notes(report)


@pytest.mark.refund
@pytest.mark.parametrize(
    "model",
    [
        LPFR(**PYTHON, baseline="constant", dynamics="linear", covariates="age", n_basis=10),
        LPEER(**PYTHON, baseline="constant", dynamics="linear", covariates="age", degree=1),
    ],
    ids=["lpfr", "lpeer"],
)
def test_the_comparison_methods_are_held_to_refunds_own_functions(model):
    visits = random_lines(25).assign(age=lambda frame: frame["id"] % 7)
    report = confirmed(model.fit(visits), visits)
    assert set(report.steps.values()) == {"confirmed"}, report
    assert "refund's own fit" in set(report.table["quantity"]), report


@pytest.mark.parametrize("estimator", [LPFR, LPEER])
def test_a_smooth_baseline_is_confirmed_though_refund_has_no_such_function(estimator, monkeypatch):
    skip_refund(monkeypatch)
    visits = small(25).sample(frac=1, random_state=0)
    report = confirmed(estimator(**PYTHON, dynamics="linear", n_knots=3).fit(visits), visits)
    assert report.steps["intervals"] == report.steps["tests"] == "confirmed"


def test_a_published_model_from_an_older_file_says_what_it_cannot_have_repeated(monkeypatch):
    skip_refund(monkeypatch)
    visits = random_lines(14, n_points=9, times=lambda rng: np.arange(5) / 4).round(3)
    report = confirmed(load(ROOT / "tests/data/format-3/published.ldfr"), visits)
    assert "older file" in report.not_checked["tests"]


def test_an_adaptive_model_from_an_older_file_is_handed_its_columns(monkeypatch):
    skip_refund(monkeypatch)
    report = confirmed(load(ROOT / "tests/data/format-1/adaptive.ldfr"), rich(15, "binomial").round(3))
    assert "the columns of its terms" in notes(report)
    assert all("earlier release" in report.not_checked[step] for step in ("intervals", "tests"))
