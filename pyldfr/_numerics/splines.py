"""Functions on [0, 1], all held as B-splines, and the bases that the models use."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import BSpline, CubicSpline, make_interp_spline
from scipy.linalg import eigh

from pyldfr._numerics.arrays import Floats, Ints, at_distinct, descending_eigen, null_space, peak_signs

_SINGULAR, _RIDGE = 1e-7, 1e-6  # refund's test of a Gram matrix and its cure, so that the back ends agree
_SAME_KNOT = 1e-9  # knots closer than this differ by rounding only
_NODES_PER_SPLINE = 20  # of the midpoint rule under which the harmonics are orthonormal
_LINE_ROUGHNESS = 0.13  # harmonic j's grows as (j + 1/2)^4, which extends to the line as (1.5 / 2.5)^4


@dataclass(frozen=True)
class Spline:
    """Several functions on [0, 1] that share their knots. They are constant outside that range."""

    knots: Floats
    coefficients: Floats  # (B-splines, functions)
    degree: int

    def __call__(self, x: Floats) -> Floats:
        """The functions' values, (len(x), functions)."""
        if self.size == 0:
            return np.zeros((len(x), 0))
        spline = BSpline.construct_fast(self.knots, np.ascontiguousarray(self.coefficients), self.degree)
        return at_distinct(lambda points: spline(np.clip(points, 0, 1)), x)

    @property
    def size(self) -> int:
        return self.coefficients.shape[1]

    def combine(self, weights: Floats) -> "Spline":
        """The linear combinations given by the columns of `weights`."""
        return Spline(self.knots, self.coefficients @ weights, self.degree)


def interpolate(grid: Floats, values: Floats) -> Spline:
    """The broken lines through the columns of `values`, on a grid from 0 to 1."""
    return Spline(np.r_[grid[0], grid, grid[-1]], np.asarray(values, dtype=float), 1)


def cubic_basis(n_intervals: int) -> Spline:
    """Cubic B-splines on equal intervals."""
    return Spline(np.arange(-3, n_intervals + 4) / n_intervals, np.eye(n_intervals + 3), 3)


def bridge(cubic: Spline, seen: Floats, widest: float) -> Spline:
    """The same functions at the points `seen`, but straight across any gap over `widest` without one."""
    seen = np.unique(seen)
    edges = np.r_[0, seen, 1]
    wide = np.diff(edges) > widest
    if not wide.any():
        return cubic
    ends = np.unique(np.r_[0, edges[:-1][wide], edges[1:][wide], 1])
    inner = [x for x in cubic.knots if 0 < x < 1 and np.abs(x - ends).min() > _SAME_KNOT]
    knots = np.sort(np.r_[0, inner, np.repeat(ends, 3), 1])  # A threefold knot allows a corner.
    nodes = np.convolve(knots[1:-1], np.ones(3), "valid") / 3
    straight = wide[np.searchsorted(seen, nodes)]
    corners = ends[(ends >= seen[0]) & (ends <= seen[-1])]
    basis = replace(cubic, coefficients=np.eye(len(cubic.coefficients)))
    chords = np.transpose([np.interp(nodes, corners, column) for column in basis(corners).T])
    values = np.where(straight[:, None], chords, basis(nodes))
    return Spline(knots, make_interp_spline(nodes, values, t=knots).c @ cubic.coefficients, 3)


def polynomial(powers: list[int]) -> Spline:
    """The monomials t^p."""
    degree = max(*powers, 1)
    knots = np.repeat([0.0, 1.0], degree + 1)
    nodes = np.linspace(0, 1, degree + 1)
    bernstein = Spline(knots, np.eye(degree + 1), degree)(nodes)
    return Spline(knots, np.linalg.solve(bernstein, nodes[:, None] ** np.array(powers)), degree)


def truncated_lines(n_knots: int) -> Spline:
    """The functions max(t - kappa, 0), at equally spaced interior knots kappa."""
    grid = np.linspace(0, 1, n_knots + 2)
    return interpolate(grid, np.maximum(grid[:, None] - grid[1:-1], 0))


def difference_penalty(size: int) -> Floats:
    """D'D, where D takes second differences."""
    differences = np.diff(np.eye(size), 2, axis=0)
    return differences.T @ differences


