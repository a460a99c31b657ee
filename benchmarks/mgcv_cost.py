"""mgcv's time beside pyldfr's forecast of it and beside the numpy engine; and memory over 200 fits in R."""

import time

import psutil
from common import PYTHON, show

from pyldfr import LDFR
from pyldfr._mixed.mgcv import Mgcv
from pyldfr._results.fitted_rows import design_of
from pyldfr.datasets import simulate_paper

LDFR(**PYTHON | {"engine": "mgcv"}).fit(simulate_paper(30, seed=1).visits)  # Starts R.
rows = {}
for family, n in [("gaussian", 200), ("gaussian", 600), ("binomial", 100), ("binomial", 200)]:
    visits, row = simulate_paper(n, family=family, seed=1).visits, {}
    for engine in ("python", "mgcv"):
        start = time.perf_counter()
        model = LDFR(**PYTHON | {"engine": engine}, family=family).fit(visits)._model
        row[f"{engine}, s"] = time.perf_counter() - start
    forecast = Mgcv().cost(design_of(model, model.visits)).seconds
    rows[f"{family}, {n} subjects"] = row | {"forecast, s": forecast}
show("mgcv's time", rows)

visits, rows = simulate_paper(30, n_points=41, seed=1).visits, {}
for count in range(1, 201):
    LDFR(**PYTHON | {"engine": "nlme"}, n_knots=4).fit(visits)
    if count % 50 == 0:
        rows[f"{count} fits"] = {"MB": psutil.Process().memory_info().rss / 2**20}
show("Memory of the process", rows)
