"""Intervals for linear functions of the coefficients: the estimate, plus or minus a multiple of its se."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._numerics.normal import LargestError
from pyldfr._results.model import Model
from pyldfr._support.options import check_share

_N_DRAWS = 2000  # of a band's largest error
_AS_NORMAL, _TABLE = 1e-12, 200  # the 1 / freedom at which t is the normal law, and a table's length
_MOST_TIMES, _MOST_POINTS = 61, 121  # at which that is sought: the functions are smooth between them


@dataclass(frozen=True)
class Surface:
    """K functions of time, each multiplied by a function of something else: (T, K) (R, K)'."""

    contrasts: Floats  # (T, K, P): as linear functions of the coefficients
    functions: Floats  # (R, K)
    extra_variance: Floats | float = 0.0  # the variance of an error that the model does not have, (T, R)

    @staticmethod
    def of(contrasts: Floats, extra_variance: Floats | float = 0.0) -> "Surface":
        """One linear function for each row."""
        return Surface(contrasts[:, None], np.eye(1), np.reshape(extra_variance, (-1, 1)))

    def variance(self, covariances: Floats) -> Floats:
        """From those of the K functions at each time."""
        return np.maximum((self.functions @ covariances * self.functions).sum(axis=2), 0)

    def at(self, coefficients: Floats) -> Floats:
        return self.contrasts @ coefficients @ self.functions.T


Estimand: TypeAlias = Callable[[Model], Surface]  # one question, which any fit of the same model can answer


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

    def errors(self, estimand: Estimand) -> Errors: ...


@dataclass(frozen=True)
class StepOneKnown:
    """The mixed model's own errors, which trust its variances."""

    model: Model
    freedom: Floats | float = np.inf

    def errors(self, estimand: Estimand) -> Errors:
        surface, fit = estimand(self.model), self.model.fit
        terms = surface.contrasts @ fit.root
        se = np.sqrt(surface.variance(terms @ terms.transpose(0, 2, 1)))
        estimate = surface.at(fit.coefficients)
        return Errors(estimate, se, self.freedom, lambda t, s: surface.functions[s] @ terms[t])


def interval_table(
    source: Uncertainty, estimand: Estimand, level: float, *, simultaneous: bool = False
) -> pd.DataFrame:
    """`estimate`, `se`, `lower` and `upper`, by time and then by point."""
    check_share("level", level)
    errors = source.errors(estimand)
    multiple = _student(level, errors.freedom)
    if simultaneous:
        multiple = np.maximum(multiple, _largest_error(errors, level))
    estimate, margin = errors.estimate, multiple * errors.se
    columns = {"estimate": estimate, "se": errors.se, "lower": estimate - margin, "upper": estimate + margin}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def _student(level: float, freedom: Floats | float) -> Floats:
    """t quantiles. Many are read off a table, as they are smooth in 1 / freedom."""
    inverse = np.maximum(1 / np.asarray(freedom, dtype=float), _AS_NORMAL)
    if inverse.size <= _TABLE:
        return special.stdtrit(1 / inverse, (1 + level) / 2)
    nodes = np.linspace(inverse.min(), inverse.max(), _TABLE)
    return np.interp(inverse, nodes, special.stdtrit(1 / nodes, (1 + level) / 2))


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