def diagonalise(gram: Floats) -> tuple[Floats, Floats]:
    """The Demmler-Reinsch basis: T' gram T = I, and T' P T = diag(d) for the second-difference penalty P."""
    values, vectors = np.linalg.eigh(gram)
    if values[0] <= _SINGULAR:  # Some B-spline has no data under it.
        values = values + _RIDGE
    whitener = vectors / np.sqrt(values)
    roughness, directions = np.linalg.eigh(whitener.T @ difference_penalty(len(gram)) @ whitener)
    roughness[:2] = 0  # Straight lines have none, but for rounding.
    return whitener @ directions, np.maximum(roughness, 0)


def harmonics(size: int) -> tuple[Spline, Floats]:
    """Orthonormal cubic splines in order of roughness: a constant, a line, then ever faster waves.

    Also returns each one's roughness under the second-difference penalty, with 1 for the first wave.
    """
    basis = cubic_basis(max(size, 4) - 3)
    n_nodes = _NODES_PER_SPLINE * basis.size
    nodes = (np.arange(n_nodes) + 0.5) / n_nodes
    values = basis(nodes)
    roughness, waves = eigh(difference_penalty(basis.size), values.T @ values / len(nodes))
    line = np.linalg.lstsq(values, np.c_[np.ones_like(nodes), np.sqrt(3) * (2 * nodes - 1)], rcond=None)[0]
    functions = np.c_[line, waves[:, 2:] * np.sign(values[0] @ waves[:, 2:])]
    return basis.combine(functions[:, :size]), np.r_[0, 0, roughness[2:size] / roughness[2]][:size]


def smooth_prior(size: int, first: int) -> Spline:
    """Harmonics from number `first` (1 or 2) on, scaled so that equal variances penalise the curvature."""
    basis, roughness = harmonics(size)
    return basis.combine(np.diag(np.maximum(roughness, _LINE_ROUGHNESS) ** -0.5)[:, first:])


def thin_plate(x: Floats, counts: Ints, rank: int) -> tuple[Floats, Floats]:
    """Basis and penalty of a thin-plate regression spline (Wood 2003), for `counts` data at each x.

    The coordinates are close to mgcv's: the radial functions, then the line, each with a mean square of 1.
    """
    knots, line = x[counts > 0], np.vander(x - np.average(x, weights=counts), 2, increasing=True)
    radial = np.abs(x[:, None] - knots) ** 3
    values, vectors = np.linalg.eigh(radial[counts > 0])
    leading = vectors[:, np.sort(np.argsort(-np.abs(values))[:rank])]
    # The radial part must be orthogonal to straight lines.
    free = (leading @ null_space(line[counts > 0].T @ leading))[:, ::-1]
    basis, penalty = np.c_[radial @ free, line], np.pad(free.T @ radial[counts > 0] @ free, (0, 2))
    sizes = np.sqrt(np.average(basis**2, axis=0, weights=counts))
    return basis / sizes, penalty / np.outer(sizes, sizes)


def natural_cubic(knots: Floats, x: Floats) -> tuple[Floats, Floats]:
    """Basis at `x` and curvature penalty of the natural cubic spline with given values at the knots."""
    cardinal = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    basis = cardinal(inside) + (x - inside)[:, None] * cardinal(inside, 1)
    # The second derivative is linear between knots, so that Simpson's rule is exact.
    width = np.diff(knots)
    nodes = np.r_[knots[:-1], knots[:-1] + width / 2, knots[1:]]
    curvature = cardinal(nodes, 2)
    return basis, curvature.T @ (curvature * np.r_[width, 4 * width, width][:, None] / 6)


def principal_functions(covariance: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues and eigenfunctions of a covariance on a grid with quadrature weights."""
    root = np.sqrt(weights)
    values, vectors = descending_eigen(covariance * root * root[:, None])
    return values, vectors * peak_signs(vectors) / root[:, None]


def trapezoid_weights(grid: Floats) -> Floats:
    return np.convolve(np.diff(grid), [0.5, 0.5])


def cell_weights(grid: Floats) -> Floats:
    """Each point's share of the domain: 1 / R on an even grid of R points."""
    widths = np.gradient(grid)
    return widths / widths.sum()
