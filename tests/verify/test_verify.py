"""verify passes only on R's word, and a fault shows in its own step."""

import copy
import os
import re
from dataclasses import replace

import numpy as np
import pytest
from in_r import BARE, CHEAP, SMALL, add_r_code, differing, notes, skip_refund
from support import ROOT, misspecified, random_lines, rich, run_python, small

from pyldfr import LDFR, LongitudinalFPCA, load, verify
from pyldfr._fpca import fit as step_one
from pyldfr._fpca import gaps
from pyldfr._models import steps
from pyldfr._numerics import smoothing
from pyldfr._r import rscript, session
from pyldfr._terms.formula import Formula
from pyldfr._verify import run
from pyldfr.errors import DataError, OptionError, RError

pytestmark = misspecified
STEPS = ["components", "dynamics", "regression", "intervals", "tests"]
ONLY_THE_FIT = "ldfr_audit_resamples <- ldfr_audit_tests <- function(...) NULL\n"


def with_fit(model, **changes):
    return copy.copy(model)._keep(replace(model._model, fit=replace(model._model.fit, **changes)))


@pytest.fixture(scope="module")
def sound():
    """The strict verdict on the default method, for shuffled rows of which some are incomplete."""
    visits = small(25).assign(age=lambda frame: frame["id"] % 7).sample(frac=1, random_state=0)
    visits.iloc[:5, 2], visits.iloc[5:8, 3:-1], visits.iloc[8, 10:20] = np.nan, np.nan, np.nan
    return verify(LDFR(**SMALL, covariates="age").fit(visits), visits[::-1], strict=True)


@pytest.mark.refund
def test_the_default_method_leaves_nothing_unchecked(sound):
    assert sound.passed, sound
    assert sound.steps == dict.fromkeys(STEPS, "confirmed")
    assert set(sound.r_backends) == {"refund", "nlme", "mgcv"}
    assert sound.not_checked == sound.not_compared == {}
    read = {"predictions", "prediction bands", "intercept", "gamma", "effects", "covariates", "variances"}
    assert read | {"band of gamma", "resamples", "p-values"} <= set(sound.table["quantity"])
    assert "python" not in set(sound.table["backend"])
    assert f"nlme {sound.versions['nlme']}" in str(sound)


@pytest.mark.refund
def test_what_r_was_handed_is_listed_and_what_it_found_is_not(sound):
    assert "nlme found the variances from its own start" in notes(sound)
    own, for_tests = notes(sound).partition("R was handed these by pyldfr: ")[2].split("for the tests")
    for words in ("10 points that fill the gaps in w", "degrees of freedom", "bootstrap's resamples"):
        assert words in own
    for words in ("as a start", "the mean and the components", "the parameters of the dynamics"):
        assert words not in own
    assert "the loadings of the scores' errors" in for_tests


@pytest.mark.refund
def test_a_step_that_r_cannot_repeat_is_said_and_fails_only_a_strict_verdict():
    visits = small(20)
    report = verify(LDFR(**SMALL, dynamics="exponential").fit(visits), visits, strict=True)
    assert str(report).startswith("NOT PASSED, as the verdict is strict"), report
    assert not report.passed
    assert replace(report, strict=False).passed
    assert report.steps == dict.fromkeys(STEPS, "confirmed") | dict.fromkeys(
        ["dynamics", "intervals", "tests"], "not verified"
    )
    assert "no exponential dynamics" in report.not_checked["intervals"]
    assert "the parameters of the dynamics of w" in notes(report).partition("for the tests")[0]


@pytest.mark.r
def test_without_refund_r_goes_on_from_pyldfrs_step_one_and_says_so(monkeypatch):
    add_r_code(monkeypatch, "ldfr_has_refund <- function() FALSE")
    report = verify(LDFR(**CHEAP).fit(small(20)), small(20))
    assert report.passed, report
    assert "Not verified: the components, dynamics, intervals" in str(report).splitlines()[0]
    assert "refund" in set(report.not_compared) - set(report.r_backends)
    assert "the mean and the components of w" in notes(report).partition("for the tests")[0]


# Faults


@pytest.mark.r
@pytest.mark.parametrize("quantity", ["predictions", "standard errors", "variances", "log-likelihood"])
def test_a_corrupted_model_fails_where_it_is_wrong(quantity):
    visits = rich(15, "poisson")
    model = LDFR(**BARE, family="poisson").fit(visits)
    fit = model._model.fit
    fault = {
        "predictions": {"coefficients": fit.coefficients * 1.02},
        "standard errors": {"root": fit.root * 1.1},
        "variances": {"variances": fit.variances.changed({"subject": fit.variances["subject"] * 1.05})},
        "log-likelihood": {"log_likelihood": fit.log_likelihood + 0.2},
    }[quantity]
    report = verify(with_fit(model, **fault), visits)
    assert report.steps["regression"] == "DIFFERS"
    assert quantity in differing(report)


