"""A preset basis along the curve, in place of the eigenfunctions (paper, section 2.1).

The smooth part of the curves has the covariance sum_m lambda_m phi_m(s) phi_m(s'). So the score on b_k,
one of some orthonormal functions, has the variance v_k = sum_m lambda_m <b_k, phi_m>^2, and the basis
holds the share sum_k v_k / sum_m lambda_m. The v_k stand in for the eigenvalues, but need not descend.
"""

from dataclasses import replace

import numpy as np

from pyldfr._fpca.marginal import Marginal
from pyldfr._numerics.arrays import Floats, orthonormal, peak_signs
from pyldfr._numerics.splines import harmonics
from pyldfr._r.backends import FitLog
from pyldfr._support.messages import bare, setting
from pyldfr.errors import DataError, DataWarning

_MOST_FUNCTIONS = 63  # that `pve` may ask for
_ROUNDING = 1e-10  # of the total variance; a score with less is constant, and has no dynamics


def choose(
    marginal: Marginal, grid: Floats, basis: str, pve: float, size: int | None, name: str, log: FitLog
) -> Marginal:
    """The curves `name` in a preset basis, with a warning if it falls short of what was asked for."""
    marginal = _in_basis(marginal, grid, basis, pve, size)
    n, share = len(marginal.eigenvalues), marginal.eigenvalues.sum() / marginal.total_variance
    if not n:
        raise DataError(
            f"The curves {name!r} do not vary along {setting('basis', basis)}. Raise {bare('n_components')}."
        )
    held = (
        f"{name}: {setting('basis', basis)} has {n} functions, which hold {share:.1%} of the smooth "
        "variation."
    )
    if size is None and share < pve - _ROUNDING:
        log.note(
            f"{held} It cannot reach {setting('pve', pve)}; {setting('basis', 'eigen')} can.", DataWarning
        )
    elif size is not None and n < size:
        log.note(f"{held} The curves, on their grid, vary along no more of the {size}.", DataWarning)
    else:
        log.note(held)
    return marginal


def _in_basis(marginal: Marginal, grid: Floats, basis: str, pve: float, size: int | None) -> Marginal:
    """`size` functions, or the fewest that hold `pve`, or else as many as there can be."""
    most = len(grid) - 1  # FourierBasis take the same value at both ends.
    sizes = range(1, min(most, _MOST_FUNCTIONS) + 1) if size is None else [min(size, most)]
    functions_of = _waves if basis == "fourier" else _splines
    for n in sizes:
        found = along(marginal, orthonormal(functions_of(grid, n), marginal.weights))
        if found.eigenvalues.sum() >= (pve - _ROUNDING) * marginal.total_variance:
            break
    return found


def along(marginal: Marginal, functions: Floats) -> Marginal:
    """With those of some orthonormal functions along which the curves vary."""
    variances = ((functions.T * marginal.weights) @ marginal.eigenfunctions) ** 2 @ marginal.eigenvalues
    varies = variances > _ROUNDING * marginal.total_variance
    functions, variances = functions[:, varies], variances[varies]
    shrinkage = variances / (variances + marginal.noise / len(functions))
    return replace(marginal, eigenfunctions=functions, eigenvalues=variances, shrinkage=shrinkage)


def largest_first(marginal: Marginal) -> Marginal:
    order = np.argsort(-marginal.eigenvalues)
    return replace(
        marginal,
        eigenfunctions=marginal.eigenfunctions[:, order],
        eigenvalues=marginal.eigenvalues[order],
        shrinkage=marginal.shrinkage[order],
    )


def _waves(grid: Floats, n: int) -> Floats:
    """1, sin 2 pi s, cos 2 pi s, sin 4 pi s, and so on."""
    k = np.arange(n)
    angles = 2 * np.pi * np.outer(grid, (k + 1) // 2)
    return np.where(k % 2, np.sin(angles), np.cos(angles))


def _splines(grid: Floats, n: int) -> Floats:
    """The span of n cubic B-splines with even knots, the smoothest functions first."""
    values = harmonics(n)[0](grid)
    return values * peak_signs(values)
