"""The contrasts that the report quotes: changes of a curve of a usual size, and of a kind that occurs."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pandas as pd

from pyldfr._models.internals import analysis_of, model_of, tested
from pyldfr._models.ldfr import LDFR
from pyldfr._numerics.arrays import Floats
from pyldfr._results.estimates import chosen_levels
from pyldfr._results.inference.cautions import LEAST_PART, LEAST_SHARE, heights, share_in_part, share_in_span
from pyldfr._results.inference.hypotheses import EVIDENCE
from pyldfr._results.model import Model
from pyldfr._support.options import Part
from pyldfr.errors import ExtrapolationWarning, MisfitWarning, PyldfrWarning
from pyldfr.plot._effects import BAND_TIMES, band_limits

_ROUND = np.array([1, 2, 5, 10])
_INNER = np.linspace(0.1, 0.9, 161)  # of the study; at its very ends the intervals are widest
_UNITS = {"date": "day", **{unit: unit for unit in ("year", "month", "week", "day", "night", "hour")}}


@dataclass(frozen=True)
class Contrast:
    curve: str
    amount: float | Floats
    words: str  # such as "w higher by 2 along the whole curve"
    window: tuple[float, float] | None = None
    in_sds: float = 1.0  # of the curves' own variation of that kind

    def effect(self, model: LDFR, times: Any = None, **options: Any) -> pd.DataFrame:
        """As a ratio, where the link has one."""
        ratio = model_of(model).family.link.ratio is not None
        with warnings.catch_warnings():
            # The report says these things in its own words: see `occurs`, `is_seen` and `quoted_fit`.
            warnings.simplefilter("ignore", ExtrapolationWarning)
            warnings.simplefilter("ignore", MisfitWarning)
            grid = model_of(model).schema.curves[model_of(model).find(self.curve)].grid
            return model.effect(
                pd.Series(self._values(model_of(model)), grid),
                times,
                curve=self.curve,
                ratio=ratio,
                **options,
            )

    def occurs(self, model: LDFR) -> bool:
        """Whether it lies mostly within the span of the curves."""
        fitted = model_of(model)
        return share_in_span(fitted, fitted.find(self.curve), self._values(fitted)) >= LEAST_SHARE

    def is_seen(self, model: LDFR, part: Part) -> bool:
        """Whether that part of the curves varies enough in this way for the data to speak of it."""
        fitted = model_of(model)
        return share_in_part(fitted, fitted.find(self.curve), self._values(fitted), part) >= LEAST_PART

    def _values(self, model: Model) -> Floats:
        return self.amount * model.schema.curves[model.find(self.curve)].share_within(self.window)


def rise(model: Model, curve: str, where: str, window: tuple[float, float] | None = None) -> Contrast:
    """By 1, 2 or 5 times a power of ten: the nearest to the SD of the curves' average in the window."""
    p = model.find(curve)
    weights = model.schema.curves[p].share_within(window) * model.schema.curves[p].averaging
    sd = np.nanstd(heights(model, p, weights / weights.sum())) + 1e-300
    choices = _ROUND * 10.0 ** np.floor(np.log10(sd))
    amount = float(choices[np.abs(np.log(choices / sd)).argmin()])
    return Contrast(curve, amount, f"{curve} higher by {amount:,g} {where}", window, amount / sd)


def quoted_fit(model: LDFR) -> LDFR:
    """The fit whose assumptions hold: the model itself, or else the adaptive fit of the same visits."""
    return tested(model) if analysis_of(model).caution else model


def overall(model: LDFR, curve: str) -> Contrast:
    """A rise of the whole curve or, if the curves never move like that, their commonest change of shape."""
    fitted = model_of(model)
    is_lags = fitted.schema.curves[fitted.find(curve)].is_lags
    whole = rise(fitted, curve, "at every lag" if is_lags else "along the whole curve")
    if whole.occurs(model):
        return whole
    marginal = fitted.predictors[fitted.find(curve)].fpca.principal().marginal
    k = int(marginal.eigenvalues.argmax())
    shape = np.sqrt(marginal.eigenvalues[k]) * marginal.eigenfunctions[:, k]
    return Contrast(curve, shape, f"{curve} shifted by one standard deviation of its pattern {k + 1}")


