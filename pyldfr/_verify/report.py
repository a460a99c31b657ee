"""The differences from R, and the verdicts that follow from them."""

import html
import os
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pyldfr._export.answers import INTERVALS, REGRESSION, TESTS, TOLERANCES
from pyldfr._io.files.write import atomic_write
from pyldfr._numerics.arrays import Floats
from pyldfr._r.backends import Backend
from pyldfr._r.installation import PACKAGES

CONFIRMED, DIFFERS, FAILED, NOT_VERIFIED = "confirmed", "DIFFERS", "R FAILED", "not verified"
_COLUMNS = ["step", "backend", "quantity", "difference", "tolerance", "unit", "verdict"]


@dataclass(frozen=True, repr=False)
class Verification:
    """What `verify` found. Print it, or leave it as the last line of a notebook's cell.

    Attributes:
        table: A row for each `step`, `backend` and `quantity`: `difference`, `tolerance`, `unit`, `verdict`.
        not_compared: The back ends that did not run, each with the reason.
        versions: Of everything that ran.
        r_backends: The R back ends that ran in this verification.
        steps: For `"components"`, `"dynamics"`, `"regression"`, `"intervals"` and `"tests"`:
            `"confirmed"`, `"DIFFERS"`, `"R FAILED"` or `"not verified"`.
        notes: Each difference's likely cause and remedy, how R searched, and all that it was handed.
        not_checked: The intervals or the tests if R did not repeat them, and the `"whole study"` if it saw
            only a subsample, each with the reason.
        strict: Whether `passed` needs that R repeated every step.
    """

    table: pd.DataFrame
    not_compared: dict[str, str]
    versions: dict[str, str]
    r_backends: tuple[str, ...]
    steps: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    not_checked: dict[str, str] = field(default_factory=dict)
    strict: bool = False

    @property
    def passed(self) -> bool:
        """Whether R confirmed the regression, and no step differed or made R fail.

        A `strict` verdict also needs that R confirmed every step, for the whole study.
        """
        if self.strict and (self.not_checked or _steps_with(self, NOT_VERIFIED)):
            return False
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
    if result.steps.get(REGRESSION) != CONFIRMED:
        return "NOT VERIFIED: R did not fit the regression."
    unverified = _steps_with(result, NOT_VERIFIED)
    rest = f" Not verified: the {unverified}." if unverified else ""
    unchecked = [name for name in result.not_checked if name not in result.steps]
    rest += f" Not checked: the {', '.join(unchecked)}." if unchecked else ""
    verdict = "PASSED" if result.passed else "NOT PASSED, as the verdict is strict"
    return f"{verdict}: R confirmed the {_steps_with(result, CONFIRMED)}.{rest}"


def verdicts(result: Verification) -> list[str]:
    lines = []
    for step, verdict in result.steps.items():
        backends = result.table["backend"][result.table["step"] == step].unique()
        names = ", ".join(sorted(("base R" if name == "R" else name for name in backends), reverse=True))
        reason = f". {result.not_checked[step]}" if step in result.not_checked else ""
        lines.append(f"{step}: {verdict}" + (f" by {names}" if verdict == CONFIRMED else reason))
    rest = {name: reason for name, reason in result.not_checked.items() if name not in result.steps}
    return lines + [f"{name}: not checked. {reason}" for name, reason in rest.items()]


def in_brief(result: Verification) -> str:
    return "\n  ".join([headline(result), *verdicts(result)])


def remarks(result: Verification) -> list[str]:
    skipped = [f"Not compared with {name}: {reason}" for name, reason in result.not_compared.items()]
    versions = ", ".join(f"{name} {version}" for name, version in result.versions.items())
    return [*result.notes, *skipped, f"Versions: {versions}"]


@dataclass
class Findings:
    """A verification in progress. A step gets the worst of its verdicts."""

    versions: dict[str, str]
    strict: bool
    notes: list[str] = field(default_factory=list)
    not_checked: dict[str, str] = field(default_factory=dict)
    obstacles: dict[str, str] = field(default_factory=dict)  # why each of some back ends did not run
    _verdicts: dict[str, set[str]] = field(default_factory=dict)
    _differences: dict[tuple[str, str, str], float] = field(default_factory=dict)

    def add(self, agreement: pd.DataFrame) -> None:
        """What the script wrote."""
        for row in agreement.itertuples():
            if row.failed:
                self.fail(row.step, row.reason)
            elif row.reason:
                self.pass_over([row.step], row.reason)
                self.obstacles.setdefault(row.backend, row.reason)
            else:
                self.compare(row.step, row.backend, row.quantity, row.difference)

    def compare(self, step: str, backend: str, quantity: str, difference: float) -> None:
        """The largest of each quantity is kept. numpy's agreement with itself is left out."""
        agrees, key = difference <= TOLERANCES["tolerance"][quantity], (step, backend, quantity)
        if backend != "python" or not agrees:
            self._differences[key] = max(self._differences.get(key, 0.0), difference)
            self._verdicts.setdefault(step, set()).add(CONFIRMED if agrees else DIFFERS)

    def pass_over(self, steps: list[str], reason: str) -> None:
        for step in steps:
            self._verdicts.setdefault(step, set()).add(NOT_VERIFIED)
            if step in (INTERVALS, TESTS):
                self.not_checked[step] = reason
            else:
                self.notes.append(f"R did not repeat the {step}: {reason}")

    def fail(self, step: str, reason: str) -> None:
        self._verdicts.setdefault(step, set()).add(FAILED)
        self.notes.append(reason)

    def report(self) -> Verification:
        rows, causes = [], dict[str, str]()
        steps, quantities = list(TOLERANCES["step"].unique()), list(TOLERANCES.index)
        for key in sorted(self._differences, key=lambda key: (steps.index(key[0]), quantities.index(key[2]))):
            _, tolerance, unit, advice = TOLERANCES.loc[key[2]]
            agrees = self._differences[key] <= tolerance
            rows.append((*key, self._differences[key], tolerance, unit, "agrees" if agrees else DIFFERS))
            if not agrees:
                causes.setdefault(advice, f"There is a difference in the {key[2]}. {advice}")
        ran = tuple(dict.fromkeys(backend for _, backend, _ in self._differences if backend in PACKAGES))
        worst = (DIFFERS, FAILED, NOT_VERIFIED, CONFIRMED)
        return Verification(
            pd.DataFrame(rows, columns=_COLUMNS),
            {name: reason for name, reason in self.obstacles.items() if name in PACKAGES and name not in ran},
            self.versions | Backend.of(list(ran), None).versions,
            ran,
            {step: min(self._verdicts[step], key=worst.index) for step in steps if step in self._verdicts},
            tuple(dict.fromkeys([*causes.values(), *self.notes])),
            self.not_checked,
            self.strict,
        )


def largest(ours: Floats, theirs: Floats, unit: Floats | float = 1.0) -> float:
    """The largest difference, in units. Another shape, or a NaN on one side, is as different as can be."""
    if np.shape(ours) != np.shape(theirs) or (np.isnan(ours) != np.isnan(theirs)).any():
        return np.inf
    return float(np.max(np.abs(ours - theirs) / unit, where=~np.isnan(ours) & (ours != theirs), initial=0))
