"""Saved models."""

import copy
import dataclasses
import datetime
import hashlib
import io
import json
import pickle
import uuid
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import COLUMNS, PYTHON, ROOT, everything, gap, rich, run_python

import pyldfr
from pyldfr import LDFR, LPEER, LPFR, Curve, LongitudinalFPCA
from pyldfr._results.storage import file as storage
from pyldfr._results.storage.file import RECORDS
from pyldfr.errors import ModelFileError, NotFittedError

FORMAT_1 = ROOT / "tests/data/format-1"


def answers(model, rows):
    if isinstance(model, LongitudinalFPCA):
        return pd.DataFrame(model.transform(rows))
    return model.predict_interval(rows)


@pytest.mark.parametrize("name", ["published", "adaptive", "lpfr", "lpeer", "fpca"])
@pytest.mark.filterwarnings("ignore:The curves have 16 unpenalised")
def test_format_1_still_opens_and_predicts(name):
    model, rows = pyldfr.load(FORMAT_1 / f"{name}.ldfr"), pd.read_csv(FORMAT_1 / "rows.csv")
    assert gap(answers(model, rows), pd.read_csv(FORMAT_1 / f"{name}.csv")) < 1e-8
    assert "15 subjects" in str(model.summary())


@pytest.mark.parametrize(
    "model",
    [
        LDFR(**everything(), lags=np.array([0.1])),
        LDFR(**PYTHON | {"curves": Curve("w_*", np.arange(41), "wave")}, method="adaptive"),
        LPFR(**PYTHON),
        LPEER(**PYTHON, degree=1),
        LongitudinalFPCA(subject="id", time="time", curves="w_*", fpca="python"),
    ],
    ids=lambda model: type(model).__name__,
)
def test_every_estimator_survives_saving_pickle_and_deepcopy(model, tmp_path):
    visits = rich()
    rows = pd.concat([visits, visits.assign(id=visits["id"] + 100)])
    model.fit(visits).save(tmp_path / "model.ldfr")
    for other in (
        pyldfr.load(tmp_path / "model.ldfr"),
        pickle.loads(pickle.dumps(model)),
        copy.deepcopy(model),
    ):
        assert repr(other) == repr(model)
        assert gap(answers(other, rows), answers(model, rows)) < 1e-12
        assert str(other.summary()) == str(model.summary())


IDS = {
    "category": lambda ids: pd.Categorical(ids.astype(str), ordered=True),
    "nullable": lambda ids: (ids + 2**53).astype("Int64"),
    "float": lambda ids: ids / 3,
    "uuid": lambda ids: ids.map(lambda n: uuid.UUID(int=n)),
    "tuple": lambda ids: ids.map(lambda n: ("pen", n)),
}
TIMES = {
    "date": lambda days: days.map(lambda n: datetime.date(2024, 3, 1) + datetime.timedelta(n)),
    "zone": lambda days: pd.Timestamp("2024-03-15", tz="Europe/Berlin") + pd.to_timedelta(days, "D"),
    "offset": lambda days: (pd.Timestamp("2024-03-15 08:00+05:30") + pd.to_timedelta(days, "D")).astype(str),
    "timedelta": lambda days: pd.to_timedelta(days, "h"),
    "integer": lambda days: days,
}


@pytest.mark.parametrize(("ids", "times"), list(zip(IDS, TIMES, strict=True)))
def test_ids_and_times_keep_their_types(visits, ids, times, tmp_path):
    visits = visits.assign(
        id=IDS[ids](visits["id"]), time=TIMES[times]((40 * visits["time"]).round().astype(int))
    )
    model = LDFR(**PYTHON).fit(visits)
    model.save(tmp_path / "m")
    loaded = pyldfr.load(tmp_path / "m")
    pd.testing.assert_frame_equal(loaded.trajectories(), model.trajectories())
    assert (loaded.predict(visits) == model.predict(visits)).all()


