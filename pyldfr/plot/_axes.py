"""What the plots share: axes, labels, and the user's time on an axis."""

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyldfr._data.curves import CurveLayout
from pyldfr._data.spelling import find_labels
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._results.model import CurveModel, Model
from pyldfr._support.installers import import_extra
from pyldfr._support.messages import listing
from pyldfr._support.options import Window
from pyldfr.errors import DataError, OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FINE = np.linspace(0, 1, 161)
_LETTER_WIDTH = 0.58  # of the font's size, on average
_CLOCK_STEPS = (1 / 60, 1 / 12, 1 / 4, 1 / 2, 1, 2, 5, 10, 15, 30, 60, 120, 180, 240, 360)  # minutes
_MOST_TICKS = 6
_LONGEST_LABEL = 36  # letters in a line, which fit along the short side of a small figure


def prepare(ax: "Axes | None", title: object, x: object, y: object) -> "Axes":
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    # Matplotlib's own wrapping goes by the figure's edges, and would run into a neighbouring panel.
    points = ax.bbox.width * 72 / ax.figure.dpi
    letters = max(int(points / (_LETTER_WIDTH * float(ax.title.get_fontsize()))), 20)
    ax.set(
        title=text(textwrap.fill(str(title), letters)),
        xlabel=text(textwrap.fill(str(x), _LONGEST_LABEL)),
        ylabel=text(textwrap.fill(str(y), _LONGEST_LABEL)),
    )
    return ax


def along_curve(ax: "Axes | None", title: object, layout: CurveLayout, y: object) -> "Axes":
    """Axes with the curve's points across, as clock times if they are known to be."""
    if (origin := layout.origin) is None:
        lag = "lag" if layout.name.lower() == "lag" else f"lag of {layout.name}"
        ax = prepare(ax, title, lag if layout.is_lags else f"position along {layout.name}", y)
        if layout.discrete and not (layout.grid % 1).any():
            whole_ticks(ax.xaxis)
        if layout.lag_zero is not None:
            ax.locator_params("x", nbins=_MOST_TICKS)
            ax.xaxis.set_major_formatter(lambda lag, _: f"{lag:g}\n{layout.calendar_day(lag)}")
        return ax
    ax = prepare(ax, title, f"clock time along {layout.name}", y)
    ticker = import_extra("matplotlib.ticker", "plot")
    step = next(
        (step for step in _CLOCK_STEPS if np.ptp(layout.grid) <= _MOST_TICKS * step), _CLOCK_STEPS[-1]
    )
    ax.xaxis.set_major_locator(
        ticker.FixedLocator(np.arange(0, layout.grid[-1] + origin + step, step) - origin)
    )
    ax.xaxis.set_major_formatter(lambda minutes, _: _clock_time(origin + minutes))
    return ax


def text(value: object) -> str:
    """The user's words as they are: matplotlib would take $...$ as mathematics."""
    return str(value).replace("$", r"\$")


def legend(ax: "Axes", handles: Iterable[Any], labels: Iterable[object], title: object = "") -> None:
    """Beside the axes, where it covers no data."""
    beside: dict[str, Any] = {
        "loc": "upper left",
        "bbox_to_anchor": (1, 1),
        "frameon": False,
        "handlelength": 1.2,
    }
    ax.legend(list(handles), list(map(text, labels)), title=text(title), fontsize="small", **beside)


def time_colours(ax: "Axes", model: CurveModel) -> Any:
    """A scale of colours for times from 0 to 1, with its bar."""
    colours = import_extra("matplotlib.cm", "plot").ScalarMappable(cmap="viridis")
    colours.set_clim(0, 1)
    bar = ax.figure.colorbar(colours, ax=ax, label=text(model.schema.time))
    bar.set_ticks([0, 1], labels=time_names(model.schema.clock.restore(np.array([0.0, 1.0]))))
    return colours


def mark_no_effect(ax: "Axes", *, ratio: bool) -> None:
    """Ratios get a log axis, on which a half is as far from 1 as a double."""
    ax.axhline(1 if ratio else 0, color="0.4", linewidth=0.8)
    if ratio:
        ticker, (low, high) = import_extra("matplotlib.ticker", "plot"), ax.dataLim.intervaly
        ax.set_yscale("log")
        steps = (1, 2, 5) if high < 1000 * low else (1,)
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=steps) if high > 5 * low else ticker.AutoLocator())
        ax.yaxis.set_minor_locator(ticker.NullLocator())
        ax.yaxis.set_major_formatter("{x:g}")


def subjects_legend(ax: "Axes", model: CurveModel, lines: Iterable[Any], codes: Ints) -> None:
    if model.schema.subject is not None:
        legend(ax, lines, model.schema.subjects[codes], model.schema.subject)


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def window_label(layout: CurveLayout, window: Window | None) -> str:
    if window is None:
        return ""
    origin = layout.origin
    start, end = (
        place if isinstance(place, str) else f"{place:g}" if origin is None else _clock_time(origin + place)
        for place in window
    )
    lag = "lag " * layout.is_lags
    label = f" at {lag}{start}" if start == end else f" from {lag}{start} to {end}"
    if layout.lag_zero is None:
        return label
    return f"{label} ({' to '.join(dict.fromkeys(layout.calendar_day(float(x)) for x in window[::-1]))})"


def time_names(times: pd.Index) -> list[str]:
    """For a legend or a colour bar."""
    if isinstance(times, pd.DatetimeIndex):
        times = times.tz_localize(None)
    return list(times.map("{:g}".format) if times.dtype.kind == "f" else times.astype(str))


