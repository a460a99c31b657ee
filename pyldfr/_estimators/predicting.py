"""Predictions and their bands."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pyldfr._checks import check_choice
from pyldfr._estimators.arguments import Arguments
from pyldfr._numerics.arrays import Floats
from pyldfr._numerics.runtime import single_threaded
from pyldfr._options import IntervalKind, Scale, Table, Times
from pyldfr._prediction.bands import Band
from pyldfr._prediction.predict import intervals, linear_predictor
from pyldfr._prediction.queries import along_times, at_rows
from pyldfr._visits.columns import as_frame, subject_ids, to_numbers, with_column
from pyldfr._visits.spelling import find_labels
from pyldfr._words import setting
from pyldfr.errors import OptionError


class Predicting(Arguments):
    @single_threaded()
    def predict(
        self,
        rows: Table,
        *,
        scale: Scale | Literal["class"] = "response",
        history: Table | None = None,
        marginal: bool = False,
    ) -> Floats:
        """One value for each row, in the rows' order.

        Curves in `rows` add to what is known of their subjects, and a visit that was in the fit
        counts once. An unknown subject gets its scores from its own curves, and no subject effect.

        Args:
            rows: A frame with the subject, the time and any covariates. The curves may be absent
                for known subjects. Its response column is never read.
            scale: `"response"` (for the binomial family, a probability), `"link"`, or `"class"`: a
                binary response's level, cut at 0.5.
            history: A frame of visits whose responses update their subjects' effects, without a refit.
            marginal: Under a log or logit link, whether to average the mean over what is unknown of the
                linear predictor. For a new subject, False gives the mean of a typical one, whose effects
                are zero, and True the average over the population, which observations would have.
        """
        check_choice("scale", scale, ("response", "link", "class"))
        model = self._model
        if scale == "class" and not model.family.has_classes:
            raise OptionError(f"{setting('scale', 'class')} goes with {setting('family', 'binomial')}.")
        if marginal and scale == "response":
            return self.predict_interval(rows, kind="mean", history=history, marginal=True)["mean"].to_numpy()
        eta = linear_predictor(model, at_rows(model, rows, history))
        if scale != "class":
            return eta if scale == "link" else model.family.mean(eta)
        classes = pd.Series(self._levels()[(eta >= 0).astype(int)])
        return classes.where(~np.isnan(eta)).to_numpy()

    @single_threaded()
    def predict_interval(
        self,
        rows: Table,
        level: float = 0.95,
        *,
        kind: IntervalKind = "auto",
        scale: Scale = "response",
        history: Table | None = None,
        marginal: bool | None = None,
    ) -> pd.DataFrame:
        """`mean`, `se`, `lower` and `upper`, on the rows' index.

        Args:
            rows: As in `predict`.
            level: The share of values that the interval should hold.
            kind: `"observation"` for a new response, or `"mean"` for its expectation. `"auto"` is
                the first for Gaussian responses, as in the paper, and the second for the others.
            scale: `"response"` or `"link"`.
            history: As in `predict`.
            marginal: As in `predict`. It changes `mean` alone. By default it is True for an observation under
                the adaptive method, and else False.
        """
        band = Band.of(self._model, level, kind, scale, marginal)
        return intervals(self._model, at_rows(self._model, rows, history), band)

    def is_known(self, rows: Table) -> pd.Series:
        """For each row, whether its subject was in the fit. The others are predicted as new subjects."""
        frame, fitted = as_frame(rows), self._model.schema
        codes = find_labels(subject_ids(frame, fitted.subject), fitted.subjects)
        return pd.Series(codes >= 0, frame.index, name="known")

    @single_threaded()
    def trajectories(
        self,
        times: Times = None,
        level: float = 0.95,
        *,
        rows: Table | None = None,
        kind: IntervalKind = "auto",
        scale: Scale = "response",
        simultaneous: bool = False,
        history: Table | None = None,
    ) -> pd.DataFrame:
        """Each subject at each time: a long frame of subject, time, `mean`, `se`, `lower` and `upper`.

        Between visits, each covariate (and `by`, the offset and the trials) keeps its value from the
        subject's latest visit; before the first visit, it has the first one's.

        Args:
            times: In the time column's units. By default 41 even steps, or the visits' own lattice.
            level: As in `predict_interval`.
            rows: Visits of the subjects wanted, new ones too. By default, all subjects of the fit.
            kind: As in `predict_interval`.
            scale: As in `predict_interval`.
            simultaneous: Whether the band should hold a subject's values at all the times at once.
                It then takes at most 2,000 times.
            history: As in `predict`.
        """
        band = Band.of(self._model, level, kind, scale)
        query = along_times(self._model, times, rows, history)
        return intervals(self._model, query, band, simultaneous=simultaneous)

    def score(self, X: Table, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None) -> float:
        """R squared of `predict`, over the rows with a response."""
        frame = self._with_response(as_frame(X), y)
        observed = self._model.schema.observed(frame)
        errors = observed - self.predict(frame)
        seen, weights = ~np.isnan(errors), np.ones(len(frame))
        if sample_weight is not None:
            weights = to_numbers(with_column(frame, "weight", sample_weight, "sample_weight")["weight"])
        spread = observed[seen] - np.average(observed[seen], weights=weights[seen])
        return float(1 - weights[seen] @ errors[seen] ** 2 / (weights[seen] @ spread**2))

    def _levels(self) -> NDArray[Any]:
        levels = self._model.response.levels
        return np.asarray([0, 1] if levels is None else levels)
