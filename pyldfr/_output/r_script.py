"""The text of an exported R script, piece by piece. Only numbers and our own words are put into it."""

import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np

from pyldfr._designs.random_effects import Crossed
from pyldfr._designs.regressors import Regressor
from pyldfr._mixed.design import Design
from pyldfr._mixed.fit import too_slow
from pyldfr._mixed.r_engines import has_tied_times, processes_for_r, starts_alone
from pyldfr._model import Model
from pyldfr._numerics.splines import Spline

_HEAD = """\
# Repeats a pyldfr fit in R. Run it with: Rscript fit.R
# It writes results.csv, with a row for each response that the model used, says
# what R repeated, and exits with an error if R disagrees with pyldfr.
#
# visits.csv has a row for each row of your data, in the same order. Time runs
# from 0 to 1, subjects and levels are numbered, and key.csv says what each name
# and number stands for. The column `pyldfr` is pyldfr's linear predictor.

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
if (length(script) == 1) setwd(dirname(gsub("~+~", " ", script, fixed = TRUE)))
for (file in list.files("r_scripts", "[.]R$", full.names = TRUE)) source(file)

read_matrix <- function(file) {
  unname(as.matrix(read.csv(file, blank.lines.skip = FALSE)))
}
visits <- read.csv("visits.csv")
used <- complete.cases(visits[names(visits) != "pyldfr"])
data <- visits[used, ]
steps <- character() # what R repeated, and what it took from pyldfr
"""

_TAIL = """\
results <- data.frame(
  row = which(used), linear_predictor = fit$linear_predictor, pyldfr = data$pyldfr
)
write.csv(results, "results.csv", row.names = FALSE)
str(fit$variances)
message(paste(steps, collapse = "\\n"))
cat("Largest difference from pyldfr's linear predictor:", format(gap(fit)), "\\n")
if (!isTRUE(gap(fit) <= tolerance)) {
  stop(
    "R DISAGREES with pyldfr: the linear predictors differ by up to ",
    signif(gap(fit), 3), ", and the tolerance is ", tolerance,
    ". See results.csv; pyldfr.verify() compares each step.",
    call. = FALSE
  )
}
cat("R agrees with pyldfr to within", tolerance, "in the steps that it repeated.\\n")
"""

_TOLERANCE = 0.01  # residual SDs, or units of the link

_NEXT_ARGUMENT = ",\n  "

_PART_TIES = """\
# corExp refuses two responses of a subject at one time. With a nugget, moving
# them apart by a hair gives the same model.
place <- ave(data$time, data$subject, FUN = function(time) {
  rank(time, ties.method = "first")
})
design$serial_time <- data$time + 1e-10 * place
"""

_WITHOUT_VISITS = """\
# The last coefficients are the visits' own effects, which pyldfr's predictions
# leave out.
without_visit_effects <- function(design, ...) {
  fit <- ldfr_gam(design, ...)
  fit$linear_predictor <- fit$linear_predictor - tail(fit$coefficients, nrow(data))
  fit
}
"""


