"""`pyldfr fit`. Its flags mirror the arguments of LDFR."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from pyldfr._cli import inference
from pyldfr._cli.flags import (
    CodesText,
    DateOrderText,
    DayFirst,
    Decimal,
    Encoding,
    File,
    Header,
    Report,
    Sheet,
    check_output,
    check_report,
    in_panel,
    parse_lag,
    reading_options,
    split,
)
from pyldfr._cli.reading import read_for_fit, save
from pyldfr._data.curves import Curve
from pyldfr._families import FAMILIES
from pyldfr._models.ldfr import LDFR
from pyldfr._report import command_line, recorded_warnings, write_report
from pyldfr.errors import OptionError


def fit(
    file: File,
    response: Annotated[str, in_panel("Columns", "The response.")],
    time: Annotated[
        str | None,
        in_panel("Columns", "The visit times: numbers or dates. Leave out if each row is a subject."),
    ] = None,
    subject: Annotated[
        str | None, in_panel("Columns", "The subject ids. Leave out for one long series.")
    ] = None,
    curves: Annotated[
        list[str] | None,
        in_panel("Columns", "A pattern such as 'cca_*', in quotes. Repeat for several curves."),
    ] = None,
    no_curves: Annotated[bool, in_panel("Columns", "Fit the model without curves.", "--no-curves")] = False,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Save the model here.")] = None,
    report: Report = None,
    with_r: Annotated[bool, typer.Option("--verify", help="Put R's verdict in the report.")] = False,
    hide_ids: Annotated[bool, typer.Option("--hide-ids", help="Keep subject ids out of the report.")] = False,
    tests: Annotated[bool, typer.Option("--tests", help="Print the tests after the summary.")] = False,
    covariates: Annotated[
        list[str] | None, in_panel("Columns", "Linear or categorical effects. Repeat, or use commas.")
    ] = None,
    factors: Annotated[
        list[str] | None,
        in_panel(
            "Columns", "Covariates whose numbers are codes. Repeat, or use commas.", "--factors", "--factor"
        ),
    ] = None,
    text: Annotated[
        list[str] | None, in_panel("Columns", "Columns to read as written, like the ids.")
    ] = None,
    smooth: Annotated[list[str] | None, in_panel("Columns", "Smooth effects. Repeat, or use commas.")] = None,
    by: Annotated[str | None, in_panel("Columns", "One intercept function for each of its levels.")] = None,
    group: Annotated[str | None, in_panel("Columns", "A random intercept above the subject.")] = None,
    crossed: Annotated[
        list[str] | None, in_panel("Columns", "Random intercepts across subjects. Repeat, or use commas.")
    ] = None,
    curves_by: Annotated[str | None, in_panel("Columns", "One gamma for each of its levels.")] = None,
    weights: Annotated[str | None, in_panel("Columns", "Precision weights.")] = None,
    variance_by: Annotated[
        list[str] | None, in_panel("Columns", "A residual variance for each level, or along a number.")
    ] = None,
    offset: Annotated[str | None, in_panel("Columns", "Added to the linear predictor.")] = None,
    trials: Annotated[str | None, in_panel("Columns", "The trials of a binomial response.")] = None,
    family: Annotated[str, in_panel("Model", ", ".join(FAMILIES) + ".")] = LDFR.family,
    random: Annotated[str, in_panel("Model", "intercept, none, slope or correlated.")] = LDFR.random,
    serial: Annotated[
        str, in_panel("Model", "A process within the subject: auto, none or exponential.")
    ] = LDFR.serial,
    visit_effect: Annotated[
        bool, in_panel("Model", "A random effect for each visit, for overdispersed counts.", "--visit-effect")
    ] = LDFR.visit_effect,
    method: Annotated[
        str, in_panel("Model", "adaptive (recommended), or published (the paper's).")
    ] = LDFR.method,
    nonlinear: Annotated[
        bool, in_panel("Model", "Let the curve act nonlinearly. Needs --method adaptive.", "--nonlinear")
    ] = LDFR.nonlinear,
    time_effect: Annotated[
        bool | None,
        in_panel(
            "Model", "An effect of each time. By default, if adaptive.", "--time-effect/--no-time-effect"
        ),
    ] = None,
    season: Annotated[
        bool | None,
        in_panel("Model", "The curves' own season. By default, if adaptive.", "--season/--no-season"),
    ] = None,
    period: Annotated[
        str | None, in_panel("Model", "The intercept and gamma repeat with it, such as 365.25D.")
    ] = None,
    discrete: Annotated[
        bool | None,
        in_panel("Model", "The curves' points are separate lags or months.", "--discrete/--no-discrete"),
    ] = None,
    basis: Annotated[str, in_panel("Model", "Along the curve: eigen, fourier or bspline.")] = LDFR.basis,
    dynamics: Annotated[
        str, in_panel("Model", "auto, nonparametric, linear, exponential or matern.")
    ] = LDFR.dynamics,
    lags: Annotated[
        list[str] | None, in_panel("Model", "Lags of earlier curves; days for dates. Repeat, or use commas.")
    ] = None,
    pve: Annotated[float, in_panel("Model", "The share of variance that the components keep.")] = LDFR.pve,
    n_components: Annotated[
        int | None, in_panel("Model", "The number of components, instead of --pve.")
    ] = None,
    n_knots: Annotated[int, in_panel("Model", "The knots of the functions of time.")] = LDFR.n_knots,
    n_resamples: Annotated[int, in_panel("Model", "The size of the published bootstrap.")] = LDFR.n_resamples,
    fpca: Annotated[str, in_panel("Back ends", "auto, refund or python.")] = LDFR.fpca,
    engine: Annotated[str, in_panel("Back ends", "auto, nlme, mgcv or python.")] = LDFR.engine,
    dayfirst: DayFirst = None,
    date_order: DateOrderText = None,
    codes: CodesText = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    header: Header = None,
) -> None:
    """Fit a model to a file of visits, and print its summary.

    For example, with one row a visit, and the curve in the columns temp_0, temp_1 and so on:

    pyldfr fit visits.csv --subject id --time day --response intake --curves 'temp_*' --method adaptive

    Choose --method adaptive, unless you must report the paper's method, which is the default.

    If subjects share their weather, add --crossed and the column of dates.
    """
    if bool(curves) == no_curves:
        raise typer.BadParameter("Give either --curves or --no-curves.")
    if report is None and (with_r or hide_ids):
        raise typer.BadParameter("--verify and --hide-ids go with --report.")
    check_output(output, file)
    check_report(report, file, output)
    linear = list(dict.fromkeys(split(covariates) + split(factors)))
    # The model checks its own options, and its messages suggest the nearest match.
    described = (
        curves if discrete is None else [Curve(pattern, discrete=discrete) for pattern in curves or []]
    )
    model = LDFR(subject=subject, time=time, curves=described or None).set_params(
        response=response,
        covariates=linear,
        smooth=split(smooth),
        by=by,
        group=group,
        crossed=split(crossed) or None,
        curves_by=curves_by,
        weights=weights,
        variance_by=split(variance_by) or None,
        offset=offset,
        trials=trials,
        family=family,
        random=random,
        serial=serial,
        visit_effect=visit_effect,
        method=method,
        nonlinear=nonlinear,
        time_effect="auto" if time_effect is None else time_effect,
        season="auto" if season is None else season,
        period=None if period is None else parse_lag(period),
        basis=basis,
        dynamics=dynamics,
        lags=[parse_lag(lag) for lag in split(lags)],
        pve=pve,
        n_components=n_components,
        n_knots=n_knots,
        n_resamples=n_resamples,
        fpca=fpca,
        engine=engine,
    )
    values = [time, response, offset, trials, weights, *linear, *split(smooth)]
    # A crossed column holds ids, unless it is also the time or a covariate, as a day or a year may be.
    ids = list(filter(None, [subject, group, *(name for name in split(crossed) if name not in values)]))
    names = list(filter(None, [*ids, *values, by, curves_by, *split(variance_by)]))
    options = reading_options(dayfirst, date_order, decimal, encoding, sheet, header, codes=codes) | {
        "text": ids + split(text)
    }
    if twice := set(split(factors)) & {time, response, offset, trials, weights, *split(smooth)}:
        raise OptionError(f"{twice.pop()!r} cannot be a factor and a number too. Copy it to a new column.")
    with recorded_warnings() as warned:
        visits, settled = read_for_fit(file, names, curves or [], **options)
        for name in split(factors):
            visits[name] = visits[name].astype("category")
        model.fit(visits)
    if output is not None:
        save(model, output, settled)
    if report is not None:
        command = command_line(sys.argv[1:], [file, output, report])
        write_report(
            model,
            visits,
            report,
            source=file.name,
            command=command,
            warned=warned,
            verify=with_r,
            hide_ids=hide_ids,
        )
    print(model.summary(), flush=True)
    if tests:
        print(f"\n{inference.describe_tests(model)}")
