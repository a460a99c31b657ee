"""The priors' modes are shares of the variance that the offset and the course in time leave."""

import numpy as np
import pytest
from support import PYTHON, misspecified, random_lines

from pyldfr import LDFR


@misspecified
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_modes_are_shares_of_the_variance_on_the_link_scale_less_the_offset(family):
    visits, rng = random_lines(30, times=lambda rng: np.arange(4) / 3), np.random.default_rng(0)
    visits["shift"] = rng.normal(0, 2, len(visits))
    eta = visits["y"] / 3 + visits["shift"]
    y = visits["y"] = eta if family == "gaussian" else rng.poisson(np.exp(eta + 2))
    model = LDFR(**PYTHON, method="adaptive", family=family, offset="shift").fit(visits)

    # A count is moved halfway to the mean, so that it has a log. A cubic passes through four times' means.
    left = (y if family == "gaussian" else np.log((y + y.mean()) / 2)) - visits["shift"]
    variance = np.var(left - left.groupby(visits["time"]).transform("mean"))
    rows = len(visits)
    shares = {"gamma": 1, "gamma, varying": 1 / 64, "delta": 2 / rows, "delta, varying": 0.5 / rows}
    modes = {name: model._model.formula.priors[f"curve w: {name}"].mode for name in shares}
    assert modes == pytest.approx({name: share * variance for name, share in shares.items()})
