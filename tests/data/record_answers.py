"""How released-answers.csv was made: with release 0.3.0 installed, from the files of formats 1 to 4."""

import warnings
from pathlib import Path

import pandas as pd

import pyldfr

assert pyldfr.__version__ == "0.3.0"
warnings.simplefilter("ignore")
folder, rows = Path(__file__).parent, {}
for path in sorted(path for path in folder.glob("format-[1-4]/**/*.ldfr") if path.stem != "fpca"):
    model = pyldfr.load(path)
    curve, _, p_value = model.tests().iloc[0]
    effect = model.effect(1, curve=curve, average=True).iloc[0]
    rows[path.relative_to(folder).as_posix()] = {
        "curve": curve,
        "p_value": p_value,
        "effect": effect["estimate"],
        "gamma": model.gamma_interval(curve=curve)["estimate"].abs().mean(),
        "intercept": model.intercept()["estimate"].mean(),
    }
pd.DataFrame(rows).T.to_csv(folder / "released-answers.csv", index_label="file")
