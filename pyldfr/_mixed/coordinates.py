"""The variances as a point for the optimiser."""

from collections.abc import Callable

import numpy as np

from pyldfr._mixed.criterion import Criterion, Evaluation
from pyldfr._mixed.design import Variances, spans
from pyldfr._mixed.families import FAMILIES
from pyldfr._numerics.arrays import Floats

_FLOOR = 1e-8  # the least variance, in units of the variance at which an effect begins to matter
_BOUNDARY = 1e-4  # in the same units: below this, a variance is reported as zero
_TRIANGLE = np.tril_indices(2)


class Coordinates:
    """The optimiser's view of the variances.

    A variance is v = unit (e^x - 1), where `unit` is the size at which it begins to matter. This
    is linear near zero, so that the slope there says whether to leave the boundary, and
    logarithmic above. A correlated pair uses its Cholesky factor, and a dispersion its log.
    """

    def __init__(self, criterion: Criterion) -> None:
        self.design = design = criterion.design
        sums, p = criterion.sums, design.n_fixed
        gram = sums.columns
        free = np.diag(gram) - (gram[:p] * np.linalg.solve(gram[:p, :p], gram[:p])).sum(axis=0)
        free = np.maximum(free, 1e-12 * np.diag(gram))
        own = np.diag(sums.subjects.own.mean(axis=0))
        subject_spans = list(zip(design.subject_blocks, spans(design.subject_blocks), strict=True))
        self._single = [span for block, span in subject_spans if not block.correlated]
        self._pair = next((span for block, span in subject_spans if block.correlated), None)
        self._pair_units = np.zeros(0) if self._pair is None else own[self._pair] ** -0.5

        # For each plain variance: its name, and the information that the data hold on one effect.
        plain = [
            (block.name, free[span].sum())
            for block, span in zip(design.blocks, spans(design.blocks, p), strict=True)
        ]
        plain += [(block.name, own[span].sum()) for block, span in subject_spans if not block.correlated]
        if design.grouped:
            plain.append(("group", sums.groups[:, -1].mean()))
        self.names = [name for name, _ in plain]
        self._units = np.array([1 / information if information > 0 else 1.0 for _, information in plain])
        self._free_dispersion = design.family != "gaussian" and FAMILIES[design.family].has_dispersion

        # For each coordinate: its start, its bounds, and the criterion's rough curvature along it.
        table = [(4.0 if j < len(design.blocks) else 1.5, 0.0, 40.0, np.nan) for j in range(len(plain))]
        if self._pair is not None:
            table += [(start, -1e6, 1e6, design.n_subjects / 4) for start in (2.0, 0.0, 1.0)]
        if self._free_dispersion:
            table.append((0.0, -18.0, 16.0, len(design.response) / 4))
        self.start, self.lower, self.upper, self._curvature = np.reshape(table, (-1, 4)).T

    def variances(self, x: Floats) -> Variances:
        n_plain, n_blocks = len(self._units), len(self.design.blocks)
        plain = self._units * (np.expm1(x[:n_plain]) + _FLOOR)
        subject = np.zeros((self.design.subject_columns.shape[1],) * 2)
        for span, variance in zip(self._single, plain[n_blocks:], strict=False):
            subject[span, span] = variance * np.eye(span.stop - span.start)
        if self._pair is not None:
            root = self._pair_root(x)
            floor = _FLOOR * self._pair_units**2 + 1e-12 * (root**2).sum(axis=1)
            subject[self._pair, self._pair] = root @ root.T + np.diag(floor)
        dispersion = np.exp(x[-1]) if self._free_dispersion else 1.0
        return Variances(plain[:n_blocks], subject, plain[-1] if self.design.grouped else 0.0, dispersion)

    def point(self, variances: Variances) -> Floats:
        """The inverse of `variances`."""
        if self.design.family == "gaussian":
            variances = variances.scaled(1 / variances.dispersion)
        x = np.log1p(self._plain(variances, np.mean) / self._units)
        if self._pair is not None:
            pair = variances.subject[self._pair, self._pair] / np.outer(self._pair_units, self._pair_units)
            x = np.r_[x, np.linalg.cholesky(pair + (_FLOOR + 1e-12 * np.trace(pair)) * np.eye(2))[_TRIANGLE]]
        if self._free_dispersion:
            x = np.r_[x, np.log(variances.dispersion)]
        return np.clip(x, self.lower, self.upper)

    def slope(self, x: Floats, gradient: Variances) -> Floats:
        slope = self._plain(gradient, np.sum) * self._units * np.exp(x[: len(self._units)])
        if self._pair is not None:
            by_root = 2 * gradient.subject[self._pair, self._pair] @ self._pair_root(x)
            slope = np.r_[slope, (by_root * self._pair_units[:, None])[_TRIANGLE]]
        if self._free_dispersion:
            slope = np.r_[slope, gradient.dispersion]
        return slope

    def balanced(self, x: Floats, here: Evaluation) -> Floats:
        """One step of MacKay's fixed point: each variance times its effects' size over their freedom."""
        n, expected = len(self._units), self._plain(here.log_det_gradient, np.sum)
        ratio = np.clip(1 - self._plain(here.gradient, np.sum) / np.maximum(expected, 1e-300), 0.01, 1e4)
        return np.minimum(np.r_[np.log1p(np.expm1(x[:n]) * ratio), x[n:]], self.upper)

    def curvature(self, x: Floats, here: Evaluation) -> Floats:
        """Roughly, the criterion's second derivative along each coordinate."""
        n = len(self._units)
        return np.r_[np.maximum(0.7 * self.slope(x, here.log_det_gradient)[:n], 0.3), self._curvature[n:]]

    def at_boundary(self, variances: Variances) -> tuple[str, ...]:
        x = self.point(variances)
        names = [name for name, value in zip(self.names, x, strict=False) if value < _BOUNDARY]
        if self._pair is not None:
            first, both, second = x[len(self.names) :][:3] ** 2
            zero = {"subject": first, "slope": both + second}
            names += [name for name, size in zero.items() if size < _BOUNDARY] or (
                ["correlation"] if second < _BOUNDARY else []
            )
        return tuple(names)

    def _plain(self, variances: Variances, merge: Callable[[Floats], float]) -> Floats:
        subject = [merge(np.diag(variances.subject)[span]) for span in self._single]
        return np.r_[variances.blocks, subject, [variances.group] * self.design.grouped]

    def _pair_root(self, x: Floats) -> Floats:
        root = np.zeros((2, 2))
        root[_TRIANGLE] = x[len(self._units) :][:3]
        return root * self._pair_units[:, None]
