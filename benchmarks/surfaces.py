"""Where and when the curve acts: gamma's error and its bands, beside mgcv's tensor model.

All data are simulated. Each design returns the visits, the arguments of the fit, and the true gamma, with a
row for each time. The peer needs R and rpy2.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import PYTHON, grid, in_r, run_parts, show
from scipy.integrate import trapezoid
from scipy.signal import lfilter
from scipy.special import expit
from studies import of_subjects, visits

from pyldfr import LDFR

TENSOR = """function(y, time, id, w, family) {
  along <- function(x) matrix(x, nrow(w), ncol(w), byrow = TRUE)
  data <- list(y = c(y), time = c(time), id = factor(id), S = along(seq_len(ncol(w))))
  data$T <- matrix(data$time, nrow(w), ncol(w))
  data$L <- scale(w, scale = FALSE) * along(c(0.5, rep(1, ncol(w) - 2), 0.5))
  formula <- y ~ s(time, k = 5) + te(S, T, by = L, k = c(12, 5)) + s(id, bs = "re")
  fit <- mgcv::bam(formula, family = family, data = data)
  smooth <- fit$smooth[[2]]
  own <- smooth$first.para:smooth$last.para
  basis <- mgcv::PredictMat(smooth, expand.grid(S = seq_len(ncol(w)), T = sort(unique(c(time))), L = 1))
"""
BANDS = """
  se <- sqrt(rowSums(basis %*% fit$Vp[own, own] * basis))
  set.seed(1)
  errors <- basis %*% t(mgcv::rmvn(2000, 0 * own, fit$Vp[own, own]))
  cbind(basis %*% coef(fit)[own], 1.96 * se, se * quantile(apply(abs(errors / se), 2, max), 0.95))
}"""
DIFFERENCE = """
  first <- seq_len(ncol(w))
  contrast <- c(0.5, rep(1, ncol(w) - 2), 0.5) %*% (basis[nrow(basis) - ncol(w) + first, ] - basis[first, ])
  c(contrast %*% coef(fit)[own]) + c(-1.96, 1.96) * sqrt(c(contrast %*% fit$Vp[own, own] %*% t(contrast)))
}"""


def hill(s, top, width):
    return np.exp(-(((s - top) / width) ** 2) / 2)


def study(rng, gamma, n=70, m=9, n_points=30, family="gaussian"):
    """The visit's own curve acts. `gamma` takes s and t, each from 0 to 1."""
    curves = lfilter([0.55], [1, -0.83], rng.normal(size=(n * (m + 1), n_points + 30)))[:, 30:]
    curves = curves[n:] + 0.7 * curves[:n].repeat(m, axis=0)
    s, t = np.meshgrid(np.linspace(0, 1, n_points), np.linspace(0, 1, m))
    truth = gamma(s, t)
    eta = trapezoid(curves * np.tile(truth, (n, 1))) + of_subjects(rng, 0.8, n, m) + np.tile(t[:, 0] ** 2, n)
    y = rng.normal(eta, 0.7) if family == "gaussian" else rng.binomial(1, expit(eta - 0.3))
    return visits(curves, y, m), {"family": family}, truth


DESIGNS = {
    "a window": partial(study, gamma=lambda s, t: 0.08 * hill(s, 0.3, 0.08)),
    "two windows": partial(study, gamma=lambda s, t: 0.09 * (hill(s, 0.2, 0.08) - hill(s, 0.7, 0.12))),
    "a window that moves": partial(study, gamma=lambda s, t: 0.09 * hill(s, 0.75 - 0.45 * t, 0.1)),
    "a window that fades": partial(study, gamma=lambda s, t: 0.12 * hill(s, 0.5, 0.12) * (1 - t)),
    "a decay": partial(study, gamma=lambda s, t: 0.11 * np.exp(-s / 0.1), n=45, m=18),
    "the whole curve": partial(study, gamma=lambda s, t: 0.02 + 0.02 * s * t),
    "a binary response": partial(
        study, gamma=lambda s, t: 0.16 * hill(s, 0.6, 0.12), n=120, family="binomial"
    ),
}