@pytest.mark.r
@pytest.mark.filterwarnings("ignore::pyldfr.errors.FallbackWarning")
def test_a_model_from_r_opens_without_r(visits, no_r, tmp_path):
    model = LDFR(**COLUMNS).fit(visits)
    model.save(tmp_path / "model.ldfr")
    (tmp_path / "model.pickle").write_bytes(pickle.dumps(model))
    code = """
        sys.modules["rpy2"] = None
        import pickle, pyldfr, support
        for model in (pyldfr.load("model.ldfr"), pickle.load(open("model.pickle", "rb"))):
            print(model.backend_.engine, model.predict(support.small()).tolist())
    """
    assert run_python(code, env=no_r, cwd=tmp_path) == f"nlme {model.predict(visits).tolist()}\n" * 2


GOOD = (FORMAT_1 / "fpca.ldfr").read_bytes()


@pytest.fixture(scope="module")
def load_bytes(tmp_path_factory):
    path = tmp_path_factory.mktemp("damaged") / "model.ldfr"
    return lambda data: path.write_bytes(data) * 0 or pyldfr.load(path)


@given(st.integers(0, len(GOOD) - 1), st.integers(1, 255), st.binary(max_size=80))
def test_any_damage_is_a_clear_error(load_bytes, position, flip, junk):
    altered = GOOD[:position] + bytes([GOOD[position] ^ flip]) + GOOD[position + 1 :]
    for data in (altered, GOOD[:position], GOOD + junk + b"x", junk):
        with pytest.raises(ModelFileError, match=r"truncated or altered|not a pyldfr model"):
            load_bytes(data)


def rewritten(change, compression=zipfile.ZIP_STORED):
    """A file with a right checksum around other content."""
    with zipfile.ZipFile(io.BytesIO(GOOD)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", compression) as archive:
        for name, data in (members | change(members)).items():
            archive.writestr(name, data)
        archive.comment = b"0" * 64
    body = buffer.getvalue()[:-64]
    return body + hashlib.sha256(body).hexdigest().encode()


def with_document(**entries):
    return rewritten(lambda members: {"model.json": json.dumps(json.loads(members["model.json"]) | entries)})


JSON = st.recursive(
    st.none() | st.integers() | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["map", "array", "model", "labels", "estimator", "arguments", "date"]),
            inner,
            max_size=3,
        )
    ),
)


@given(JSON)
def test_foreign_content_raises_only_our_error(load_bytes, content):
    for document in (content, {"map": {"estimator": "LDFR", "arguments": {"map": PYTHON}, "model": content}}):
        with pytest.raises(ModelFileError):
            load_bytes(with_document(content=document))


def test_newer_oversized_and_pickled_files_are_refused(load_bytes, monkeypatch, tmp_path):
    assert load_bytes(with_document()).n_components_ == 2
    with pytest.raises(ModelFileError, match=r"format 99, from pyldfr 9\.0.*upgrade"):
        load_bytes(with_document(format=99, pyldfr="9.0"))
    with pytest.raises(ModelFileError, match="unpack to more"):
        load_bytes(rewritten(lambda _: {"arrays/0.npy": bytes(10**7)}, zipfile.ZIP_DEFLATED))
    np.save(pickled := io.BytesIO(), np.array([print], dtype=object))
    with pytest.raises(ModelFileError, match="an array of object"):
        load_bytes(rewritten(lambda _: {"arrays/0.npy": pickled.getvalue()}))
    with pytest.raises(ModelFileError, match="No such file"):
        pyldfr.load(tmp_path / "absent")
    monkeypatch.setattr(storage, "MAX_BYTES", 1000)
    with pytest.raises(ModelFileError, match="too large"):
        load_bytes(GOOD)


def test_every_attribute_has_its_place_in_a_record():
    for record in RECORDS.values():
        stored = {record.attributes.get(name, name) for name in record.fields.split()}
        assert stored == {field.name for field in dataclasses.fields(record.kind)}


def test_load_checks_the_kind_that_it_is_told():
    assert isinstance(pyldfr.load(FORMAT_1 / "lpfr.ldfr", LPFR), LPFR)
    with pytest.raises(ModelFileError, match="holds a LPFR, and not a LDFR"):
        pyldfr.load(FORMAT_1 / "lpfr.ldfr", LDFR)


def test_a_failed_save_leaves_the_old_file(model, tmp_path, monkeypatch):
    path = tmp_path / "model.ldfr"
    path.write_text("old")
    with pytest.raises(NotFittedError):
        LDFR(**PYTHON).save(path)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(ModelFileError, match="No space"):
        model.save(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("model.ldfr", "old")]
