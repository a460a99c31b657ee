"""The list of commands, and the short ones. Their flags mirror the Python arguments."""

import shlex
from pathlib import Path
from typing import Annotated, cast

import pandas as pd
import typer

from pyldfr import _verify
from pyldfr._cli import demo, fit, inference, reshape
from pyldfr._cli.doctor import Require, check_running, diagnose, required_backends
from pyldfr._cli.flags import (
    CodesText,
    CsvOutput,
    DateOrderText,
    DayFirst,
    Decimal,
    Encoding,
    File,
    Header,
    ModelFile,
    Sheet,
    check_csv_output,
    check_output,
    reading_options,
)
from pyldfr._cli.reading import load_regression, read_for_model
from pyldfr._io.files.write import write_csv
from pyldfr._support import __version__
from pyldfr._support.options import IntervalKind, Scale

app = typer.Typer(
    help="Regression of a repeated response on a repeated curve whose effect changes over time.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


@app.callback(invoke_without_command=True)
def _version(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    if version:
        print(f"pyldfr {__version__}")
        raise typer.Exit


app.command("fit")(fit.fit)
app.command("reshape")(reshape.reshape)
app.command("tests")(inference.show_tests)
app.command("effect")(inference.effect)
app.command("exposure-response")(inference.exposure_response)
app.command("gamma")(inference.gamma)
app.command("windows")(inference.windows)


@app.command()
def predict(
    model: ModelFile,
    file: File,
    output: CsvOutput = None,
    level: Annotated[float, typer.Option(help="Of the interval.")] = 0.95,
    kind: Annotated[
        str, typer.Option(help="An interval for an observation, or for the mean; or auto.")
    ] = "auto",
    scale: Annotated[str, typer.Option(help="response or link.")] = "response",
    history: Annotated[
        Path | None, typer.Option(help="Visits whose responses update their subjects' effects.")
    ] = None,
    marginal: Annotated[
        bool, typer.Option("--marginal", help="The population's mean, not a typical subject's.")
    ] = False,
    known: Annotated[
        bool, typer.Option("--known", help="Add a column: whether the subject was in the fit.")
    ] = False,
    dayfirst: DayFirst = None,
    date_order: DateOrderText = None,
    codes: CodesText = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    header: Header = None,
) -> None:
    """Predict each row of a file, as CSV: subject, time, mean, se, lower, upper."""
    check_csv_output(output, model, file, history)
    fitted = load_regression(model)
    options = reading_options(dayfirst, date_order, decimal, encoding, sheet, header, codes=codes)
    rows = read_for_model(file, fitted, responses=False, **options)
    earlier = history and read_for_model(history, fitted, responses=True, **options)
    band = fitted.predict_interval(
        rows,
        level,
        kind=cast(IntervalKind, kind),
        scale=cast(Scale, scale),
        history=earlier,
        marginal=marginal,
    )
    if known:
        band["known"] = fitted.is_known(rows)
    labels = [name for name in (fitted.subject, fitted.time) if name is not None]
    write_csv(pd.concat([rows[labels], band], axis=1), output)


@app.command()
def verify(
    model: ModelFile,
    file: File,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Save the report here too.")] = None,
    strict: Annotated[bool, typer.Option("--strict", help="Fail if R did not repeat every step.")] = False,
    dayfirst: DayFirst = None,
    date_order: DateOrderText = None,
    codes: CodesText = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    header: Header = None,
) -> None:
    """Have R repeat each step of a model on its file. Exits with 0 only if R agrees."""
    check_output(output, model, file)
    fitted = load_regression(model)
    options = reading_options(dayfirst, date_order, decimal, encoding, sheet, header, codes=codes)
    result = _verify.verify(fitted, read_for_model(file, fitted, responses=True, **options), strict=strict)
    print(result)
    if output is not None:
        result.save(output)
    raise typer.Exit(0 if result.passed else 1)


@app.command()
def to_r(
    model: ModelFile,
    file: File,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write.")],
    dayfirst: DayFirst = None,
    date_order: DateOrderText = None,
    codes: CodesText = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    header: Header = None,
) -> None:
    """Write a model's data, and an R script that repeats its analysis without Python."""
    fitted = load_regression(model)
    options = reading_options(dayfirst, date_order, decimal, encoding, sheet, header, codes=codes)
    script = fitted.to_r(read_for_model(file, fitted, responses=True, **options), output)
    print(f"Repeat the analysis with: {shlex.join(['Rscript', str(script)])}")


@app.command()
def doctor(require: Require = None) -> None:
    """Show what is installed, which back ends will run, and the remedy for each that will not."""
    backends = required_backends(require)
    print(diagnose())
    check_running(backends)


app.command("demo")(demo.demo)