def whole(model: Model, design: Design, body: list[str], variances: dict[str, Any]) -> str:
    correlated = np.array([block.correlated for block in design.subject_blocks])
    options = [f"family = {literal(design.distribution.name)}"]
    options += [f"correlated = {literal(correlated)}"] if correlated.any() else []
    options += ["group = data$group"] if design.grouped else []
    options += [
        f"{variable.role} = data$x{j}"
        for j, variable in enumerate(model.schema.variables, 1)
        if variable.role in ("offset", "trials", "weights")
    ]
    options += ['spread = read_matrix("spread.csv")'] if design.distribution.n_spread else []
    crossed = [_levels(factor) for factor in model.formula.crossed]
    crossed += ["seq_len(nrow(data))"] if design.has_visit_effect else []
    options += [f"crossed = list({', '.join(crossed)})"] if crossed else []
    options += [f"processes = {literal(processes)}"] if (processes := processes_for_r(design)) else []
    options += ["serial_time = data$time"] if design.chain is not None else []
    with_nlme = "nlme" in design.distribution.r_engines and (
        design.chain is not None or not too_slow("nlme", design) or bool(too_slow("mgcv", design))
    )
    engine = "nlme" if with_nlme else "mgcv"
    function, first = "ldfr_lme" if with_nlme else "ldfr_gam", ""
    function = "without_visit_effects" if design.has_visit_effect else function
    if starts_alone(design, engine) and (with_nlme or not correlated.any()):
        first = f"fit <- try({function}(design))\n"
    extras = _PART_TIES if has_tied_times(design) else ""
    extras += _WITHOUT_VISITS if design.has_visit_effect else ""
    step = f"""\
# Step 2: the mixed model, by REML.
design <- ldfr_design(
  data$response, fixed, penalised,
  subject = match(data$subject, sort(unique(data$subject))), effects = effects,
  {_NEXT_ARGUMENT.join(options)}
)
{extras}pyldfr_variances <- {literal(variances)}
tolerance <- {_TOLERANCE * design.error_sd(model.fit.variances):.3g}
gap <- function(fit) max(abs(fit$linear_predictor - data$pyldfr))
"""
    restart = f"fit <- {function}(design, start = pyldfr_variances)\n"
    if design.priors:
        step += f"""\
start <- "pyldfr's variances, which it held: R has no priors for them"
fit <- {function}(design, start = pyldfr_variances, hold = TRUE)
"""
    elif first:
        step += f"""\
{first}start <- "its own start"
failed <- inherits(fit, "try-error")
if (failed || !isTRUE(gap(fit) <= tolerance / 20)) {{
  start <- paste(
    "pyldfr's variances, as its own start",
    if (failed) "failed" else paste("led elsewhere, by", signif(gap(fit), 3))
  )
  {restart}}}
"""
    else:
        step += f"""start <- "pyldfr's variances, as it needs a start for this model"\n{restart}"""
    step += f'steps <- c(steps, paste0("Step 2: repeated by {engine}, from ", start, "."))\n'
    return "\n".join([_HEAD, *body, step, _TAIL])


def _levels(factor: Crossed) -> str:
    if factor.variable is None:
        return "match(data$time, sort(unique(data$time)))"
    codes = f"data$x{factor.variable + 1}"
    return codes if factor.ranks is None else f"{literal(factor.ranks + 1)}[{codes}]"


def refund_scores(p: int, lags: list[float], settings: dict[str, Any], level: float) -> str:
    arguments = ", ".join(
        f"{name} = {literal(value)}" for name, value in settings.items() if value is not None
    )
    return f"""\
# Step 1 for curves_{p + 1}, whose gaps pyldfr has filled. The result has a matrix
# of scores for each lag, beginning with lag 0.
if (requireNamespace("refund", quietly = TRUE)) {{
  curves <- read_matrix("curves_{p + 1}.csv") - {level!r} # far from 0, refund loses digits
  seen <- complete.cases(curves)
  fpca <- ldfr_fpca(
    curves[seen, ], visits$subject[seen], visits$time[seen],
    {arguments}
  )
  scores_{p + 1} <- lapply({literal(np.array(lags))}, function(lag) {{
    ldfr_scores_at(fpca, data$subject, data$time - lag)
  }})
  steps <- c(steps, paste0("Step 1 for curves_{p + 1}: repeated by ", ldfr_credit(fpca), "."))
}} else {{
{textwrap.indent(_from_file(p, len(lags), "refund is not installed"), "  ")}}}
"""


def given_scores(p: int, n_lags: int, reason: str) -> str:
    return (
        f"# Step 1 for curves_{p + 1}: a matrix of scores for each lag, beginning with lag 0.\n"
        + _from_file(p, n_lags, reason)
    )


def _from_file(p: int, n_lags: int, reason: str) -> str:
    return f"""\
steps <- c(steps, paste(
  "Step 1 for curves_{p + 1}: NOT repeated.",
  "{reason}: starting from the exported scores."
))
xi <- read_matrix("scores_{p + 1}.csv")[used, , drop = FALSE]
scores_{p + 1} <- lapply(seq_len({n_lags}), function(lag) {{
  xi[, ceiling(seq_len(ncol(xi)) * {n_lags} / ncol(xi)) == lag, drop = FALSE]
}})
"""


