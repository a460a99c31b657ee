"""The criteria of the paper's section 5.2. A row whose observed value is missing does not count."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyldfr._data.columns import get_column, to_numbers
from pyldfr._numerics.arrays import Floats
from pyldfr.errors import DataError


def prediction_error(observed: Any, predicted: Any, subjects: Any = None) -> float:
    """The root mean squared error; with `subjects`, each subject has the same weight, as in the paper.

    On fitted visits it is the paper's IN_PE, on held-out ones its OUT_PE, and on every subject at
    every time of a grid its trajectory error, RMPE_trj.

    Examples:
        >>> prediction_error([1, 1, 7], [0, 0, 0], subjects=["a", "a", "b"])
        5.0
    """
    y, fitted = _aligned(observed, predicted)
    return float(np.sqrt(_average((y - fitted) ** 2, y, subjects)))


def true_positive_rate(observed: Any, probability: Any) -> float:
    """The share of observed ones whose predicted probability is at least 0.5."""
    y, p = _aligned(observed, probability)
    if not (y == 1).any():
        raise DataError("No observed value is 1, so there is no true-positive rate.")
    return float(np.mean(np.where(np.isnan(p), np.nan, p >= 0.5)[y == 1]))


def deviance(observed: Floats, predicted: Floats, subjects: Any, trials: Floats | None = None) -> float:
    """The mean Poisson deviance of counts; with `trials`, the binomial one of shares of successes.

    Poisson: 2 (y log(y / mu) - y + mu). Binomial: 2 n (y log(y / p) + (1 - y) log((1 - y) / (1 - p))).
    """
    halves = special.kl_div(observed, predicted)
    if trials is not None:
        halves = trials * (halves + special.kl_div(1 - observed, 1 - predicted))
    return _average(2 * halves, observed, subjects)


def coverage(observed: Any, band: pd.DataFrame, subjects: Any = None) -> float:
    """The share of observed values from `lower` to `upper` of a band, such as `predict_interval` gives."""
    y, lower, upper = _aligned(observed, *_limits(band))
    return _average(np.where(np.isnan(upper - lower), np.nan, (lower <= y) & (y <= upper)), y, subjects)


def band_length(band: pd.DataFrame, subjects: Any = None) -> float:
    """The mean distance from `lower` to `upper`."""
    lower, upper = _aligned(*_limits(band))
    return _average(upper - lower, lower, subjects)


def _limits(band: pd.DataFrame) -> list[pd.Series]:
    return [get_column(band, name, "band's") for name in ("lower", "upper")]


def _aligned(*columns: Any) -> list[Floats]:
    arrays = [to_numbers(pd.Series(column)) for column in columns]
    if len({len(array) for array in arrays}) > 1:
        raise DataError(
            f"Observed and predicted values differ in length: {len(arrays[0])} and {len(arrays[1])}."
        )
    return arrays


def _average(values: Floats, observed: Floats, subjects: Any) -> float:
    seen = ~np.isnan(observed)
    if not seen.any():
        raise DataError("No value is observed.")
    if subjects is None:
        return float(values[seen].mean())
    labels = pd.factorize(pd.Series(subjects), use_na_sentinel=False)[0]
    codes = _aligned(observed, labels)[1][seen].astype(int)
    return float(np.average(values[seen], weights=1 / np.bincount(codes)[codes]))
