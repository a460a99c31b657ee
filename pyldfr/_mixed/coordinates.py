"""The variances as a point for the optimiser."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from pyldfr._mixed.criterion import Criterion, Evaluation
from pyldfr._mixed.variances import GROUP, SERIAL, VISIT, Variances, name_pair, spans
from pyldfr._numerics.arrays import Floats

_FLOOR = 1e-8  # the least variance, in units of the variance at which an effect begins to matter
_BOUNDARY = 1e-4  # in the same units: below this, a variance is reported as zero
_LOG_REACH = 40.0  # bounds a variance with a prior, which keeps it far within that
_TRIANGLE = np.tril_indices(2)


class _Axis(NamedTuple):
    start: float
    lower: float
    upper: float
    curvature: float = np.nan  # of the criterion, roughly; for a plain variance it is found on the way


# A smooth starts with a few degrees of freedom, and a random effect about as large as its noise.
_PENALISED, _RANDOM = _Axis(4.0, 0.0, 40.0), _Axis(1.5, 0.0, 40.0)
# A local effect rivals the noise itself. At 100,000 times that, the residual is as good as gone.
_LOCAL = _Axis(0.5, 0.0, 12.0)
# The range starts at a few of the usual steps between visits. Far below one step the process is more noise,
# and far above the study's span it is another intercept.
_START_STEPS, _LEAST_STEPS, _MOST_SPANS = 3.0, 0.1, 100.0


class Coordinates:
    """The optimiser's view of the variances.

    A plain variance is v = unit (e^x - 1), where `unit` is the size at which it begins to matter:
    one over the information that the data hold on one of its effects. This is linear near zero, so
    that the slope there says whether to leave the boundary, and logarithmic above. A variance with a
    prior cannot reach zero, and is v = unit e^x. After the plain variances come a correlated pair's
    Cholesky factor, and the logs of a dispersion and of a range.

    A serial process makes two ridges, which the coordinates follow. The data tell its variance over one
    step better than the whole, so its x is for that part, the share 1 - exp(-2 step / range). And as it
    takes over from a Gaussian residual, all ratios to that grow together: they are in units of e^x.
    """

    def __init__(self, criterion: Criterion) -> None:
        self.design = design = criterion.design
        information = _information(criterion)
        self.names = list(information)
        self._units = np.array([1 / amount if amount > 0 else 1.0 for amount in information.values()])
        kinds = {block.name: _PENALISED for block in design.blocks} | {SERIAL: _LOCAL, VISIT: _LOCAL}
        axes = [kinds.get(name, _RANDOM) for name in self.names]
        self._shift = np.array([float(name not in design.priors) for name in self.names])
        for name, prior in design.priors.items():
            j = self.names.index(name)
            start = np.log(prior.mode / criterion.noise / self._units[j])
            axes[j] = _Axis(start, min(start, 0) - _LOG_REACH, max(start, 0) + _LOG_REACH)
        self._plain = slice(len(axes))

        self._pair: slice | None = None
        if any(block.correlated for block in design.subject_blocks):
            self._pair = slice(len(axes), len(axes) + 3)
            self._pair_units = np.diag(criterion.sums.subjects.own.mean(axis=0))[:2] ** -0.5
            axes += [_Axis(start, -1e6, 1e6, design.n_subjects / 4) for start in (2.0, 0.0, 1.0)]

        self._dispersion: int | None = None
        if design.distribution.parameter and not design.distribution.is_gaussian:
            self._dispersion = len(axes)
            axes.append(_Axis(0.0, -18.0, 16.0, len(design.response) / 4))

        self._range: int | None = None
        if design.chain is not None:
            self._range, self._step = len(axes), design.chain.usual_step
            start, lower, upper = np.log([_START_STEPS * self._step, _LEAST_STEPS * self._step, _MOST_SPANS])
            axes.append(_Axis(start, lower, upper, len(design.chain.step) / 25))
        self.start, self.lower, self.upper, self._curvature = np.reshape(axes, (-1, 4)).T

    def variances(self, x: Floats) -> Variances:
        named = dict(zip(self.names, self._units * self._sizes(x, _FLOOR), strict=True))
        if self._pair is not None:
            root = self._pair_root(x)
            floor = _FLOOR * self._pair_units**2 + 1e-12 * (root**2).sum(axis=1)
            named |= name_pair(root @ root.T + np.diag(floor))
        dispersion = 1.0 if self._dispersion is None else np.exp(x[self._dispersion])
        reach = 1.0 if self._range is None else np.exp(x[self._range])
        if self._range is not None:
            serial = named[SERIAL] / self._step_share(reach)
            named = {name: value * self._noise(x) for name, value in named.items()} | {SERIAL: serial}
        return Variances(named, dispersion, reach)

    def point(self, variances: Variances) -> Floats:
        """The inverse of `variances`."""
        if self.design.distribution.is_gaussian:
            variances = variances.scaled(1 / variances.dispersion)
        x = self.start.copy()
        if self._range is not None:
            of_step = variances[SERIAL] * self._step_share(variances.serial_range)
            j = self.names.index(SERIAL)
            x[j] = np.log1p(of_step / self._units[j])
            variances = variances.scaled(1 / self._noise(x)).changed({SERIAL: of_step})
        x[self._plain] = self._of_sizes(self._in_order(variances) / self._units)
        if self._pair is not None:
            pair = variances.pair / np.outer(self._pair_units, self._pair_units)
            floor = (_FLOOR + 1e-12 * np.trace(pair)) * np.eye(2)
            x[self._pair] = np.linalg.cholesky(pair + floor)[_TRIANGLE]
        if self._dispersion is not None:
            x[self._dispersion] = np.log(variances.dispersion)
        if self._range is not None:
            x[self._range] = np.log(variances.serial_range)
        return np.clip(x, self.lower, self.upper)

    def near(self, variances: Variances) -> Floats:
        """A start from another model's variances. Those that it lacks start as usual."""
        x = self.point(variances)
        lacking = [j for j, name in enumerate(self.names) if name not in variances.named]
        if self._range is not None and SERIAL not in variances.named:
            lacking.append(self._range)
        x[lacking] = self.start[lacking]
        return x

    def slope(self, x: Floats, gradient: Variances) -> Floats:
        """The gradient with respect to x, by the chain rule."""
        slope, by_noise = np.zeros(len(x)), 0.0
        if self._range is not None:
            here = self.variances(x)
            by_log = {name: value * gradient[name] for name, value in here.named.items()}
            share, decay = self._step_share(here.serial_range), 2 * self._step / here.serial_range
            slope[self._range] = gradient.serial_range + by_log.pop(SERIAL) * decay * (1 - share) / share
            if self.design.distribution.is_gaussian:
                # The covariance stands twice in its matrix.
                by_noise = sum(by_log.values()) + by_log.get("covariance", 0.0)
            scaled = {name: value * self._noise(x) for name, value in gradient.named.items()}
            gradient = gradient.changed(scaled | {SERIAL: gradient[SERIAL] / share})
        slope[self._plain] = self._in_order(gradient) * self._units * np.exp(x[self._plain])
        if self._pair is not None:
            by_root = 2 * gradient.pair @ self._pair_root(x)
            slope[self._pair] = (by_root * self._pair_units[:, None])[_TRIANGLE]
        if self._dispersion is not None:
            slope[self._dispersion] = gradient.dispersion
        if self._range is not None:
            slope[self.names.index(SERIAL)] += by_noise
        return slope

    def balanced(self, x: Floats, here: Evaluation) -> Floats:
        """One step of MacKay's fixed point: each variance times its effects' size over their freedom."""
        expected = np.maximum(self._in_order(here.log_det_gradient), 1e-300)
        ratio, point = np.clip(1 - self._in_order(here.gradient) / expected, 0.01, 1e4), x.copy()
        point[self._plain] = self._of_sizes(self._sizes(x) * ratio)
        return np.clip(point, self.lower, self.upper)

    def curvature(self, x: Floats, here: Evaluation) -> Floats:
        """Roughly, the criterion's second derivative: for a plain variance, its degrees of freedom."""
        curvature = self._curvature.copy()
        curvature[self._plain] = np.maximum(0.7 * self.slope(x, here.log_det_gradient)[self._plain], 0.3)
        if self._range is not None:
            # The process and the noise share out the freedom, so that it says nothing.
            curvature[self.names.index(SERIAL)] = self._curvature[self._range]
        return curvature

    def with_other_range(self, x: Floats) -> Floats | None:
        """A new start, if the serial process has faded at x: it may show at a range like the study's."""
        if self._range is None:
            return None
        serial, point = self.names.index(SERIAL), x.copy()
        point[serial], point[self._range] = _LOCAL.start, np.log(0.5)
        return point if x[serial] < _BOUNDARY or x[self._range] <= self.lower[self._range] + 0.5 else None

    def at_boundary(self, variances: Variances) -> tuple[str, ...]:
        x = self.point(variances)
        names = list(compress(self.names, (x[self._plain] < _BOUNDARY) * self._shift))
        if self._pair is not None:
            first, both, second = x[self._pair] ** 2
            sizes = {"subject": first, "slope": both + second}
            zero = [name for name, size in sizes.items() if size < _BOUNDARY]
            names += zero
            if not zero and second < _BOUNDARY:
                names.append("correlation")
        return tuple(names)

    def _sizes(self, x: Floats, floor: float = 0.0) -> Floats:
        """The plain variances over their units."""
        return np.where(self._shift, np.expm1(x[self._plain]) + floor, np.exp(x[self._plain]))

    def _of_sizes(self, sizes: Floats) -> Floats:
        return np.where(self._shift, np.log1p(sizes), np.log(np.maximum(sizes, 1e-300)))

    def _step_share(self, reach: float) -> float:
        return float(-np.expm1(-2 * self._step / reach))

    def _noise(self, x: Floats) -> float:
        return float(np.exp(x[self.names.index(SERIAL)])) if self.design.distribution.is_gaussian else 1.0

    def _in_order(self, variances: Variances) -> Floats:
        return np.array([variances[name] for name in self.names])

    def _pair_root(self, x: Floats) -> Floats:
        root = np.zeros((2, 2))
        root[_TRIANGLE] = x[self._pair]
        return root * self._pair_units[:, None]


def _information(criterion: Criterion) -> dict[str, float]:
    """For each plain variance, the weighted sum of squares of its columns, beyond the fixed ones."""
    design, sums, p = criterion.design, criterion.sums, criterion.design.n_fixed
    gram = sums.columns
    free = np.diag(gram) - (gram[:p] * np.linalg.solve(gram[:p, :p], gram[:p])).sum(axis=0)
    free, own = np.maximum(free, 1e-12 * np.diag(gram)), np.diag(sums.subjects.own.mean(axis=0))
    information = {block.name: free[design.spans[block.name]].sum() for block in design.blocks}
    information |= {block.name: np.diag(gram)[design.spans[block.name]].mean() for block in design.crossed}
    for block, span in zip(design.subject_blocks, spans(design.subject_blocks), strict=True):
        if not block.correlated:
            information[block.name] = own[span].sum()
    if design.grouped:
        information[GROUP] = sums.groups[:, -1].mean()
    if design.chain is not None:
        information[SERIAL] = np.sum(design.chain.loading**2 * sums.whitening.weight) / len(design.chain.step)
    if design.has_visit_effect:
        information[VISIT] = sums.whitening.weight.mean()
    return information
