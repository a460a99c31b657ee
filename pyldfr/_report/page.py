"""The page: findings first, then the pictures, and the technical details last. All text is escaped here."""

import base64
import datetime
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from html import escape
from importlib import resources
from pathlib import Path

import pandas as pd

from pyldfr import _verify
from pyldfr._data.columns import as_frame
from pyldfr._io.files.write import atomic_write
from pyldfr._models.internals import analysis_of, as_fitted, model_of
from pyldfr._models.ldfr import LDFR
from pyldfr._report import contrasts, findings, pictures
from pyldfr._report.capture import FAILURES, attempt, recorded_warnings
from pyldfr._report.findings import Finding
from pyldfr._report.pictures import Picture
from pyldfr._report.privacy import Redactor, without_ids_as_levels
from pyldfr._results.summary import CHECKS, PENALISED_TERMS
from pyldfr._support import __version__
from pyldfr._support.installers import import_extra
from pyldfr._support.options import Table
from pyldfr.errors import OptionError
from pyldfr.plot._axes import time_names

_HOW_TO_READ = (
    "These are associations, and do not by themselves show cause. A p-value says how often chance alone "
    "would give so clear a pattern; below 0.05 counts as evidence here. A 95% interval holds the sizes that "
    "are consistent with the data."
)
_GLOSSARY = {
    "components, explained": "How many patterns describe the curves, and their share of all the "
    "curves' variation around their mean, noise included.",
    "dynamics": "The kind of course that each subject's patterns may take over time.",
    "single visits": "The share of the patterns' variation that is left around each subject's smooth course.",
    "variance, sd": "How much subjects, groups or single visits (the residual) differ beyond the model's "
    "other terms. sd is the standard deviation.",
    "estimate, se": "A covariate's effect for one unit, or against its first level, and its standard error. "
    "Under a log or a logit link, it is the log of a ratio. The p_value beside it trusts the model more than "
    "the findings' tests do.",
    "log-likelihood, AIC, REML": "Measures of fit, of use only in comparing models of the same data.",
    "back ends, fpca, engine": "The software that described the curves, and that fitted the regression.",
}


def report(model: LDFR, data: Table, path: str | os.PathLike[str], *, verify: bool = False) -> Path:
    """Write a fitted model's findings, checks and pictures as one HTML page. Nothing is fitted again.

    Args:
        model: A fitted `LDFR`.
        data: The frame that it was fitted to, whose curves are drawn.
        path: The file to write. One that exists is replaced.
        verify: Whether to have R repeat the analysis, and to add its verdict.

    Returns:
        The path.

    Examples:
        >>> import pyldfr, tempfile
        >>> visits = pyldfr.datasets.simulate_paper(30, seed=1).visits
        >>> model = pyldfr.LDFR(subject="id", time="time", response="y", curves="w_*", method="adaptive")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pyldfr.report(model.fit(visits), visits, f"{folder}/fit.html").name
        'fit.html'
    """
    if not isinstance(model, LDFR):
        raise OptionError(f"A report is of a fitted LDFR, and not of {type(model).__name__}.")
    fitted, frame, path = as_fitted(model), as_frame(data), Path(path)
    import_extra("matplotlib", "plot")
    if path.is_dir() or not path.parent.is_dir():
        raise OptionError(f"Cannot write {path}: it is a folder, or its folder does not exist.")
    write_report(fitted, frame, path, source="a data frame", command=repr(fitted), verify=verify)
    return path


def write_report(
    model: LDFR,
    visits: pd.DataFrame,
    path: Path,
    *,
    source: str,
    command: str,
    warned: Sequence[str] = (),
    verify: bool | _verify.Verification = False,
    hide_ids: bool = False,
) -> None:
    """`source` names the data, and `warned` has the warnings from reading and fitting them.

    `verify` is R's verdict, or whether to ask for one.
    """
    redactor = Redactor(model_of(model).schema.subjects if hide_ids else [])
    shown = without_ids_as_levels(model) if hide_ids else model
    with recorded_warnings() as later:
        terms, verdicts = findings.of_terms(shown), [findings.of_checks(shown)]
        if isinstance(verify, _verify.Verification):
            verdicts.append(findings.of_verification(verify))
        elif verify:
            verdicts.append(_verdict_of_r(model, visits))
        sections = _pictures(shown, visits, redactor, hide_ids=hide_ids)

    summary = analysis_of(shown).summary([])
    told = " ".join(verdicts[0].points)
    if notes := [note for note in dict.fromkeys([*warned, *summary.notes, *later]) if note not in told]:
        verdicts.append(Finding("Notes on the data and the fit", points=notes, caution=bool(warned or later)))
    opening = [*map(_finding, terms), _tag("p", _HOW_TO_READ, "remark")]
    opening += [_finding(_redacted(finding, redactor)) for finding in verdicts]

    # The checks and notes were told above. Ranks and effective df would take a course to explain.
    tables = {
        name: table.drop(columns="ranks", errors="ignore")
        for name, table in summary.tables.items()
        if name != PENALISED_TERMS
    }
    facts = {name: fact for name, fact in summary.facts.items() if name != CHECKS}
    glossary = "".join(_tag("dt", term) + _tag("dd", meaning) for term, meaning in _GLOSSARY.items())
    details = replace(summary, facts=facts, tables=tables, notes=())._repr_html_()

    name = redactor.file_name(source)
    command = command.replace(source, name).replace(path.name, redactor.file_name(path.name))
    body = [
        _header(model, name, redactor.message(command), hide_ids=hide_ids),
        _section("Findings", "".join(opening)),
        *sections,
        _section("For the statistician", f"{details}<h4>Terms</h4><dl>{glossary}</dl>"),
    ]
    style = resources.files("pyldfr._report").joinpath("style.css").read_text("utf-8")
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{_tag('title', _title(model))}<style>{style}</style></head><body>{''.join(body)}</body></html>\n"
    )
    with atomic_write(path) as file:
        file.write(page.encode(errors="replace"))  # A file's name need not be valid Unicode.


