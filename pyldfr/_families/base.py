"""What every family provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np
from scipy import special

from pyldfr._families import predictive
from pyldfr._families.links import LOG, Link
from pyldfr._numerics.arrays import Flags, Floats, Ints
from pyldfr._support.messages import quoted, setting
from pyldfr.errors import PyldfrWarning

_MOST_MULTIPLE = 10  # of the largest response: a mean beyond it is far outside the data


class Derivatives(NamedTuple):
    """Of each row's log-likelihood l, with respect to eta."""

    score: Floats  # l'
    weight: Floats  # -l''
    weight_slope: Floats  # -l'''


class OutOfSupport(NamedTuple):
    """Responses that a family cannot have."""

    rows: Flags
    problem: str
    remedy: str


class Parameter(NamedTuple):
    """A value between `least` and `most`. Optimisers see the log of its odds, or of its excess."""

    name: str
    least: float = 0.0
    most: float = np.inf
    reach: float = 17.0  # how far from its start a search may go, on that scale

    def free(self, value: float) -> float:
        room = self.most - value if np.isfinite(self.most) else 1.0
        return float(np.log(max(value - self.least, 1e-300) / max(room, 1e-300)))

    def value(self, free: float) -> float:
        excess = (self.most - self.least) * special.expit(free) if np.isfinite(self.most) else np.exp(free)
        return float(self.least + excess)


class FittedParameters(Protocol):
    @property
    def dispersion(self) -> float: ...
    @property
    def shape(self) -> tuple[float, ...]: ...
    @property
    def spread(self) -> tuple[float, ...]: ...


