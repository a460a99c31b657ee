"""Everything that a fit leaves behind, and how new rows join it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pyldfr._data.clock import TIME_ROUNDING
from pyldfr._data.columns import has_column
from pyldfr._data.occasions import Occasions
from pyldfr._data.schema import Schema, Visits
from pyldfr._data.variables import Response
from pyldfr._families import FAMILIES, Distribution
from pyldfr._fpca.components import Components
from pyldfr._fpca.expansion import Expansion
from pyldfr._mixed.design import MixedFit
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._numerics.seasons import gaps
from pyldfr._r.backends import Backend
from pyldfr._support.messages import listing, quoted, suggest, warn
from pyldfr._terms.formula import Formula
from pyldfr._terms.regressors import Predictor, Trajectories
from pyldfr.errors import OptionError, TimeExtrapolationWarning


@dataclass(frozen=True)
class CurveModel:
    """Step 1, with what it read off each fitted visit. The curves themselves are not kept."""

    schema: Schema
    visits: Visits  # sorted by subject, and then by time
    predictors: tuple[Predictor, ...]
    backend: Backend
    notes: tuple[str, ...]

    def read(self, frame: pd.DataFrame, schema: Schema, *, responses: bool = False) -> Visits:
        """`schema` is the model's own, with codes for any new subjects."""
        visits = schema.read(frame, responses=responses)
        for j, variable in enumerate(schema.variables):
            if variable.role == "variance_by":
                visits.variables[np.isnan(visits.variables[:, j]), j] = np.inf
            if variable.role == "weights" and not (responses and has_column(frame, variable.name)):
                # The weight at which a response has the fit's average variance.
                average = 1 / np.nanmean(1 / self.visits.variables[:, j])
                visits.variables[np.isnan(visits.variables[:, j]), j] = average
        pairs = zip(self.predictors, schema.curves, strict=True)
        return replace(
            visits, projections=tuple(p.read(layout.read(frame), visits.time) for p, layout in pairs)
        )

    def trajectories(self, visits: Visits | None = None) -> Trajectories:
        """Given the fitted visits, or the same ones in another order."""
        visits = self.visits if visits is None else visits
        return Trajectories.of(self.predictors, visits, len(self.schema.subjects))

    def find(self, curve: str | None) -> int:
        """The position of a predictor. Its name may be left out if it is the only one."""
        names = [predictor.name for predictor in self.predictors]
        if not names:
            raise OptionError("This model has no curves.")
        if curve is None and len(names) == 1:
            return 0
        if curve not in names:
            raise OptionError(f"Say which predictor, with {quoted('curve')}. {suggest(curve, names)}")
        return names.index(curve)

    def seen_times(self, level: int | None = None) -> Floats:
        """Sorted and distinct: of all visits, or of those at one level of `curves_by`."""
        return np.unique(self.visits.time)

    def to_seen(self, time: Floats, level: int | None = None) -> Floats:
        """Each time, or that of the nearest visit if it lies in a gap, or before or after all visits."""
        seen = self.seen_times(level)
        later = np.searchsorted(seen, time)
        nearest = seen[np.searchsorted((seen[1:] + seen[:-1]) / 2, time)]
        is_unseen = np.r_[True, gaps(seen), True][later] & (np.abs(time - nearest) > TIME_ROUNDING)
        return np.where(is_unseen, nearest, time)

    def check_times(self, time: Floats) -> None:
        outside = (time < -TIME_ROUNDING) | (time > 1 + TIME_ROUNDING)
        if outside.any():
            first, last = self.schema.clock.restore(np.array([0.0, 1.0]))
            others = self.schema.clock.restore(np.unique(time[outside]))
            others = listing(np.round(others, 9) if others.dtype.kind == "f" else others)
            warn(
                f"Column {self.schema.time!r} has {others}, outside the fitted times, {first} to {last}. "
                "Every trend is held at its value at the nearer end, "
                "and bands widen with the distance.",
                TimeExtrapolationWarning,
            )


@dataclass(frozen=True)
class Model(CurveModel):
    """Both steps."""

    formula: Formula
    fit: MixedFit
    index: pd.Index | None  # of the fitted frame; a file of format 1 has none
    positions: Ints | None  # of the visits in that frame
    # What a published fit keeps of each curve, to fit step 1 again. Formats 3 and 4 kept components.
    kept: tuple[Expansion | Components, ...] = ()
    occasions: tuple[Occasions, ...] = ()  # for each curve that subjects share
    given: tuple[str, ...] = ()  # "response" and "weights", if `fit` had them apart from the frame

    @cached_property
    def expansions(self) -> tuple[Expansion, ...]:
        """Of a published fit's curves. Those of an older file are rebuilt from the scores that it has."""
        own = zip(self.predictors, self.visits.projections, strict=True)
        kept = self.kept or [Components(p.fpca.marginal, p.n_components, scores) for p, scores in own]
        return tuple(
            one
            if isinstance(one, Expansion)
            else one.marginal.expansion(one.scores, self.visits.time, layout.unit_grid)
            for one, layout in zip(kept, self.schema.curves, strict=True)
        )

    @property
    def keeps_expansions(self) -> bool:
        """A file of an older format has only some scores of its curves."""
        return bool(self.kept) and all(isinstance(one, Expansion) for one in self.kept)

    @property
    def responses(self) -> Visits:
        """The visits that entered the mixed model."""
        usable = self.visits.usable
        return self.visits if usable.all() else self.visits.take(usable)

    def visit_times(self, level: int = 0) -> tuple[Floats, Floats]:
        """The responses' distinct times at a level of `curves_by`, and the share of them at each."""
        rows = self.responses
        times, counts = np.unique(
            rows.time[self.formula.level(rows) + np.zeros(len(rows)) == level], return_counts=True
        )
        return times, counts / counts.sum()

    def seen_times(self, level: int | None = None) -> Floats:
        return np.unique(self.responses.time) if level is None else self.visit_times(level)[0]

    def times_near(self, *shares: float) -> pd.Index:
        """The times of the responses that are nearest to these shares of the study."""
        seen = np.unique(self.responses.time)
        return self.schema.clock.restore(np.unique(seen[np.abs(seen[:, None] - shares).argmin(axis=0)]))

    def frame_rows(self) -> tuple[pd.Index, Ints]:
        """`index` and `positions`. Where the index is unknown, the subject and the time stand for it."""
        if self.index is not None and self.positions is not None:
            return self.index, self.positions
        schema, visits = self.schema, self.visits
        labels = [schema.subjects[visits.subject], schema.clock.restore(visits.time)]
        return pd.MultiIndex.from_arrays(labels, names=[schema.subject, schema.time]), np.arange(len(visits))

    def distribution(self, rows: Visits) -> Distribution:
        """The fitted one at some rows, with their trials and weights."""
        return self.schema.distribution(rows).given(self.fit.variances)

    @property
    def family(self) -> Distribution:
        """The fitted distribution of one trial, with the weight 1 and the typical dispersion."""
        return FAMILIES[self.response.family]().given(self.fit.variances)

    @property
    def is_binary(self) -> bool:
        return self.family.is_binary and not self.schema.has("trials")

    @property
    def response(self) -> Response:
        assert self.schema.response is not None
        return self.schema.response
