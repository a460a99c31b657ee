"""Replicates through joblib, with seeds that do not depend on scheduling, and a file to resume from."""

import json
import os
import pickle
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import pandas as pd

from pyldfr._numerics.runtime import progress
from pyldfr._support.options import check_count
from pyldfr.errors import OptionError

_CALLS_PER_WORKER = 4  # in a batch: enough to keep workers busy, and little to lose at an interruption


def run_study(
    task: Callable[..., Any],
    n_replicates: int,
    *,
    cells: Sequence[Mapping[str, Any]] = ({},),
    seed: int = 0,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Call `task(seed=..., **cell)` for each cell and replicate, and gather the results in a tidy frame.

    Replicate r has the same seed in every cell, whatever the number of workers or the order in
    which they finish. To run on a Dask cluster, call this within `joblib.parallel_config("dask")`.

    Args:
        task: Returns a dict of numbers or text, or a list of such dicts.
        n_replicates: For each cell.
        cells: The settings to try, each a dict of the task's arguments.
        seed: From which the replicates' seeds are derived.
        n_jobs: joblib's number of workers; -1 for every core.
        checkpoint: A file to which each result is added as it comes. A later call skips what the
            file has for the same task name, cell and seed. Delete it after changing the task.
    """
    from joblib import delayed

    check_count("n_replicates", n_replicates)
    name = getattr(task, "__qualname__", type(task).__name__)
    cells = list(cells)
    seeds = [replicate_seed(seed, r) for r in range(n_replicates)]
    jobs = [(cell, r, own) for cell in cells for r, own in enumerate(seeds)]
    keys = [f"[{json.dumps(name)}, {text}, {own}]" for text in _cell_keys(cells) for own in seeds]
    path = None if checkpoint is None else Path(checkpoint)
    done = _resume(path)
    todo = {
        key: delayed(task)(seed=own, **cell)
        for key, (cell, _, own) in zip(keys, jobs, strict=True)
        if key not in done
    }
    for key, result in zip(todo, in_parallel(todo.values(), n_jobs, name, len(todo)), strict=True):
        line = json.dumps(
            {"key": key, "rows": [result] if isinstance(result, Mapping) else result}, default=_plain
        )
        done[key] = json.loads(line)["rows"]
        if path is not None:
            with path.open("a", encoding="utf-8") as file:
                file.write(f"\n{line}")
    return pd.DataFrame(
        [
            {**cell, "replicate": r, **row}
            for key, (cell, r, _) in zip(keys, jobs, strict=True)
            for row in done[key]
        ]
    )


def replicate_seed(seed: int, replicate: int) -> int:
    return int(np.random.SeedSequence(seed, spawn_key=(replicate,)).generate_state(1)[0])


def in_parallel(calls: Iterable[Any], n_jobs: int | None, label: str, total: int) -> Iterator[Any]:
    """The results of joblib's delayed calls, in the calls' order, as they come."""
    yield from progress(_results(iter(calls), n_jobs), label, total)


def _results(calls: Iterator[Any], n_jobs: int | None) -> Iterator[Any]:
    from joblib import Parallel, effective_n_jobs

    try:
        streaming = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # The multiprocessing back end returns only whole lists.
        streaming = None
    if streaming is not None:
        yield from streaming(calls)
        return
    with Parallel(n_jobs=n_jobs) as parallel:
        while batch := list(islice(calls, _CALLS_PER_WORKER * effective_n_jobs(n_jobs))):
            yield from parallel(batch)


def _cell_keys(cells: Sequence[Mapping[str, Any]]) -> list[str]:
    """Each cell as JSON, which is how checkpoints know it. Cells that differ never share a key."""
    texts = []
    for cell in cells:
        try:
            texts.append(json.dumps(cell, sort_keys=True, default=_fingerprint))
        except TypeError:  # JSON cannot hold every dict's keys.
            texts.append(json.dumps(_fingerprint(cell)))
    # JSON writes (1, 2) like [1, 2], and {1: 0} like {"1": 0}.
    counts = Counter(texts)
    return [
        text if counts[text] == 1 or _all_equal(cells, texts, text) else json.dumps(_fingerprint(cell))
        for text, cell in zip(texts, cells, strict=True)
    ]


def _all_equal(cells: Sequence[Mapping[str, Any]], texts: list[str], text: str) -> bool:
    return len({_fingerprint(cell) for cell, own in zip(cells, texts, strict=True) if own == text}) == 1


def _fingerprint(value: Any) -> str:
    """A digest of the whole value, since a repr may leave out the middle, some digits or everything."""
    import joblib

    if isinstance(value, np.integer | np.bool_ | range | PurePath):
        return repr(value)  # exact
    with suppress(pickle.PicklingError, TypeError, AttributeError):
        return f"<{joblib.hash(value)}>"
    with suppress(pickle.PicklingError, TypeError, AttributeError):  # A lambda is known by its code.
        return f"<{joblib.hash(joblib.wrap_non_picklable_objects([value]))}>"
    return f"<{uuid.uuid4()}>"  # It cannot be recognised later, so its cell runs again.


def _resume(path: Path | None) -> dict[str, Any]:
    if path is None or not path.exists():
        return {}
    done = {}
    for line in filter(None, path.read_text(encoding="utf-8", errors="replace").splitlines()):
        if not (line.startswith('{"key"') or '{"key"'.startswith(line)):
            raise OptionError(f"{path} is not a checkpoint of run_study. Name another file.")
        try:
            record = json.loads(line)
        except json.JSONDecodeError:
            continue  # Cut short by an interruption; that replicate runs again.
        done[record["key"]] = record["rows"]
    return done


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    raise OptionError(f"A task must return dicts of numbers or text, not a {type(value).__name__}.")