def _verdict_of_r(model: LDFR, visits: pd.DataFrame) -> Finding:
    missing = Finding("R has not confirmed the fit", caution=True)
    with attempt("The verification", missing.sentences):
        return findings.of_verification(_verify.verify(model, visits))
    return missing


def _pictures(model: LDFR, visits: pd.DataFrame, redactor: Redactor, *, hide_ids: bool) -> list[str]:
    curves = [predictor.name for predictor in model_of(model).predictors]
    quoted = model
    with suppress(*FAILURES):  # The findings tell of it, and so will each picture.
        quoted = contrasts.quoted_fit(model)
    method = "" if quoted is model else f", by the {quoted.method} method"
    groups = [
        *(
            (f"{curve} and {model_of(model).response.name}{method}", pictures.of_effects(quoted, curve))
            for curve in curves
        ),
        *[("The response and the fit", pictures.of_response(model, quoted))]
        * model_of(model).schema.has_time,
        ("How well the model fits", pictures.of_residuals(model)),
        *((f"The curves of {curve}", pictures.of_curves(model, visits, curve)) for curve in curves),
    ]
    sections = []
    for title, group in groups:
        figures = "".join(_figure(picture, redactor, hide_ids=hide_ids) for picture in group)
        sections.append(_section(title, f'<div class="pictures">{figures}</div>'))
    return sections


def _figure(picture: Picture, redactor: Redactor, *, hide_ids: bool) -> str:
    failures: list[str] = []
    with attempt("This picture", failures):
        main, *narrow = (
            f"data:image/png;base64,{base64.b64encode(png).decode()}"
            for png in picture.render(hide_ids=hide_ids)
        )
        sources = "".join(f'<source media="(max-width: 640px)" srcset="{uri}">' for uri in narrow)
        return (
            f'<figure class="{"large" if picture.large else "small"}">{_tag("h3", picture.title)}'
            f'<picture>{sources}<img alt="{escape(picture.title)}" src="{main}"></picture>'
            f"{_tag('figcaption', picture.caption)}</figure>"
        )
    return _finding(_redacted(Finding(picture.title, failures, caution=True), redactor))


def _title(model: LDFR) -> str:
    curves = ", ".join(predictor.name for predictor in model_of(model).predictors)
    return (
        f"How {model_of(model).response.name} relates to {curves}"
        if curves
        else f"{model_of(model).response.name} over time"
    )


def _header(model: LDFR, source: str, command: str, *, hide_ids: bool) -> str:
    schema, used = model_of(model).schema, model_of(model).responses
    first, last = time_names(schema.clock.ends)
    who = f"{n:,} subjects" if (n := len(set(used.subject))) > 1 else "one series"
    span = f"; {schema.time} from {first} to {last}" * schema.has_time
    events = f", {used.response.sum():,.0f} of them events," if model_of(model).is_binary else ""
    lines = [
        f"{len(used):,} responses{events} from {who}{span}." + " Subject ids are hidden." * hide_ids,
        f"Made from {source} on {datetime.date.today():%Y-%m-%d}, by pyldfr {__version__}.",
    ]
    about = "<br>".join(map(escape, lines))
    return f"<header>{_tag('h1', _title(model))}<p>{about}</p><p>{_tag('code', command)}</p></header>"


def _redacted(finding: Finding, redactor: Redactor) -> Finding:
    worded = redactor.message
    return replace(
        finding,
        sentences=list(map(worded, finding.sentences)),
        points=list(map(worded, finding.points)),
        answers={name: list(map(worded, lines)) for name, lines in finding.answers.items()},
        remark=worded(finding.remark),
    )


def _finding(finding: Finding) -> str:
    parts = [
        _tag("h3", finding.headline),
        _tag("p", " ".join(finding.sentences)),
        _list(finding.points),
        _side_by_side(finding.answers),
        _tag("p", finding.remark, "remark"),
    ]
    kind = "finding caution" if finding.caution else "finding"
    return f'<div class="{kind}">{"".join(parts)}</div>'


def _side_by_side(answers: dict[str, list[str]]) -> str:
    names = "".join(_tag("th", name) for name in answers)
    cells = "".join(f"<td>{''.join(_tag('p', line) for line in lines)}</td>" for lines in answers.values())
    return names and f'<table class="answers"><tr>{names}</tr><tr>{cells}</tr></table>'


def _list(points: Iterable[str]) -> str:
    items = "".join(_tag("li", point) for point in points)
    return items and f"<ul>{items}</ul>"


def _section(title: str, content: str) -> str:
    return f"\n<section>{_tag('h2', title)}{content}</section>"


def _tag(name: str, text: str, kind: str = "") -> str:
    """Nothing, if there is no text."""
    attribute = f' class="{kind}"' if kind else ""
    return text and f"<{name}{attribute}>{escape(text, quote=False)}</{name}>"
