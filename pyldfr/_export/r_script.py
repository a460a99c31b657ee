"""R's spelling of values, and the script that fits a design which pyldfr built.

Only numbers, our own words and names made safe by r_columns are put into R code.
"""

import re
import textwrap
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pyldfr._mixed.design import Design
from pyldfr._mixed.fit import R_ENGINES
from pyldfr._mixed.nlme import has_tied_times
from pyldfr._mixed.r_engines import processes_for_r, variances_for_r
from pyldfr._results.model import Model
from pyldfr._support import __version__

Files: TypeAlias = dict[str, pd.DataFrame | str]  # by their paths in the folder
_WIDTH = 90

PREAMBLE = """\
script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
if (length(script) == 1) setwd(dirname(gsub("~+~", " ", script, fixed = TRUE)))
for (file in list.files("r_scripts", "[.]R$", full.names = TRUE)) source(file)"""

_HEAD = """\
# Repeats a pyldfr fit in R. Run it with: Rscript fit.R
# It writes results.csv, with a row for each response that the model used, fit.rds and
# session.txt. It says what R repeated, and exits with an error if R disagrees with pyldfr.
#
# visits.csv has a row for each row of your data, in the same order. Time runs
# from 0 to 1, subjects and levels are numbered, and key.csv says what each name
# and number stands for. The column `pyldfr` is pyldfr's linear predictor.
"""

_DATA = """\
read_matrix <- function(file) {
  unname(as.matrix(read.csv(file, blank.lines.skip = FALSE)))
}
visits <- read.csv("visits.csv")
used <- complete.cases(visits[names(visits) != "pyldfr"])
data <- visits[used, ]
"""

_TAIL = f"""\
ldfr_save(attr(fit, "model"), list(), "{__version__}")
results <- data.frame(
  row = which(used), linear_predictor = fit$linear_predictor, pyldfr = data$pyldfr
)
write.csv(results, "results.csv", row.names = FALSE)
str(fit$variances)
message(paste(steps, collapse = "\\n"))
cat("Largest difference from pyldfr's linear predictor:", format(gap(fit)), "\\n")
if (!isTRUE(gap(fit) <= tolerance)) {{
  stop(
    "R DISAGREES with pyldfr: the linear predictors differ by up to ",
    signif(gap(fit), 3), ", and the tolerance is ", tolerance,
    ". See results.csv; pyldfr.verify() compares each step.",
    call. = FALSE
  )
}}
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


def engine_for(design: Design) -> str:
    with_nlme = "nlme" in design.distribution.r_engines and (
        design.chain is not None
        or not R_ENGINES["nlme"].too_slow(design)
        or bool(R_ENGINES["mgcv"].too_slow(design))
    )
    return "nlme" if with_nlme else "mgcv"


def design_script(model: Model, design: Design) -> str:
    variances = variances_for_r(design, model.fit.variances)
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
    crossed = [f'columns[, "crossed{j}_0"]' for j in range(1, len(design.crossed) + 1)]
    crossed += ["seq_len(nrow(data))"] if design.has_visit_effect else []
    options += [f"crossed = list({', '.join(crossed)})"] if crossed else []
    options += [f"processes = {literal(processes)}"] if (processes := processes_for_r(design)) else []
    options += ["serial_time = data$time"] if design.chain is not None else []
    engine = engine_for(design)
    with_nlme = engine == "nlme"
    function, first = "ldfr_lme" if with_nlme else "ldfr_gam", ""
    function = "without_visit_effects" if design.has_visit_effect else function
    if R_ENGINES[engine].starts_alone(design) and (with_nlme or not correlated.any()):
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
    return "\n".join([_HEAD, PREAMBLE, "", _DATA, _given_design(design), step, _TAIL])


def _given_design(design: Design) -> str:
    return f"""\
steps <- paste(
  "Step 1 and the design: NOT repeated.",
  "pyldfr built this model's design: starting from the exported columns."
)
columns <- as.matrix(read.csv("design.csv"))
block <- function(name) {{
  unname(columns[, startsWith(colnames(columns), paste0(name, "_")), drop = FALSE])
}}
fixed <- block("fixed")
penalised <- lapply(sprintf("penalised%d", seq_len({len(design.blocks)})), block)
effects <- lapply(sprintf("effects%d", seq_len({len(design.subject_blocks)})), block)
"""


def literal(value: Any, indent: int = 0) -> str:
    """R's spelling of numbers, flags, arrays, lists and our own words."""
    if isinstance(value, str):
        assert not re.search(r'["\\\n]', value)
        return f'"{value}"'
    if isinstance(value, dict):
        given = {name: item for name, item in value.items() if item is not None}
        return call("list", [f"{name} = {literal(item, indent + 2)}" for name, item in given.items()], indent)
    if isinstance(value, list):
        return call("list", [literal(item, indent + 2) for item in value], indent)
    array = np.asarray(value)
    if array.ndim == 2:
        return f"matrix({literal(array.ravel())}, {len(array)})"
    if array.dtype.kind == "U":
        items = list(map(literal, array.tolist()))
    elif array.dtype == bool:
        items = [str(x).upper() for x in array.ravel()]
    else:
        items = [f"{x:.14g}".replace("inf", "Inf") for x in array.ravel()]
    if array.dtype.kind == "i" and len(items) > 2 and (np.diff(array) == 1).all():
        return f"{items[0]}:{items[-1]}"
    if not items:
        return "character()" if array.dtype.kind == "U" else "numeric()"
    return items[0] if len(items) == 1 else f"c({', '.join(items)})"


def call(function: str, arguments: list[str], indent: int) -> str:
    """On one line if it is short, and else with a line for each argument."""
    if len(short := f"{function}({', '.join(arguments)})") + indent < _WIDTH - 20 and "\n" not in short:
        return short
    margin = "\n" + " " * indent
    return f"{function}({','.join(f'{margin}  {argument}' for argument in arguments)}{margin})"


def summed(terms: list[str]) -> str:
    """The right side of a formula, broken only after a plus."""
    words = " ".join(f"{term} +".replace(" ", "\0") for term in terms)[:-2]
    return "\n      ".join(textwrap.wrap(words, _WIDTH - 20, break_long_words=False)).replace("\0", " ")
