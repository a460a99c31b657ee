"""Run an exported script in an R of its own, as its reader would."""

import subprocess
from pathlib import Path

from pyldfr._numerics.runtime import waiting
from pyldfr._r.startup import OPTIONS, find_rscript, probe_environment


def run_script(script: Path, step: str) -> str:
    """What R wrote to its standard error. `step` says what the script does."""
    with waiting(f"R is {step}"):
        return subprocess.run(
            [str(find_rscript()), *OPTIONS, script.name],
            cwd=script.parent,
            env=probe_environment(),
            capture_output=True,
            text=True,
            errors="replace",
            input="",
        ).stderr
