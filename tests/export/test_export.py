"""The exported script, run by plain Rscript, and the objects that it saves."""

import hashlib
import shutil

import numpy as np
import pandas as pd
import pytest
from in_r import BARE, CHEAP, SMALL, rscript, skip_refund, skip_search, succeeds
from support import PYTHON, gap, misspecified, rich, small

from pyldfr import LDFR, LPFR, load
from pyldfr._r import session

pytestmark = [pytest.mark.r, misspecified]


def rerun(model, visits, folder):
    script = model.to_r(visits, folder / "an export")
    done = succeeds(script, cwd=folder)
    results = pd.read_csv(script.with_name("results.csv"))
    rows = visits.iloc[results["row"] - 1]
    assert len(rows) == visits[model.response].count()
    assert gap(results["linear_predictor"], model.predict(rows, scale="link")) < 1e-3
    return done.stderr


def named_as_wrong(done):
    assert done.returncode == 1
    assert "R agrees" not in done.stdout
    return set(done.stderr.partition("R DISAGREES with pyldfr in: ")[2].partition(".")[0].split(", "))


def edit(path, **columns):
    pd.read_csv(path).assign(**columns).to_csv(path, index=False)


@pytest.fixture(scope="module")
def audited(tmp_path_factory):
    """A published fit, its export once R has run it, and what R said."""
    visits, folder = rich(20).rename(columns={"y": "milk yield"}), tmp_path_factory.mktemp("audit")
    # The curves must differ in level, for a rise of 1 to have an effect.
    level = np.random.default_rng(0).normal(size=21)[visits["id"]]
    visits[[*visits.filter(like="w_"), "milk yield"]] += level[:, None]
    model = LDFR(**SMALL | {"response": "milk yield"}, covariates=["age", "site"]).fit(visits)
    return model, visits, folder / "an export", rerun(model, visits, folder)


def test_r_writes_the_tables_under_the_users_names(audited):
    model, visits, folder, _ = audited
    assert "milk_yield ~ t + age + site + w_line" in (folder / "fit.R").read_text()
    for name, ours in {"coefficients": model.coefficients_, "variances": model.variances_.to_frame()}.items():
        theirs = pd.read_csv(folder / f"{name}.csv", index_col=0)
        assert list(theirs.index) == list(ours.index)
        assert theirs[ours.columns].to_numpy() == pytest.approx(ours.to_numpy(), rel=1e-2, abs=1e-3)
    limits = ["estimate", "lower", "upper"]
    assert 0 < gap(pd.read_csv(folder / "effect.csv")[limits], model.effect(1)[limits]) < 1e-2
    assert 0 < gap(pd.read_csv(folder / "gamma.csv")["estimate"], np.ravel(model.gamma())) < 1e-2
    bands = ["mean", "lower", "upper"]
    assert 0 < gap(pd.read_csv(folder / "results.csv")[bands], model.predict_interval(visits)[bands]) < 1e-3
    theirs, rows = pd.read_csv(folder / "tests.csv"), ["term", "hypothesis"]
    assert theirs[rows].values.tolist() == model.tests()[rows].values.tolist()
    assert gap(theirs["p_value"], model.tests()["p_value"]) < 0.02
    checksum = hashlib.md5((folder / "visits.csv").read_bytes()).hexdigest()
    assert f"{checksum} visits.csv" in (folder / "session.txt").read_text()


@pytest.mark.refund
def test_the_script_says_what_it_repeated(audited):
    for words in ("Step 1 for w was repeated by refund", "from its own start", "both steps for 3 of"):
        assert words in audited[3]
    assert "NOT repeated" not in audited[3]


def test_a_fresh_r_can_use_and_update_the_saved_lme(audited):
    code = """
        x <- readRDS("fit.rds")
        library(nlme)
        intervals(x$fit, which = "fixed")
        stopifnot("site" %in% rownames(anova(x$fit)))
        smaller <- update(x$fit, . ~ . - site, method = "ML")
        stopifnot(smaller$method == "ML", length(fixef(x$fit)) - length(fixef(smaller)) == 2)
    """
    if session.obstacle("refund") is None:
        code += 'stopifnot(inherits(x$step1$w, "lfpca"))'
    succeeds("-e", "; ".join(code.strip().splitlines()), cwd=audited[2])


