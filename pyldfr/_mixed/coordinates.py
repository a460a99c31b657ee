"""The variances as a point for the optimiser."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from pyldfr._families.slopes import free, from_free
from pyldfr._mixed.criterion import Criterion, Evaluation
from pyldfr._mixed.variances import PAIR, SERIAL, VISIT, Variances, range_of, spans
from pyldfr._numerics.arrays import Floats

_FLOOR = 1e-8  # the least variance, in units of the variance at which an effect begins to matter
_BOUNDARY = 1e-4  # in the same units: below this, a variance is reported as zero
_LOG_REACH = 40.0  # bounds a variance with a prior, which keeps it far within that
_LENGTH_REACH = 8.0  # the same for the log of a length scale
_TRIANGLE = np.tril_indices(2)
_TINY = 1e-30j  # an imaginary step gives a derivative that is exact to rounding


class _Axis(NamedTuple):
    start: float
    lower: float
    upper: float


# A smooth starts with a few degrees of freedom, and a random effect about as large as its noise.
_PENALISED, _RANDOM = _Axis(4.0, 0.0, 40.0), _Axis(1.5, 0.0, 40.0)
# A local effect rivals the noise itself. At 100,000 times that, the residual is as good as gone.
_LOCAL = _Axis(0.5, 0.0, 12.0)
_ADDED = 0.1  # the start of a variance that joins a fitted model, whose others already hold its share
_ROOT = [_Axis(start, -1e6, 1e6) for start in (2.0, 0.0, 1.0)]
_SPREAD = _Axis(0.0, -25.0, 25.0)
# A range starts at a few of the usual steps between visits.
_START_STEPS = 3.0


def range_limits(name: str, steps: Floats) -> tuple[float, float]:
    """Far below the usual step a process is more noise, and far above the study's span another intercept.

    A serial process may be that. A shared one would only repeat the intercept function, with a huge variance.
    """
    return float(np.median(steps[np.isfinite(steps)])) / 10, 100.0 if name == SERIAL else 2.0


class Coordinates:
    """The criterion's parameters as the optimiser's coordinates, one axis for each.

    A plain variance is v = unit (e^x - 1), where `unit` is the size at which it begins to matter:
    one over the information that the data hold on one of its effects. This is linear near zero, so
    that the slope there says whether to leave the boundary, and logarithmic above. A variance with a
    prior cannot reach zero, and is v = unit e^x. A correlated pair has its Cholesky factor. A range has
    x = -log(1 - rho), where rho is the correlation over a usual step: that too is linear near zero.
    A length scale has its log.

    A process makes two ridges, which the coordinates follow. The data tell best how well the next response
    can be forecast, and so e^x is that error's variance over the noise's, as it is for an independent effect:
    v (1 - rho^2) = unit (e^x - 1)(1 - rho^2 e^-x). And as a serial process takes over from a Gaussian
    residual, all ratios to that grow together: they are in units of e^x.

    Under the identity link all variances are ratios to the dispersion. Unless that is profiled out, its own
    axis is then the log of the whole error's variance.
    """

    def __init__(self, criterion: Criterion) -> None:
        self.design = design = criterion.design
        self.names, information = design.variance_names, _information(criterion)
        self._law, self._is_profiled = design.distribution, criterion.is_profiled
        self._is_relative = self._law.link.ratio is None
        unit = 1.0 if self._is_profiled else criterion.noise  # in which the information was found
        self._units = np.array([1 / (unit * information.get(name, 0) or 1.0) for name in self.names])
        kinds = {block.name: _PENALISED for block in design.blocks} | {SERIAL: _LOCAL, VISIT: _LOCAL}
        axes = [kinds.get(name, _RANDOM) for name in self.names]
        self._shift = np.array([float(name not in design.priors) for name in self.names])
        for name, prior in design.priors.items():
            j = self.names.index(name)
            start = np.log(prior.mode / criterion.noise / self._units[j])
            axes[j] = _Axis(start, min(start, 0) - _LOG_REACH, max(start, 0) + _LOG_REACH)

        self._pair = slice(0)
        if any(block.correlated for block in design.subject_blocks):
            self._pair = slice(first := self.names.index(PAIR[0][0]), first + 3)
            self._units[first + 1] = np.sqrt(self._units[first] * self._units[first + 2])
            axes[self._pair] = _ROOT

        self._steps = np.array([np.median(x[np.isfinite(x)]) for x in design.processes.values()])
        self._of_ranges = [self.names.index(name) for name in design.processes]
        self._ranges = slice(len(axes), len(axes) + len(design.processes))
        least, most = np.reshape([range_limits(*one) for one in design.processes.items()], (-1, 2)).T
        if design.start is not None:  # A model from a file may have a longer range.
            most = np.maximum(most, [design.start.ranges.get(name, 0) for name in design.processes])
        axes += map(_Axis, *map(self._of_range, (np.minimum(_START_STEPS * self._steps, most), least, most)))
        self._lengths = slice(len(axes), design.n_variances)
        axes += [
            _Axis(*np.log(prior.mode) + _LENGTH_REACH * np.r_[0, -1, 1]) for prior in design.lengths.values()
        ]
        if not criterion.is_profiled:
            law = self._law.starting(design.response, design.offset)
            starts = zip(free(law), law.parameters, strict=False)
            axes += [_Axis(x, x - one.reach, x + one.reach) for x, one in starts] + [_SPREAD] * law.n_spread
        self.start, self.lower, self.upper = np.reshape(axes, (-1, 3)).T
        self._noise = self.names.index(SERIAL) if design.chain and self._is_relative else None
        self.is_plain = np.arange(len(axes)) < len(self.names)
        self.is_plain[self._pair] = False

    def parameters(self, x: Floats) -> Floats:
        """Those of the criterion's derivatives. x may be complex, with many points on its first axes."""
        k, n, found = len(self.names), self.design.n_variances, x.copy()
        plain = x[..., :k] * self.is_plain[:k]
        found[..., :k] = np.exp(plain) - self._shift * (1 - _FLOOR)
        if self._pair.stop:
            a, b, c = np.moveaxis(x[..., self._pair], -1, 0)
            pair = [a * a * (1 + 1e-12) + _FLOOR, a * b, (b * b + c * c) * (1 + 1e-12) + _FLOOR]
            found[..., self._pair] = np.stack(pair, axis=-1)
        found[..., :k] *= self._units
        if self._noise is not None:
            found[..., :k] *= np.exp(x[..., [self._noise]] * (np.arange(k) != self._noise))
        if self._is_relative and not self._is_profiled:
            found[..., n] -= 0 if self._noise is None else x[..., self._noise]
            found[..., :k] *= np.exp(found[..., [n]])
        rest = np.exp(-x[..., self._ranges])  # 1 - rho
        found[..., self._of_ranges] *= 1 + (1 - rest) ** 2 * (1 - np.exp(-x[..., self._of_ranges])) / (
            rest * (2 - rest)
        )
        found[..., self._ranges] = np.log(-self._steps / np.log(1 - rest))
        return found

    def variances(self, x: Floats) -> Variances:
        found, n = self.parameters(x), self.design.n_variances
        timed = [*self.design.processes, *self.design.lengths]
        ranges = dict(zip(timed, np.exp(found[self._ranges.start : n]).tolist(), strict=True))
        named = dict(zip(self.names, found.tolist(), strict=False))
        law = from_free(self._law, found[n:])
        return Variances(named, law.dispersion, ranges, law.shape, law.spread)

    def point(self, variances: Variances) -> Floats:
        """The inverse of `variances`. A range that they lack starts as usual."""
        x, k, n = self.start.copy(), len(self.names), self.design.n_variances
        if not self._is_profiled:
            x[n:] = free(self._law.given(variances))
        if self._is_relative:
            variances = variances.scaled(1 / variances.dispersion)
        ranges = self._of_range(
            np.array([variances.ranges.get(name, np.nan) for name in self.design.processes])
        )
        x[self._ranges] = np.where(np.isnan(ranges), x[self._ranges], ranges)
        x[self._ranges] = np.clip(x, self.lower, self.upper)[self._ranges]
        lengths = self.design.lengths.items()
        x[self._lengths] = np.log([variances.ranges.get(name, prior.mode) for name, prior in lengths])
        sizes = np.array([variances[name] for name in self.names]) / self._units
        rho = np.zeros(k)
        rho[self._of_ranges] = -np.expm1(-x[self._ranges])

        def forecast(v: Floats) -> Floats:
            """e^x - 1, from the quadratic above. It is v itself where rho is 0."""
            step = np.abs(v) * (1 - rho**2)
            root = np.sqrt((step + (1 - rho) ** 2) * (step + (1 + rho) ** 2))
            return np.where(rho > 0, (step - (1 - rho**2) + root) / 2, v)

        if self._noise is not None:
            sizes /= 1 + forecast(sizes)[self._noise] * (np.arange(k) != self._noise)
        sizes = forecast(sizes)
        x[:k] = np.log(np.maximum(np.abs(sizes) + self._shift, 1e-300))
        if self._pair.stop:
            pair = sizes[self._pair][[[0, 1], [1, 2]]]
            x[self._pair] = np.linalg.cholesky(pair + (_FLOOR + 1e-12 * np.trace(pair)) * np.eye(2))[
                _TRIANGLE
            ]
        if self._noise is not None and not self._is_profiled:
            x[n] += x[self._noise]
        return np.clip(x, self.lower, self.upper)

    def near(self, variances: Variances) -> Floats:
        """A start from another model's variances. One that it lacks starts at its prior's mode, or small."""
        modes = {
            name: prior.mode for name, prior in self.design.priors.items() if name not in variances.named
        }
        variances = variances.changed(modes)
        lacking = np.zeros(len(self.start), dtype=bool)
        lacking[: len(self.names)] = [name not in variances.named for name in self.names]
        return np.where(lacking, _ADDED, self.point(variances))

    def jacobian(self, x: Floats) -> Floats:
        """The parameters' derivatives, a row for each axis."""
        return self.parameters(x[..., None, :] + _TINY * np.eye(x.shape[-1])).imag / _TINY.imag

    def slope(self, x: Floats, gradient: Floats) -> Floats:
        return self.jacobian(x) @ gradient

    def curvature(self, x: Floats, here: Evaluation, jacobian: Floats) -> Floats:
        """The information holds in any coordinates. The chain rule's second term is added where it matters.

        That is for the smoothing parameters and the ranges, of which the data say little, and for the
        pair, whose slope does not vanish at a correlation of 1.
        """
        information, excess = here.curvature()
        found, own = jacobian @ information @ jacobian.T, self.design.smoothing_places
        # A block's log variance has a slope p in x, and the curvature p (1 - p).
        k, per_step = len(self.design.blocks), np.diag(jacobian)[own]
        per_step[:k] /= self.parameters(x)[:k]
        found[np.ix_(own, own)] += excess * np.outer(per_step, per_step)
        found[own, own] += (np.diag(jacobian) * (here.gradient - here.of_priors))[own] * (1 - per_step)
        # A long range matters less and less, as e^-x does, whose curvature is as large as its slope.
        found[self._ranges, self._ranges] += np.diag(np.abs(jacobian @ here.gradient)[self._ranges])
        if self._pair.stop:  # This difference is exact, as the pair is quadratic.
            moved = self.jacobian(x + np.eye(len(x))[self._pair]) - jacobian
            found[self._pair, self._pair] += moved[:, self._pair] @ here.gradient
        return found

    def strides(self, x: Floats) -> Floats:
        """How far along each axis changes a variance by about its own size."""
        strides = np.ones(len(x))
        strides[self._lengths] = 1 / 3  # A wave's variance goes with up to the sixth power of a length.
        strides[self._pair] = max(np.abs(x[self._pair]).max(initial=0) / 3, 1)
        strides[self._ranges] = np.clip(x[self._ranges] / 4, 0.2, 1)
        return strides

    def with_other_range(self, x: Floats) -> Floats | None:
        """A new start, if a process has faded at x: it may show at a range like the study's."""
        faded, point = x[self._of_ranges] < _BOUNDARY, x.copy()
        # Without its range, the serial process is only more noise.
        if self.design.chain is not None and x[self._ranges][-1] <= 100 * self.lower[self._ranges][-1]:
            faded[-1], point[self._of_ranges[-1]] = True, _ADDED
        point[self._ranges] = np.where(faded, self._of_range(0.5), x[self._ranges])
        return point if faded.any() else None

    def at_boundary(self, variances: Variances) -> tuple[str, ...]:
        x, k = self.point(variances), len(self.names)
        names = list(compress(self.names, (x[:k] < _BOUNDARY) * self._shift * self.is_plain[:k]))
        is_short = x[self._ranges] < 2 * self.lower[self._ranges]
        names += [range_of(name) for name in compress(self.design.processes, is_short) if name != SERIAL]
        if self._pair.stop:
            first, both, second = x[self._pair] ** 2
            sizes = {"subject": first, "slope": both + second}
            zero = [name for name, size in sizes.items() if size < _BOUNDARY]
            names += zero
            if not zero and second < _BOUNDARY:
                names.append("correlation")
        return tuple(names)

    def _of_range(self, ranges: Floats | float) -> Floats:
        return -np.log(-np.expm1(-self._steps / ranges))


def _information(criterion: Criterion) -> dict[str, float]:
    """The weighted sum of squares of each variance's columns; for a penalised block, beyond the fixed."""
    design, p, d = criterion.design, criterion.design.n_fixed, criterion.design.dense_width
    gram = criterion.sums.columns[:d, :d]
    free = np.diag(gram) - (gram[:p] * np.linalg.solve(gram[:p, :p], gram[:p])).sum(axis=0)
    of_sparse = criterion.sums.whitening.weight @ design.sparse_columns.power(2)
    squares = np.r_[np.maximum(free, 1e-12 * np.diag(gram)), of_sparse]
    information = {name: squares[span].mean() for name, span in design.variance_places.items()}
    information |= {block.name: squares[design.spans[block.name]].sum() for block in design.blocks}
    own = (
        squares[design.places.subjects]
        .reshape(design.n_subjects, design.subject_columns.shape[1])
        .mean(axis=0)
    )
    for block, span in zip(design.subject_blocks, spans(design.subject_blocks), strict=True):
        information |= (
            {"subject": own[0], "slope": own[1]} if block.correlated else {block.name: own[span].sum()}
        )
    return information
