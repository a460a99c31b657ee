"""How tests/data/format-1/ was made, from simulated data. Those files stay as they are, for good."""

import sys
from pathlib import Path

import pandas as pd

sys.path.append(str(Path(__file__).parents[1]))
from support import NUMPY, PYTHON, everything, rich

from pyldfr import LDFR, LPEER, LPFR, Curve, LongitudinalFPCA

folder = Path(__file__).with_name("format-1")
folder.mkdir()
visits = rich(15, "binomial").round(3).drop(columns="eta")
visits["date"] = pd.Timestamp("2024-01-01") + pd.to_timedelta((visits["time"] * 40).round(), "D")
visits["any"] = (visits["y"] > visits["n"] / 2).map({True: "yes", False: "no"})
models = {
    "published": LDFR(**everything("binomial") | {"time": "date"}, lags=[pd.Timedelta(days=4)], n_knots=2),
    "adaptive": LDFR(**PYTHON | {"curves": Curve("w_*", range(41), "wave")}, method="adaptive", n_knots=3),
    "lpfr": LPFR(**PYTHON | {"response": "any"}, family="binomial", n_basis=6, n_knots=2),
    "lpeer": LPEER(**PYTHON, degree=0, dynamics="exponential", family="poisson", n_knots=2),
    "fpca": LongitudinalFPCA(subject="id", time="time", curves="w_*", fpca=NUMPY["fpca"]),
}
rows = pd.concat([visits[:4], visits.query("id == 8")[:4].assign(id=99)], ignore_index=True)
rows.loc[0, "w_3":"w_9"], rows.loc[1, "w_1":"w_41"] = None, None
rows.to_csv(folder / "rows.csv", index=False)
for name, model in models.items():
    model.fit(visits).save(folder / f"{name}.ldfr")
    expected = pd.DataFrame(model.transform(rows)) if name == "fpca" else model.predict_interval(rows)
    expected.to_csv(folder / f"{name}.csv", index=False)
