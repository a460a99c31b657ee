import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import PYTHON, misspecified, rich, small

from pyldfr import LDFR, LFPCR, LPEER, LPFR
from pyldfr import evaluation as ev
from pyldfr.errors import DataError, ExtrapolationWarning, OptionError


def test_criteria_on_numbers_worked_by_hand():
    assert ev.prediction_error([1, 1, 7, np.nan], [0, 0, 0, 9]) == pytest.approx(17**0.5)
    assert ev.prediction_error([1, 1, 7], [0, 0, 0], subjects=["a", "a", "b"]) == pytest.approx(5)
    assert ev.true_positive_rate([1, 1, 1, 0], [0.5, 0.9, 0.2, 0.9]) == pytest.approx(2 / 3)
    band = pd.DataFrame({"lower": [0, 0, 0], "upper": [1, 1, 4]})
    assert ev.coverage([1, 2, 3], band) == pytest.approx(2 / 3)
    assert ev.coverage([1, 2, 3], band, subjects=[1, 1, 2]) == pytest.approx(0.75)
    assert (ev.band_length(band), ev.band_length(band, [1, 1, 2])) == (2, 2.5)
    assert np.isnan(ev.prediction_error([1, 2], [1, np.nan]))
    with pytest.raises(DataError, match="differ in length"):
        ev.prediction_error([1, 2], [1])


@given(st.lists(st.integers(0, 5), min_size=2, max_size=40), st.integers(1, 6), st.integers(0, 99))
def test_splits_hold_out_what_they_say(ids, size, seed):
    frame = pd.DataFrame({"id": ids, "t": np.random.default_rng(seed).permutation(len(ids))})
    counts = frame.groupby("id").size()
    random = ev.split_random_visits(frame, subject="id", size=size, seed=seed)
    last = ev.split_last_visits(frame, subject="id", time="t", size=size)
    for test in (random, last):
        assert (pd.Series(test).groupby(frame["id"]).sum() == np.minimum(size, counts - 1)).all()
    assert (frame["t"][last] > frame["id"][last].map(frame[~last].groupby("id")["t"].max())).all()
    whole = ev.split_subjects(frame, subject="id", size=size, seed=seed)
    assert frame["id"][whole].nunique() == min(size, len(counts) - 1)
    assert not set(frame["id"][whole]) & set(frame["id"][~whole])


def test_a_share_is_right_on_average():
    frame = pd.DataFrame({"id": np.repeat(np.arange(2000), 3)})
    assert ev.split_random_visits(frame, subject="id", size=0.2).mean() == pytest.approx(0.2, abs=0.02)


@misspecified
def test_compare_gives_each_models_own_errors():
    visits, models = small(60, delta=5), {"LDFR": LDFR(**PYTHON), "LPFR": LPFR(**PYTHON)}
    test = ev.split_random_visits(visits, subject="id", size=2)
    table = ev.compare(models, visits, split=[test]).set_index("model")
    predicted = LDFR(**PYTHON).fit(visits[~test]).predict(visits[test])
    assert table["out_error"]["LDFR"] == pytest.approx(ev.prediction_error(visits["y"][test], predicted))
    assert table["out_error"]["LDFR"] < 0.7 * table["out_error"]["LPFR"]
    assert not hasattr(models["LDFR"], "backend_")


@pytest.mark.filterwarnings("ignore::pyldfr.errors.ExtrapolationWarning")
@pytest.mark.parametrize("split", ["random_visits", "last_visits", "subjects"])
@misspecified
def test_compare_is_the_same_in_parallel(split):
    visits, models = rich(30, "poisson"), {"counts": LDFR(**PYTHON, family="poisson", n_knots=3)}
    one, two = (
        ev.compare(models, visits, split=split, n_splits=2, n_jobs=n).drop(columns="seconds") for n in (1, 2)
    )
    pd.testing.assert_frame_equal(one, two)
    assert one["out_error"].nunique() == 2


def make_task():
    def task(seed, delta):  # A local function goes to workers by value.
        import pyldfr

        visits = pyldfr.datasets.simulate_paper(40, delta=delta, n_points=21, seed=seed).visits
        model = pyldfr.LDFR(**arguments, dynamics="linear").fit(visits)
        return {"seed": seed, "aic": np.float64(model.aic_)}

    arguments = dict(PYTHON)
    return task


CELLS = [{"delta": 0}, {"delta": 5}]


@misspecified
@pytest.mark.filterwarnings("ignore:The regression leaves out")
@pytest.mark.slow
def test_a_study_gives_the_same_numbers_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    alone = ev.run_study(make_task(), 2, cells=CELLS)
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(**settings) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config("dask"),
    ):
        spread = ev.run_study(make_task(), 2, cells=CELLS, n_jobs=-1)
        assert any(worker.host == "127.0.0.1" for worker in cluster.scheduler.workers.values())
        assert cluster.scheduler.n_tasks > 0
    pd.testing.assert_frame_equal(alone, spread, check_exact=True)
    assert alone["aic"].nunique() == 4


