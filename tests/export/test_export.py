"""The exported script, run by plain Rscript."""

import hashlib
import io
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import trapezoid
from support import PYTHON, ROOT, everything, gap, misspecified, rich, small

from pyldfr import LDFR, LPEER, Curve, load
from pyldfr._r import session
from pyldfr._r.installation import find_installation, version_key
from pyldfr._results import estimates
from pyldfr._results.fitted_rows import fitted_visits
from pyldfr._terms.regressors import Regressor
from pyldfr.errors import DataError, OptionError

pytestmark = pytest.mark.r


def rerun(model, visits, folder):
    script = model.to_r(visits, folder / "an export")
    run = subprocess.run(["Rscript", script], cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    results = pd.read_csv(script.with_name("results.csv"))
    rows = visits.iloc[results["row"] - 1]
    assert len(rows) == visits[model.response].count()
    assert gap(results["linear_predictor"], model.predict(rows, scale="link")) < 1e-3
    return run.stderr


def in_r(code, folder):
    run = subprocess.run(["Rscript", "-e", code], cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.fixture(scope="module")
def audited(tmp_path_factory):
    """A published fit, and its export once R has run it."""
    visits, folder = rich(20).rename(columns={"y": "milk yield"}), tmp_path_factory.mktemp("audit")
    # The curves must differ in level, for a rise of 1 to have an effect.
    level = np.random.default_rng(0).normal(size=21)[visits["id"]]
    visits[[*visits.filter(like="w_"), "milk yield"]] += level[:, None]
    arguments = {"response": "milk yield", "covariates": ["age", "site"], "dynamics": "linear", "n_knots": 3}
    model = LDFR(**PYTHON | arguments).fit(visits)
    assert "3 resamples repeated" in rerun(model, visits, folder)
    return model, visits, folder / "an export"


@misspecified
def test_r_writes_the_tables_under_the_users_names(audited):
    model, visits, folder = audited
    assert "milk_yield ~ t + age + site + w_line" in (folder / "fit.R").read_text()
    for name, ours in {"coefficients": model.coefficients_, "variances": model.variances_.to_frame()}.items():
        theirs = pd.read_csv(folder / f"{name}.csv", index_col=0)
        assert list(theirs.index) == list(ours.index)
        assert theirs[ours.columns].to_numpy() == pytest.approx(ours.to_numpy(), rel=1e-2, abs=1e-3)
    assert gap(pd.read_csv(folder / "effect.csv")["estimate"], model.effect(1)["estimate"]) < 1e-2
    assert gap(pd.read_csv(folder / "gamma.csv")["estimate"], np.ravel(model.gamma())) < 1e-2
    bands = ["mean", "lower", "upper"]
    assert gap(pd.read_csv(folder / "results.csv")[bands], model.predict_interval(visits)[bands]) < 1e-3
    rows = ["term", "hypothesis"]
    assert (
        pd.read_csv(folder / "tests.csv")[rows].values.tolist()
        == model.tests().reset_index()[rows].values.tolist()
    )
    checksum = hashlib.md5((folder / "visits.csv").read_bytes()).hexdigest()
    assert f"{checksum} visits.csv" in (folder / "session.txt").read_text()


def test_r_can_use_the_saved_objects(audited):
    code = "library(nlme); x <- readRDS('fit.rds'); intervals(x$fit, which = 'fixed')"
    code += "; stopifnot('site' %in% rownames(anova(x$fit)))"
    if session.obstacle("refund") is None:
        code += "; stopifnot(inherits(x$step1$w, 'lfpca'))"
    in_r(code, audited[2])


def test_the_exported_resamples_are_the_bootstraps(audited):
    model, _, folder = audited
    for number, replicate in zip((1, 2, 3), model._analysis.uncertainty.each_replicate(), strict=False):
        exported = pd.read_csv(folder / f"pyldfr/resample_{number}/effect.csv")
        gamma = estimates.gamma(replicate.model, Regressor("trajectory", 0), None)
        theirs = trapezoid(gamma, gamma.columns)
        assert (abs(exported["estimate"] - theirs) < 0.1 * exported["se"]).all()


@misspecified
def test_a_gam_is_saved_and_each_wrong_table_is_named(tmp_path):
    visits = rich(10, "poisson")
    model = LDFR(**PYTHON, family="poisson", covariates="age", dynamics="exponential", n_knots=2).fit(visits)
    script = model.to_r(visits, tmp_path)
    for wrong in (["resample_2/effect"], ["coefficients", "effect", "gamma", "bands", "variances"]):
        for name in wrong:
            table = pd.read_csv(path := tmp_path / f"pyldfr/{name}.csv")
            table["variance" if name == "variances" else "estimate" if "/" in name else "upper"] += 1
            table.to_csv(path, index=False)
        run = subprocess.run(["Rscript", script], capture_output=True, text=True)
        named = run.stderr.partition("R DISAGREES with pyldfr in: ")[2].partition(".")[0].split(", ")
        assert sorted(name.split()[-1] for name in named) == sorted(name.split("/")[0] for name in wrong)
    assert "Bootstrap: NOT repeated" in run.stderr
    in_r("library(mgcv); fit <- readRDS('fit.rds')$fit; pdf(NULL); gam.check(fit); anova(fit)", tmp_path)


def test_the_script_repeats_the_fit(visits, tmp_path):
    visits = visits.sample(frac=1, random_state=0)
    visits.iloc[:5, 2], visits.iloc[5:8, 3:], visits.iloc[8, 10:20] = np.nan, np.nan, np.nan
    said = rerun(LDFR(**PYTHON).fit(visits), visits, tmp_path)
    assert ("starting from the exported scores" in said) == (session.obstacle("refund") is not None)
    assert "Step 2: repeated by nlme, from its own start." in said


@pytest.mark.refund
@pytest.mark.parametrize("kind", ["hourly", "tied", "one component", "late curves"])
@misspecified
def test_refund_repeats_what_fpca_lfda_cannot_take(kind, tmp_path):
    visits = small(n_points=24 if kind == "hourly" else 41)
    if kind == "tied":
        visits = visits.assign(time=(visits["time"] * 20).round() / 20)
    if kind == "late curves":
        visits.loc[visits["time"] < 0.08, "w_1":] = np.nan
    model = LDFR(**PYTHON, n_knots=4, n_components=1 if kind == "one component" else None)
    assert "curves_1: repeated by refund" in rerun(model.fit(visits), visits, tmp_path)


def test_the_script_fails_when_r_disagrees(visits, tmp_path):
    model = LDFR(**PYTHON, dynamics="exponential", n_knots=2).fit(visits)
    script = model.to_r(visits, tmp_path)
    table = pd.read_csv(tmp_path / "visits.csv")
    table.loc[3, "pyldfr"] += 0.02 * model.dispersion_**0.5
    table.to_csv(tmp_path / "visits.csv", index=False)
    run = subprocess.run(["Rscript", script], capture_output=True, text=True)
    assert run.returncode == 1
    assert "R agrees" not in run.stdout
    for words in ("R DISAGREES", "curves_1: NOT repeated", "from pyldfr's variances"):
        assert words in run.stderr


@pytest.fixture(scope="module", params=[LDFR, LPEER])
def awkward(request):
    """A fit to tied times, gaps, a visit without a curve, and curves far from zero."""
    visits = small(25).reset_index(drop=True)
    visits["time"] = (visits["time"] * 12).round() / 7
    visits.loc[:, "w_1":] += 100
    visits.loc[::5, "w_8":"w_30"], visits.loc[7, "w_1":] = np.nan, np.nan
    return request.param(**PYTHON, dynamics="linear", n_knots=2).fit(visits), visits


@misspecified
def test_other_curves_are_refused(awkward, tmp_path):
    model, visits = awkward
    curves = visits.loc[:, "w_1":]
    changed, lost, gained = curves.copy(), curves.copy(), curves.copy()
    changed.loc[3], lost.loc[3], gained.loc[7] = curves.loc[3] + 0.05, np.nan, curves.loc[3]
    cases = [(curves[::-1].set_axis(curves.index), "rows"), (curves * 1.001, "rows")]
    for other, words in [*cases, (changed, "in 1 of .*: row 3"), (lost, "in 1 of"), (gained, "in 1 of")]:
        with pytest.raises(DataError, match=f"not those that the model was fitted to.* {words}"):
            model.to_r(visits.assign(**other), tmp_path)
    assert not any(tmp_path.iterdir())


@misspecified
def test_the_same_curves_are_known_in_any_order_and_after_rounding(awkward):
    model, visits = awkward
    visits = visits.sample(frac=1, random_state=0, ignore_index=True)
    single = visits.astype(dict.fromkeys(visits.columns[1:], "float32"))
    for frame in (visits, single, pd.read_csv(io.StringIO(visits.to_csv(index=False, float_format="%.6g")))):
        assert gap(fitted_visits(model._model, frame).response, visits["y"]) == 0


@pytest.mark.parametrize("name", ["published", "adaptive", "lpfr", "lpeer"])
def test_a_model_of_format_1_knows_its_frame(name, tmp_path):
    visits = rich(15, "binomial").round(3)
    visits["date"] = pd.Timestamp("2024-01-01") + pd.to_timedelta((visits["time"] * 40).round(), "D")
    visits["any"] = (visits["y"] > visits["n"] / 2).map({True: "yes", False: "no"})
    assert load(ROOT / f"tests/data/format-1/{name}.ldfr").to_r(visits, tmp_path).exists()


@misspecified
def test_y_in_place_of_a_column_is_remembered(tmp_path):
    visits = small(25).round({"time": 1}).reset_index(drop=True)
    y, weights = 3 - 2 * visits["y"], 1 + visits.index % 3
    model = LDFR(**PYTHON, dynamics="exponential", n_knots=2)
    with pytest.raises(DataError, match="not the visits"):
        model.fit(visits).to_r(visits.assign(y=y), tmp_path)
    model.fit(visits, y, weights).save(tmp_path / "model.ldfr")
    shuffled = visits.sample(frac=1, random_state=0)
    rerun(load(tmp_path / "model.ldfr"), shuffled.reset_index(drop=True), tmp_path)
    written = pd.read_csv(tmp_path / "an export/visits.csv")
    assert gap(written[["y", "sample_weight"]], np.c_[y, weights][shuffled.index]) < 1e-9


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_every_argument_is_carried_over(family, tmp_path):
    visits = rich(20, family)
    rerun(LDFR(**everything(family), lags=0.1, n_knots=3).fit(visits), visits, tmp_path)


@pytest.mark.parametrize(
    ("model", "said"),
    [
        (LDFR(**PYTHON, dynamics="exponential", n_knots=0), "no exponential dynamics"),
        (LPEER(**PYTHON, degree=1), "exported columns"),
    ],
)
@misspecified
def test_what_r_cannot_rebuild_is_exported_and_said(model, said, tmp_path):
    assert said in rerun(model.fit(small(25)), small(25), tmp_path)


@pytest.mark.parametrize(
    "arguments",
    [
        {"serial": "exponential", "weights": "dose", "crossed": "site", "group": "pen"},
        {"curves_by": "arm", "crossed": "site", "n_components": 2},
        {"period": 0.4, "by": "arm", "time_effect": True, "season": True, "n_components": 2},
        {"curves": Curve("w_*", discrete=True), "family": "poisson", "period": 0.5, "n_components": 2},
        {"curves": None, "family": "poisson", "visit_effect": True, "weights": "dose", "crossed": "site"},
    ],
)
@misspecified
def test_random_effects_and_weights_are_carried_over(arguments, tmp_path):
    if "visit_effect" in arguments and version_key(find_installation().versions["mgcv"]) < (1, 9):
        pytest.skip("mgcv before 1.9 refuses more coefficients than responses")
    visits = rich(10, "negative_binomial").sample(frac=1, random_state=0)
    rerun(LDFR(**PYTHON | arguments, n_knots=2).fit(visits), visits, tmp_path)


@misspecified
def test_y_sample_weight_and_tied_times_are_carried_over(tmp_path):
    visits = rich(15).round({"time": 1}).sample(frac=1, random_state=0)
    y, weights = visits.pop("y"), np.r_[0, visits["dose"][1:] + 1]
    model = LDFR(**PYTHON | {"response": None, "curves": None}, n_knots=2, serial="exponential")
    script = model.fit(visits, y, weights).to_r(visits, tmp_path)
    subprocess.run(["Rscript", script], check=True, capture_output=True)
    found = pd.read_csv(tmp_path / "results.csv")["linear_predictor"]
    assert gap(found, model.predict(visits.assign(sample_weight=weights)[1:])) < 1e-3


@misspecified
def test_a_fit_that_r_cannot_repeat_is_refused(tmp_path):
    visits = rich(10, "poisson")
    model = LDFR(**PYTHON | {"curves": None}, family="poisson", serial="exponential").fit(visits)
    with pytest.raises(OptionError, match="no R script can repeat"):
        model.to_r(visits, tmp_path)


def test_users_text_stays_out_of_the_script_and_stays_text(visits, tmp_path):
    evil = '"); stop("ran'
    visits = visits.assign(
        id="=1+" + visits["id"].astype(str), **{evil: np.where(visits["id"] % 2, evil, "b")}
    )
    model = LDFR(**PYTHON | {"fpca": "python"}, covariates=[evil], dynamics="exponential").fit(visits)
    rerun(model, visits, tmp_path)
    assert 'stop("ran' not in (tmp_path / "an export/fit.R").read_text()
    assert "'=1+1" in pd.read_csv(tmp_path / "an export/key.csv")["label"].tolist()


def test_the_users_own_files_are_not_overwritten(model, visits, tmp_path):
    (tmp_path / "visits.csv").write_text("mine")
    with pytest.raises(OptionError, match="would overwrite"):
        model.to_r(visits, tmp_path)
    assert (tmp_path / "visits.csv").read_text() == "mine"