def judged(truth, estimate, pointwise, simultaneous):
    """The last two are the bands' half widths. The peak is where gamma has over half its greatest size."""
    miss, peak = np.abs(estimate - truth), np.abs(truth) > np.abs(truth).max() / 2
    return {
        "error": np.sqrt(np.mean(miss**2) / np.mean(truth**2)),
        "pointwise holds": np.mean(miss <= pointwise),
        "length": 2 * pointwise.mean() / np.abs(truth).max(),
        "peak found": np.mean((np.abs(estimate) > pointwise)[peak]),
        "simultaneous holds": float(np.all(miss <= simultaneous)),
        "peak outlined": float(np.any((np.abs(estimate) > simultaneous)[peak])),
    }


def one_surface(seed, design, method):
    warnings.simplefilter("ignore")
    frame, arguments, truth = DESIGNS[design](np.random.default_rng(seed))
    if method == "mgcv":
        columns = [frame[name].to_numpy(float) for name in ("y", "time", "id")]
        found = in_r(TENSOR + BANDS, *columns, frame.filter(like="w_").to_numpy(), arguments["family"]).T
    else:
        model = LDFR(**PYTHON, **arguments, method=method).fit(frame)
        bands = [model.gamma_interval(range(len(truth)), simultaneous=whole) for whole in (False, True)]
        found = [bands[0]["estimate"], *(band["upper"] - band["estimate"] for band in bands)]
    return judged(truth.ravel(), *pd.DataFrame(found).to_numpy())


def bands(study):
    results = study(one_surface, 50, grid(design=list(DESIGNS), method=["adaptive", "mgcv"]))
    table = results.drop(columns="replicate").groupby(["design", "method"], sort=False).mean()
    show(f"{results['replicate'].nunique()} replicates; errors and lengths are over gamma's size", table, 2)


GROWTH = {
    "none": partial(study, gamma=lambda s, t: 0.02 + 0 * t),
    "slight": partial(study, gamma=lambda s, t: 0.02 + 0.005 * t),
    "moderate": partial(study, gamma=lambda s, t: 0.02 + 0.012 * t),
    "large": partial(study, gamma=lambda s, t: 0.02 + 0.03 * t),
    "late, in a window": partial(study, gamma=lambda s, t: hill(s, 0.4, 0.1) * (0.06 + 0.04 * t**3)),
    "large, small study": partial(study, gamma=lambda s, t: 0.005 + 0.03 * t, n=15, m=5),
    "large, binary": partial(study, gamma=lambda s, t: 0.01 + 0.06 * t, n=50, family="binomial"),
}


def one_difference(seed, growth):
    """Of the effect of one unit more along the whole curve, between the last time and the first."""
    warnings.simplefilter("ignore")
    frame, arguments, gamma = GROWTH[growth](np.random.default_rng(seed))
    model = LDFR(**PYTHON, **arguments, method="adaptive").fit(frame)
    columns = [frame[name].to_numpy(float) for name in ("y", "time", "id")]
    limits = {
        "": model.effect(1, len(gamma) - 1, versus_time=0).iloc[0, -2:],
        "mgcv ": in_r(TENSOR + DIFFERENCE, *columns, frame.filter(like="w_").to_numpy(), arguments["family"]),
    }
    row = {"truth": (truth := trapezoid(gamma[-1] - gamma[0]))}
    for name, (lower, upper) in limits.items():
        row |= {f"{name}holds": float(lower <= truth <= upper), f"{name}length": upper - lower}
    return row


def differences(study):
    results = study(one_difference, 100, grid(growth=list(GROWTH)))
    table = results.drop(columns="replicate").groupby("growth", sort=False).mean()
    show(f"The change in an effect over the study: {results['replicate'].nunique()} replicates", table, 2)


if __name__ == "__main__":
    run_parts(__doc__, {"bands": bands, "differences": differences})
