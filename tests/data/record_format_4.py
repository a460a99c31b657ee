"""How tests/data/format-4/ was made from simulated data, with tests/ on PYTHONPATH.

Once that format is released, those files stay as they are, so a second run fails.
"""

import warnings
from pathlib import Path

from studies import DAY, barn
from support import PYTHON

from pyldfr import LDFR

warnings.simplefilter("ignore")
(folder := Path(__file__).with_name("format-4")).mkdir()
visits = barn(n=3, m=30, wait=0, effect=1.0).drop(columns="shock")
rows = visits[-4:].assign(id=[2, 2, 99, 99], date=lambda frame: frame["date"] + 2 * DAY)
rows.to_csv(folder / "rows.csv", index=False)

model = LDFR(**PYTHON, method="adaptive", crossed="date", n_knots=2, n_components=2).fit(visits)
model.save(folder / "dates.ldfr")
model.predict_interval(rows).to_csv(folder / "dates.csv", index=False)
