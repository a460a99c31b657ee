"""A mixed model's variances by name, their priors, and their spectra."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pyldfr._numerics.arrays import Floats

GROUP, SERIAL, VISIT = "group", "serial", "visit"
PAIR = (("subject", "covariance"), ("covariance", "slope"))  # the entries of a correlated block


@dataclass(frozen=True)
class Prior:
    """A proper prior for a variance or a length scale.

    A variance v has a beta prime law: with x = v / mode, minus twice the log density of log v is

        phi = (a + b) log((b + a x) / (b + a)) - a log x.

    It is 0 at the mode. Far below, it falls by a for each unit of log v, and far above it rises by b. In the
    criterion's own terms these are degrees of freedom, so the data overrule a small a or b at once.
    """

    mode: float
    below: float  # a
    above: float  # b


class Priors:
    """Those of several variances, as arrays in the order of `names`."""

    def __init__(self, priors: Mapping[str, Prior]) -> None:
        self.names = list(priors)
        table = [(prior.mode, prior.below, prior.above) for prior in priors.values()]
        self.mode, self.below, self.above = np.reshape(table, (-1, 3)).T

    def of(self, values: Mapping[str, float]) -> Floats:
        return np.array([values[name] for name in self.names])

    def penalty(self, v: Floats) -> Floats:
        """phi."""
        a, b, x = self.below, self.above, v / self.mode
        return (a + b) * np.log1p(a * (x - 1) / (a + b)) - a * np.log(x)

    def push(self, v: Floats) -> Floats:
        """The derivative of phi in log v is this less a."""
        a, b, x = self.below, self.above, v / self.mode
        return (a + b) * a * x / (b + a * x)

    def curvature(self, v: Floats) -> Floats:
        """Its second derivative."""
        push = self.push(v)
        return push * (1 - push / (self.below + self.above))


@dataclass(frozen=True)
class Spectrum:
    """A smooth function as a sum of waves, with variances from a spectral density (Solin and Särkkä 2020).

    A Matérn 5/2 process with the length scale l gives a wave of the frequency w a variance in proportion to

        S(w) = (1 + (w l)^2 / 5)^-3,

    and a product of waves has the product of theirs. A long l leaves only the slowest waves, and a short one
    makes them all alike. So the columns stay fixed, and only a diagonal prior depends on the smoothness.
    """

    lengths: Mapping[str, Prior]  # the length scales' names and priors; blocks may share one
    frequencies: Floats  # (columns, lengths)
    sizes: Floats  # each column's mean square

    @staticmethod
    def of(lengths: Mapping[str, Prior], *frequencies: Floats) -> "Spectrum":
        return Spectrum(lengths, np.transpose(frequencies), np.ones(len(frequencies[0])))

    @staticmethod
    def joined(parts: Sequence["Spectrum"]) -> "Spectrum":
        frequencies, sizes = [one.frequencies for one in parts], [one.sizes for one in parts]
        return Spectrum(parts[0].lengths, np.vstack(frequencies), np.concatenate(sizes))

    def pooled(self, n: int) -> "Spectrum":
        """Of the sum of its n equal parts."""
        return Spectrum(self.lengths, np.split(self.frequencies, n)[0], self.sizes.reshape(n, -1).sum(axis=0))

    def shares(self, ranges: Mapping[str, float]) -> Floats:
        """Each column's variance over the block's, which is then what the block adds to var(eta)."""
        density = np.prod((1 + self._squares(ranges)) ** -3, axis=1)
        return density / (density @ self.sizes)

    def slopes(self, ranges: Mapping[str, float]) -> Floats:
        """Of the logs of the shares in those of the length scales, (columns, lengths)."""
        squares = self._squares(ranges)
        of_density = -6 * squares / (1 + squares)
        return of_density - (self.shares(ranges) * self.sizes) @ of_density

    def _squares(self, ranges: Mapping[str, float]) -> Floats:
        return (self.frequencies * [ranges[name] for name in self.lengths]) ** 2 / 5


@dataclass(frozen=True)
class Block:
    """Adjacent columns whose coefficients have one variance, or a correlated pair.

    They are independent, unless they have `steps`: then they are a process in time, as in markov.py.
    A `spectrum` shares the variance out unequally.
    """

    name: str
    size: int
    correlated: bool = False
    steps: Floats | None = field(default=None, compare=False)
    spectrum: Spectrum | None = field(default=None, compare=False)

    def shares(self, ranges: Mapping[str, float]) -> Floats:
        """Each coefficient's variance over the block's."""
        return np.ones(self.size) if self.spectrum is None else self.spectrum.shares(ranges)


def spans(blocks: tuple[Block, ...], start: int = 0) -> list[slice]:
    """The columns of each block, when the first begins at `start`."""
    edges = np.cumsum([start, *(block.size for block in blocks)])
    return [slice(int(edge), int(edge) + block.size) for edge, block in zip(edges, blocks, strict=False)]


@dataclass(frozen=True)
class Variances:
    named: Mapping[str, float]  # each block's under the block's name, and GROUP, SERIAL, VISIT and PAIR
    dispersion: float  # this, `shape` and `spread` are the distribution's
    ranges: Mapping[str, float] = field(default_factory=dict)  # and length scales, as shares of their spans
    shape: tuple[float, ...] = ()
    spread: tuple[float, ...] = ()

    @property
    def serial_range(self) -> float:
        return self.ranges.get(SERIAL, 1.0)

    def __getitem__(self, name: str) -> float:
        """An effect that the model lacks has the variance 0."""
        return self.named.get(name, 0.0)

    def changed(self, named: Mapping[str, float]) -> "Variances":
        return replace(self, named={**self.named, **named})

    def scaled(self, factor: float) -> "Variances":
        """The variances of a Gaussian response multiplied by sqrt(factor)."""
        named = {name: value * factor for name, value in self.named.items()}
        return replace(self, named=named, dispersion=self.dispersion * factor)

    @property
    def pair(self) -> Floats:
        return np.array([[self[name] for name in row] for row in PAIR])

    def of_block(self, block: Block) -> Floats:
        return self.pair if block.correlated else self[block.name] * np.eye(block.size)

    def covariance(self, blocks: tuple[Block, ...]) -> Floats:
        """Of the coefficients of some blocks together: for a subject's blocks, D."""
        matrix = np.zeros((sum(block.size for block in blocks),) * 2)
        for block, span in zip(blocks, spans(blocks), strict=True):
            matrix[span, span] = self.of_block(block)
        return matrix


def range_of(name: str) -> str:
    """What a process's range is called among the estimates at a boundary."""
    return f"range of {name}"


def name_pair(matrix: Floats) -> dict[str, float]:
    """The inverse of `Variances.pair`."""
    return {name: float(matrix[j, k]) for j, row in enumerate(PAIR) for k, name in enumerate(row)}
