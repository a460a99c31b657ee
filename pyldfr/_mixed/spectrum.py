"""A smooth function as a sum of waves, whose variances follow a spectral density (Solin and Särkkä 2020).

A Matérn 5/2 process with the length scale l gives a wave of the frequency w a variance in proportion to

    S(w) = (1 + (w l)^2 / 5)^-3,

and a product of waves has the product of theirs. A long l leaves only the slowest waves, and a short one
makes them all alike. So the columns stay fixed, and only a diagonal prior depends on the smoothness.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pyldfr._mixed.priors import Prior
from pyldfr._numerics.arrays import Floats


@dataclass(frozen=True)
class Spectrum:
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
