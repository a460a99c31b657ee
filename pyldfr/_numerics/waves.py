"""Cosines on [0, 1], the basis of the adaptive method's gamma."""

from dataclasses import dataclass, replace

import numpy as np

from pyldfr._numerics.arrays import Floats

MARGIN = 0.1  # beyond each end. Cosines are flat at their own ends, and a function need not be.


@dataclass(frozen=True)
class Waves:
    """a cos(frequency x + phase) - centre, with a = sqrt 2, or 1 for the frequency 0."""

    frequencies: Floats
    phases: Floats
    centre: Floats
    repeats: bool = False  # otherwise they are constant outside [0, 1]

    @staticmethod
    def cosines(first: int, last: int) -> "Waves":
        """With `first` to `last` half periods between the margins."""
        frequencies = np.pi * np.arange(first, last + 1) / (1 + 2 * MARGIN)
        return Waves(frequencies, frequencies * MARGIN, np.zeros(len(frequencies)))

    @staticmethod
    def periodic(period: float, n_harmonics: int) -> "Waves":
        """The cosine and the sine of each harmonic."""
        frequencies = 2 * np.pi * np.repeat(np.arange(1, n_harmonics + 1), 2) / period
        return Waves(frequencies, np.tile([0, -np.pi / 2], n_harmonics), np.zeros(len(frequencies)), True)

    def __call__(self, x: Floats) -> Floats:
        """(len(x), waves)."""
        distinct, codes = np.unique(x if self.repeats else np.clip(x, 0, 1), return_inverse=True)
        amplitudes = np.where(self.frequencies > 0, np.sqrt(2), 1)
        return (amplitudes * np.cos(np.outer(distinct, self.frequencies) + self.phases) - self.centre)[codes]

    @property
    def size(self) -> int:
        return len(self.frequencies)

    def centred(self, x: Floats) -> "Waves":
        """With the mean 0 over `x`."""
        return replace(self, centre=self.centre + self(x).mean(axis=0))