def time_label(model: CurveModel) -> str:
    if not model.schema.has_time:
        raise OptionError("This picture shows a course in time, and the model has no `time`.")
    clock = model.schema.clock
    return (
        f"{model.schema.time} ({_duration(clock.span)})"
        if clock.kind == "timedelta"
        else str(model.schema.time)
    )


def response_label(model: Model) -> str:
    response = model.schema.response
    assert response is not None
    return str(response.name) if response.levels is None else f"{response.name} = {response.levels[1]}"


def link_label(model: Model) -> str:
    link = model.family.link
    return f"{link.name} {response_label(model)}" if link.ratio else response_label(model)


def times(model: CurveModel, scaled: Floats) -> Any:
    """Times as matplotlib can place them. Those with a time zone are in UTC, where no hour comes twice."""
    values = model.schema.clock.restore(scaled)
    if isinstance(values, pd.TimedeltaIndex):
        return (values / pd.Timedelta(1, _duration(model.schema.clock.span))).to_numpy()
    if values.dtype.kind in "iuf":
        return values.to_numpy()
    return pd.to_datetime(values, utc=True).tz_localize(None).to_numpy()


def mark_times(axis: Any, model: CurveModel) -> None:
    """Ticks that suit the kind of time."""
    clock = model.schema.clock
    if clock.kind in ("date", "datetime"):
        dates, zone = import_extra("matplotlib.dates", "plot"), clock.ends[0].tzinfo or "UTC"
        days = pd.DatetimeIndex(clock.restore(np.unique(model.visits.time)))
        few_days = days.is_normalized and clock.span.days <= _MOST_TICKS  # which would get ticks at hours
        locator = dates.AutoDateLocator(zone, minticks=3, maxticks=_MOST_TICKS + 1)
        axis.set_major_locator(dates.DayLocator(tz=zone) if few_days else locator)
        axis.set_major_formatter(lambda place, _: _date_label(axis, place, zone))
    elif clock.kind == "integer":
        whole_ticks(axis)


def whole_ticks(axis: Any) -> None:
    axis.set_major_locator(
        import_extra("matplotlib.ticker", "plot").MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10])
    )


def seen_times(model: CurveModel, time: Floats = FINE) -> pd.Index:
    """Even times for a picture. Those at which nobody was seen give way to a visit's, and will be hidden."""
    return model.schema.clock.restore(model.to_seen(time))


def hide_unseen(model: CurveModel, values: Any, time: Floats = FINE, level: int | None = None) -> Floats:
    """With NaN in the rows for those of some even times whose cells hold no visit's time."""
    is_seen = np.abs(model.to_seen(time, level) - time) <= np.diff(time).max(initial=0) / 2
    return np.where(is_seen, np.asarray(values, float).T, np.nan).T


def time_band(
    ax: "Axes", model: Model, table: pd.DataFrame, centre: str, time: Floats = FINE, level: int | None = None
) -> Any:
    x = times(model, time)
    estimate, lower, upper = hide_unseen(model, table[[centre, "lower", "upper"]], time, level).T
    (line,) = ax.plot(x, estimate)
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    mark_times(ax.xaxis, model)
    return line


def time_map(ax: "Axes", model: CurveModel, grid: Floats, values: Floats, label: str, **style: Any) -> "Axes":
    """A surface at the FINE times (upwards) and the curve's points (across)."""
    values = hide_unseen(model, values)
    mesh = ax.pcolormesh(grid, times(model, FINE), values, shading="nearest", rasterized=True, **style)
    ax.figure.colorbar(mesh, ax=ax, label=text(label))
    mark_times(ax.yaxis, model)
    return ax


def choose_subjects(model: CurveModel, subjects: Any, n: int) -> Ints:
    """The codes of the subjects named, or of the `n` with the most responses, and then the most visits."""
    if subjects is None:
        order, visits = model.schema.subject_order(), model.visits
        counts = np.bincount(visits.subject, visits.usable + 1e-6)[order]
        return order[np.sort(np.argsort(-counts, kind="stable")[:n])]
    ids = pd.Series(subjects if pd.api.types.is_list_like(subjects) else [subjects])
    codes = find_labels(ids, model.schema.subjects)
    if (codes < 0).any():
        raise DataError(f"Subject {listing(ids[codes < 0])} is not in the fit.")
    return codes


def _date_label(axis: Any, place: float, zone: Any) -> str:
    """The first tick has the whole date. Matplotlib would put the last one's month or day in a corner."""
    to_date = import_extra("matplotlib.dates", "plot").num2date
    low, high = sorted(axis.get_view_interval())
    places = [tick for tick in axis.get_majorticklocs() if low <= tick <= high]
    moment, ticks = to_date(place, zone), to_date(places, zone)
    before = [tick for tick in ticks if tick < moment]
    if any(tick.hour or tick.minute or tick.second or tick.microsecond for tick in ticks):
        hour = moment.time().isoformat()
        hour = hour.rstrip("0") if moment.microsecond else hour.removesuffix(":00")
        if not before:
            return f"{hour}\n{moment:%b-%d}\n{moment:%Y}"
        return hour if before[-1].date() == moment.date() else f"{hour}\n{moment:%b-%d}"
    if all(tick.day == tick.month == 1 for tick in ticks):
        return f"{moment:%Y}"
    day = f"{moment:%b}" if all(tick.day == 1 for tick in ticks) else f"{moment:%b-%d}"
    return day if before and before[-1].year == moment.year else f"{day}\n{moment:%Y}"


def _clock_time(minutes: float) -> str:
    return (
        (pd.Timestamp(0) + pd.Timedelta(seconds=round(60 * minutes))).strftime("%H:%M:%S").removesuffix(":00")
    )


def _duration(span: pd.Timedelta) -> Any:
    return next((unit for unit in ("days", "hours", "minutes") if span >= pd.Timedelta(2, unit)), "seconds")