@pytest.mark.r
def test_the_public_methods_are_what_is_compared(monkeypatch):
    skip_refund(monkeypatch)
    faults = {
        "predict_interval": lambda table: table.assign(se=3 * table["se"]),
        "gamma": lambda table: -10 * table,
        "effect": lambda table: table.assign(estimate=table["estimate"] + 1),
        "tests": lambda table: table.assign(p_value=1 - table["p_value"]),
    }
    for name, change in faults.items():
        bend(monkeypatch, LDFR, name, change)
    report = verify(LDFR(**CHEAP).fit(small(20)), small(20))
    wrong = {"standard errors", "new subjects", "integrals of gamma", "effects", "p-values"}
    assert differing(report) == wrong
    assert "the estimates are right and their errors are not. Fit the model again" in notes(report)


def bend(monkeypatch, owner, name, change):
    right = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments, **options: change(right(*arguments, **options)))


FAULTS = {
    "components": (gaps, "fit_marginal", lambda found: replace(found, eigenvalues=found.eigenvalues * 1.01)),
    "dynamics": (
        step_one,
        "fit_nonparametric",
        lambda found: [replace(p, noise=p.noise * 1.5) for p in found],
    ),
    "regression": (steps, "fit_mixed", lambda found: (replace(found[0], root=3 * found[0].root), found[1])),
}


@pytest.mark.refund
@pytest.mark.parametrize("step", FAULTS)
def test_a_fault_in_the_fit_fails_its_own_step_and_no_other(step, monkeypatch):
    visits = random_lines(25)
    with monkeypatch.context() as patch:
        bend(patch, *FAULTS[step])
        model = LDFR(**SMALL).fit(visits)
    add_r_code(monkeypatch, ONLY_THE_FIT)
    report = verify(model, visits)
    assert {x: report.steps[x] for x in FAULTS} == dict.fromkeys(FAULTS, "confirmed") | {step: "DIFFERS"}
    assert str(report).startswith(f"FAILED: results differ in the {step}.")


@pytest.mark.r
def test_a_fit_whose_gamma_has_lost_its_bends_fails(monkeypatch):
    skip_refund(monkeypatch)
    add_r_code(monkeypatch, ONLY_THE_FIT)
    right = Formula.of

    def straight(terms, *others):
        return right([term for term in terms if not (term.kind == "effect" and term.variance)], *others)

    with monkeypatch.context() as patch:
        patch.setattr(Formula, "of", straight)
        model = LDFR(**CHEAP).fit(small(20))
    assert differing(verify(model, small(20))) == {"terms"}


@pytest.mark.r
@pytest.mark.parametrize("function", ["ldfr_search", "ldfr_audit_effects"])
def test_an_error_in_r_is_no_pass(function, monkeypatch):
    add_r_code(monkeypatch, f'{function} <- function(...) stop("R stopped on purpose")')
    report = verify(LDFR(**BARE).fit(small(20)), small(20))
    assert not report.passed
    assert report.steps["regression" if function == "ldfr_search" else "intervals"] == "R FAILED"
    assert "on purpose" in str(report)


# Two optima


@pytest.mark.r
def test_a_search_that_fails_in_r_gives_way_to_pyldfrs_start(monkeypatch):
    add_r_code(monkeypatch, "ldfr_within_time <- function(...) NULL")
    report = verify(LDFR(**BARE).fit(small(20)), small(20))
    assert report.passed, report
    assert "nlme started from pyldfr's variances, as its own search failed" in notes(report)
    assert "the variances and other parameters, as a start" in notes(report)


@pytest.mark.r
def test_a_search_that_ends_lower_in_r_gives_way_to_pyldfrs_start(monkeypatch):
    code = """
        begin <- ldfr_begin # From next to no variance, lme cannot get away.
        ldfr_begin <- function(random, d, start) {
          begin(random, d, if (is.null(start)) list(random = list(1e-30, 1e-30)) else start)
        }
    """
    add_r_code(monkeypatch, code)
    report = verify(LDFR(**BARE).fit(small(20)), small(20))
    assert report.passed, report
    assert "its own search ended at a restricted log-likelihood that is lower by" in notes(report)


