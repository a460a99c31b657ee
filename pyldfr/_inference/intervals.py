"""Intervals for linear functions of the coefficients: the estimate, plus or minus a multiple of its se."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from pyldfr._checks import check_share
from pyldfr._model import Model
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._numerics.normal import LargestError

_N_DRAWS = 2000  # of a band's largest error
_MOST_TIMES, _MOST_POINTS = 61, 121  # at which that is sought: the functions are smooth between them


@dataclass(frozen=True)
class Surface:
    """K functions of time, each multiplied by a function of something else: (T, K) (R, K)'."""

    contrasts: Floats  # (T, K, P): as linear functions of the coefficients
    functions: Floats  # (R, K)
    further: Floats | float = 0.0  # the variance of an error that the model does not have, (T, R)

    def at(self, coefficients: Floats) -> Floats:
        return self.contrasts @ coefficients @ self.functions.T


Asked: TypeAlias = Callable[[Model], Surface]  # one question, which any fit of the same model can answer


@dataclass(frozen=True)
class Errors:
    """Of the estimates on a surface, (T, R)."""

    estimate: Floats
    se: Floats
    freedom: Floats | float
    # At some times and points, the errors' loadings on independent normals, (times, points, any).
    loadings: Callable[[Ints, Ints], Floats]

    @staticmethod
    def of_draws(estimate: Floats, draws: Floats, freedom: float) -> "Errors":
        """The `draws` (B, T, R) are scaled so that their squares sum to the variance."""
        loadings = np.moveaxis(draws, 0, 2)
        return Errors(estimate, np.linalg.norm(draws, axis=0), freedom, lambda t, s: loadings[np.ix_(t, s)])

    @staticmethod
    def unknown(estimate: Floats) -> "Errors":
        return Errors(estimate, np.full(estimate.shape, np.inf), 1.0, lambda t, s: np.ones((1, 1, 1)))


class Uncertainty(Protocol):
    @property
    def model(self) -> Model: ...

    def errors(self, asked: Asked) -> Errors: ...


def interval_table(
    source: Uncertainty, asked: Asked, level: float, *, simultaneous: bool = False
) -> pd.DataFrame:
    """`estimate`, `se`, `lower` and `upper`, by time and then by point."""
    check_share("level", level)
    errors = source.errors(asked)
    multiple = _student(level, errors.freedom)
    if simultaneous:
        multiple = np.maximum(multiple, _largest_error(errors, level))
    estimate, margin = errors.estimate, multiple * errors.se
    columns = {"estimate": estimate, "se": errors.se, "lower": estimate - margin, "upper": estimate + margin}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def _student(level: float, freedom: Floats | float) -> Floats:
    """t quantiles, read off a table that is smooth in 1 / freedom."""
    inverse = np.linspace(1e-9, 1, 200) ** 2
    return np.interp(1 / freedom, inverse, special.stdtrit(1 / inverse, (1 + level) / 2))


def _largest_error(errors: Errors, level: float) -> float:
    """The quantile of max |error / se| over the surface, from seeded draws of a multivariate t."""
    n_times, n_points = errors.se.shape
    loadings = errors.loadings(_evenly(n_times, _MOST_TIMES), _evenly(n_points, _MOST_POINTS))
    loadings = loadings.reshape(-1, loadings.shape[2])
    root = loadings / (np.linalg.norm(loadings, axis=1, keepdims=True) + 1e-300)
    return float(
        LargestError(root.shape[1], _N_DRAWS, float(np.median(errors.freedom))).quantile(root, level)
    )


def _evenly(n: int, most: int) -> Ints:
    return np.unique(np.linspace(0, n - 1, most).round().astype(int))
