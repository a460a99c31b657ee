"""How tests/data/format-5/ was made from simulated data, with tests/ on PYTHONPATH.

Once that format is released, those files stay as they are, so a second run fails.
"""

import warnings
from pathlib import Path

import numpy as np
from support import PYTHON, random_lines

from pyldfr import LDFR, Curve

warnings.simplefilter("ignore")
(folder := Path(__file__).with_name("format-5")).mkdir()
visits = random_lines(22, n_points=9, times=lambda rng: np.arange(6) / 5).round(3)
rows = visits[-4:].assign(id=[2, 2, 99, 99], time=[0.3, 1.2, 0.5, 0.9])
rows.to_csv(folder / "rows.csv", index=False)

periodic = {"method": "adaptive", "period": 0.6, "curves": Curve("w_*", discrete=True), "n_components": 2}
for name, options in {"published": {"dynamics": "linear"}, "periodic": periodic}.items():
    model = LDFR(**PYTHON | options, n_knots=2).fit(visits)
    model.save(folder / f"{name}.ldfr")
    model.predict_interval(rows).to_csv(folder / f"{name}.csv", index=False)
