"""verify passes only on R's word, and a fault shows in its own step alone."""

import copy
import re
from dataclasses import replace

import numpy as np
import pytest
from support import PYTHON, ROOT, misspecified, random_lines, rich, run_python, small

from pyldfr import LDFR, LPFR, load, verify
from pyldfr._fpca import fit as step_one
from pyldfr._fpca import gaps
from pyldfr._mixed import fit as step_two
from pyldfr._models import fitting
from pyldfr._r import session
from pyldfr._verify import regression
from pyldfr.errors import DataError, RError

SMALL = PYTHON | {"n_knots": 4}


def differing(report):
    return set(report.table.query("verdict == 'DIFFERS'")["quantity"])


@pytest.mark.r
@pytest.mark.parametrize("estimator", [LDFR(**PYTHON), LPFR(**PYTHON)], ids=["published", "LPFR"])
def test_a_sound_model_passes(visits, estimator):
    report = verify(estimator.fit(visits), visits.sample(frac=1, random_state=0))
    assert report.passed, report
    assert {"nlme", "mgcv"} <= set(report.r_backends)
    assert ("refund" in report.r_backends) != ("refund" in report.not_compared)
    assert ("Not verified: the components" in str(report)) == ("refund" in report.not_compared)
    assert {"standard errors", "log-likelihood"} <= set(report.table["quantity"])
    assert "Not checked: the intervals, tests." in str(report).splitlines()[0]
    assert "python" not in set(report.table["backend"])
    assert f"nlme {report.versions['nlme']}" in str(report)


@pytest.mark.r
@misspecified
@pytest.mark.parametrize(
    ("family", "arguments"),
    [
        ("gaussian", {"weights": "k", "group": "pen"}),
        ("gaussian", {"weights": "k", "serial": "exponential", "crossed": "site"}),
        ("gamma", {"weights": "k"}),
        ("negative_binomial", {"offset": "shift"}),
        ("binomial", {"trials": "n", "weights": "k"}),
        ("binomial", {"trials": "n", "visit_effect": True}),
    ],
    ids=str,
)
def test_r_gives_the_same_standard_errors_and_likelihoods(family, arguments):
    visits = rich(10, family).assign(k=lambda frame: 1 + frame["id"] % 3 / 2)
    report = verify(LDFR(**SMALL, family=family, dynamics="exponential", **arguments).fit(visits), visits)
    assert report.passed, report
    assert "restricted log-likelihood" in set(report.table["quantity"])
    assert report.table["quantity"].str.contains("standard errors").any()


@pytest.mark.r
@misspecified
def test_a_corrupted_model_fails_where_it_is_wrong():
    visits = rich(15, "poisson")
    model = LDFR(**SMALL, family="poisson", dynamics="exponential").fit(visits)
    fit = model._model.fit
    faults = {
        "predictions": {"coefficients": fit.coefficients * 1.02},
        "standard errors": {"root": fit.root * 1.1},
        "variances": {"variances": fit.variances.changed({"subject": fit.variances["subject"] * 1.05})},
        "log-likelihood": {"log_likelihood": fit.log_likelihood + 0.2},
    }
    for quantity, fault in faults.items():
        report = verify(copy.copy(model)._keep(replace(model._model, fit=replace(fit, **fault))), visits)
        assert report.steps["regression"] == "DIFFERS"
        assert quantity in differing(report)


@pytest.mark.r
def test_standard_errors_that_are_wrong_wherever_numpy_makes_them_fail(visits, monkeypatch):
    right = LDFR.predict_interval
    monkeypatch.setattr(LDFR, "predict_interval", lambda *a, **k: right(*a, **k).eval("se = 3 * se"))
    assert differing(verify(LDFR(**SMALL).fit(visits), visits)) == {"standard errors"}


def bend(monkeypatch, module, name, change):
    right = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: change(right(*arguments)))


FAULTS = {
    "components": (gaps, "fit_marginal", lambda found: replace(found, eigenvalues=found.eigenvalues * 1.01)),
    "dynamics": (
        step_one,
        "fit_nonparametric",
        lambda found: [replace(p, noise=p.noise * 1.5) for p in found],
    ),
    "regression": (
        fitting,
        "fit_mixed",
        lambda found: (replace(found[0], root=3 * found[0].root), found[1]),
    ),
}


@pytest.mark.refund
@pytest.mark.parametrize("step", FAULTS)
def test_a_planted_fault_fails_its_own_step_and_no_other(visits, monkeypatch, step):
    bend(monkeypatch, *FAULTS[step])
    report = verify(LDFR(**SMALL).fit(visits), visits)
    assert report.steps == dict.fromkeys(FAULTS, "confirmed") | {step: "DIFFERS"}
    assert str(report).startswith(f"FAILED: results differ in the {step}.")


@pytest.mark.r
@pytest.mark.parametrize("function", ["ldfr_gam", pytest.param("ldfr_dynamics", marks=pytest.mark.refund)])
def test_an_r_back_end_that_raises_is_no_pass(model, visits, monkeypatch, function):
    call = session.call

    def failing(name, step, **arguments):
        if name == function:
            raise RError("R stopped on purpose.")
        return call(name, step, **arguments)

    monkeypatch.setattr(session, "call", failing)
    report = verify(model, visits)
    assert not report.passed
    assert "R FAILED" in report.steps.values()
    assert "on purpose" in str(report)


