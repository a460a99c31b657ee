"""The model file: a zip of one JSON document and plain arrays, under a checksum. See docs/format.md.

RECORDS lists the records of a file, and the class that each one becomes. Its words are the file format, and
the code's own names are not. After renaming an attribute, say so in `attributes`, and no file changes. Any
other change needs a new format and a migration. Only the values listed here can come out of a file.
"""

import datetime
import hashlib
import io
import json
import math
import os
import uuid
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyldfr._data.clock import Clock
from pyldfr._data.curves import Curve, CurveLayout
from pyldfr._data.occasions import Occasions
from pyldfr._data.schema import Schema, Visits
from pyldfr._data.variables import DispersionModel, Response, Variable
from pyldfr._fpca.components import Components
from pyldfr._fpca.dynamics import Dynamics, Process
from pyldfr._fpca.expansion import Expansion
from pyldfr._fpca.gaps import GapModel
from pyldfr._fpca.marginal import Marginal
from pyldfr._fpca.result import FPCAResult
from pyldfr._io.files.write import atomic_write
from pyldfr._mixed.design import MarkovErrors, MixedFit
from pyldfr._mixed.variances import Prior, Spectrum, Variances
from pyldfr._numerics.fourier import FourierBasis
from pyldfr._numerics.splines import Spline
from pyldfr._r.backends import Backend
from pyldfr._results.model import CurveModel, Model
from pyldfr._results.storage.migrations import FORMAT, Stored, migrate
from pyldfr._support import __version__
from pyldfr._support.memory import require_memory
from pyldfr._terms.formula import Formula, Input, Term
from pyldfr._terms.nonlinear import Heights, Radial
from pyldfr._terms.random_effects import Crossed, ScoreError
from pyldfr._terms.regressors import Predictor, Regressor
from pyldfr._terms.specification import Specification
from pyldfr.errors import ModelFileError, TooLargeError

MAX_BYTES = 4 * 2**30
_DOCUMENT, _DIGEST_LENGTH = "model.json", 64


@dataclass(frozen=True)
class Record:
    kind: type
    fields: str  # as the file spells them, between spaces
    attributes: Mapping[str, str] = field(default_factory=dict)  # for fields that the code calls otherwise

    def write(self, value: Any) -> dict[str, Any]:
        return {name: getattr(value, self.attributes.get(name, name)) for name in self.fields.split()}

    def read(self, stored: Mapping[str, Any]) -> Any:
        if set(stored) != set(self.fields.split()):
            raise ValueError(f"a {self.kind.__name__} with the fields {sorted(stored)}")
        return self.kind(**{self.attributes.get(name, name): value for name, value in stored.items()})


RECORDS = {
    "model": Record(
        Model,
        "schema visits predictors backend notes formula fit index positions components occasions given",
        {"components": "kept"},
    ),
    "curve_model": Record(CurveModel, "schema visits predictors backend notes"),
    "backend": Record(Backend, "fpca engine versions"),
    # The columns, and the fitted rows
    "schema": Record(Schema, "subject time clock subjects curves response variables group groups spreads"),
    "spread": Record(DispersionModel, "name variable ends basis"),
    "clock": Record(Clock, "kind ends"),
    "curve": Record(Curve, "columns grid name starts_at discrete"),
    "curve_layout": Record(CurveLayout, "name columns grid grid_column descending start discrete lag_zero"),
    "response": Record(Response, "name family levels"),
    "variable": Record(Variable, "name role levels clock"),
    "occasions": Record(Occasions, "column codes"),
    "visits": Record(Visits, "subject time response variables group readings", {"readings": "projections"}),
    # Step 1
    "predictor": Record(Predictor, "name fpca feature_weights"),
    "fpca": Record(
        FPCAResult,
        "backend marginal dynamics gap_model n_leading n_filled_curves n_filled_points dynamics_by "
        "n_remainder",
    ),
    "marginal": Record(
        Marginal, "mean weights eigenfunctions eigenvalues shrinkage total_variance noise noise_floor"
    ),
    "components": Record(Components, "marginal n_leading scores"),
    "expansion": Record(Expansion, "basis coefficients remainder_squares remainder_mean"),
    "gap_model": Record(GapModel, "mean loadings noise"),
    "dynamics": Record(Dynamics, "kind processes rotation grid"),
    "process": Record(Process, "mean loadings noise doubt", {"doubt": "estimation_variance"}),
    "spline": Record(Spline, "knots coefficients degree"),
    # Step 2
    "formula": Record(
        Formula,
        "terms random score_error aliased curves_by crossed serial visit_effect averages priors "
        "specification",
    ),
    "specification": Record(
        Specification, "n_knots n_waves period n_harmonics n_time_levels season serial score_error reasons"
    ),
    "waves": Record(FourierBasis, "amplitudes frequencies phases centre repeats"),
    "spectrum": Record(Spectrum, "lengths frequencies sizes"),
    "prior": Record(Prior, "mode below above"),
    "crossed": Record(Crossed, "name variable size times steps ranks pooled"),
    "heights": Record(Heights, "linear limits mean functions knots places extremes"),
    "radial": Record(Radial, "linear limits scale landmarks whitener"),
    "term": Record(Term, "kind inputs basis variance transform level kept spectrum season_of"),
    "input": Record(Input, "source mixing centre", {"source": "regressor"}),
    "source": Record(Regressor, "kind index lag size"),
    "score_error": Record(ScoreError, "loadings mixings ceiling"),
    "mixed_fit": Record(
        MixedFit,
        "variances coefficients root group_effects group_coupling group_variances "
        "restricted_log_likelihood log_likelihood n_parameters at_boundary further is_steadied",
        {"is_steadied": "has_positive_weights", "further": "markov_errors"},
    ),
    "further": Record(MarkovErrors, "first variances covariances"),
    "variances": Record(Variances, "named dispersion ranges shape spread"),
}


