"""How tests/data/format-6/ was made from simulated data, with tests/ on PYTHONPATH.

Once that format is released, those files stay as they are, so a second run fails.
"""

import warnings
from pathlib import Path

import numpy as np
from support import PYTHON, random_lines

from pyldfr import LDFR

warnings.simplefilter("ignore")
(folder := Path(__file__).with_name("format-6")).mkdir()
visits = random_lines(22, n_points=9, times=lambda rng: np.arange(6) / 5).round(3)
# Subjects whose curves differ a little, and whose responses differ much, need the term for their means.
curves, level = visits.filter(like="w_"), np.sin(visits["id"])
visits[list(curves)] = (curves - curves.groupby(visits["id"]).transform("mean")).add(0.3 * level, axis=0)
visits["y"] = 5 * level + np.random.default_rng(0).normal(size=len(visits))
rows = visits[-4:].assign(id=[2, 2, 99, 99], time=[0.3, 1.2, 0.5, 0.9])
rows.to_csv(folder / "rows.csv", index=False)

adaptive = {"method": "adaptive", "n_components": 2}
models = {
    "published": {"dynamics": "linear"},
    "between": adaptive,
    "one_row": adaptive | {"subject": None, "time": None},
}
for name, options in models.items():
    model = LDFR(**PYTHON | options, n_knots=2).fit(visits)
    model.save(folder / f"{name}.ldfr")
    model.predict_interval(rows).to_csv(folder / f"{name}.csv", index=False)
