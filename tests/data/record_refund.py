"""Record refund's numbers on our own simulated data, so that tests without refund can use them.

Run it where refund is installed: python tests/data/record_refund.py
"""

import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1]))
from support import run_r, small

from pyldfr._r import session

DIRECT = """
fit <- refund::fpca.lfda(as.matrix(d[-(1:3)]), d$id, sequence(tabulate(d$id)), obsT = d$time,
                         fbps.knots = 35, LongiModel.method = "%s")
give(eigenvalues = fit$mFPCA.evalues, eigenfunctions = fit$mFPCA.efunctions, ranks = c(fit$sFPCA.npc, 0),
     scores = do.call(rbind, fit$sFPCA.xiHat.bySubj), curves = fit$fitted.values[1:20, ])
"""

visits = small(50, seed=4).round(3)
record = {"visits": visits.to_numpy()}
for method in ("fpca.sc", "lme"):
    record |= {f"{method}/direct/{name}": value for name, value in run_r(DIRECT % method, d=visits).items()}
    arguments = {"subject": visits["id"].to_numpy(), "time": visits["time"].to_numpy(), "dynamics": method}
    result = session.call("ldfr_fpca", "recording", curves=visits.to_numpy()[:, 3:], **arguments)
    for k, process in enumerate(result.pop("processes")):
        record |= {f"{method}/process{k}/{name}": value for name, value in process.items()}
    record |= {f"{method}/script/{name}": np.array(value) for name, value in result.items()}
np.savez_compressed(Path(__file__).with_name("refund.npz"), **record)