def clearest_window(model: LDFR, curve: str, by: Hashable, part: Part) -> tuple[Contrast, pd.Index] | None:
    """A rise over the window where gamma's simultaneous band is most clear of zero, and the time of that."""
    fitted = model_of(model)
    layout, times = fitted.schema.curves[fitted.find(curve)], _seen(fitted, BAND_TIMES, by)
    band = model.gamma_interval(
        fitted.schema.clock.restore(times), simultaneous=True, curve=curve, by=by, part=part
    )
    run = _clearest_run(band, layout.grid)
    return run and (rise(fitted, curve, "there", run[1]), fitted.times_near(times[run[0]]))


def pointwise_window(model: LDFR, curve: str, by: Hashable) -> Contrast | None:
    """The same for the pointwise band of gamma's mean over time."""
    fitted = model_of(model)
    band = model.gamma_interval(average=True, curve=curve, by=by, part=parts(model, curve)[0])
    run = _clearest_run(band, fitted.schema.curves[fitted.find(curve)].grid)
    return run and rise(fitted, curve, "there", run[1])


def _clearest_run(band: pd.DataFrame, grid: Floats) -> tuple[int, tuple[float, float]] | None:
    """Of the points at which the band is on one side of zero: the number of its time, and its two ends."""
    _, lower, upper = band_limits(band, len(band) // len(grid))
    runs = [
        (row[start:stop].sum(), j, (float(grid[start]), float(grid[stop - 1])))
        for clearance in (lower, -upper)
        for j, row in enumerate(clearance)
        for start, stop in np.flatnonzero(np.diff(np.r_[False, row > 0, False])).reshape(-1, 2)
    ]
    return max(runs)[1:] if runs else None


def windows(model: LDFR, curve: str, by: Hashable, part: Part) -> list[tuple[Contrast, bool]]:
    """A rise over each of the model's `windows`, and whether the response goes up with it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PyldfrWarning)
        table = model.windows(curve=curve, part=part)
    table = table if by is None else table[table.iloc[:, 0] == by].iloc[:, 1:]
    return [
        (rise(model_of(model), curve, "there", (x.start, x.end)), x.estimate > 0) for x in table.itertuples()
    ]


def extremes(model: LDFR, change: Contrast, by: Hashable, part: Part) -> pd.Index:
    """The times at which the effect is lowest and highest, in their order."""
    clock, times = model_of(model).schema.clock, _seen(model_of(model), _INNER, by)
    effect = change.effect(model, clock.restore(times), by=by, part=part).iloc[:, -4].to_numpy()
    return model_of(model).times_near(times[effect.argmin()], times[effect.argmax()])


def _seen(model: Model, times: Floats, by: Hashable) -> Floats:
    return np.unique(model.to_seen(times, chosen_levels(model, by)[0][0]))


def varies(model: LDFR, curve: str) -> bool:
    """Whether the tests find an effect, and find that it changes."""
    tests = model.tests()
    return bool((tests["p_value"][tests["term"] == curve][:2] < EVIDENCE).sum() == 2)


def visit_word(model: Model) -> str:
    """What a row is called. One series has years or days, and no visits."""
    if len(model.schema.subjects) > 1:
        return "visit" if model.schema.has_time else "subject"
    return _UNITS.get(str(model.schema.time).lower(), "observation")


def has_two_parts(model: LDFR, curve: str) -> bool:
    """Whether the model tells a between-subject effect from a within-subject one."""
    fitted = model_of(model)
    return fitted.formula.has_departures(fitted.find(curve)) and visit_word(fitted) == "visit"


def parts(model: LDFR, curve: str) -> list[Part]:
    """The effects that the model has, and that the data speak of."""
    if not has_two_parts(model, curve):
        return ["trajectory"]
    change = overall(model, curve)
    return [part for part in get_args(Part) if change.is_seen(model, part)]