@pytest.mark.r
@pytest.mark.slow
@misspecified
def test_a_model_too_large_for_mgcv_is_checked_on_a_stated_subsample(monkeypatch):
    visits = small(60, family="binomial")
    model = LDFR(**SMALL, family="binomial", dynamics="linear").fit(visits)
    seconds = step_two.seconds_in_r("mgcv", regression._Trial(model, visits).design)
    monkeypatch.setattr(step_two, "_SLOW_SECONDS", seconds / 2)
    monkeypatch.setattr(regression, "_SUBSAMPLE_SECONDS", seconds / 2)
    report = verify(model, visits)
    assert report.passed, report
    assert "of the 60 subjects" in str(report)

    fit = replace(model._model.fit, coefficients=model._model.fit.coefficients * 1.1)
    assert not verify(copy.copy(model)._keep(replace(model._model, fit=fit)), visits).passed

    monkeypatch.setattr(step_two, "_SLOW_SECONDS", 0)
    assert str(verify(model, visits)).startswith("NOT VERIFIED: R did not fit the regression")


@pytest.mark.refund
@misspecified
@pytest.mark.parametrize(
    "settings", [{"n_points": 24}, {"times": lambda rng: rng.choice(21, 9) / 20}], ids=["hourly", "repeats"]
)
@pytest.mark.filterwarnings("ignore:Some trajectories")
def test_refund_checks_what_fpca_lfda_cannot_take(settings):
    visits = random_lines(**settings)
    report = verify(LDFR(**SMALL).fit(visits), visits)
    assert set(report.steps.values()) == {"confirmed"}, report


@pytest.mark.refund
def test_a_second_optimum_differs_and_both_criteria_are_given(visits, monkeypatch):
    # R is made to find another smoothness than numpy's.
    call = session.call

    def elsewhere(name, step, **arguments):
        if name == "ldfr_dynamics" and "freedom" not in arguments:
            found = call(name, step, **arguments)["smooths"]
            arguments["freedom"] = np.array([smooth[:, 0] * [1, 0.7] for smooth in found])
        return call(name, step, **arguments)

    monkeypatch.setattr(session, "call", elsewhere)
    report = verify(LDFR(**SMALL).fit(visits), visits)
    assert report.steps["dynamics"] == "DIFFERS"
    found = re.search(r"GCV score of ([\d.]+); mgcv's has [\d.]+ and ([\d.]+)\. ", str(report))
    assert float(found[1]) < float(found[2])
    assert "That is a weaker check" in str(report)


def test_without_r_nothing_is_vouched_for(no_r):
    printed = run_python(
        """
        import pyldfr
        from support import PYTHON, small
        report = pyldfr.verify(pyldfr.LDFR(**PYTHON).fit(small()), small())
        print(report.passed, *report.not_compared, report)
        """,
        env=no_r,
    )
    assert printed.startswith("False refund nlme mgcv NOT VERIFIED")


@pytest.fixture
def without_r(monkeypatch):
    monkeypatch.setattr(session, "obstacle", lambda backend: "R is not needed here.")


@misspecified
@pytest.mark.parametrize("part", [None, "scores", "coefficients", "remainder_squares"])
def test_what_the_model_stores_must_be_of_these_curves(part, without_r):
    visits = small(25).reset_index(drop=True)
    visits.loc[::5, "w_8":"w_12"], visits.loc[7, "w_1":] = np.nan, np.nan
    model = LDFR(**SMALL, dynamics="linear").fit(visits)
    own = model._model
    if part is not None:
        stored = own.visits.projections[0] if part == "scores" else getattr(own.kept[0], part)
        stored[10:] = np.random.default_rng(0).permutation(stored[10:])
    report = verify(model, visits.sample(frac=1, random_state=0))
    assert report.steps["components"] == ("not verified" if part is None else "DIFFERS")


def test_an_older_files_stored_scores_are_checked_too(without_r):
    visits = random_lines(14, n_points=9, times=lambda rng: np.arange(5) / 4).round(3)
    model = load(ROOT / "tests/data/format-3/published.ldfr")
    assert not differing(verify(model, visits))
    kept = replace(model._model.kept[0], scores=model._model.kept[0].scores[::-1])
    assert differing(verify(model._keep(replace(model._model, kept=(kept,))), visits)) == {"stored curves"}


@pytest.mark.r
@misspecified
@pytest.mark.parametrize("engine", ["nlme", "mgcv"])
def test_the_summary_tells_of_a_restart(engine, monkeypatch):
    model, call = LDFR(**SMALL | {"engine": engine, "curves": None}), session.call
    assert "started" not in str(model.fit(small(20)).summary())

    def needs_a_start(name, step, **arguments):
        if arguments["start"] is None:
            raise RError("R stopped on purpose.")
        return call(name, step, **arguments)

    monkeypatch.setattr(session, "call", needs_a_start)
    assert f"{engine} was started from numpy's optimum" in " ".join(model.fit(small(20)).summary().notes)


def test_other_data_are_refused(model):
    with pytest.raises(DataError, match="not the visits that the model was fitted to"):
        verify(model, small(seed=2))


@pytest.mark.r
def test_a_serial_process_that_leaves_no_residual_is_no_false_alarm():
    model = LDFR(**PYTHON, n_knots=5, serial="exponential").fit(small(20))
    assert model.variances_["residual"] < 1e-3 * model.variances_["serial"]
    assert verify(model, small(20)).passed
