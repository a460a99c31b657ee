"""The differences from R, and the verdicts that follow from them."""

import html
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pyldfr._export import r_adaptive
from pyldfr._io.files.write import atomic_write
from pyldfr._numerics.arrays import Floats
from pyldfr._r import session
from pyldfr._r.backends import Backend
from pyldfr.errors import BackendError, TooLargeError

COMPONENTS, DYNAMICS, REGRESSION = "components", "dynamics", "regression"
INTERVALS, TESTS = "intervals", "tests"
CONFIRMED, DIFFERS, FAILED, NOT_VERIFIED = "confirmed", "DIFFERS", "R FAILED", "not verified"

# Each quantity's tolerance, and what its largest difference is measured in.
TOLERANCES = {
    "stored curves": (1e-2, "the curves' SD"),
    "mean surface": (1e-2, "the curves' SD"),
    "eigenvalues": (1e-4, "relative"),
    "eigenfunctions": (1e-3, "their root mean square"),
    "raw scores": (1e-2, "the first score's SD"),
    "scores": (1e-3, "each score's SD"),
    "variances": (1e-2, "relative"),
    "coefficient functions": (1e-2, "their standard errors"),
    "predictions": (1e-3, "residual SD, or the link scale"),
    "standard errors": (1e-2, "relative"),
    "fixed effects' standard errors": (1e-2, "relative"),
    "restricted log-likelihood": (1e-2, "absolute"),
    "log-likelihood": (5e-2, "absolute"),
}
# What an adaptive fit's script compares: its step, and its name and its unit here.
_IN_SE = "their standard errors"
_SCRIPT = {
    "predictions": (REGRESSION, "predictions", TOLERANCES["predictions"][1]),
    "optimum": (REGRESSION, "optimum of the variances", "the criterion's fall in a step"),
    "coefficients": (REGRESSION, "covariates", _IN_SE),
    "bands": (REGRESSION, "prediction bands", _IN_SE),
    "effect": (INTERVALS, "effects", _IN_SE),
    "effect_of_one_visit": (INTERVALS, "effects at one visit", _IN_SE),
    "gamma": (INTERVALS, "gamma", _IN_SE),
    "exposure_response": (INTERVALS, "exposure-response curve", _IN_SE),
    "simultaneous": (INTERVALS, "simultaneous band", "its level"),
    "tests": (TESTS, "p-values", "absolute"),
}
OF_THE_SCRIPT = {name: (step, quantity) for name, (step, quantity, _) in _SCRIPT.items()}
TOLERANCES |= {quantity: (r_adaptive.TOLERANCES[name], unit) for name, (_, quantity, unit) in _SCRIPT.items()}
_COLUMNS = ["step", "backend", "quantity", "difference", "tolerance", "unit", "verdict"]


