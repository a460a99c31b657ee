"""A mixed model's variances, by name."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pyldfr._mixed.spectrum import Spectrum
from pyldfr._numerics.arrays import Floats

GROUP, SERIAL, VISIT = "group", "serial", "visit"
PAIR = (("subject", "covariance"), ("covariance", "slope"))  # the entries of a correlated block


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
