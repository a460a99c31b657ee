"""Step 1 against refund: live where it is installed, and against its recorded numbers everywhere."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import COLUMNS, PYTHON, ROOT, gap, random_lines, run_r, small

from pyldfr import LDFR, Curve, LongitudinalFPCA, verify
from pyldfr._fpca import refund
from pyldfr._fpca.nonparametric import Schedule, Smoothers
from pyldfr.datasets import simulate_paper
from pyldfr.errors import BackendError, ConvergenceWarning, DataError, DynamicsWarning, FallbackWarning

STEP_ONE = {"subject": "id", "time": "time", "curves": "w_*"}
KINDS = [("nonparametric", "fpca.sc"), ("linear", "lme")]
GRID = np.linspace(0, 1, 41)
# refund's own estimator gives these in small studies, and it is what these tests compare with.
pytestmark = pytest.mark.filterwarnings("ignore:Some trajectories")


def recorded(prefix):
    with np.load(ROOT / "tests/data/refund.npz") as record:
        return {name.removeprefix(prefix): record[name] for name in record if name.startswith(prefix)}


@pytest.fixture
def recorded_visits():
    return pd.DataFrame(recorded("")["visits"], columns=["id", "time", "y", *(f"w_{r}" for r in range(41))])


@pytest.mark.parametrize(("dynamics", "method"), KINDS)
def test_numpy_gives_refunds_recorded_numbers(recorded_visits, dynamics, method):
    theirs = recorded(f"{method}/direct/")
    fpca = LongitudinalFPCA(**STEP_ONE, fpca="python", dynamics=dynamics).fit(recorded_visits)
    signs = np.sign((fpca.eigenfunctions_ * theirs["eigenfunctions"]).sum(axis=0))
    assert fpca.eigenvalues_ == pytest.approx(theirs["eigenvalues"], rel=1e-5)
    assert gap(fpca.eigenfunctions_ * signs, theirs["eigenfunctions"]) < 1e-4
    assert gap(fpca.trajectories()["score"].to_numpy().reshape(-1, 2) * signs, theirs["scores"]) < 1e-3
    rows = recorded_visits[:20]
    rebuilt = fpca.mean(rows["time"]) + fpca.transform(rows) @ fpca.eigenfunctions_.T
    assert gap(rebuilt, theirs["curves"]) < 2e-3
    if dynamics == "nonparametric":
        assert fpca.ranks_ == tuple(theirs["ranks"][:-1])


@pytest.mark.parametrize(("dynamics", "method"), KINDS)
def test_the_adapter_retraces_refunds_recorded_trajectories(recorded_visits, dynamics, method):
    result = recorded(f"{method}/script/") | {
        "processes": [recorded(f"{method}/process{k}/") for k in (0, 1)]
    }
    own = LongitudinalFPCA(**STEP_ONE, fpca="python").fit(recorded_visits)._result.marginal
    subject, time = recorded_visits["id"].to_numpy(int) - 1, recorded_visits["time"].to_numpy()
    marginal, found = refund.adapt(result, subject, time, own, dynamics, GRID, 0.0)

    # From the curves, as for a new subject.
    scores = (recorded_visits.to_numpy()[:, 3:] - marginal.mean(time)) @ marginal.score_weights
    ours = found.given(subject, time, scores, 50).scores(np.repeat(np.arange(50), 41), np.tile(GRID, 50))
    theirs = recorded(f"{method}/direct/")
    signs = np.sign((marginal.eigenfunctions * theirs["eigenfunctions"]).sum(axis=0))
    assert gap(marginal.eigenfunctions * signs, theirs["eigenfunctions"]) < 1e-8
    for k, process in enumerate(found.processes):
        # Where refund finds no noise it uses least squares, to which we add a slight ridge.
        assert gap(ours[:, k] * signs[k], theirs["scores"][:, k]) < (1e-8 if process.noise else 1e-4)

    result["processes"][1]["noise"] *= 2
    with pytest.raises(BackendError, match="cannot retrace"):
        refund.adapt(result, subject, time, own, dynamics, GRID, 0.0)


@pytest.mark.refund
def test_the_whole_fit_equals_a_hand_written_script():
    visits = simulate_paper(60, seed=2).visits
    theirs = run_r(
        """
        fpca <- refund::fpca.lfda(as.matrix(d[-(1:3)]), d$id, sequence(tabulate(d$id)), obsT = d$time,
                                  fbps.knots = 35, LongiModel.method = "fpca.sc")
        xi <- t(mapply(function(i, j) fpca$sFPCA.xiHat.bySubj[[i]][j, ], d$id, round(40 * d$time) + 1))
        Z0 <- pmax(outer(d$time, 1:15 / 16, "-"), 0)
        Z1 <- cbind(xi[, 1] * Z0, xi[, 2] * Z0)
        fit <- mgcv::gam(y ~ time * xi + Z0 + Z1 + s(id, bs = "re"), data = transform(d, id = factor(id)),
                         paraPen = list(Z0 = list(diag(15)), Z1 = list(diag(30))), method = "REML")
        band <- predict(fit, se.fit = TRUE)
        give(fitted = band$fit, se = band$se.fit, residual = fit$sig2)
        """,
        d=visits,
    )
    model = LDFR(**COLUMNS).fit(visits.sample(frac=1, random_state=0))
    assert (model.backend_.fpca, model.backend_.engine) == ("refund", "nlme")
    assert "refund" in model.backend_.versions
    band = model.predict_interval(visits, kind="mean")
    assert gap(band["mean"], theirs["fitted"]) < 1e-3 * theirs["residual"] ** 0.5
    assert band["se"].to_numpy() == pytest.approx(theirs["se"], rel=1e-3)


@pytest.mark.refund
@pytest.mark.parametrize("seed", range(4))
def test_numpy_agrees_with_refund_on_the_papers_design(seed):
    visits = simulate_paper(seed=seed).visits
    ours, theirs = (LDFR(**PYTHON | {"fpca": fpca}).fit(visits) for fpca in ("python", "refund"))
    assert ours.fpca_.ranks_ == theirs.fpca_.ranks_
    assert ours.fpca_.eigenvalues_ == pytest.approx(theirs.fpca_.eigenvalues_, rel=1e-4)
    assert gap(ours.predict(visits), theirs.predict(visits)) < 1e-4 * theirs.dispersion_**0.5


@pytest.mark.refund
@pytest.mark.parametrize("dynamics", ["nonparametric", "linear"])
def test_a_fitted_subject_under_a_new_name_gets_its_trajectory_back(visits, dynamics):
    visits.loc[visits.index[1], "w_5":"w_12"] = np.nan
    fpca = LongitudinalFPCA(**STEP_ONE, fpca="refund", dynamics=dynamics).fit(visits)
    again = fpca.trajectories(rows=visits.assign(id=visits["id"] + 1000))
    assert gap(again[["score", "se"]], fpca.trajectories()[["score", "se"]]) < 1e-9


@pytest.mark.refund
@pytest.mark.parametrize(
    "arguments",
    [{"n_components": 3}, {"dynamics": "exponential"}, {"method": "adaptive"}, {"pve": 0.8}],
    ids=str,
)
def test_refund_honours_the_arguments_off_the_lattice(arguments):
    visits = small(50)
    inner = visits["time"].between(0.1, 0.9)
    visits.loc[inner, "time"] += np.random.default_rng(0).uniform(-0.01, 0.01, inner.sum())
    ours, theirs = (
        LongitudinalFPCA(**STEP_ONE, fpca=name, **arguments).fit(visits) for name in ("python", "refund")
    )
    assert theirs.backend_.fpca == "refund"
    assert gap(ours.transform(visits), theirs.transform(visits)) < 1e-2


@pytest.mark.refund
def test_an_lme4_that_stops_short_is_reported(visits, monkeypatch):
    run = refund.run_refund

    def stuck(*arguments, **counts):
        found = run(*arguments, **counts)
        first, second = found.dynamics.processes
        processes = (first, replace(second, noise=second.noise / 100))
        return found._replace(dynamics=replace(found.dynamics, processes=processes))

    monkeypatch.setattr(refund, "run_refund", stuck)
    with pytest.warns(ConvergenceWarning, match="lme4 stopped short .* 2 of 'w'"):
        LongitudinalFPCA(**STEP_ONE, fpca="refund", dynamics="linear").fit(visits)


def twice_at_one_time(visits):
    return pd.concat([visits, small(seed=2)[:1].assign(id=1, time=visits["time"].iloc[0])])


LIMITS = {
    "39 points": (small(n_points=24), {}),
    "one component": (small(), {"n_components": 1}),
    "uneven": (small(), {"curves": Curve("w_*", grid=GRID**2)}),
    "share a grid time": (twice_at_one_time(small()), {"dynamics": "nonparametric"}),
}


@pytest.mark.parametrize("reason", LIMITS)
def test_what_fpca_lfda_cannot_take_goes_to_numpy_by_default(reason):
    visits, arguments = LIMITS[reason]
    with pytest.warns(FallbackWarning, match=reason):
        assert LongitudinalFPCA(**STEP_ONE | arguments).fit(visits).backend_.fpca == "python"


def test_named_refund_refuses_an_uneven_grid():
    visits, arguments = LIMITS["uneven"]
    with pytest.raises(BackendError, match="uneven"):
        LongitudinalFPCA(**STEP_ONE | arguments, fpca="refund").fit(visits)


def both(visits, **arguments):
    fits = [LongitudinalFPCA(**STEP_ONE, fpca=name, **arguments).fit(visits) for name in ("python", "refund")]
    assert fits[1].backend_.fpca == "refund"
    return fits


@pytest.mark.refund
@pytest.mark.parametrize("reason", sorted(set(LIMITS) - {"uneven"}))
def test_named_refund_takes_the_rest_by_its_building_blocks(reason):
    visits, arguments = LIMITS[reason]
    ours, theirs = both(visits, **arguments)
    assert gap(ours.transform(visits), theirs.transform(visits)) < 1e-3


@pytest.mark.refund
@pytest.mark.parametrize("dynamics", ["exponential", "linear", "nonparametric"])
@pytest.mark.parametrize("seen", [(0, 0.76), (0.2, 1)], ids=str)
def test_the_first_or_last_visits_may_lack_curves(dynamics, seen):
    visits = small(design=(12, 16))
    inside = visits["time"].between(*seen)
    visits.loc[~inside, "w_1":] = np.nan
    ours, theirs = both(visits, dynamics=dynamics)
    times = visits["time"][inside].unique()
    assert gap(ours.mean(times), theirs.mean(times)) < 1e-3
    assert gap(ours.transform(visits[inside]), theirs.transform(visits[inside])) < 1e-3


@pytest.mark.refund
def test_lmer_reaches_its_optimum():
    # One search by lmer stops 22 units of deviance short here.
    visits = simulate_paper(100, seed=4, n_points=41).visits
    ours, theirs = both(visits, dynamics="linear")
    assert gap(ours.transform(visits), theirs.transform(visits)) < 1e-3
    assert "lme4's search stopped short" in " ".join(theirs.summary().notes)


@pytest.mark.refund
def test_a_warning_of_every_lmer_search_is_passed_on():
    code = f"""
        source("{(ROOT / "r_scripts/fpca.R").as_posix()}")
        noisy <- function(x) {{ warning("trouble"); x }}
        said <- tryCatch(ldfr_lmer(noisy(y) ~ (time | id), visits), warning = conditionMessage)
        give(warned = as.numeric(identical(said, "trouble")))
    """
    assert run_r(code, visits=random_lines())["warned"] == 1


STOCK = """
fit <- refund::fpca.lfda(as.matrix(d[-(1:3)]), d$id + 1, sequence(tabulate(d$id + 1)), obsT = d$time,
                         numTEvalPoints = 21, fbps.knots = c(19, 35), LongiModel.method = "%s")
