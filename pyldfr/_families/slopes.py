"""The likelihood's slopes in a family's parameters. Central differences spare each family the algebra."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pyldfr._families.base import Distribution
from pyldfr._numerics.arrays import Floats

STEP = 5e-4  # on the free scale, where the error of a slope is then about 4e-8 of it


class Slopes(NamedTuple):
    """For each of the free parameters: the log dispersion, the shapes, and the coefficients of the spread."""

    likelihood: Floats  # of the total, (k,)
    score: Floats  # of each row's, (N, k)
    weight: Floats  # (N, k)
    information: Floats  # minus the second derivatives of the total, (k, k)


def free(law: Distribution) -> Floats:
    values = (law.dispersion, *law.shape)
    spread = law.spread or np.zeros(law.n_spread)
    return np.r_[[p.free(value) for p, value in zip(law.parameters, values, strict=False)], spread]


def from_free(law: Distribution, x: Floats) -> Distribution:
    first, *shape = [p.value(value) for p, value in zip(law.parameters, x, strict=False)] or [1.0]
    return replace(law, dispersion=first, shape=tuple(shape), spread=tuple(x[len(law.parameters) :].tolist()))


def slopes(
    law: Distribution, y: Floats, eta: Floats, here: Floats, weight: Callable[[Distribution], Floats]
) -> Slopes:
    """`here` is each row's log-likelihood, and `weight` gives the weights of a law."""
    k, x = len(law.parameters), free(law)
    steps = STEP * np.eye(k, len(x))
    laws = [from_free(law, x + sign * step) for sign in (1, -1) for step in steps]
    parts = [(one.log_likelihood(y, eta), one.derivatives(y, eta).score, weight(one)) for one in laws]
    table: Floats = np.array(parts).reshape(2, k, 3, len(y))
    above, below = table[0], table[1]
    second = np.zeros((k, k, len(y)))
    second[range(k), range(k)] = above[:, 0] + below[:, 0] - 2 * here
    for i, j in combinations(range(k), 2):
        both = from_free(law, x + steps[i] + steps[j]).log_likelihood(y, eta)
        second[i, j] = second[j, i] = both - above[i, 0] - above[j, 0] + here

    # The spread acts through each row's log dispersion.
    through, sizes = np.r_[:k, [0] * law.n_spread].astype(int), np.ones((len(y), k))
    sizes = sizes if law.spread_columns is None else np.c_[sizes, law.spread_columns]
    level, score, by_weight = (above - below).transpose(1, 2, 0)[:, :, through] / (2 * STEP) * sizes
    information = np.zeros((len(x), len(x)))
    for i in range(k):
        information[through == i] = -sizes[:, through == i].T @ (second[i, through].T * sizes) / STEP**2
    return Slopes(level.sum(axis=0), score, by_weight, information)
