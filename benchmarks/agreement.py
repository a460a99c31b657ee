"""How closely the back ends agree, on the paper's design and on small studies. Needs refund."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import PYTHON, run_parts, show

from pyldfr import LDFR, verify
from pyldfr.datasets import simulate_paper

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from support import random_lines, run_r


def back_ends(seed):
    visits = simulate_paper(seed=seed).visits
    changes = {
        "numpy": {},
        "refund": {"fpca": "refund"},
        "nlme": {"engine": "nlme"},
        "mgcv": {"engine": "mgcv"},
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fits = {name: LDFR(**PYTHON | change).fit(visits) for name, change in changes.items()}
    fitted = {name: fit.predict(visits) / fits["numpy"].dispersion_ ** 0.5 for name, fit in fits.items()}
    pairs = [("nlme", "mgcv"), ("numpy", "nlme"), ("numpy", "refund")]
    ours, theirs = fits["numpy"].fpca_, fits["refund"].fpca_
    return {f"fitted values, {a} and {b}": np.abs(fitted[a] - fitted[b]).max() for a, b in pairs} | {
        "eigenvalues, numpy and refund": np.abs(ours.eigenvalues_ / theirs.eigenvalues_ - 1).max(),
        "same ranks": ours.ranks_ == theirs.ranks_,
        "warnings": len(caught),
    }


def agreement(study):
    results = study(back_ends, 20, [{}])
    differences = results.filter(like=",")
    table = pd.DataFrame({"median": differences.median(), "largest": differences.max()}).map("{:.0e}".format)
    table["below 1e-4"] = (differences < 1e-4).sum()
    show(f"Differences over {len(results)} data sets", table.rename_axis("of"))
    print(f"Same K and L_k: {results['same ranks'].sum()}. Warnings: {results['warnings'].sum()}.")


STOCK = """
fit <- try(refund::fpca.lfda(as.matrix(d[-(1:3)]), d$id + 1, sequence(tabulate(d$id + 1)), obsT = d$time,
                             numTEvalPoints = 21, fbps.knots = c(19, 35), LongiModel.method = "fpca.sc"))
if (!inherits(fit, "try-error")) give(scores = do.call(rbind, fit$sFPCA.xiHat.bySubj))
"""


def small_study(seed):
    warnings.simplefilter("ignore")
    visits = random_lines(seed=seed)
    ours, theirs = (LDFR(**PYTHON | {"fpca": fpca}).fit(visits) for fpca in ("python", "refund"))
    gap = np.abs(ours.predict(visits) - theirs.predict(visits)).max() / ours.dispersion_**0.5
    row = {"gap": gap, "notes": " ".join(verify(ours, visits).notes) if gap > 0.01 else ""}
    row |= {"restarted": "restarted" in str(theirs.summary()), "dynamics": theirs.fpca_.dynamics_}
    if (stock := run_r(STOCK, d=visits).get("scores")) is not None and row["dynamics"] == "nonparametric":
        scores = theirs.fpca_.trajectories(np.arange(21) / 20)["score"].to_numpy().reshape(stock.shape)
        row["stock"] = np.abs(
            (scores * np.sign((scores * stock).sum(axis=0)) - stock) / stock.std(axis=0)
        ).max()
    return row


def small(study):
    results = study(small_study, 100, [{}])
    plain, apart = results[~results["restarted"]], results[results["gap"] > 0.01]
    print(
        f"Restarted: {results['restarted'].sum()}. Dynamics: {results['dynamics'].value_counts().to_dict()}."
    )
    print(
        f"In {plain['stock'].count()} others the refund back end's trajectories differ from those of "
        f"fpca.lfda by a median of {plain['stock'].median():.0e} SD, and at most {plain['stock'].max():.0e}."
    )
    print(f"In {len(results) - len(apart)} of {len(results)} numpy agrees with it to 0.01 residual SD.")
    print(f"The median difference is {results['gap'].median():.0e}.")
    for row in apart.itertuples():
        print(f"- One differs by {row.gap:.2g}: {row.notes}")


if __name__ == "__main__":
    run_parts(__doc__, {"paper": agreement, "small": small})
