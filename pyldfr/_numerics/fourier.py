"""Cosines on [0, 1], the basis of the adaptive method's gamma, and the harmonics of a period."""

from dataclasses import dataclass, replace

import numpy as np

from pyldfr._numerics.arrays import Floats, at_distinct

MARGIN = 0.1  # beyond each end. Cosines are flat at their own ends, and a function need not be.


@dataclass(frozen=True)
class FourierBasis:
    """amplitude cos(frequency x + phase) - centre."""

    amplitudes: Floats
    frequencies: Floats
    phases: Floats
    centre: Floats
    repeats: bool = False  # otherwise they are constant outside [0, 1]

    @staticmethod
    def cosines(first: int, last: int) -> "FourierBasis":
        """With `first` to `last` half periods between the margins, and the mean square 1 there."""
        frequencies = np.pi * np.arange(first, last + 1) / (1 + 2 * MARGIN)
        amplitudes = np.where(frequencies > 0, np.sqrt(2), 1)
        return FourierBasis(amplitudes, frequencies, frequencies * MARGIN, 0 * frequencies)

    @staticmethod
    def periodic(period: float, n_harmonics: int, decay: float = 0) -> "FourierBasis":
        """The cosine and the sine of each harmonic j, with the amplitude sqrt(2) / j^decay."""
        j, phases = np.repeat(np.arange(1.0, n_harmonics + 1), 2), np.tile([0, -np.pi / 2], n_harmonics)
        return FourierBasis(np.sqrt(2) / j**decay, 2 * np.pi * j / period, phases, 0 * j, repeats=True)

    def __call__(self, x: Floats) -> Floats:
        """(len(x), size)."""
        return at_distinct(self._at, x if self.repeats else np.clip(x, 0, 1))

    def _at(self, x: Floats) -> Floats:
        return self.amplitudes * np.cos(np.outer(x, self.frequencies) + self.phases) - self.centre

    @property
    def size(self) -> int:
        return len(self.frequencies)

    def centred(self, x: Floats) -> "FourierBasis":
        """With the mean 0 over `x`."""
        return replace(self, centre=self.centre + self(x).mean(axis=0))
