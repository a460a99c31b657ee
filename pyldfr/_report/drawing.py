"""A plot as PNG. Titles are left to the page, where they wrap at any width."""

import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyldfr._checks import import_extra
from pyldfr._numerics.arrays import Flags

_SMALL, _LARGE, _DPI = (4.7, 3.5), (9.0, 5.2), 150  # inches
_BEFORE, _AFTER = np.array([0.75, 0.55]), 0.1  # inches for the usual labels: left and below, and opposite
_SPARE = 0.8  # inches all around for longer labels. A layout engine would draw each picture three times.
_EDGE = 20  # pixels, more than a space between words: ink there may go on beyond the picture
_PAD = 6  # pixels beyond a label
_STYLE = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "0.6",
    "axes.labelcolor": "0.2",
    "xtick.color": "0.35",
    "ytick.color": "0.35",
    "legend.edgecolor": "0.9",
}


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str  # how to read it
    draw: Callable[..., Any]  # takes `ax`
    large: bool = False
    names_subjects: bool = False  # in its legend

    def render(self, *, hide_ids: bool) -> list[bytes]:
        """A large picture comes again in the small size, whose labels can be read on a phone."""
        with import_extra("matplotlib.style", "plot").context(["default", _STYLE]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # The title and caption have the name too.
            figure = import_extra("matplotlib.figure", "plot").Figure(_SMALL, _DPI)
            ax = self.draw(ax=figure.subplots())
            ax.set_title("")
            if hide_ids and self.names_subjects and ax.get_legend():
                ax.get_legend().remove()
            return [_png(figure, size) for size in [_LARGE] * self.large + [_SMALL]]


def _png(figure: Any, size: tuple[float, float], spare: float = _SPARE) -> bytes:
    """Cut to the size, or as little beyond it as the labels need. Only a very long label is drawn twice."""
    whole = np.add(size, 2 * spare)
    figure.set_size_inches(whole)
    figure.subplots_adjust(*(spare + _BEFORE) / whole, *1 - (spare + _AFTER) / whole)
    canvas = import_extra("matplotlib.backends.backend_agg", "plot").FigureCanvasAgg(figure)
    canvas.draw()
    pixels, margin, png = np.asarray(canvas.buffer_rgba()), int(spare * _DPI), io.BytesIO()
    inked = pixels.view(np.int32)[:, :, 0] != -1  # White has every bit set.
    if spare == _SPARE and np.count_nonzero(inked[_EDGE:-_EDGE, _EDGE:-_EDGE]) < np.count_nonzero(inked):
        return _png(figure, size, 8 * spare)
    kept = pixels[_kept(inked.any(axis=1), margin), _kept(inked.any(axis=0), margin)]
    import_extra("PIL.Image", "plot").fromarray(kept).convert("RGB").save(png, "png", compress_level=4)
    return png.getvalue()


def _kept(inked: Flags, margin: int) -> slice:
    ink = np.flatnonzero(inked)
    return slice(max(min(ink[0] - _PAD, margin), 0), max(ink[-1] + _PAD, len(inked) - margin))
