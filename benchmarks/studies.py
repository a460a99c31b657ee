"""Tests and intervals on simulated designs unlike the paper's, beside mgcv. The peer needs R and rpy2.

Each design takes a generator, and `size`: 0 for no effect, or 1. It returns the visits, the arguments of the
fit, those of the question, and the true effect on average over the study, which is constant in time.
"""

import warnings

import numpy as np
import pandas as pd
from common import PYTHON, grid, in_r, run_parts, show
from scipy.integrate import trapezoid
from scipy.signal import lfilter
from scipy.special import expit

from pyldfr import LDFR

PEER = """function(y, time, id, w, change, family, slopes, shared) {
  along <- function(x, n = nrow(w)) matrix(x, n, ncol(w), byrow = TRUE)
  weights <- c(0.5, rep(1, ncol(w) - 2), 0.5)
  change <- c(change)
  data <- list(y = c(y), time = c(time), id = factor(id), S = along(seq_len(ncol(w))))
  data$L <- scale(w, scale = FALSE) * along(weights)
  data$level <- rowSums(data$L)
  data$shared <- factor(shared)
  knots <- max(5, length(unique(time)) %/% 45) # about eight for a year of days
  formula <- y ~ s(time, k = knots) + s(S, by = L, k = min(ncol(w), 12))
  if (nlevels(data$id) > 1) formula <- update(formula, . ~ . + s(id, bs = "re"))
  if (any(shared != id)) formula <- update(formula, . ~ . + s(shared, bs = "re"))
  if (slopes) formula <- update(formula, . ~ . + s(id, level, bs = "re"))
  fit <- mgcv::bam(formula, family = family, data = data)
  smooth <- fit$smooth[[2]]
  own <- smooth$first.para:smooth$last.para
  contrast <- t(change * weights) %*% mgcv::PredictMat(smooth, data.frame(S = seq_len(ncol(w)), L = 1))
  c(contrast %*% coef(fit)[own], sqrt(contrast %*% fit$Vp[own, own] %*% t(contrast)))
}"""