def test_a_study_resumes_after_an_interruption(tmp_path):
    calls, path = [], tmp_path / "study.jsonl"

    def task(seed, delta):
        calls.append(seed)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return [{"x": seed + delta}, {"x": np.nan}]

    with pytest.raises(KeyboardInterrupt):
        ev.run_study(task, 3, cells=CELLS, checkpoint=path)
    path.write_text(path.read_text()[:-5])  # The third result was only half written.
    resumed = ev.run_study(task, 3, cells=CELLS, checkpoint=path)
    assert len(calls) == 4 + 4
    pd.testing.assert_frame_equal(resumed, ev.run_study(task, 3, cells=CELLS))
    path.write_text("id,y\n1,2\n")
    with pytest.raises(OptionError, match="not a checkpoint"):
        ev.run_study(task, 1, cells=CELLS, checkpoint=path)


@misspecified
@pytest.mark.parametrize("kind", [LDFR, LPFR, LPEER, LFPCR])
def test_the_null_twin_keeps_all_but_the_curves(kind):
    visits = rich(20).assign(k=lambda v: v["n"] - 3)
    test = ev.split_random_visits(visits, subject="id", size=2) & visits["time"].between(0.1, 0.9).to_numpy()
    options = PYTHON | {"n_knots": 2, "dynamics": "linear", "crossed": "site"}
    options |= {"lags": 0.1} if kind is LDFR else {}
    model = kind(**options, curves_by="arm")
    table = ev.compare({"m": model}, visits, split=[test], null=True, sample_weight=visits["k"])
    assert list(table["model"]) == ["m", "m, no curves"]
    null = kind(**options | {"curves": None}, by="arm", weights="k")
    scored = visits[test & (visits["k"] > 0)]
    error = ev.prediction_error(scored["y"], null.fit(visits[~test]).predict(scored), scored["id"])
    assert table["out_error"][1] == pytest.approx(error)
    assert list(ev.compare({"n": null}, visits, split=[test], null=True)["out_error"]) == pytest.approx(
        [error]
    )


@misspecified
@pytest.mark.parametrize("family", ["binary", "binomial", "poisson", "negative_binomial"])
def test_the_deviance_is_twice_the_loss_of_log_likelihood(family):
    visits = rich(20, family.replace("binary", "binomial"))
    if family == "binary":
        visits = visits.assign(y=1 * (visits["y"] > 3), n=1)
    options = {
        "family": family.replace("binary", "binomial"),
        "trials": "n" if family == "binomial" else None,
    }
    model = LDFR(**PYTHON | {"curves": None}, **options, n_knots=2)
    test = ev.split_random_visits(visits, subject="id", size=2)
    y, n, mean = visits["y"][test], visits["n"][test], model.fit(visits[~test]).predict(visits[test])
    if family.startswith("bin"):
        loss = stats.binom.logpmf(y, n, y / n) - stats.binom.logpmf(y, n, mean)
    else:
        loss = stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, mean)
    assert ev.compare({"m": model}, visits, split=[test])["deviance"][0] == pytest.approx(2 * loss.mean())


@misspecified
@pytest.mark.parametrize("method", ["published", "adaptive"])
def test_a_forecast_sees_no_later_curve(method):
    visits = small(30).sample(frac=1, random_state=0)
    model = LDFR(**PYTHON, method=method, n_knots=2, dynamics="linear")
    table = ev.compare({"m": model}, visits, split="forecast", size=8, n_splits=1)
    start = np.unique(visits["time"])[-8]
    model.fit(visits[visits["time"] < start])
    later = visits[visits["time"] >= start].sort_values("time")
    with pytest.warns(ExtrapolationWarning):
        blind = [model.predict(later[later["time"] <= t])[-len(rows) :] for t, rows in later.groupby("time")]
    with pytest.warns(ExtrapolationWarning):
        peeking = model.predict(later)
    errors = [ev.prediction_error(later["y"], p, later["id"]) for p in (np.concatenate(blind), peeking)]
    assert table["out_error"][0] == pytest.approx(errors[0]) != errors[1]
    with pytest.raises(OptionError, match="fewer than two to fit"):
        ev.compare({"m": model}, visits, split="forecast", size=40)


@misspecified
@pytest.mark.filterwarnings("ignore::pyldfr.errors.ExtrapolationWarning")
@pytest.mark.parametrize("split", ["random_visits", "last_visits", "subjects", "forecast"])
def test_no_fit_sees_a_test_row(split):
    calls = []

    class Watched(LDFR):
        def fit(self, X):
            calls.append([X])
            return super().fit(X)

        def predict_interval(self, rows, **options):
            calls[-1].append(rows)
            return super().predict_interval(rows, **options)

    ev.compare({"m": Watched(**PYTHON | {"curves": None}, n_knots=2)}, small(20), split=split, n_splits=3)
    assert len(calls) == 3
    for fitted, _, test, *_ in calls:
        assert len(test) > 0
        assert fitted.index.intersection(test.index).empty
        assert (fitted["time"].max() < test["time"].min()) == (split == "forecast")