_TAGS = {record.kind: tag for tag, record in RECORDS.items()}

# Values that go as text: their types, and how the text is read. A datetime is also a date, so it comes first.
_AS_TEXT: dict[str, tuple[Any, Callable[[str], Any]]] = {
    "float": (float, float),
    "timestamp": (datetime.datetime | np.datetime64, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta | np.timedelta64, pd.Timedelta),
    "decimal": (Decimal, Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}


@dataclass
class _Attachments:
    """The values to which a document refers by number."""

    arrays: list[Any] = field(default_factory=list)
    objects: list[Any] | None = None  # those that the format lacks, which only a pickle can carry


def encode(value: Any, attached: _Attachments) -> Any:
    """JSON's own values stay; any other becomes {tag: content}."""
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = value.item()
    if (
        value is None
        or isinstance(value, bool | int | str)
        or (isinstance(value, float) and math.isfinite(value))
    ):
        return value
    if type(value) in _TAGS:
        tag = _TAGS[type(value)]
        if isinstance(value, Model) and attached.objects is None and not _can_hold(value.index):
            # Odd row labels must not keep a model from being saved.
            value = replace(value, index=value.frame_rows()[0].map(str))
        return {tag: {name: encode(item, attached) for name, item in RECORDS[tag].write(value).items()}}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        attached.arrays.append(value)
        return {"array": len(attached.arrays) - 1}
    if isinstance(value, pd.Index):
        return {"labels": encode(_describe(value), attached)["map"]}
    if isinstance(value, dict):
        return {"map": {key: encode(item, attached) for key, item in value.items()}}
    if isinstance(value, list | tuple | range | np.ndarray | pd.Series):
        items = [encode(item, attached) for item in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    if isinstance(value, pd.Interval):
        return {"interval": encode([value.left, value.right, value.closed], attached)}
    for tag, (kind, _) in _AS_TEXT.items():
        if isinstance(value, kind):
            return {tag: str(value)}
    if attached.objects is None:
        raise ModelFileError(
            f"A model file cannot hold {value!r}, a {type(value).__name__}. Use text or numbers."
        )
    attached.objects.append(value)
    return {"object": len(attached.objects) - 1}


def _can_hold(value: Any) -> bool:
    try:
        encode(value, _Attachments())
    except ModelFileError:
        return False
    return True


def decode(value: Any, attached: _Attachments) -> Any:
    """The inverse of `encode`, but records stay `Stored`, for a migration to work on."""
    if isinstance(value, list):
        return [decode(item, attached) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag in _AS_TEXT:
        return _AS_TEXT[tag][1](content)
    if tag == "array":
        return attached.arrays[content]
    if tag == "object":
        return (attached.objects or [])[content]
    if tag == "tuple":
        return tuple(decode(content, attached))
    if tag == "interval":
        return pd.Interval(*decode(content, attached))
    parts = {key: decode(item, attached) for key, item in content.items()}
    if tag == "map":
        return parts
    return _labels(**parts) if tag == "labels" else Stored(tag, parts)


def build(value: Any) -> Any:
    """Turn each `Stored` record into its class."""
    if isinstance(value, Stored):
        return RECORDS[value.tag].read(build(value.fields))
    if isinstance(value, dict):
        return {key: build(item) for key, item in value.items()}
    return type(value)(map(build, value)) if isinstance(value, list | tuple) else value


def _describe(labels: pd.Index) -> dict[str, Any]:
    named = {} if labels.name is None else {"name": labels.name}
    return _describe_values(labels) | named


def _describe_values(labels: pd.Index) -> dict[str, Any]:
    if isinstance(labels, pd.MultiIndex):
        return {"values": [labels.get_level_values(j) for j in range(labels.nlevels)], "dtype": "levels"}
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iuf":
        return {"values": labels.to_numpy(), "dtype": str(labels.dtype)}
    if isinstance(labels, pd.CategoricalIndex):
        return {
            "values": labels.codes,
            "dtype": "ordered" if labels.ordered else "category",
            "of": labels.categories,
        }
    return {"values": labels.tolist(), "dtype": str(labels.dtype)}


def _labels(values: Any, dtype: str, of: pd.Index | None = None, name: Any = None) -> pd.Index:
    return pd.MultiIndex.from_arrays(values) if dtype == "levels" else _flat(values, dtype, of).rename(name)


def _flat(values: Any, dtype: str, of: pd.Index | None) -> pd.Index:
    if of is not None:
        return pd.CategoricalIndex(pd.Categorical.from_codes(values, of, ordered=dtype == "ordered"))
    try:
        if dtype.startswith("datetime64") and "," in dtype:
            return pd.to_datetime(values, utc=True).astype(dtype)
        return pd.Index(values, dtype=dtype, tupleize_cols=False)
    except (TypeError, ValueError, ImportError):  # A dtype that this pandas lacks, such as Arrow's.
        return pd.to_datetime(values, utc=True) if dtype.startswith("datetime64") else pd.Index(values)


def to_bytes(content: Any, objects: list[Any] | None = None) -> bytes:
    """Values that the format lacks are refused, unless they may go to `objects`."""
    attached, buffer = _Attachments(objects=objects), io.BytesIO()
    document = {"format": FORMAT, "pyldfr": __version__, "content": encode(content, attached)}
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), json.dumps(document, allow_nan=False))
        for number, array in enumerate(attached.arrays):
            with archive.open(zipfile.ZipInfo(f"arrays/{number}.npy"), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
        archive.comment = b"0" * _DIGEST_LENGTH
    # The zip's comment, which ends the file, is the checksum of every byte before it.
    body = buffer.getbuffer()[:-_DIGEST_LENGTH]
    return b"".join([body, hashlib.sha256(body).hexdigest().encode()])


def write(path: str | os.PathLike[str], content: Any) -> None:
    if len(data := to_bytes(content)) > MAX_BYTES:
        raise ModelFileError(
            f"The model is too large for a file, whose limit is {MAX_BYTES / 2**30:.0f} GiB."
        )
    try:
        with atomic_write(path) as file:
            file.write(data)
    except OSError as error:
        raise ModelFileError(f"Cannot write {path}: {error.strerror}.") from error


def read(path: str | os.PathLike[str]) -> Any:
    try:
        size = Path(path).stat().st_size
        if size > MAX_BYTES:
            raise ModelFileError(
                f"{path} is too large for a model file, whose limit is {MAX_BYTES / 2**30:.0f} GiB."
            )
        require_memory(3 * size, f"Opening {path}")
        data = Path(path).read_bytes()
    except OSError as error:
        raise ModelFileError(f"Cannot read {path}: {error.strerror}.") from error
    return from_bytes(data, path)


def from_bytes(data: bytes, path: str | os.PathLike[str], objects: list[Any] | None = None) -> Any:
    """`path` names the source in a message."""
    if not data.startswith(b"PK") or _DOCUMENT.encode() not in data[:64]:
        raise ModelFileError(f"{path} is not a pyldfr model file.")
    if hashlib.sha256(memoryview(data)[:-_DIGEST_LENGTH]).hexdigest().encode() != data[-_DIGEST_LENGTH:]:
        raise ModelFileError(
            f"{path} is truncated or altered: its checksum does not match. Use another copy."
        )
    try:
        return _unpack(data, path, objects)
    except (ModelFileError, TooLargeError):
        raise
    except Exception as error:  # The checksum is right, so the file was written by something else.
        raise ModelFileError(f"{path} does not follow the model file format ({error!r}).") from error


def _unpack(data: bytes, path: str | os.PathLike[str], objects: list[Any] | None) -> Any:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > len(data):
            raise ModelFileError(f"{path} would unpack to more than its own size, which no model file does.")
        document = json.loads(archive.read(_DOCUMENT))
        if document["format"] not in range(1, FORMAT + 1):
            raise ModelFileError(
                f"{path} has format {document['format']}, from pyldfr {document['pyldfr']}. "
                f"This release reads formats up to {FORMAT}; upgrade to a newer pyldfr."
            )
        arrays = [
            _array(archive.read(f"arrays/{number}.npy")) for number in range(len(archive.infolist()) - 1)
        ]
    content = decode(document["content"], _Attachments(arrays, objects))
    migrate(content, document["format"])
    return build(content)


def _array(data: bytes) -> Any:
    """From the bytes that are there, so that a header cannot ask for more memory than the file has."""
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, by_column, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "biuf":
        raise ValueError(f"an array of {dtype}")
    return (
        np.frombuffer(data, dtype, offset=stream.tell())
        .reshape(shape, order="F" if by_column else "C")
        .copy("K")
    )
