"""How tests/data/format-3/ was made from simulated data, with tests/ on PYTHONPATH.

Once that format is released, those files stay as they are, so a second run fails.
"""

import warnings
from pathlib import Path

import numpy as np
from support import PYTHON, random_lines

from pyldfr import LDFR

warnings.simplefilter("ignore")
(folder := Path(__file__).with_name("format-3")).mkdir()
visits = random_lines(14, n_points=9, times=lambda rng: np.arange(5) / 4).round(3)
rows = visits[:6].assign(id=[1, 1, 1, 99, 99, 99])
rows.loc[5, "w_0":] *= 3
rows.to_csv(folder / "rows.csv", index=False)

small = PYTHON | {"n_knots": 2, "n_components": 2}
models = {"published": LDFR(**small), "nonlinear": LDFR(**small, method="adaptive", nonlinear=True)}
for name, model in models.items():
    model.fit(visits).save(folder / f"{name}.ldfr")
    model.predict_interval(rows).to_csv(folder / f"{name}.csv", index=False)
LDFR(**small).fit(visits, visits["y"] + 10).save(folder / "given-y.ldfr")