give(scores = do.call(rbind, fit$sFPCA.xiHat.bySubj))
"""


def from_stock(fpca, visits, method="fpca.sc"):
    """The largest distance of the trajectories from those of fpca.lfda called directly, in their SDs."""
    theirs = run_r(STOCK % method, d=visits)["scores"]
    ours = fpca.trajectories(np.arange(21) / 20)["score"].to_numpy().reshape(theirs.shape)
    return gap(ours * np.sign((ours * theirs).sum(axis=0)) / theirs.std(axis=0), theirs / theirs.std(axis=0))


@pytest.mark.refund
@pytest.mark.parametrize(("seed", "kind"), [*((seed, KINDS[0]) for seed in range(5)), (0, KINDS[1])])
def test_both_back_ends_give_unmodified_fpca_lfda_in_small_studies(seed, kind):
    # Visits of unequal number, which its "lme" dynamics need.
    visits = random_lines(seed=seed)[1:]
    ours, theirs = both(visits, dynamics=kind[0])
    assert gap(ours.transform(visits), theirs.transform(visits)) < 1e-3
    assert from_stock(theirs, visits, kind[1]) < 2e-3
    notes = " ".join(theirs.summary().notes)
    assert "dynamics from refund::fpca.lfda" in notes
    assert "restarted" not in notes


@pytest.mark.refund
def test_a_search_that_small_units_cut_short_is_restarted_with_a_note():
    visits = random_lines(seed=1)
    visits.loc[:, "w_0":] *= 1e-3
    ours, theirs = both(visits)
    assert from_stock(theirs, visits) > 0.01
    assert "mgcv's search for the smoothness stopped short" in " ".join(theirs.summary().notes)
    assert gap(ours.transform(visits), theirs.transform(visits)) < 1e-6


@pytest.mark.refund
def test_refund_is_not_credited_with_our_own_dynamics():
    visits = random_lines(seed=2, times=lambda rng: np.r_[rng.choice(21, 6, replace=False), 10] / 20)
    model = LDFR(**PYTHON | {"fpca": "refund"}, n_knots=3, dynamics="nonparametric", n_resamples=20).fit(
        visits
    )
    own = "pyldfr's own R code with mgcv"
    assert f"dynamics from {own}" in " ".join(model.summary().notes)
    assert model.summary().facts["Back ends"].startswith("fpca: components by refund")
    report = verify(model, visits)
    assert f"dynamics: confirmed by {own}, base R" in str(report)
    assert f"in its dynamics by {own}" in " ".join(report.notes)


@pytest.mark.r
@pytest.mark.parametrize("seed", range(6))
def test_the_search_for_the_smoothness_ends_where_mgcvs_does(seed):
    """GCV has several minima in such studies. This needs no refund."""
    visits, grid = random_lines(seed=seed), np.arange(21) / 20
    score, schedule = visits["w_20"].to_numpy(), Schedule(visits["id"].to_numpy(), visits["time"], grid)
    process, smooths = Smoothers(schedule).fit(score, 0.95)
    sums, seen = schedule.pair_sums(score - process.mean(visits["time"])[:, 0]), schedule.pairs > 0
    a, b = grid[np.argwhere(seen).T]
    theirs = run_r(
        """
        fits <- list(mgcv::gam(w_20 ~ s(time, k = 10), data = d),
                     mgcv::gam(z ~ te(a, b, k = 10), data = pairs, weights = n))
        give(freedom = sapply(fits, function(fit) sum(fit$edf)), gcv = sapply(fits, "[[", "gcv.ubre"))
        """,
        d=visits,
        pairs={"a": a, "b": b, "n": schedule.pairs[seen], "z": sums[seen] / schedule.pairs[seen]},
    )
    assert [smooth.freedom for smooth in smooths] == pytest.approx(theirs["freedom"], abs=0.02)
    assert [smooth.gcv for smooth in smooths] == pytest.approx(theirs["gcv"], rel=1e-6)


@pytest.mark.refund
def test_named_refund_turns_to_linear_dynamics_for_repeated_times(visits):
    with pytest.warns(DynamicsWarning, match="share a grid time"):
        fpca = LongitudinalFPCA(**STEP_ONE, fpca="refund").fit(twice_at_one_time(visits))
    assert (fpca.backend_.fpca, fpca.dynamics_) == ("refund", "linear")


@pytest.mark.parametrize("name", ["python", pytest.param("refund", marks=pytest.mark.refund)])
@pytest.mark.filterwarnings("ignore:Within refund")
def test_a_noise_variance_of_zero_turns_to_linear_dynamics(name):
    # Frequent visitors have large scores, and so the covariance exceeds the variance.
    often, once = small(40, design=(12, 12)), small(300, design=(1, 1), seed=2)
    once = once.assign(id=once["id"] + 100)
    curves = often.filter(like="w_").columns
    often[curves] = 4 * often[curves] - 3 * (2 + 5 * often[["time"]].to_numpy())
    visits = pd.concat([often, once])
    with pytest.warns(DynamicsWarning, match="noise variance is estimated as 0"):
        assert LongitudinalFPCA(**STEP_ONE, fpca=name).fit(visits).dynamics_ == "linear"
    with pytest.raises(DataError, match="dynamics='linear'"):
        LongitudinalFPCA(**STEP_ONE, fpca=name, dynamics="nonparametric").fit(visits)
