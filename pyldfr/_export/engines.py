"""Step 2 as a plain call of lme or gam, and pyldfr's variances as a start for it.

A model that neither can take in a minute is left to the criterion in r_scripts/adaptive_fit.R.
"""

from typing import Any

import numpy as np

from pyldfr._export.r_code import call, summed
from pyldfr._export.terms import Terms
from pyldfr._mixed.design import Design
from pyldfr._mixed.fit import R_ENGINES
from pyldfr._mixed.nlme import has_tied_times
from pyldfr._mixed.variances import GROUP, SERIAL, VISIT, Variances
from pyldfr._results.model import Model

_SUBJECT = {"intercept": "pdIdent(~ 1)", "slope": "pdDiag(~ {t})", "correlated": "pdLogChol(~ {t})"}
_FAMILIES = {
    "gaussian": "gaussian()",
    "student_t": "scat(start$theta)",
    "binomial": "binomial()",
    "poisson": "poisson()",
    "negative_binomial": "nb(start$theta)",
    "gamma": 'Gamma(link = "log")',
    "tweedie": "tw(start$theta)",
    "beta": "betar(start$theta, eps = 1e-15)",
}


def engine_for(model: Model, design: Design) -> "type[Lme] | type[Gam] | None":
    law = design.distribution
    if design.priors or model.formula.score_error or set(design.processes) - {SERIAL}:
        return None
    if "nlme" in law.r_engines:
        return None if R_ENGINES["nlme"].too_slow(design) else Lme
    mgcv, has_precisions = R_ENGINES["mgcv"], law.name == "student_t" and model.schema.has("weights")
    lacks = model.formula.random == "correlated" or law.n_spread or has_precisions
    return (
        None
        if lacks or model.fit.has_positive_weights or mgcv.limit(design) or mgcv.too_slow(design)
        else Gam
    )


def _fixed(terms: Terms) -> list[str]:
    return [name for name in terms.fixed if name != "Intercept"] or ["1"]


class Lme:
    package = "nlme"

    def __init__(self, terms: Terms, design: Design) -> None:
        self.terms, self.design, names, formula = terms, design, terms.names, terms.formula
        self.blocks = [block.name for block in formula.blocks + formula.crossed_blocks]
        self.levels = {}
        if parts := [f"nlme::pdIdent(~ {terms.variances[name]} - 1)" for name in self.blocks]:
            self.levels[names.all] = (
                parts[0] if len(parts) == 1 else f"nlme::pdBlocked({call('list', parts, 4)})"
            )
        if design.grouped:
            self.levels[str(names.group)] = "nlme::pdIdent(~ 1)"
        if formula.random != "none":
            self.levels[names.subject] = "nlme::" + _SUBJECT[formula.random].format(t=names.t)

    def code(self) -> list[str]:
        names, lines = self.terms.names, []
        offset, weights = names.roles.get("offset"), names.roles.get("weights")
        response = f"I({names.response} - {offset})" if offset else names.response
        arguments = [
            f"{response} ~ {summed(_fixed(self.terms))}",
            'data = d, method = "REML", control = control',
        ]
        if self.blocks:
            lines.append(f"d${names.all} <- factor(1) # one group, for the effects that all share")
        if self.design.chain is not None:
            time, nesting = names.t, "/".join(dict.fromkeys([*self.levels, names.subject]))
            if has_tied_times(self.design):
                time = ".apart"
                lines.append(
                    "# corExp refuses tied times. With a nugget, a hair between them changes nothing."
                )
                lines.append(f"d$.apart <- d${names.t} + 1e-10 * sequence(table(d${names.subject}))")
            lines.append(f"serial <- ldfr_begin_serial(d${names.t}, d${names.subject}, start)")
            arguments.append(f"correlation = nlme::corExp(serial, ~ {time} | {nesting}, nugget = TRUE)")
        parts = [f"nlme::varExp(start$spread[{j}] / 2, ~ {name})" for j, name in enumerate(names.spread, 1)]
        parts += [f"nlme::varFixed(~ I(1 / {weights}))"] if weights else []
        if parts:
            arguments.append(f"weights = {parts[0] if len(parts) == 1 else call('nlme::varComb', parts, 4)}")
        if not self.levels:
            lines.append("control <- nlme::glsControl(returnObject = TRUE)")
            return [*lines, f"fit <- {call('nlme::gls', arguments, 2)}", "ldfr_updatable(fit, nlme::gls)"]
        random = call("list", [f"{level} = {form}" for level, form in self.levels.items()], 2)
        return [
            *lines,
            f"random <- {random}",
            "# lme's EM steps often lead to a collapsed subject variance.",
            "control <- nlme::lmeControl(niterEM = 0, msMaxIter = 200, msMaxEval = 1000,",
            "                            returnObject = TRUE, allow.n.lt.q = TRUE)",
            f"fit <- {call('nlme::lme', [*arguments, 'random = ldfr_begin(random, d, start)'], 2)}",
            "ldfr_updatable(fit, nlme::lme)",
        ]

    def places(self) -> dict[str, Any]:
        """Where the fitted object has each variance."""
        names, ours = self.terms.names, self.terms.variances
        places = {name: (names.all, j, 1) for j, name in enumerate(self.blocks, 1)}
        places |= {
            GROUP: (str(names.group), 1, 1),
            "subject": (names.subject, 1, 1),
            "slope": (names.subject, 1, 2),
        }
        keys = ("level", "block", "entry")
        return {
            ours[name]: dict(zip(keys, place, strict=True)) for name, place in places.items() if name in ours
        }

    def start(self, variances: Variances) -> dict[str, Any]:
        """lme's variances are relative to the whole error's."""
        whole, design = variances.dispersion + variances[SERIAL], self.design
        random: list[Any] = []
        if blocks := [variances[name] / whole for name in self.blocks]:
            random.append(np.array(blocks))
        if design.grouped:
            random.append(variances[GROUP] / whole)
        if design.subject_blocks:
            subject = variances.covariance(design.subject_blocks) / whole
            random.append(subject + 1e-9 * np.diag(np.diag(subject)))
        start = {"random": random, "spread": np.array(variances.spread)}
        if design.chain is not None:
            nugget = np.clip(variances.dispersion / whole, 1e-10, 1 - 1e-10)
            start["serial"] = np.array([variances.serial_range, nugget])
        return start


