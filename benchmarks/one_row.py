"""Studies with one row for each subject, beside refund::pfr. All data are simulated.

The errors are root mean squares: of gamma over the curve, and of the predicted means of 200 new subjects.
Each is given over pfr's on the same studies. The interval is for one unit more in the curve's first half.
"""

import warnings

import numpy as np
import pandas as pd
from common import grid, in_r, run_parts, show
from scipy.integrate import trapezoid

from pyldfr import LDFR

S = np.linspace(0, 1, 51)
SHAPES = np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(12), S)) / np.arange(1, 13)[:, None]
GAMMAS = {"wave": 1.5 * np.sin(2 * np.pi * S) + 0.5, "window": 4 * np.exp(-(((S - 0.3) / 0.1) ** 2) / 2)}
PEER = """function(y, w, new, s) {
  suppressMessages(library(refund))
  data <- list(y = c(y), w = w)
  fit <- pfr(y ~ lf(w, argvals = c(s), k = 20, bs = "ps"), data = data, method = "REML")
  c(coef(fit, n = length(s))$value, predict(fit, list(w = new)))
}"""


def subjects(rng, n, gamma):
    curves = rng.normal(size=(n, len(SHAPES))) @ SHAPES + rng.normal(0, 0.1, (n, len(S)))
    mean = trapezoid(curves * gamma, S)
    return pd.DataFrame(curves, columns=[f"w_{s:g}" for s in S]).assign(y=rng.normal(mean)), curves, mean


def one_row_study(seed, n, gamma):
    warnings.simplefilter("ignore")
    rng, truth = np.random.default_rng(seed), GAMMAS[gamma]
    (frame, curves, _), (new, new_curves, mean) = subjects(rng, n, truth), subjects(rng, 200, truth)
    theirs = in_r(PEER, frame["y"].to_numpy(), curves, new_curves, S)
    found, row, effect = {"pfr": np.split(theirs, [len(S)])}, {}, trapezoid(truth[:26], S[:26])
    columns = {"response": "y", "curves": "w_*", "fpca": "python", "engine": "python", "n_resamples": 40}
    for method in ("published", "adaptive"):
        model = LDFR(**columns, method=method).fit(frame)
        found[method] = model.gamma().iloc[0], model.predict(new)
        lower, upper = model.effect(1, window=(0, 0.5)).iloc[0, -2:]
        row |= {f"{method} coverage": float(lower <= effect <= upper), f"{method} length": upper - lower}
    for name, (estimate, predicted) in found.items():
        row[f"{name} gamma"] = np.mean((estimate - truth) ** 2)
        row[f"{name} prediction"] = np.mean((predicted - mean) ** 2)
    row["power"] = float(model.tests()["p_value"][0] < 0.05)
    row["type I error"] = float(model.fit(subjects(rng, n, 0)[0]).tests()["p_value"][0] < 0.05)
    return row


def beside_pfr(study):
    results = study(one_row_study, 100, grid(n=[50, 200], gamma=list(GAMMAS)))
    table = results.drop(columns="replicate").groupby(["n", "gamma"]).mean()
    for error in ("gamma", "prediction"):
        peer = table.pop(f"pfr {error}")
        for method in ("published", "adaptive"):
            table[f"{method} {error}"] = np.sqrt(table[f"{method} {error}"] / peer)
    show(f"{results['replicate'].nunique()} replicates; the published bootstrap has 40 resamples", table, 2)


if __name__ == "__main__":
    run_parts(__doc__, {"beside_pfr": beside_pfr})
