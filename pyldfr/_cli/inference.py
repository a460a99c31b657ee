"""The commands that question a saved model: tests, effects and gamma."""

import sys
from pathlib import Path
from typing import Annotated, cast

import typer

from pyldfr._cli.flags import (
    CsvOutput,
    ModelFile,
    check_csv_output,
    parse_lag,
    parse_level,
    parse_time,
    parse_times,
    split,
)
from pyldfr._cli.reading import load_regression
from pyldfr._io.files.write import write_csv
from pyldfr._models.internals import model_of
from pyldfr._models.regression import Regression
from pyldfr._support.options import Part

TimesText = Annotated[
    list[str] | None, typer.Option(help="Numbers or dates; by default a grid. Repeat, or use commas.")
]
CurveName = Annotated[str | None, typer.Option(help="The predictor's name, if there are several.")]
PartText = Annotated[str, typer.Option(help="trajectory, or departure for one visit's alone.")]
By = Annotated[str | None, typer.Option(help="One level of --curves-by; by default all of them.")]
Level = Annotated[float, typer.Option(help="Of the interval.")]


def show_tests(
    model: ModelFile,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Also write the tests as CSV.")
    ] = None,
) -> None:
    """Print the tests of each curve and covariate, and the checks that failed."""
    check_csv_output(output, model)
    fitted = load_regression(model)
    if output is not None:
        table = fitted.tests()
        write_csv(table.assign(model=table.attrs["model"]), output)
    print(describe_tests(fitted))
    checks = fitted.checks()
    failed = [f"  {name}: {advice}" for name, advice in checks.loc[~checks["ok"], "advice"].items()]
    print("\nChecks that failed" if failed else "\nNo check failed.", *failed, sep="\n")


def effect(
    model: ModelFile,
    change: Annotated[float, typer.Option(help="Of the curve, in its own units.")],
    window: Annotated[
        tuple[str, str] | None,
        typer.Option(
            metavar="START END", help="The part of the curve that changes: positions, or clock times."
        ),
    ] = None,
    times: TimesText = None,
    curve: CurveName = None,
    part: PartText = "trajectory",
    by: By = None,
    average: Annotated[bool, typer.Option("--average", help="The mean over the times.")] = False,
    versus_time: Annotated[str | None, typer.Option(help="Subtract the effect at this time.")] = None,
    versus_by: Annotated[str | None, typer.Option(help="Subtract the effect at this level.")] = None,
    ratio: Annotated[bool, typer.Option("--ratio", help="A ratio of means, or of odds.")] = False,
    from_curve: Annotated[
        float | None, typer.Option(help="The flat curve to which the change is made, for a nonlinear effect.")
    ] = None,
    level: Level = 0.95,
    output: CsvOutput = None,
) -> None:
    """Write what a change of the curve does, as CSV: time, estimate, se, lower, upper."""
    check_csv_output(output, model)
    fitted = load_regression(model)
    table = fitted.effect(
        change,
        parse_times(model_of(fitted), times),
        level,
        window=window,
        curve=curve,
        part=cast(Part, part),
        by=parse_level(model_of(fitted), by),
        average=average,
        versus_time=None if versus_time is None else parse_time(model_of(fitted), versus_time),
        versus_by=parse_level(model_of(fitted), versus_by),
        ratio=ratio,
        from_curve=from_curve,
    )
    print(
        f"{table.attrs['share_in_span']:.0%} of this change lies in the span of the curves.", file=sys.stderr
    )
    write_csv(table, output)


def exposure_response(
    model: ModelFile,
    values: Annotated[list[str], typer.Option(help="Averages of the curve. Repeat, or use commas.")],
    reference: Annotated[float, typer.Option(help="The average with which they are compared.")],
    level: Level = 0.95,
    curve: CurveName = None,
    ratio: Annotated[bool, typer.Option("--ratio", help="A ratio of means, or of odds.")] = False,
    output: CsvOutput = None,
) -> None:
    """Write the exposure-response curve, as CSV: value, estimate, se, lower, upper."""
    check_csv_output(output, model)
    fitted = load_regression(model)
    write_csv(fitted.exposure_response(split(values), reference, level, curve=curve, ratio=ratio), output)


def gamma(
    model: ModelFile,
    times: TimesText = None,
    simultaneous: Annotated[
        bool, typer.Option("--simultaneous", help="A band that holds all the rows at once.")
    ] = False,
    level: Level = 0.95,
    curve: CurveName = None,
    lag: Annotated[str | None, typer.Option(help="One of the model's lags.")] = None,
    part: PartText = "trajectory",
    by: By = None,
    average: Annotated[bool, typer.Option("--average", help="One curve, the mean over the times.")] = False,
    output: CsvOutput = None,
) -> None:
    """Write gamma with its band, as CSV: time, position, estimate, se, lower, upper."""
    check_csv_output(output, model)
    fitted = load_regression(model)
    table = fitted.gamma_interval(
        parse_times(model_of(fitted), times),
        level,
        simultaneous,
        curve=curve,
        lag=None if lag is None else parse_lag(lag),
        average=average,
        part=cast(Part, part),
        by=parse_level(model_of(fitted), by),
    )
    write_csv(table, output)


def windows(
    model: ModelFile,
    level: Level = 0.95,
    curve: CurveName = None,
    part: Annotated[str | None, typer.Option(help="trajectory, or departure for one visit's alone.")] = None,
    output: CsvOutput = None,
) -> None:
    """Write the windows in which the curve clearly acts, as CSV: start, end, estimate, se, lower, upper."""
    check_csv_output(output, model)
    write_csv(load_regression(model).windows(level, curve=curve, part=cast(Part | None, part)), output)


def describe_tests(model: Regression) -> str:
    table = model.tests()
    if table.empty:
        return "The model has no curve or covariate to test."
    rows = table.rename_axis(columns=None).to_string(index=False, float_format="{:.4f}".format)
    return f"Tests of the {table.attrs['model']} model\n{rows}"
