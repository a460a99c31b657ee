"""The DTI data, read from an installed copy of the R package refund."""

import os
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

from pyldfr._io.files import read_visits
from pyldfr._r.installation import install_package, install_r
from pyldfr._r.rscript import find_rscript, run_r
from pyldfr.errors import BackendError, RError

CREDIT = (
    "The MRI/DTI data were collected at Johns Hopkins University and the Kennedy-Krieger Institute. "
    "They come from the R package refund (GPL >= 2)."
)

_NO_REFUND = 3
# 17 digits carry every bit of a double.
_SCRIPT = f"""
if (!nzchar(system.file(package = "refund"))) quit(status = {_NO_REFUND})
data("DTI", package = "refund")
curves <- function(name) {{
  values <- DTI[[name]]
  names <- paste0(name, "_", seq_len(ncol(values)))
  matrix(sprintf("%.17g", values), nrow(values), dimnames = list(NULL, names))
}}
visits <- with(DTI, data.frame(id = ID, visit, day = visit.time, case, sex, pasat))
visits <- cbind(visits, curves("cca"), curves("rcst"))
write.csv(visits, Sys.getenv("PYLDFR_TABLE"), row.names = FALSE, quote = FALSE)
"""


def load_dti() -> pd.DataFrame:
    """Tract profiles and cognitive scores of 100 people with multiple sclerosis and 42 controls.

    The data are read from the R package refund (GPL >= 2), which must be installed; rpy2 is not needed.
    refund asks that work which uses them says: "The MRI/DTI data were collected at Johns Hopkins
    University and the Kennedy-Krieger Institute". The credit is also in `frame.attrs["credit"]`.

    Returns:
        382 visits, with the columns `id`, `visit`, `day` (since the first visit), `case` (1 for multiple
        sclerosis), `sex`, `pasat` (the score, missing for controls), and fractional anisotropy along the
        corpus callosum (`cca_1` to `cca_93`) and the right corticospinal tract (`rcst_1` to `rcst_55`).

    Raises:
        BackendError: R or refund is missing.
    """
    rscript = _find_rscript()
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "dti.csv")
        try:
            run = run_r(_SCRIPT, timeout=120, PYLDFR_TABLE=str(table))
        except (OSError, subprocess.TimeoutExpired) as error:
            raise BackendError(f"{rscript} does not run ({error}). Install R again.") from None
        remedy = install_package("refund")
        if run.returncode == _NO_REFUND:
            raise BackendError(f"The DTI data come with the R package refund, which is missing. {remedy}.")
        if run.returncode or not table.exists():
            raise RError(f"R could not read the DTI data ({run.stderr.strip()}). {remedy}.")
        visits = read_visits(table)
    visits.attrs["credit"] = CREDIT
    return visits


def _find_rscript() -> str:
    if rscript := find_rscript():
        return rscript
    if home := os.environ.get("R_HOME"):
        raise BackendError(
            f"R_HOME is {home!r}, which holds no R. Unset it, or set it to the folder that `R RHOME` prints."
        )
    raise BackendError(
        f"The DTI data come with the R package refund, and R is not on the PATH. {install_r(refund=True)}."
    )