def visits(curves, y, n_visits):
    rows = np.arange(len(y))
    frame = pd.DataFrame({"id": rows // n_visits, "time": rows % n_visits, "y": y})
    return frame.join(pd.DataFrame(curves).add_prefix("w_"))


def of_subjects(rng, sd, n, n_visits):
    return rng.normal(0, sd, n).repeat(n_visits)


def smooth_curves(rng, level, n_points=30):
    """They have that mean along the curve, and three shapes that are new at every visit."""
    shapes = np.cos(np.pi * np.outer([1, 2, 3], np.linspace(0, 1, n_points))) * np.c_[[1.0, 0.6, 0.3]]
    noise = rng.normal(0, 0.1, (len(level), n_points))
    return level[:, None] + rng.normal(size=(len(level), 3)) @ shapes + noise


def rough(rng, size, n=45, m=7):
    """Twelve independent monthly values, of which one acts."""
    curves = rng.normal(size=(n * m, 12))
    y = rng.normal(0.25 * size * curves[:, 8] + of_subjects(rng, 1, n, m), 0.6)
    return visits(curves, y, m), {}, {"change": np.eye(12)[8], "part": "departure"}, 0.25 * size


def lasting(rng, size, n=35, m=6):
    """Subjects differ in their curves' level, which never changes."""
    level = of_subjects(rng, 2, n, m)
    y = rng.normal(size * level + of_subjects(rng, 2.5, n, m))
    return visits(smooth_curves(rng, level), y, m), {}, {"change": np.ones(30)}, size


def unlike_parts(rng, size, n=60, m=6):
    """A lasting difference does twice what one visit's departure does."""
    level, departure = of_subjects(rng, 1, n, m), rng.normal(size=n * m)
    y = rng.normal(size * (0.6 * level + 0.3 * departure) + of_subjects(rng, 0.8, n, m), 0.7)
    return visits(smooth_curves(rng, level + departure), y, m), {}, {"change": np.ones(30)}, 0.6 * size


def own_slopes(rng, size, n=25, m=10):
    """Each subject has its own effect, and its errors have long tails."""
    level = of_subjects(rng, 1, n, m) + rng.normal(0, 1.5, n * m)
    y = (0.4 * size + of_subjects(rng, 0.3, n, m)) * level + of_subjects(rng, 1, n, m)
    frame = visits(smooth_curves(rng, level), y + 0.5 * rng.standard_t(3, n * m), m)
    return frame, {}, {"change": np.ones(30), "part": "departure"}, 0.4 * size


def relapse(rng, size, n=200, m=6):
    """A binary event ends the visits. The curve is the last six values of a drifting marker."""
    marker = rng.normal(0, 2, (n, 1)) + rng.normal(0, 0.7, (n, 2 * m + 4)).cumsum(axis=1)
    curves = np.stack([marker[:, 2 * j : 2 * j + 6] for j in range(m)], axis=1).reshape(-1, 6)
    y = rng.binomial(1, expit(-2 + 0.3 * size * trapezoid(curves) / 5))
    frame = visits(curves, y, m)
    before = frame.groupby("id")["y"].cumsum() - y == 0
    return frame[before], {"family": "binomial"}, {"change": np.ones(6)}, 0.3 * size


def counts(rng, size, n=40, m=8):
    """Counts with a serial process that the fit is not told of. The curve's level is serial too."""
    level, process = lfilter([0.7], [1, -0.7], rng.normal(size=(2, n, m + 10)))[:, :, 10:].reshape(2, -1)
    y = rng.poisson(np.exp(1.5 + 0.2 * size * level + 0.4 * process + of_subjects(rng, 0.4, n, m)))
    frame = visits(smooth_curves(rng, level), y, m)
    return frame, {"family": "poisson"}, {"change": np.ones(30)}, 0.2 * size


DESIGNS = {design.__name__: design for design in (rough, lasting, unlike_parts, own_slopes, relapse, counts)}


def peer(frame, arguments, question, slopes=False, shared=None):
    columns = [frame[name].to_numpy(float) for name in ("y", "time", "id")]
    shared = columns[2] if shared is None else pd.factorize(shared)[0].astype(float)
    curves, family = frame.filter(like="w_").to_numpy(), arguments.get("family", "gaussian")
    estimate, se = in_r(PEER, *columns, curves, question["change"], family, slopes, shared)
    return estimate - 1.96 * se, estimate + 1.96 * se


def measured(design, seed):
    warnings.simplefilter("ignore")
    frame, arguments, _, _ = design(np.random.default_rng([seed, 0]), 0)
    row = {"false effect": LDFR(**PYTHON, **arguments, method="adaptive").fit(frame).tests()["p_value"][0]}
    frame, arguments, question, truth = design(np.random.default_rng([seed, 1]), 1)
    model = LDFR(**PYTHON, **arguments, method="adaptive").fit(frame)
    row["power"], row["false change"] = model.tests()["p_value"]
    row = {name: float(p < 0.05) for name, p in row.items()}
    ours = model.effect(**question, average=True).iloc[0, -2:]
    for name, (lower, upper) in {
        "": ours,
        "mgcv ": peer(frame, arguments, question, slopes=design is own_slopes),
    }.items():
        row |= {f"{name}holds": float(lower <= truth <= upper), f"{name}length": (upper - lower) / truth}
    return row


def one_study(seed, design):
    return measured(DESIGNS[design], seed)


def levels(study):
    tabulate(study(one_study, 100, grid(design=list(DESIGNS))))


def tabulate(results):
    groups = results.drop(columns="replicate").groupby("design", sort=False)
    table = groups.mean().assign(**groups[["length", "mgcv length"]].median())
    show(f"{results['replicate'].nunique()} replicates; lengths are medians, over the true effect", table, 2)


if __name__ == "__main__":
    run_parts(__doc__, {"levels": levels})