@pytest.mark.r
def test_variances_short_of_the_optimum_are_named_as_the_cause():
    model = LDFR(**BARE).fit(small(20))
    variances = model._model.fit.variances
    wrong = with_fit(model, variances=variances.changed({"subject": 3 * variances["subject"]}))
    report = verify(wrong, small(20))
    assert "optimum of the variances" in differing(report)
    assert "R found other variances, whose restricted log-likelihood is higher by" in notes(report)


def gcv_scores(report):
    found = re.search(r"pyldfr's has a GCV score of (\S+), and mgcv's has (\S+)\. ", notes(report))
    assert found, report
    return float(found[1]), float(found[2])


@pytest.mark.refund
def test_of_two_smooths_of_the_dynamics_pyldfrs_passes_if_gcv_prefers_it(monkeypatch):
    code = """
        dynamics <- ldfr_dynamics # R is made to end at another smoothness.
        ldfr_dynamics <- function(..., freedom = NULL) {
          if (is.null(freedom)) {
            freedom <- t(sapply(dynamics(...)$smooths, function(x) x[, 1] * c(1, 1.5)))
          }
          dynamics(..., freedom = freedom)
        }
        as_step <- ldfr_as_step # Without the credit, refund's own dynamics are not tried first.
        ldfr_as_step <- function(...) replace(as_step(...), "by", list(NULL))
    """
    add_r_code(monkeypatch, ONLY_THE_FIT + code)
    report = verify(LDFR(**SMALL).fit(random_lines(25)), random_lines(25))
    ours, theirs = gcv_scores(report)
    assert ours < theirs
    assert report.steps["dynamics"] == "confirmed"
    assert "the smoothness of the dynamics of w" in notes(report)


@pytest.mark.refund
def test_of_two_smooths_of_the_dynamics_pyldfrs_fails_if_gcv_prefers_rs(monkeypatch):
    bend(monkeypatch, smoothing, "_search", lambda best: best.moved(3.0 * (len(best.logs) > 1)))
    add_r_code(monkeypatch, ONLY_THE_FIT)
    report = verify(LDFR(**SMALL).fit(random_lines(25)), random_lines(25))
    ours, theirs = gcv_scores(report)
    assert ours > theirs
    assert report.steps["dynamics"] == "DIFFERS"


# What R cannot see


@pytest.mark.r
def test_a_study_too_large_for_r_is_checked_on_a_stated_subsample(monkeypatch):
    visits = rich(40, "poisson")
    model = LDFR(**BARE, family="poisson", covariates="site").fit(visits)
    monkeypatch.setattr(run, "MOST_WORK", run._work(model._model) / 3)
    report = verify(model, visits)
    assert report.passed, report
    assert not replace(report, strict=True).passed
    some = re.search(rf"a subsample: (\d+) of the {len(visits)} responses", report.not_checked["whole study"])
    assert int(some[1]) <= len(visits) / 2
    assert "Not checked: the whole study." in str(report).splitlines()[0]

    wrong = with_fit(model, coefficients=model._model.fit.coefficients * 1.1)
    assert differing(verify(wrong, visits)) == {"predictions"}

    monkeypatch.setattr(run, "MOST_WORK", 1)
    assert str(verify(model, visits)).startswith("NOT VERIFIED: R did not fit the regression")


@pytest.mark.r
def test_rs_profile_does_not_change_the_verdict(tmp_path, monkeypatch):
    profile = (
        f'setwd("{tmp_path.as_posix()}"); options(OutDec = ",", contrasts = c("contr.sum", "contr.poly"))'
    )
    (tmp_path / "profile.R").write_text(profile + "\n")
    monkeypatch.setattr(
        rscript, "probe_environment", lambda: os.environ | {"R_PROFILE_USER": str(tmp_path / "profile.R")}
    )
    report = verify(LDFR(**BARE, covariates="site").fit(rich(10)), rich(10), strict=True)
    assert report.passed, report
    assert [path.name for path in tmp_path.iterdir()] == ["profile.R"]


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
@pytest.mark.parametrize("engine", ["nlme", "mgcv"])
def test_the_summary_tells_of_a_restart(engine, monkeypatch):
    model, call = LDFR(**BARE | {"engine": engine}), session.call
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


def test_only_a_regression_can_be_verified(visits):
    with pytest.raises(OptionError, match="not a LongitudinalFPCA"):
        verify(LongitudinalFPCA(subject="id", time="time", curves="w_*"), visits)
