"""From each released format to the next.

A migration changes a file's records in place, before any becomes a class. It uses the file's words
and none of the package's code, and so stays right whatever happens to that.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Stored:
    """A record as it stands in a file."""

    tag: str
    fields: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        return self.fields[name]


def _records(value: Any) -> Iterator[Stored]:
    if isinstance(value, Stored):
        yield value
        value = value.fields
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _records(item)


# The fields that format 2 adds, with the values that say what a model of format 1 did.
_NEW_IN_2: dict[str, dict[str, Any]] = {
    "model": {"index": None, "positions": None},
    "formula": {"curves_by": None, "crossed": (), "serial": False, "visit_effect": False, "averages": False},
    "process": {"doubt": None},
    "term": {"level": None},
    "variances": {"serial_range": 1.0},
}


def _from_1(content: Any) -> None:
    content["file"] = {}
    for record in list(_records(content)):
        record.fields.update(_NEW_IN_2.get(record.tag, {}))
        if record.tag == "model":
            _name_the_variances(record)


def _name_the_variances(model: Stored) -> None:
    """Format 1 has an array for the penalised blocks, in the terms' order, and a matrix for the subject."""
    formula, stored = model["formula"], model["fit"]["variances"].fields
    blocks, subject, group = stored.pop("blocks"), stored.pop("subject"), stored.pop("group")
    names = dict.fromkeys(term["variance"] for term in formula["terms"] if term["variance"])
    named = dict(zip(names, blocks.tolist(), strict=True))
    places = {"subject": (0, 0), "slope": (1, 1), "covariance": (0, 1)}
    count = ["none", "intercept", "slope", "correlated"].index(formula["random"])
    named |= {name: float(subject[place]) for name, place in list(places.items())[:count]}
    if formula["score_error"] is not None:
        named["score error"] = float(subject[-1, -1])
    if model["schema"]["groups"] is not None:
        named["group"] = group
    stored["named"] = named


_UNLIMITED = (-math.inf, math.inf)
_NEW_IN_3: dict[str, dict[str, Any]] = {
    "model": {"components": (), "occasions": ()},
    "formula": {"priors": {}},
    "heights": {"limits": _UNLIMITED, "extremes": _UNLIMITED},
    "radial": {"limits": _UNLIMITED},
}


def _from_2(content: Any) -> None:
    for record in list(_records(content)):
        record.fields.update(_NEW_IN_3.get(record.tag, {}))
        if record.tag == "fpca":
            # These formats do not say which function ran, and release 0.2.0 put its own search into refund's.
            in_r = record["backend"] == "refund" and record["dynamics"]["kind"] in ("nonparametric", "linear")
            is_published = content["arguments"].get("method", "published") == "published"
            record.fields["dynamics_by"] = "an earlier pyldfr's R code" if in_r and is_published else "numpy"


_NEW_IN_4: dict[str, dict[str, Any]] = {
    "curve": {"starts_at": None},
    "curve_layout": {"descending": False, "start": None},
    "variable": {"clock": None},
    "crossed": {"steps": None, "ranks": None},
    "mixed_fit": {"further": None, "is_steadied": False},
    "schema": {"spreads": ()},
    "variances": {"shape": (), "spread": ()},
}


def _from_3(content: Any) -> None:
    for record in list(_records(content)):
        record.fields.update(_NEW_IN_4.get(record.tag, {}))
        if record.tag == "model":
            _say_what_was_given(record, content["arguments"])
        if record.tag == "variances":
            reach = record.fields.pop("serial_range")
            record.fields["ranges"] = {"serial": reach} if "serial" in record["named"] else {}


def _say_what_was_given(model: Stored, arguments: dict[str, Any]) -> None:
    """Earlier formats tell of y by this note, and of sample_weight by weights that no argument names."""
    note = "The responses are those given as y, and not those in the frame's column."
    has_weights = any(variable["role"] == "weights" for variable in model["schema"]["variables"])
    given = {
        "weights": has_weights and arguments.get("weights") is None,
        "response": arguments["response"] is None or note in model["notes"],
    }
    model.fields["given"] = tuple(role for role, is_given in given.items() if is_given)


_NEW_IN_5: dict[str, dict[str, Any]] = {
    "curve": {"discrete": None},
    "curve_layout": {"discrete": None},
    "fpca": {"n_remainder": 0},
    "formula": {"specification": None},
    "crossed": {"pooled": False},
    "term": {"kept": None, "spectrum": None},
}


def _from_4(content: Any) -> None:
    for record in list(_records(content)):
        record.fields.update(_NEW_IN_5.get(record.tag, {}))


_CREDITS = {
    "refund::fpca.lfda": "fpca.lfda",
    "refund::fpca.sc": "fpca.sc",
    "pyldfr's own R code with lme4": "lmer",
    "pyldfr's own R code with mgcv": "gam",
    "an earlier pyldfr's R code": "earlier",
}


def _from_5(content: Any) -> None:
    if content["estimator"] == "LDFR":
        content["arguments"]["n_resamples"] = 50
    for record in list(_records(content)):
        if record.tag == "fpca":
            record.fields["dynamics_by"] = _CREDITS.get(record["dynamics_by"], "numpy")
        if record.tag == "curve_layout":
            record.fields["lag_zero"] = None
        if record.tag == "source":
            record.fields["size"] = 0
        if record.tag == "model":
            for term in record["formula"]["terms"]:
                term.fields.update(_kind_of_term(term, term.fields.pop("label"), record))


def _kind_of_term(term: Stored, label: str, model: Stored) -> dict[str, Any]:
    """Earlier formats have a label in its place."""
    source, season_of = term["inputs"][0]["source"], None
    if source["kind"] in ("one", "levels", "number"):
        kind = {"covariate": "covariate", "season": "season"}.get(label.split()[0], "intercept")
    elif source["kind"] == "own":
        kind = label.rpartition(": ")[2]
    elif term["spectrum"] is not None:
        kind = "lag" if source["lag"] else "gamma" if len(term["inputs"]) > 1 else "delta"
    else:
        kind = "corrections" if source["kind"] == "factors" else "effect"
    if kind == "season":
        variables = model["schema"]["variables"]
        along = f" along {variables[source['index']]['name']}" if source["kind"] == "number" else ""
        season_of = [f"season of {one['name']}{along}" for one in model["predictors"]].index(label)
    return {"kind": kind, "season_of": season_of}


# By the format that each leaves.
MIGRATIONS: dict[int, Callable[[Any], None]] = {1: _from_1, 2: _from_2, 3: _from_3, 4: _from_4, 5: _from_5}
FORMAT = max(MIGRATIONS) + 1


def migrate(content: Any, version: int) -> None:
    for step in range(version, FORMAT):
        MIGRATIONS[step](content)