@dataclass(frozen=True, repr=False)
class Verification:
    """What `verify` found. Print it, or leave it as the last line of a notebook's cell.

    Attributes:
        table: A row for each `step`, `backend` and `quantity`: `difference`, `tolerance`, `unit`, `verdict`.
        not_compared: The back ends that did not run, each with the reason.
        versions: Of everything that ran.
        r_backends: The R back ends that ran in this verification.
        steps: For `"components"`, `"dynamics"`, `"regression"` and an adaptive fit's `"intervals"` and
            `"tests"`: `"confirmed"`, `"DIFFERS"`, `"R FAILED"` or `"not verified"`.
        notes: What limits a verdict or explains a difference, such as a subsample or a second optimum.
        not_checked: What R was not given, such as a published fit's `"intervals"`, each with the reason.
    """

    table: pd.DataFrame
    not_compared: dict[str, str]
    versions: dict[str, str]
    r_backends: tuple[str, ...]
    steps: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    not_checked: dict[str, str] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        """Whether R confirmed the regression, and no step differed or made R fail."""
        return self.steps.get(REGRESSION) == CONFIRMED and not _steps_with(self, DIFFERS, FAILED)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the report as text, as it prints."""
        with atomic_write(path) as stream:
            stream.write(f"{self}\n".encode())

    def __repr__(self) -> str:
        table = self.table.to_string(index=False, float_format="{:.1e}".format) if len(self.table) else ""
        return "\n\n".join(filter(None, [in_brief(self), table, "\n".join(remarks(self))]))

    def _repr_html_(self) -> str:
        table = self.table.to_html(index=False, float_format="{:.1e}".format, border=0)
        items = "".join(f"<li>{html.escape(line)}</li>" for line in verdicts(self))
        lines = "".join(f"<p>{html.escape(line)}</p>" for line in remarks(self))
        return f"<h4>{headline(self)}</h4><ul>{items}</ul>{table}{lines}"


def _steps_with(result: Verification, *wanted: str) -> str:
    return ", ".join(step for step, verdict in result.steps.items() if verdict in wanted)


def headline(result: Verification) -> str:
    if differing := _steps_with(result, DIFFERS):
        return f"FAILED: results differ in the {differing}."
    if failed := _steps_with(result, FAILED):
        return f"NOT VERIFIED: R failed in the {failed}."
    if not result.passed:
        return "NOT VERIFIED: R did not fit the regression."
    unverified = _steps_with(result, NOT_VERIFIED)
    rest = f" Not verified: the {unverified}." if unverified else ""
    rest += f" Not checked: the {', '.join(result.not_checked)}." if result.not_checked else ""
    return f"PASSED: R confirmed the {_steps_with(result, CONFIRMED)}.{rest}"


def verdicts(result: Verification) -> list[str]:
    lines = []
    for step, verdict in result.steps.items():
        names = ", ".join(result.table["backend"][result.table["step"] == step].unique())
        lines.append(f"{step}: {verdict}" + (f" by {names}" if verdict == CONFIRMED else ""))
    return lines + [f"{step}: not checked. {reason}" for step, reason in result.not_checked.items()]


def in_brief(result: Verification) -> str:
    return "\n  ".join([headline(result), *verdicts(result)])


def remarks(result: Verification) -> list[str]:
    skipped = [f"Not compared with {name}: {reason}" for name, reason in result.not_compared.items()]
    versions = ", ".join(f"{name} {version}" for name, version in result.versions.items())
    return [*result.notes, *skipped, f"Versions: {versions}"]


@dataclass
class Findings:
    """A verification in progress. A step with several predictors gets the worst of their verdicts."""

    versions: dict[str, str]
    notes: list[str] = field(default_factory=list)
    not_checked: dict[str, str] = field(default_factory=dict)  # A step that gets a verdict leaves this list.
    _verdicts: dict[str, set[str]] = field(default_factory=dict)
    _differences: dict[tuple[str, str, str], float] = field(default_factory=dict)
    _reasons: dict[str, list[str]] = field(default_factory=dict)

    def can_run(self, step: str, backend: str, limit: str | None = None) -> bool:
        """`limit` is what the back end cannot take in this step, if anything."""
        obstacle = session.obstacle(backend)
        if not limit and obstacle is None:
            return True
        self._pass_over(step, backend, f"{limit}." if limit else str(obstacle), NOT_VERIFIED)
        return False

    @contextmanager
    def running(self, step: str, backend: str) -> Iterator[None]:
        try:
            yield
        except TooLargeError as error:
            self._pass_over(step, backend, str(error), NOT_VERIFIED)
        except BackendError as error:
            self._pass_over(step, backend, str(error), FAILED)

    def compare(self, step: str, backend: str, differences: Iterable[Mapping[str, float]]) -> None:
        """Record the largest of each quantity. numpy's agreement with itself is left out."""
        for quantity, difference in (item for some in differences for item in some.items()):
            agrees, key = difference <= TOLERANCES[quantity][0], (step, backend, quantity)
            if backend != "python" or not agrees:
                self._differences[key] = max(self._differences.get(key, 0.0), difference)
                self._verdicts.setdefault(step, set()).add(CONFIRMED if agrees else DIFFERS)

    def report(self) -> Verification:
        rows = []
        for (step, backend, quantity), difference in self._differences.items():
            tolerance, unit = TOLERANCES[quantity]
            verdict = "agrees" if difference <= tolerance else DIFFERS
            rows.append((step, backend, quantity, difference, tolerance, unit, verdict))
        ran = tuple(
            dict.fromkeys(backend for _, backend, _ in self._differences if backend not in ("python", "R"))
        )
        reasons = {name: " ".join(dict.fromkeys(some)) for name, some in self._reasons.items()}
        return Verification(
            pd.DataFrame(rows, columns=_COLUMNS),
            {name: reason for name, reason in reasons.items() if name not in ran},
            self.versions | Backend.of(list(ran), None).versions,
            ran,
            {step: _overall(step, verdicts) for step, verdicts in self._verdicts.items()},
            (*dict.fromkeys(self.notes), *(reason for name, reason in reasons.items() if name in ran)),
            {step: reason for step, reason in self.not_checked.items() if step not in self._verdicts},
        )

    def _pass_over(self, step: str, backend: str, reason: str, verdict: str) -> None:
        self._reasons.setdefault(backend, []).append(reason)
        self._verdicts.setdefault(step, set()).add(verdict)


def _overall(step: str, verdicts: set[str]) -> str:
    """One engine is enough for the regression. Step 1 must be confirmed for every predictor."""
    rest = (CONFIRMED, NOT_VERIFIED) if step == REGRESSION else (NOT_VERIFIED, CONFIRMED)
    return next(verdict for verdict in (DIFFERS, FAILED, *rest) if verdict in verdicts)


def largest(ours: Floats | float, theirs: Floats | float, unit: Floats | float = 1.0) -> float:
    """The largest difference, in units. Another shape, or a NaN, is as different as can be."""
    if np.shape(ours) != np.shape(theirs):
        return np.inf
    return float(np.nan_to_num(np.max(np.abs(np.subtract(ours, theirs)) / unit), nan=np.inf, posinf=np.inf))