def test_a_fresh_r_can_use_and_update_the_saved_gam(tmp_path):
    visits = rich(10, "poisson")
    rerun(LDFR(**BARE, family="poisson", covariates="age", offset="shift").fit(visits), visits, tmp_path)
    code = """
        library(mgcv)
        fit <- readRDS("fit.rds")$fit
        pdf(NULL); gam.check(fit); anova(fit)
        stopifnot(max(abs(fitted(update(fit)) - fitted(fit))) < 1e-4)
        smaller <- update(fit, . ~ . - age)
        stopifnot(identical(setdiff(names(coef(fit)), names(coef(smaller))), "age"))
    """
    succeeds("-e", "; ".join(code.strip().splitlines()), cwd=tmp_path / "an export")


def test_each_wrong_table_is_named_and_none_is_shown_as_rs(tmp_path, monkeypatch):
    skip_refund(monkeypatch)
    visits = small(20).assign(age=lambda frame: frame["id"] % 7)
    model = LDFR(**CHEAP, covariates="age").fit(visits)
    script = model.to_r(visits, tmp_path)
    planted = {
        "variances": ("variance", "variances"),
        "coefficients": ("upper", "covariates"),
        "fixed_effects": ("estimate", "fixed effects"),
        "effect": ("estimate", "effects"),
        "gamma": ("lower", "band of gamma"),
        "intercept": ("estimate", "intercept"),
        "simultaneous": ("multiple", "simultaneous band"),
    }
    for name, (column, _) in planted.items():
        edit(tmp_path / f"pyldfr/{name}.csv", **{column: 999.0})
    edit(tmp_path / "pyldfr/bands.csv", upper=999.0, link=lambda x: x["link"] + 0.02 * model.dispersion_**0.5)
    wrong = {quantity for _, quantity in planted.values()} | {"prediction bands", "predictions"}
    assert named_as_wrong(rscript(script)) == wrong
    for name, (column, _) in (planted | {"results": ("upper", "")}).items():
        assert pd.read_csv(tmp_path / f"{name}.csv")[column].abs().max() < 200


@pytest.mark.parametrize("searches", [True, False])
def test_rs_variances_say_where_they_come_from(searches, tmp_path, monkeypatch):
    if not searches:
        skip_search(monkeypatch)
    said = rerun(LDFR(**BARE).fit(small(20)), small(20), tmp_path)
    sources = set(pd.read_csv(tmp_path / "an export/variances.csv")["source"])
    assert sources == {"R's own search" if searches else "R's search from pyldfr's estimates"}
    assert ("nlme found the variances from its own start" in said) == searches
    assert ("nlme started from pyldfr's variances" in said) != searches
    handed = said.partition("R was handed these by pyldfr: ")[2]
    assert handed.startswith("nothing but the data" if searches else "the variances and other parameters")


def test_y_in_place_of_a_column_is_remembered(tmp_path):
    visits = small(25).round({"time": 1}).reset_index(drop=True)
    y, weights = 3 - 2 * visits["y"], 1 + visits.index % 3
    with pytest.MonkeyPatch.context() as patch:
        skip_refund(patch)
        LDFR(**CHEAP).fit(visits, y, weights).save(tmp_path / "model.ldfr")
        shuffled = visits.sample(frac=1, random_state=0)
        rerun(load(tmp_path / "model.ldfr"), shuffled.reset_index(drop=True), tmp_path)
    written = pd.read_csv(tmp_path / "an export/visits.csv")
    assert gap(written[["y", "sample_weight"]], np.c_[y, weights][shuffled.index]) < 1e-9


def test_y_sample_weight_and_tied_times_are_carried_over(tmp_path):
    visits = rich(15).round({"time": 1}).sample(frac=1, random_state=0)
    y, weights = visits.pop("y"), np.r_[0, visits["dose"][1:] + 1]
    model = LDFR(**BARE | {"response": None}, serial="exponential")
    succeeds(model.fit(visits, y, weights).to_r(visits, tmp_path))
    found = pd.read_csv(tmp_path / "results.csv")["linear_predictor"]
    assert gap(found, model.predict(visits.assign(sample_weight=weights)[1:])) < 1e-3


def test_users_text_stays_out_of_the_code_and_stays_text(tmp_path, monkeypatch):
    skip_refund(monkeypatch)
    visits, evil = small(20), '"); stop("ran'
    visits = visits.rename(columns=lambda name: name.replace("w_", f"w{evil}_")).assign(
        id="=1+" + visits["id"].astype(str), **{evil: np.where(visits["id"] % 2, evil, "b")}
    )
    model = LDFR(**CHEAP | {"curves": f"w{evil}_*"}, covariates=[evil]).fit(visits)
    rerun(model, visits, tmp_path)
    for path in (tmp_path / "an export").rglob("*.R"):
        assert 'stop("ran' not in path.read_text(encoding="utf-8")
    assert "'=1+1" in pd.read_csv(tmp_path / "an export/key.csv")["label"].tolist()


