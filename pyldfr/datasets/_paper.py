"""The simulation design of the paper's section 5.1."""

from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import expit

from pyldfr._numerics.arrays import Floats, Ints, chunks
from pyldfr._support.memory import require_memory
from pyldfr._support.options import check_choice, check_count
from pyldfr.datasets._simulation import Simulation, random_ranks, with_curves
from pyldfr.errors import OptionError

_DESIGNS = {"sparse": (6, 10), "moderate": (16, 20)}
_WHITE_NOISE = {"high": 9.0, "low": 1.0}
_FACTOR_VARIANCES = np.array([3.5, 2.0, 3.0, 1.5])
_VISIT_VARIANCES = np.array([0.3, 0.7])
# The covariance of the subject's intercept and slope, and the residual variance.
_ERRORS = {
    "independent": (np.zeros((2, 2)), 2.0),
    "intercept": (np.diag([1.0, 0.0]), 0.5),
    "correlated": (np.array([[1.0, 0.1], [0.1, 0.5]]), 0.3),
}


def simulate_paper(
    n_subjects: int = 100,
    *,
    design: Literal["sparse", "moderate"] | tuple[int, int] = "sparse",
    delta: float = 5.0,
    effect: Literal["trigonometric", "polynomial"] = "trigonometric",
    noise: Literal["high", "low"] = "high",
    family: Literal["gaussian", "binomial"] = "gaussian",
    errors: Literal["independent", "intercept", "correlated"] | None = None,
    n_test: int = 0,
    n_points: int = 101,
    n_times: int = 41,
    seed: int | np.random.SeedSequence | None = None,
) -> Simulation:
    """Simulate the paper's design. The columns are `id`, `time`, `y`, and `w_1` to `w_101`.

    The curves' points are even steps of s from 0 to 1. To have gamma in those units, fit with
    `Curve("w_*", grid=simulation.gamma.columns)`; predictions are the same either way.

    Args:
        n_subjects: I.
        design: Visits a subject: `"sparse"` (C1, 6 to 10), `"moderate"` (C2, 16 to 20), or (least, most).
        delta: How far gamma is from constant in time.
        effect: `"trigonometric"` (E1) or `"polynomial"` (E2).
        noise: The curves' white noise: `"high"` (B1, variance 9) or `"low"` (B2, variance 1).
        family: `"gaussian"` (D1) or `"binomial"` (D2, where alpha is 2).
        errors: `"independent"` (i), `"intercept"` (ii) or `"correlated"` (iii). By default (ii) for
            Gaussian and (iii) for binary responses.
        n_test: Further visits of each subject, returned as `test`.
        n_points: The points of a curve.
        n_times: The even steps of t from which visits are drawn.
        seed: For numpy's generator.
    """
    check_choice("effect", effect, ("trigonometric", "polynomial"))
    check_choice("noise", noise, tuple(_WHITE_NOISE))
    check_choice("family", family, ("gaussian", "binomial"))
    errors = errors or ("intercept" if family == "gaussian" else "correlated")
    check_choice("errors", errors, tuple(_ERRORS))
    if isinstance(design, str):
        check_choice("design", design, tuple(_DESIGNS))
    least, most = _DESIGNS[design] if isinstance(design, str) else design
    check_count("n_subjects", n_subjects)
    check_count("n_test", n_test, 0)
    if not 1 <= least <= most <= n_times - n_test:
        raise OptionError(f"{least} to {most} visits and {n_test} test visits do not fit in {n_times} times.")
    require_memory(8 * n_subjects * ((most + n_test) * n_points + 16 * n_times), "The simulation")

    rng = np.random.default_rng(seed)
    s, t = np.linspace(0, 1, n_points), np.linspace(0, 1, n_times)
    eigenfunctions = np.sqrt(2) * np.array([np.cos(2 * np.pi * s), np.sin(2 * np.pi * s)])
    factors = rng.normal(0, np.sqrt(_FACTOR_VARIANCES), (n_subjects, 4))
    scores = np.array([factors[:, :2] @ _harmonic(t, 1), factors[:, 2:] @ _harmonic(t, 2)])  # (2, I, T)
    if effect == "trigonometric":
        beta = np.array([np.exp(-delta * t), delta * t * np.sin(delta * t)])
    else:
        beta = np.array([1 + delta * t, 1 - delta * t + delta * t**2])
    alpha = 7 * np.sin(3 * np.pi * t) if family == "gaussian" else np.full(n_times, 2.0)
    # The mean curve, 1 + 2s + 3t + 4st, is orthogonal to all of gamma but its sine.
    of_mean_curve = -(2 + 4 * t) / (np.sqrt(2) * np.pi) * beta[1]
    covariance, residual = _ERRORS[errors]
    own = rng.multivariate_normal(np.zeros(2), covariance, n_subjects, method="eigh") @ np.array([t**0, t])
    eta = (alpha + of_mean_curve + (scores * beta[:, None]).sum(axis=0) + own).ravel()
    mean = eta if family == "gaussian" else expit(eta)
    y = rng.normal(mean, np.sqrt(residual)) if family == "gaussian" else rng.binomial(1, mean)
    truth = pd.DataFrame(
        {
            "id": np.repeat(np.arange(n_subjects) + 1, n_times),
            "time": np.tile(t, n_subjects),
            "y": y,
            "linear_predictor": eta,
            "mean": mean,
            "score_1": scores[0].ravel(),
            "score_2": scores[1].ravel(),
        }
    )

    def observe(rows: Ints) -> pd.DataFrame:
        time, latent = t[rows % n_times, None], scores.reshape(2, -1).T[rows]
        latent = latent + rng.normal(0, np.sqrt(_VISIT_VARIANCES), latent.shape)
        curves = rng.normal(0, np.sqrt(_WHITE_NOISE[noise]), (len(rows), n_points))
        for span in chunks(*curves.shape):
            curves[span] += 1 + 2 * s + (3 + 4 * s) * time[span] + latent[span] @ eigenfunctions
        return with_curves(truth.iloc[rows, :3], curves, [f"w_{r + 1}" for r in range(n_points)])

    ranks, counts = random_ranks(rng, n_subjects, n_times), rng.integers(least, most + 1, (n_subjects, 1))
    visits = observe(np.flatnonzero(ranks < counts))
    test = observe(np.flatnonzero(ranks >= n_times - n_test))
    variances = {
        "residual": residual * (family == "gaussian"),
        "subject": covariance[0, 0],
        "slope": covariance[1, 1],
    }
    times = pd.Index(t, name="time")
    return Simulation(
        visits,
        test,
        truth,
        pd.DataFrame({"alpha": alpha + of_mean_curve}, times),
        pd.DataFrame(beta.T @ eigenfunctions, times, s),
        pd.Series({name: value for name, value in variances.items() if value}, name="variance"),
    )


def _harmonic(t: Floats, frequency: int) -> Floats:
    return np.array([np.cos(2 * np.pi * frequency * t), np.sin(2 * np.pi * frequency * t)])