class Gam:
    package = "mgcv"

    def __init__(self, terms: Terms, design: Design) -> None:
        self.terms, self.design, names = terms, design, terms.names
        self.blocks = {block.name: terms.variances[block.name] for block in terms.formula.blocks}
        smooths = {"subject": names.subject, "slope": f"{names.subject},{names.t}", GROUP: str(names.group)}
        smooths |= {VISIT: ".visit", **names.crossed}
        self.smooths = {name: variables for name, variables in smooths.items() if name in terms.variances}

    def code(self) -> list[str]:
        names = self.terms.names
        offset, trials, weights = map(names.roles.get, ("offset", "trials", "weights"))
        response = f"cbind({names.response}, {trials} - {names.response})" if trials else names.response
        random = [f's({own.replace(",", ", ")}, bs = "re")' for own in self.smooths.values()]
        right = [
            *_fixed(self.terms),
            *self.blocks.values(),
            *random,
            *([f"offset({offset})"] if offset else []),
        ]
        family = _FAMILIES[self.design.distribution.name]
        arguments = [f"{response} ~ {summed(right)}", f"family = {family}, data = d"]
        arguments += [f"weights = {weights}"] if weights else []
        if penalties := [f"{name} = list(diag(ncol(d${name})))" for name in self.blocks.values()]:
            arguments.append(f"paraPen = {call('list', penalties, 4)}")
        arguments.append('method = "REML", control = control')
        arguments += ['in.out = start[c("sp", "scale")]'] if penalties or random else []
        return [
            *(["d$.visit <- factor(seq_len(nrow(d)))"] if VISIT in self.smooths else []),
            "control <- gam.control(epsilon = 1e-9, scalePenalty = FALSE,",
            "                       newton = list(conv.tol = 1e-7, maxHalf = 6))",
            f"fit <- {call('mgcv::gam', arguments, 2)}",
            "ldfr_updatable(fit, mgcv::gam)",
        ]

    def places(self) -> dict[str, Any]:
        """The label of each variance's smoothing parameter."""
        labels = self.blocks | {name: f"s({own})" for name, own in self.smooths.items()}
        return {self.terms.variances[name]: label for name, label in labels.items()}

    def start(self, variances: Variances) -> dict[str, Any]:
        law, dispersion = self.design.distribution, variances.dispersion
        scale = dispersion if law.name in ("gaussian", "gamma", "tweedie") else 1.0
        sp = np.array([scale / variances[name] for name in (*self.blocks, *self.smooths)])
        thetas = {"student_t": [*variances.shape, dispersion**0.5], "tweedie": variances.shape}
        theta = -np.array(thetas.get(law.name, [dispersion]))  # To mgcv, a negative value is a start.
        return {"sp": sp, "scale": scale, "theta": theta}
