"""Records the standard errors of the R package clubSandwich for a simulated study, with tests/ on PYTHONPATH.

conda-forge's environment lacks the package. Debian has it as r-cran-clubsandwich.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from support import run_r

rng, subject = np.random.default_rng(0), np.arange(12).repeat(5)
x, z = rng.normal(size=12)[subject], rng.normal(size=60) * rng.uniform(0.3, 2, 12)[subject]
y = x + z * rng.normal(1, 0.5, 12)[subject] + rng.normal(size=12)[subject] + rng.normal(size=60)
data = pd.DataFrame({"id": subject, "time": np.tile(np.arange(5), 12), "x": x, "z": z, "y": y}).round(3)
found = run_r(
    """
    se <- function(type) sqrt(diag(clubSandwich::vcovCR(lm(y ~ time + x + z, d), d$id, type)))[3:4]
    give(CR0 = se("CR0"), CR2 = se("CR2"))
    """,
    d=data,
)
data.to_csv(Path(__file__).with_name("club-sandwich.csv"), index=False)
pd.DataFrame(found, ["x", "z"]).to_csv(Path(__file__).with_name("club-sandwich-errors.csv"))
