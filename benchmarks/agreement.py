"""How closely the back ends agree on the paper's design at delta = 5 (100 subjects, sparse). Needs refund."""

import warnings

import numpy as np
import pandas as pd
from common import PYTHON, run_parts, show

from pyldfr import LDFR
from pyldfr.datasets import simulate_paper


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
    results = study(back_ends, 50, [{}])
    differences = results.filter(like=",")
    table = pd.DataFrame({"median": differences.median(), "largest": differences.max()}).map("{:.0e}".format)
    table["below 1e-4"] = (differences < 1e-4).sum()
    show(f"Differences over {len(results)} data sets", table.rename_axis("of"))
    print(f"Same K and L_k: {results['same ranks'].sum()}. Warnings: {results['warnings'].sum()}.")


if __name__ == "__main__":
    run_parts(__doc__, {"agreement": agreement})