# Wherever the script is run, and however R is set up


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """An export with a factor, once a plain R has run it."""
    visits, folder = rich(10), tmp_path_factory.mktemp("plain")
    model = LDFR(**BARE, covariates=["site", "age"]).fit(visits)
    rerun(model, visits, folder)
    return model, visits, folder / "an export"


def assert_same_results(folder, plain):
    for name in ("coefficients.csv", "fixed_effects.csv", "variances.csv", "results.csv", "tests.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(folder / name), pd.read_csv(plain[2] / name))


@pytest.mark.parametrize(
    "code",
    [
        'source("my work/fit.R")',
        'source("my work/fit.R", chdir = TRUE)',
        'setwd("my work"); source("fit.R")',
        'f <- function() source("my work/fit.R", local = TRUE); f()',
    ],
)
def test_the_script_can_be_sourced_from_any_folder(code, plain, tmp_path):
    plain[0].to_r(plain[1], tmp_path / "first place")
    shutil.move(tmp_path / "first place", tmp_path / "my work")
    (tmp_path / "mine.R").write_text(code)
    succeeds("mine.R", cwd=tmp_path)
    assert_same_results(tmp_path / "my work", plain)
    assert {path.name for path in tmp_path.iterdir()} == {"my work", "mine.R"}


@pytest.mark.parametrize(
    "profile",
    [
        'setwd("elsewhere")',
        'options(contrasts = c("contr.sum", "contr.poly"), na.action = "na.fail")',
        'options(OutDec = ",", digits = 3, scipen = 100, warn = 2)',
        "t <- scale <- solve <- sweep <- outer <- function(...) stop('masked')",
    ],
)
def test_rs_profile_changes_neither_the_results_nor_their_place(profile, plain, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "profile.R").write_text(profile + "\n")
    plain[0].to_r(plain[1], tmp_path / "my work")
    variables = {"R_PROFILE_USER": str(tmp_path / "profile.R"), "PWD": str(tmp_path)}
    succeeds(str(tmp_path / "my work/fit.R"), cwd=tmp_path, **variables)
    assert_same_results(tmp_path / "my work", plain)
    assert not any((tmp_path / "elsewhere").iterdir())


def test_the_users_options_are_put_back(plain, tmp_path):
    plain[0].to_r(plain[1], tmp_path)
    code = 'options(OutDec = ","); source("fit.R"); stopifnot(getOption("OutDec") == ",")'
    succeeds("-e", code, cwd=tmp_path)


# R's objects in Python


def in_live_r(code, objects):
    from rpy2.robjects import r

    return r(f"function(x) {code}")(objects)


@pytest.mark.parametrize(
    "model",
    [
        LDFR(**CHEAP, covariates=["age", "site"], smooth="dose", by="arm", lags=0.2),
        LDFR(**CHEAP, covariates="site", curves_by="arm"),
        LDFR(**BARE, covariates="arm", by="site"),
        LPFR(**PYTHON, covariates="site", dynamics="linear", n_knots=3, n_basis=6),
    ],
    ids=["by and smooth", "curves_by", "two levels", "LPFR"],
)
def test_the_fixed_effects_are_those_of_the_live_lme(model, monkeypatch):
    skip_refund(monkeypatch)
    skip_search(monkeypatch)
    visits = rich(20)
    theirs = in_live_r("nlme::fixef(x$fit)", objects := model.fit(visits).to_rpy2(visits))
    se = np.asarray(in_live_r("sqrt(diag(vcov(x$fit)))", objects))
    assert list(model.fixed_effects_.index) == list(theirs.names)
    assert gap(model.fixed_effects_ / se, np.asarray(theirs) / se) < 1e-3


@pytest.mark.refund
def test_to_rpy2_gives_refunds_result_and_leaves_nothing_behind(audited, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model, visits, *_ = audited
    before = list(in_live_r("ls(globalenv())", 0))
    objects = model.to_rpy2(visits)
    assert list(objects.names) == ["fit", "step1"]
    theirs = np.asarray(in_live_r("x$step1$w$mFPCA.evalues", objects))
    ours = np.asarray(model.fpca_.eigenvalues_)
    assert theirs / theirs[0] == pytest.approx(ours / ours[0], rel=1e-4)
    assert in_live_r('update(x$fit, method = "ML")$method', objects)[0] == "ML"
    assert list(in_live_r("ls(globalenv())", 0)) == before
    assert not any(tmp_path.iterdir())