def published_design(model: Model) -> str:
    sizes = {term.variance: term for term in model.formula.terms}
    n_knots = sizes["intercept"].basis.size if "intercept" in sizes else 0
    levels, fixed, penalised = "rep(1, nrow(data))", [], []
    for j, variable in enumerate(model.schema.variables, 1):
        indicators = f'outer(data$x{j}, seq_len(max(data$x{j})), "==")'
        if variable.role == "by":
            levels = indicators
        elif variable.role == "covariate":
            fixed.append(f"data$x{j} - mean(data$x{j})" if variable.levels is None else f"{indicators}[, -1]")
        elif variable.role == "smooth":
            smooth = sizes.get(f"smooth {variable.name}")
            unit = f"(data$x{j} - min(data$x{j})) / diff(range(data$x{j}))"
            fixed.append(unit)
            if smooth is not None and isinstance(smooth.transform, Spline):
                knots = smooth.transform.knots[1:-1]
                is_even = len(knots) == smooth.size + 2
                penalised.append(
                    f"ldfr_time_basis({unit}, {smooth.size})$bends"
                    if is_even
                    else f"ldfr_uneven_bends({unit}, {literal(knots)})"
                )
    scores = ", ".join(f"scores_{p + 1}" for p in range(len(model.predictors)))
    fixed = ["ldfr_varying(levels, basis$line)", *fixed]
    fixed += ["ldfr_varying(do.call(cbind, scores), basis$line)"] if scores else []
    blocks = ["ldfr_varying(levels, basis$bends)", *penalised]
    aliased = np.array(model.formula.aliased) + 1
    effects = {
        "none": "",
        "intercept": "basis$line[, 1, drop = FALSE]",
        "slope": "basis$line[, 1, drop = FALSE], basis$line[, 2, drop = FALSE]",
        "correlated": "basis$line",
    }
    lines = [
        *_lasting_components(model),
        "# alpha(t) and each beta_k(t) are a line plus truncated lines, whose coefficients",
        "# are penalised: one variance for alpha, and one for each matrix of scores.",
        f"basis <- ldfr_time_basis(data$time, n_knots = {n_knots})",
        f"levels <- {levels}",
        f"scores <- c({scores})",
        f"fixed <- {_call('cbind', fixed)}",
        *([f"fixed <- fixed[, -{literal(aliased)}] # these repeat earlier columns"] if len(aliased) else []),
        f"penalised <- {_call('list', blocks)}",
        "penalised <- c(penalised, lapply(scores, ldfr_varying, basis$bends))",
        "penalised <- Filter(length, penalised)",
        f"effects <- list({effects[model.formula.random]})",
    ]
    return "\n".join(lines) + "\n"


def _lasting_components(model: Model) -> Iterator[str]:
    inputs = {part.regressor: part for term in model.formula.terms for part in term.inputs}
    for p in range(len(model.predictors)):
        kept = inputs[Regressor("trajectory", p)].mixing.any(axis=1)
        if not kept.all():
            yield "# The trajectories of the other components hardly differ between subjects."
            yield f"lasting <- {literal(np.flatnonzero(kept) + 1)}"
            yield f"scores_{p + 1} <- lapply(scores_{p + 1}, function(xi) xi[, lasting, drop = FALSE])"


def given_design(design: Design) -> str:
    return f"""\
steps <- c(steps, paste(
  "Step 1 and the design: NOT repeated.",
  "pyldfr built this model's design: starting from the exported columns."
))
columns <- as.matrix(read.csv("design.csv"))
block <- function(name) {{
  unname(columns[, startsWith(colnames(columns), paste0(name, "_")), drop = FALSE])
}}
fixed <- block("fixed")
penalised <- lapply(sprintf("penalised%d", seq_len({len(design.blocks)})), block)
effects <- lapply(sprintf("effects%d", seq_len({len(design.subject_blocks)})), block)
"""


def literal(value: Any) -> str:
    """R's spelling of numbers, flags, arrays, lists and our own words."""
    if isinstance(value, str):
        return f'"{value}"'
    if isinstance(value, dict):
        return _call("list", [f"{name} = {literal(item)}" for name, item in value.items()])
    if isinstance(value, list):
        return f"list({', '.join(map(literal, value))})"
    array = np.asarray(value)
    if array.ndim == 2:
        diagonal = np.array_equal(array, array[0, 0] * np.eye(len(array)))
        return (
            f"diag({array[0, 0]:.12g}, {len(array)})"
            if diagonal
            else f"matrix({literal(array.ravel())}, {len(array)})"
        )
    items = [
        str(x).upper() if array.dtype == bool else f"{x:.12g}".replace("inf", "Inf") for x in array.ravel()
    ]
    if not items:
        return "numeric()"
    return items[0] if len(items) == 1 else f"c({', '.join(items)})"


def _call(function: str, arguments: list[str]) -> str:
    return f"{function}(\n  " + ",\n  ".join(arguments) + "\n)"
