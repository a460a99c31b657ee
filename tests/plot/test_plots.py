"""Each picture draws the model's own numbers, under the user's names."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from support import PYTHON, gap, misspecified, rich, small

from pyldfr import LDFR, plot
from pyldfr.datasets import simulate_sows
from pyldfr.errors import DataError, OptionError

Figure = pytest.importorskip("matplotlib.figure").Figure
Path = pytest.importorskip("matplotlib.path").Path
SHAPE = np.cos(2 * np.pi * np.linspace(0, 1, 41))  # a change that the simulated curves show


def draw(picture, *arguments, **options):
    ax = Figure().subplots()
    assert picture(*arguments, ax=ax, **options) is ax
    ax.figure.savefig(io.BytesIO())
    return ax


def legend(ax):
    return [label.get_text() for label in ax.get_legend().get_texts()]


def ticks(axis):
    low, high = axis.get_view_interval()
    pairs = zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=True)
    return {label.get_text(): place for place, label in pairs if low <= place <= high}


def limits(ax, n=0):
    """The lower and the upper edge of a band."""
    corners = pd.DataFrame(ax.collections[n].get_paths()[0].vertices)
    return corners.groupby(0)[1].agg(["min", "max"])


def test_pictures_of_step_one(model, visits):
    fpca, own = model.fpca_, visits[visits["id"] == 3]
    lines = draw(plot.curves, model, visits, subject=3).lines
    assert gap([line.get_ydata() for line in lines], own.filter(like="w_")) == 0
    assert gap(draw(plot.eigenfunctions, fpca).lines[2].get_ydata(), fpca.eigenfunctions_[:, 1]) == 0
    assert (
        gap(
            [bar.get_height() for bar in draw(plot.scree, fpca).patches], 100 * fpca.explained_variance_ratio_
        )
        < 1e-9
    )
    line = draw(plot.scores, model, component=2, subjects=[3]).lines[0]
    assert (
        gap(line.get_ydata(), fpca.transform(pd.DataFrame({"id": 3, "time": line.get_xdata()}))[:, 1]) < 1e-9
    )
    surface = draw(plot.mean_surface, model).collections[0].get_array().reshape(-1, 41)
    assert gap(surface[[0, -1]], fpca.mean([0, 1])) < 0.5


def test_pictures_of_step_two(model, visits):
    own = visits[visits["id"] == 3]
    path, points = draw(plot.trajectories, model, subjects=3).lines
    assert gap(path.get_ydata(), model.trajectories(path.get_xdata(), rows=own)["mean"]) < 1e-9
    assert gap(points.get_xydata(), own[["time", "y"]]) < 1e-9
    line = draw(plot.intercept, model).lines[0]
    assert gap(line.get_ydata(), model.intercept(line.get_xdata())["estimate"]) < 1e-9
    assert (
        gap(draw(plot.gamma, model).collections[0].get_array().reshape(-1, 41)[0], model.gamma(0).iloc[0])
        < 1e-9
    )
    assert sum(len(line.get_xdata()) for line in draw(plot.responses, model).lines) == len(visits)
    residuals = np.sort(model.residuals("quantile"))
    assert gap(draw(plot.qq, model).lines[-1].get_ydata(), residuals) < 1e-9
    assert gap(np.sort(draw(plot.residuals, model).lines[-1].get_ydata()), residuals) < 1e-9
    with pytest.raises(DataError, match="Subject 99 is not in the fit"):
        plot.trajectories(model, subjects=[99])


def test_autocorrelation_shows_in_its_picture():
    visits = small(100, design="moderate")
    alternating = (-1) ** (visits.groupby("id").cumcount() + visits["id"])
    bars = draw(
        plot.autocorrelation, LDFR(**PYTHON).fit(visits.assign(y=visits["y"] + 3 * alternating))
    ).patches
    assert bars[1].get_height() < -0.8
    assert bars[3].get_height() > 0.8


@pytest.mark.parametrize("family", ["binomial", "negative_binomial", "gamma"])
def test_quantile_residuals_are_normal_under_the_true_model(family):
    options = {
        "family": family,
        "offset": "eta",
        "random": "none",
        "trials": "n" if family == "binomial" else None,
    }
    theory, sample = draw(plot.qq, LDFR(**PYTHON, **options).fit(rich(100, family))).lines[-1].get_data()
    assert gap(theory[50:-50], sample[50:-50]) < 0.2


@pytest.mark.parametrize("start", [pd.Timestamp("2024-01-01", tz="UTC"), pd.Timedelta(0)])
def test_names_and_units_are_the_users_own(visits, start):
    names = {"time": "when", "y": r"cost $\nonsense$"}
    visits = visits.assign(time=start + pd.to_timedelta(40 * visits["time"], "D").dt.round("D")).rename(
        columns=names
    )
    model = LDFR(**PYTHON | {"time": "when", "response": names["y"]}).fit(visits)
    for name in sorted(set(plot.__all__) - {"nonlinear"}):
        draw(getattr(plot, name), model, *{"curves": [visits], "effect": [SHAPE]}.get(name, []))
    ax = draw(plot.trajectories, model)
    assert ax.get_xlabel() == ("when (days)" if isinstance(start, pd.Timedelta) else "when")
    assert ax.get_ylabel() == r"cost \$\nonsense\$"


def test_the_summary_keeps_text_as_text_in_html(visits):
    visits = visits.assign(**{"<i>": np.where(visits["id"] % 2, "<b>", "&")}).rename(
        columns={"y": "<script>"}
    )
    page = LDFR(**PYTHON | {"response": "<script>"}, covariates=["<i>"]).fit(visits).summary()._repr_html_()
    assert "&lt;script&gt;" in page
    assert "&lt;i&gt;[&lt;b&gt;]" in page
    assert not any(tag in page for tag in ("<script>", "<i>", "<b>"))


@misspecified
def test_pictures_take_the_level():
    model = LDFR(**PYTHON, curves_by="arm", n_knots=2, dynamics="linear").fit(rich(20))
    meshes = {by: draw(plot.gamma, model, by=by).collections[0] for by in ("control", "treated")}
    assert meshes["control"].get_clim() == meshes["treated"].get_clim()
    for by, mesh in meshes.items():
        assert gap(mesh.get_array().reshape(-1, 41)[[0, -1]], model.gamma([0, 1], by=by)) < 1e-9
    (line,) = draw(plot.intercept, model, by="treated").lines
    assert (
        gap(line.get_ydata()[[0, -1]], model.intercept([0, 1]).query("arm == 'treated'")["estimate"]) < 1e-9
    )
    ax = draw(plot.effect, model, SHAPE)
    assert legend(ax) == ["control", "treated"]
    for by, line in zip(legend(ax), ax.lines, strict=False):
        assert gap(line.get_ydata()[[0, -1]], model.effect(SHAPE, [0, 1], by=by)["estimate"]) < 1e-9
    assert legend(draw(plot.effect, model, SHAPE, by="treated")) == ["treated"]
    for picture in (plot.gamma, plot.gamma_slices):
        with pytest.raises(OptionError, match="Say which level"):
            picture(model)
    for picture in (plot.gamma, plot.gamma_slices, plot.intercept):
        with pytest.raises(OptionError, match="Did you mean 'treated'"):
            picture(model, by="traeted")


@misspecified
def test_pictures_of_curves_refuse_a_model_without_them(visits):
    model = LDFR(**PYTHON | {"curves": None}).fit(visits)
    for picture in (
        plot.mean_surface,
        plot.eigenfunctions,
        plot.scree,
        plot.scores,
        plot.gamma,
        plot.gamma_slices,
    ):
        with pytest.raises(OptionError, match="no curves"):
            picture(model)
    with pytest.raises(OptionError, match="no curves"):
        plot.curves(model, visits)


@pytest.mark.parametrize(
    "options", [{"level": 0.95, "simultaneous": True}, {"level": 0.8, "simultaneous": False}]
)
def test_the_map_is_hatched_just_where_the_band_includes_zero(model, options):
    ax = draw(plot.gamma, model, **options)
    band = model.gamma_interval(np.linspace(0, 1, 81), **options)
    rings = ax.collections[1].get_paths()[0].to_polygons()
    veiled = sum(Path(ring).contains_points(band[["position", "time"]]) for ring in rings) % 2 == 1
    assert 0 < veiled.mean() < 1
    assert (veiled == (band["lower"] * band["upper"] < 0)).all()
    assert legend(ax)[0].endswith(f"{options['level']:.0%} band excludes zero")
    assert len(ax.collections) == 3
    assert not ax.collections[1].get_facecolor().any()  # Hatching alone leaves the colours true.


@misspecified
def test_a_map_of_nothing_says_so(visits):
    model = LDFR(**PYTHON).fit(visits.assign(y=np.random.default_rng(0).normal(size=len(visits))))
    assert legend(draw(plot.gamma, model)) == ["simultaneous 95% band includes zero everywhere"]
    bare = draw(plot.gamma, model, level=None)
    assert (len(bare.collections), bare.get_legend()) == (1, None)


def test_slices_and_effects_have_the_models_bands(model):
    ax = draw(plot.gamma_slices, model, [0.2, 0.7], level=0.9, simultaneous=True)
    late = model.gamma_interval([0.2, 0.7], 0.9, True).query("time == 0.7")
    assert legend(ax) == ["0.2", "0.7"]
    assert gap(ax.lines[1].get_xydata(), late[["position", "estimate"]]) < 1e-9
    assert gap(limits(ax, 1), late[["lower", "upper"]]) < 1e-9
    assert legend(draw(plot.gamma_slices, model)) == ["0.1", "0.5", "0.9"]

    ax = draw(plot.effect, model, SHAPE, window=(0, 0.9), level=0.8)
    table = model.effect(SHAPE, ax.lines[0].get_xdata(), 0.8, window=(0, 0.9))
    assert gap(ax.lines[0].get_ydata(), table["estimate"]) < 1e-9
    assert gap(limits(ax), table[["lower", "upper"]]) < 1e-9
    assert ax.lines[1].get_ydata() == [0, 0]


@misspecified
def test_a_ratio_is_drawn_against_one():
    model = LDFR(**PYTHON, family="poisson", n_knots=2, dynamics="linear").fit(rich(20, "poisson"))
    line, nothing = draw(plot.effect, model, SHAPE, ratio=True).lines
    assert gap(np.log(line.get_ydata()), model.effect(SHAPE, line.get_xdata())["estimate"]) < 1e-9
    assert nothing.get_ydata() == [1, 1]


@misspecified
@pytest.mark.parametrize(
    ("spelling", "places"),
    [("%H:%M", (1200, 1680)), ("%H%M", (1200, 1680)), (None, (360, 840)), (None, (None, None))],
)
def test_clock_times_label_the_curve(spelling, places):
    visits = simulate_sows(20, n_groups=2, n_points=48, seed=1).visits
    if places[0] is None:
        visits.attrs.clear()
    if spelling:
        hours = pd.date_range("2024-01-01 14:00", periods=48, freq="30min").strftime(f"temp_{spelling}")
        visits = visits.rename(columns=dict(zip(visits.filter(like="temp_"), hours, strict=True)))
    columns = {"subject": "sow", "time": "day", "response": "intake", "curves": "temp_*"}
    model = LDFR(**PYTHON | columns, n_knots=2, dynamics="linear").fit(visits)
    for picture in (plot.curves, plot.mean_surface, plot.eigenfunctions, plot.gamma, plot.gamma_slices):
        found = ticks(draw(picture, model, *[visits] * (picture is plot.curves)).xaxis)
        assert (found.get("20:00"), found.get("04:00")) == places


def test_times_are_shown_in_their_own_zone_through_a_change_of_clocks(visits):
    start = pd.Timestamp("2024-10-26 12:00", tz="Europe/Berlin")
    model = LDFR(**PYTHON).fit(visits.assign(time=start + pd.to_timedelta(visits["time"].round(3), "D")))
    ax = draw(plot.intercept, model)
    assert (np.diff(ax.lines[0].get_xydata()[:, 0]) > 0).all()
    assert ticks(ax.xaxis)["00:00\nOct-27"] == pytest.approx(
        ax.xaxis.convert_units(np.datetime64("2024-10-26T22:00"))
    )
    assert "00:00\nOct-27" in ticks(draw(plot.gamma, model).yaxis)


@misspecified
def test_plain_dates_get_no_hours_and_long_titles_wrap():
    visits = simulate_sows(30, n_groups=2, n_points=24, seed=1).visits.query("day <= 4")
    name = "the feed that was eaten by the sow in the course of one whole day, in kilograms"
    visits = visits.assign(
        day=[datetime.date(2024, 3, 10 + day) for day in visits["day"]], **{name: visits["intake"]}
    )
    columns = {"subject": "sow", "time": "day", "response": name, "curves": "temp_*"}
    ax = draw(plot.gamma, LDFR(**PYTHON | columns, n_knots=2, dynamics="linear").fit(visits))
    assert list(ticks(ax.yaxis)) == ["Mar-11\n2024", "Mar-12", "Mar-13", "Mar-14"]
    assert name in ax.get_title().replace("\n", " ")
    assert 0 < ax.title.get_window_extent().x0 < ax.title.get_window_extent().x1 < ax.figure.bbox.x1


def test_each_date_on_an_axis_can_be_read_across_a_new_year(visits):
    days = pd.Timestamp("2023-12-05") + pd.to_timedelta((40 * visits["time"]).round(), "D")
    axis = draw(plot.intercept, LDFR(**PYTHON).fit(visits.assign(time=days))).xaxis
    years = []
    for label, place in ticks(axis).items():
        day, _, year = label.partition("\n")
        years += [year] if year else []
        assert axis.convert_units(pd.Timestamp(f"{years[-1]}-{day}")) == place
    assert years == ["2023", "2024"]
    assert axis.get_offset_text().get_text() == ""