@dataclass(frozen=True)
class Distribution(ABC):
    """The law of some rows' responses y, given their eta. Means and quantiles are those of y / trials.

    A row's own dispersion is `dispersion` times exp(spread_columns spread).
    """

    dispersion: float = 1.0  # the first of the family's `parameters`
    trials: Floats | float = 1.0
    weights: Floats | float = 1.0
    shape: tuple[float, ...] = ()  # the others
    spread_columns: Floats | None = None  # (N, k)
    spread: tuple[float, ...] = ()

    name: ClassVar[str]
    link: ClassVar[Link] = LOG
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    r_engines: ClassVar[tuple[str, ...]] = ("mgcv",)  # that have the family; the first is the usual one
    is_quadratic: ClassVar[bool] = False  # the log-likelihood, in eta: then the mixed model is linear
    is_concave: ClassVar[bool] = True  # otherwise a row far from its mean has a negative weight
    has_scale: ClassVar[bool] = True  # a free variance, which takes up whatever the model leaves
    weights_are_precisions: ClassVar[bool] = False  # they divide the dispersion, or else multiply l
    has_classes: ClassVar[bool] = False  # whether a response may be a label, and count successes
    longer_tails: ClassVar[tuple[str, object] | None] = None  # the argument and value that give them

    def given(self, found: FittedParameters) -> Self:
        return replace(self, dispersion=found.dispersion, shape=found.shape, spread=found.spread)

    def take(self, rows: Ints | slice) -> Self:
        trials, weights = (x[rows] if isinstance(x, np.ndarray) else x for x in (self.trials, self.weights))
        columns = None if self.spread_columns is None else self.spread_columns[rows]
        return replace(self, trials=trials, weights=weights, spread_columns=columns)

    @property
    def estimates(self) -> dict[str, float]:
        return {
            p.name: float(x) for p, x in zip(self.parameters, (self.dispersion, *self.shape), strict=False)
        }

    @property
    def n_spread(self) -> int:
        return 0 if self.spread_columns is None else self.spread_columns.shape[1]

    @property
    def n_parameters(self) -> int:
        return len(self.parameters) + self.n_spread

    @cached_property
    def ratios(self) -> Floats | float:
        """Each row's dispersion over the typical one."""
        return (
            1.0
            if self.spread_columns is None or not self.spread
            else np.exp(self.spread_columns @ self.spread)
        )

    @cached_property
    def phi(self) -> Floats | float:
        """Each row's dispersion."""
        return self.dispersion * self.ratios / (self.weights if self.weights_are_precisions else 1.0)

    @property
    def unit(self) -> float:
        """The natural unit of eta."""
        return 1.0

    def error_variances(self) -> dict[str, float]:
        """Those that add to the random effects' variances."""
        return {}

    def serial_loading(self) -> Floats | float:
        """How strongly a process within the subject acts on each row."""
        return 1.0

    def mean(self, eta: Floats) -> Floats:
        return self.link.inverse(eta)

    # What the family can take

    @property
    def is_binary(self) -> bool:
        """Whether every row is a single trial."""
        return False

    @classmethod
    def refusals(cls, *, trials: bool, visit_effect: bool, variance_by: bool) -> Iterator[str]:
        """Why some of these arguments do not go with the family."""
        if trials:
            yield f"{quoted('trials')} goes with {setting('family', 'binomial')}."
        if visit_effect:
            yield (
                f"{quoted('visit_effect')} is for counts, or successes of several {quoted('trials')}. The "
                f"{cls.name} family has a variance of its own, from which that effect cannot be told."
            )

    @abstractmethod
    def out_of_support(self, y: Floats) -> Iterator[OutOfSupport]: ...

    # For fitting

    def at_edge(self, y: Floats) -> Flags:
        """The responses that only an infinite eta would fit."""
        edges = self.mean(np.array([-np.inf, np.inf]))
        return np.isin(y / self.trials, edges)

    def starting(self, y: Floats, offset: Floats) -> Self:
        """With parameters from which a search can start."""
        return self

    def starting_eta(self, y: Floats) -> Floats:
        """A linear predictor near the data."""
        return self.link.of((y + y.mean()) / 2)

    @abstractmethod
    def log_likelihood(self, y: Floats, eta: Floats) -> Floats: ...

    def kernel(self, y: Floats, eta: Floats) -> Floats:
        """The log-likelihood, but for terms without eta, where those are slow."""
        return self.log_likelihood(y, eta)

    @abstractmethod
    def derivatives(self, y: Floats, eta: Floats) -> Derivatives: ...

    def expected_weight(self, eta: Floats) -> Floats:
        """Where the weight is linear in y, its expectation is its value at the mean."""
        return self.derivatives(self.trials * self.mean(eta), eta).weight

    def positive_weight(self, y: Floats, eta: Floats) -> Floats:
        """For a step towards the mode, where the likelihood is not concave."""
        return self.derivatives(y, eta).weight

    def laplace_weight(self, y: Floats, eta: Floats) -> Floats:
        """As near to the weight as a smooth and positive one can be."""
        return self.positive_weight(y, eta)

    # For predicting

    @abstractmethod
    def variance(self, mean: Floats) -> Floats: ...

    @abstractmethod
    def cdf(self, y: Floats, eta: Floats) -> Floats: ...

    def link_variance(self, eta: Floats) -> Floats:
        """The response's own noise on the link scale, by the delta method."""
        return self.variance(self.mean(eta)) / self.link.slope(eta) ** 2

    def crossing(self, y: Floats) -> tuple[Floats, Floats]:
        """As eta grows, cdf(y, eta) falls as one less a distribution function: its mean and variance.

        It need only be generous. The log of a gamma variable of relative variance v has less than v + v^2.
        """
        centre = self.link.of(y)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            v = np.nan_to_num(self.link_variance(centre), nan=np.inf)
            return centre, np.where(v > 0, v + v**2, np.inf)

    def predictive_mean(self, eta: Floats, sd: Floats) -> Floats:
        """Of a new response whose linear predictor is N(eta, sd^2)."""
        return predictive.average(self.mean, eta, sd)

    def predictive_sd(self, eta: Floats, sd: Floats) -> Floats:
        """Of the same response, by the law of total variance."""
        centre = self.predictive_mean(eta, sd)

        def squares(x: Floats) -> Floats:
            return self.variance(self.mean(x)) + (self.mean(x) - centre) ** 2

        return np.sqrt(predictive.average(squares, eta, sd))

    def predictive_cdf(self, y: Floats, eta: Floats, sd: Floats) -> Floats:
        return predictive.cdf(lambda x: self.cdf(y, x), self.crossing(y), eta, sd)

    def predictive_quantile(self, eta: Floats, sd: Floats, z: Floats) -> Floats:
        """Its quantile at the normal score z."""
        quantiles = np.full(len(eta), np.nan)
        for rows in predictive.batches(~np.isnan(eta + sd + self.trials)):
            quantiles[rows] = self.take(rows)._quantile(eta[rows], sd[rows], z[rows])
        return quantiles / self.trials

    def _quantile(self, eta: Floats, sd: Floats, z: Floats) -> Floats:
        """Sought on the link scale, where the normal score of the cdf is nearly a line."""

        def excess(rows: Ints, x: Floats) -> Floats:
            return normal_score(self.take(rows).predictive_cdf(self.mean(x), eta[rows], sd[rows])) - z[rows]

        step = np.sqrt(sd**2 + np.minimum(np.nan_to_num(self.link_variance(eta)), 9 * self.unit**2))
        return self.mean(predictive.root(excess, eta + z * step, step))

    def plausible_range(self, y: Floats, offset: Floats) -> tuple[float, float]:
        """The values of eta - offset that are not far outside the responses y."""
        return -np.inf, float(np.max(self.link.of(_MOST_MULTIPLE * y[y > 0]) - offset[y > 0]))

    # For checking

    def cautions(self, y: Floats, eta: Floats) -> Iterator[tuple[str, type[PyldfrWarning] | None]]:
        """What these estimates say against the family, each with its kind of warning, or None for a note."""
        yield from ()

    def deviances(self, y: Floats, eta: Floats) -> Floats:
        """Twice each row's log-likelihood at its own best eta, less that at `eta`."""
        return np.maximum(2 * (self.kernel(y, self._best_eta(y)) - self.kernel(y, eta)), 0)

    def _best_eta(self, y: Floats) -> Floats:
        return self.link.of(y / self.trials)

    def quantile_residuals(self, y: Floats, eta: Floats, sd: Floats) -> Floats:
        """Standard normal if y has the predictive law (Dunn and Smyth 1996). Ties take a seeded draw."""
        shares, draws = np.empty(len(y)), np.random.default_rng(0).random(len(y))
        for rows in predictive.batches(np.ones(len(y), dtype=bool)):
            law, at = self.take(rows), (y[rows], eta[rows], sd[rows])
            up_to = law.predictive_cdf(*at)
            shares[rows] = up_to - law._mass(up_to, *at) * draws[rows]
        return normal_score(shares)

    def _mass(self, up_to: Floats, y: Floats, eta: Floats, sd: Floats) -> Floats | float:
        """The predictive probability of exactly y, where `up_to` is that of at most y."""
        return 0.0


def normal_score(share: Floats) -> Floats:
    return special.ndtri(np.clip(share, 1e-15, 1 - 1e-15))
