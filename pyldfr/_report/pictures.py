"""The report's pictures, each with its title and caption, and drawn as PNG.

Titles are left to the page, where they wrap at any width.
"""

import io
import warnings
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyldfr import plot
from pyldfr._models.internals import model_of
from pyldfr._models.ldfr import LDFR
from pyldfr._numerics.arrays import Flags
from pyldfr._report import contrasts
from pyldfr._results.prediction.predict import Band
from pyldfr._support.installers import import_extra
from pyldfr._support.messages import setting
from pyldfr._support.options import Part, as_list
from pyldfr.errors import OptionError
from pyldfr.plot._axes import response_label

_ABOUT = {
    "departure": "This map is for a curve that departs, at one visit, from what is usual for its subject. ",
    "trajectory": "This map is for a subject whose curves differ from the others' at every visit. ",
}
_SMALL, _LARGE, _DPI = (4.7, 3.5), (9.0, 5.2), 150  # inches
_BEFORE, _AFTER = np.array([0.75, 0.55]), 0.1  # inches for the usual labels: left and below, and opposite
_SPARE = 0.8  # inches all around for longer labels. A layout engine would draw each picture three times.
_EDGE = 20  # pixels, more than a space between words: ink there may go on beyond the picture
_PAD = 6  # pixels beyond a label
_STYLE = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "0.6",
    "axes.labelcolor": "0.2",
    "xtick.color": "0.35",
    "ytick.color": "0.35",
    "legend.edgecolor": "0.9",
}


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str  # how to read it
    draw: Callable[..., Any]  # takes `ax`
    large: bool = False
    names_subjects: bool = False  # in its legend

    def render(self, *, hide_ids: bool) -> list[bytes]:
        """A large picture comes again in the small size, whose labels can be read on a phone."""
        with import_extra("matplotlib.style", "plot").context(["default", _STYLE]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # The title and caption have the name too.
            figure = import_extra("matplotlib.figure", "plot").Figure(_SMALL, _DPI)
            ax = self.draw(ax=figure.subplots())
            ax.set_title("")
            if hide_ids and self.names_subjects and ax.get_legend():
                ax.get_legend().remove()
            return [_png(figure, size) for size in [_LARGE] * self.large + [_SMALL]]


def of_effects(model: LDFR, curve: str) -> Iterator[Picture]:
    fitted, response = model_of(model), response_label(model_of(model))
    levels: list[Hashable] = list(fitted.schema.levels("curves_by")) or [None]
    suffix = {by: "" if by is None else f", for {model.curves_by} {by}" for by in levels}
    visit, is_lags = contrasts.visit_word(fitted), fitted.schema.curves[fitted.find(curve)].is_lags
    across = "the lag" if is_lags else "the place along the curve"
    reading = (
        f"Across is {across}, and upwards is {fitted.schema.time}. Red means that more "
        f"{curve} there goes with more {response}, and blue with less. Colours inside an outline are "
        "clear of zero (a 95% band for the whole map at once); hatched parts could be chance. "
        "The map, called gamma, tells only of ways in which the curves really vary: "
        "read broad areas, not single points."
    )
    part, *others = contrasts.parts(model, curve)
    title = f"Where and when {curve} goes with {response}"
    maps: list[tuple[str, str, dict[str, Any]]] = [(title, "", {"part": part})]
    if part == "departure":
        reading = _ABOUT[part] + reading
    for other in others:
        whose = "one visit's own" if other == "departure" else "a lasting difference in"
        maps.append((f"The same for {whose} {curve}", _ABOUT[other], {"part": other}))
    for lag in as_list(model.lags):
        about = "This map is for the subject's earlier curve, beside the present one. "
        maps.append((f"The same for {curve} at lag {lag}", about, {"lag": lag}))
    for title, about, which in maps if fitted.schema.has_time else []:
        for by in levels:
            draw = partial(plot.gamma, model, curve=curve, by=by, **which)
            caption = f"{about}It is read like the first map." if about else reading
            yield Picture(title + suffix[by], caption, draw, large=True)
    for by in levels:
        yield Picture(
            f"{'Lag by lag' if is_lags else 'Along the curve'}{suffix[by]}",
            "The first map averaged over time or, if the association changes, cut at its two extremes. "
            * fitted.schema.has_time
            + f"Above zero, more {curve} goes with more {response}. Each shaded band is a 95% interval for "
            "one point at a time, and so is less strict than the findings.",
            partial(_along_curve, model, curve, by, part),
        )
    ratio = fitted.family.link.ratio
    over_time = Picture(
        "The size of the association over time",
        f"The {ratio or 'difference'} for {response}, given the change of {curve} that the findings "
        "quote for the whole curve. Where the shaded 95% interval covers the grey line at "
        f"{int(bool(ratio))}, the data are consistent with no association at that time.",
        partial(_effect_over_time, model, curve),
    )
    yield from [over_time] * fitted.schema.has_time
    if len(levels) == 1 and not np.ndim(contrasts.overall(model, curve).amount):
        yield Picture(
            "The exposure-response curve",
            f"The {ratio or 'difference'} for {response} at each average of {curve}, against the usual one, "
            "with a 95% interval. The marks below show the data."
            + " Each average is judged at the times when it occurs." * fitted.schema.has_time
            + f" This model is linear in the curve; a threshold needs {setting('nonlinear', True)}."
            * (not model.nonlinear),
            partial(plot.exposure_response, model, curve=curve, ratio=ratio is not None),
        )
    if model.nonlinear:
        yield Picture(
            "Is the association a straight line?",
            f"Each point is one {visit}. Grey shows the straight-line account, and red the whole one. Where "
            "they part, the association bends; where they nearly coincide, the fit found no bend.",
            partial(plot.nonlinear, model, curve=curve),
        )


def _along_curve(model: LDFR, curve: str, by: Hashable, part: Part, ax: Any) -> Any:
    varies = contrasts.varies(model, curve)
    times = contrasts.extremes(model, contrasts.overall(model, curve), by, part) if varies else None
    return plot.gamma_slices(model, times, curve=curve, by=by, part=part, average=not varies, ax=ax)


def _effect_over_time(model: LDFR, curve: str, ax: Any) -> Any:
    change = contrasts.overall(model, curve)
    if not change.occurs(model):
        raise OptionError("the curves vary too little, beside their noise")
    ratio = model_of(model).family.link.ratio is not None
    part = contrasts.parts(model, curve)[0]
    return plot.effect(model, change.amount, curve=curve, part=part, ratio=ratio, ax=ax)


def of_response(model: LDFR, quoted: LDFR) -> Iterator[Picture]:
    fitted, response = model_of(model), response_label(model_of(model))
    scale = f" It is on the {fitted.family.link.name} scale." if fitted.family.link.ratio else ""
    band = (
        "The band should hold about 95% of them."
        if Band.of(fitted, 0.95, "auto", "response").observation
        else "The 95% band is for the line, and many points may lie outside it."
    )
    line = "A line should run through the middle of its points."
    if fitted.is_binary:
        line = "A line is the probability of an event."
    is_series = len(fitted.schema.subjects) == 1
    yield Picture(
        f"{response}, as observed",
        f"Each point is one {contrasts.visit_word(fitted)}."
        if is_series
        else "Each line joins one subject's visits. A large study shows 40, with many visits and with few.",
        partial(plot.responses, model, subjects=_some_subjects(model, 40)),
    )
    yield Picture(
        "The common course over time",
        f"The {quoted.method} model's baseline for {response}, with a 95% interval: an average curve, any "
        f"numeric covariate at 0 and any factor at its first level. "
        f"Read its shape more than its height.{scale}"
        + " Brief rises and falls that all subjects share are left out here, as the model's time effect."
        * any(factor.is_time_effect for factor in model_of(quoted).formula.crossed),
        partial(plot.intercept, quoted),
    )
    yield Picture(
        "The fit" if is_series else "The fit for two subjects",
        f"Points are observed, and lines are the model's. {'Each colour is a subject. ' * (not is_series)}"
        f"{line} {band}",
        partial(plot.trajectories, model, subjects=_some_subjects(model, 2)),
        names_subjects=True,
    )


def _some_subjects(model: LDFR, n: int) -> pd.Index:
    """From the most responses down. The longest stayers alone would hide an event that ends the visits."""
    fitted = model_of(model)
    order = fitted.schema.subject_order()
    counts = np.bincount(fitted.responses.subject, minlength=len(order))[order]
    ranked = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    return fitted.schema.subjects[order[np.unique(ranked[np.arange(n) * len(ranked) // n])]]


def of_residuals(model: LDFR) -> Iterator[Picture]:
    visit = contrasts.visit_word(model_of(model))
    yield Picture(
        "Are the misses of the expected sizes?",
        "A residual is how far the model misses a response. Here they are sorted, and set against what the "
        f"model expects. They should follow the line; points that leave it at the ends are unusual {visit}s.",
        partial(plot.qq, model),
    )
    yield Picture(
        "Are the misses even?",
        f"Each point is one {visit}. They should form a level cloud around zero. A funnel or a bend means "
        "that the model suits some values better than others.",
        partial(plot.residuals, model),
    )
    if not model_of(model).schema.has_time:
        return
    yield Picture(
        "Does one miss foretell the next?",
        f"Blue bars show how alike the misses are, some {visit}s apart. They should end within the grey "
        "range. Bars well above it mean that the intervals may be too narrow, or come from a few extreme "
        f"{visit}s in a row.",
        partial(plot.autocorrelation, model),
    )


def of_curves(model: LDFR, visits: pd.DataFrame, curve: str) -> Iterator[Picture]:
    visit, is_series = contrasts.visit_word(model_of(model)), len(model_of(model).schema.subjects) == 1
    has_time = model_of(model).schema.has_time
    yield Picture(
        f"One subject's curves of {curve}" if visit == "visit" else f"The curves of {curve}",
        f"The data as measured: each line is one {visit}{', from early (dark) to late (yellow)' * has_time}.",
        partial(plot.curves, model, visits, curve=curve),
    )
    if has_time:
        yield Picture(
            f"The average {curve}",
            "Each horizontal cut is the average curve at one time. Yellow is high, and dark is low. "
            "Where nothing was measured, it is extrapolated.",
            partial(plot.mean_surface, model, curve=curve),
        )
    yield Picture(
        f"The main patterns of {curve}",
        "The ways in which curves depart from the average, also called components. A line that stays on one "
        "side of zero moves the whole curve; one that crosses it trades one part against another.",
        partial(plot.eigenfunctions, model, curve=curve),
    )
    yield Picture(
        "How much each pattern accounts for",
        "Bars give each pattern's share of the variation between curves, and the line their running total.",
        partial(plot.scree, model, curve=curve),
    )
    if not has_time:
        return
    yield Picture(
        "The first pattern over time",
        f"A score is how much of a pattern a curve has. Points are single {visit}s, and lines are the smooth "
        f"courses that the model draws through them.{' Each colour is a subject.' * (not is_series)}",
        partial(plot.scores, model, curve=curve),
        names_subjects=True,
    )


def _png(figure: Any, size: tuple[float, float], spare: float = _SPARE) -> bytes:
    """Cut to the size, or as little beyond it as the labels need. Only a very long label is drawn twice."""
    whole = np.add(size, 2 * spare)
    figure.set_size_inches(whole)
    figure.subplots_adjust(*(spare + _BEFORE) / whole, *1 - (spare + _AFTER) / whole)
    canvas = import_extra("matplotlib.backends.backend_agg", "plot").FigureCanvasAgg(figure)
    canvas.draw()
    pixels, margin, png = np.asarray(canvas.buffer_rgba()), int(spare * _DPI), io.BytesIO()
    inked = pixels.view(np.int32)[:, :, 0] != -1  # White has every bit set.
    if spare == _SPARE and np.count_nonzero(inked[_EDGE:-_EDGE, _EDGE:-_EDGE]) < np.count_nonzero(inked):
        return _png(figure, size, 8 * spare)
    kept = pixels[_kept(inked.any(axis=1), margin), _kept(inked.any(axis=0), margin)]
    import_extra("PIL.Image", "plot").fromarray(kept).convert("RGB").save(png, "png", compress_level=4)
    return png.getvalue()


def _kept(inked: Flags, margin: int) -> slice:
    ink = np.flatnonzero(inked)
    return slice(max(min(ink[0] - _PAD, margin), 0), max(ink[-1] + _PAD, len(inked) - margin))
