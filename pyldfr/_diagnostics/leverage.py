"""Curves that are so unlike the others that an effect may rest on them alone."""

import numpy as np

from pyldfr._numerics.arrays import Floats, Ints, descending_eigen, group_sum

_RIDGE = 0.3  # of the largest eigenvalue, so that only the ways in which curves vary much can count
_GAP, _BEYOND = 3.5, 10.0  # times the distance of the next curve, and times that of the furthest tenth
_LEAST = 0.05  # of a direction's sum of squares, for a curve to move an effect
_MOST_SHARE, _FEWEST_CURVES = 0.02, 20


def outlying(scores: Floats, subject: Ints) -> Ints:
    """The rows that stand apart among all the scores, or else within their subjects."""
    subject = np.unique(subject, return_inverse=True)[1]
    own = group_sum(scores, subject, subject.max() + 1) / np.bincount(subject)[:, None]
    among_all = _apart(scores - scores.mean(axis=0))
    repeated = np.flatnonzero(np.bincount(subject)[subject] > 1)
    return among_all if len(among_all) else repeated[_apart((scores - own[subject])[repeated])]


def _apart(x: Floats) -> Ints:
    """A row's distance from the other rows is h / (1 - h), for its leverage h = x' (X'X + ridge)^-1 x."""
    if len(x) < _FEWEST_CURVES or not x.any():
        return np.zeros(0, dtype=np.int64)
    values, vectors = descending_eigen(x.T @ x)
    leverage = (x @ vectors) ** 2 @ (1 / (values + _RIDGE * values[0]))
    distances, most = leverage / (1 - leverage) + 1e-300, max(int(_MOST_SHARE * len(x)), 2)
    order = np.argpartition(-distances, most)[: most + 1]
    order = order[np.argsort(-distances[order])]
    gaps = distances[order[:-1]] / distances[order[1:]]
    gaps[distances[order[:-1]] < max(_LEAST, _BEYOND * np.quantile(distances, 0.9))] = 0
    return np.sort(order[: (gaps.argmax() + 1) * (gaps.max() > _GAP)])
