"""The ids of loggers: from the names of their files, and as the outcomes spell them."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from pathlib import Path

import pandas as pd

from pyldfr._data.spelling import as_text, label_key, lookalike_key
from pyldfr._io.files.names import fold
from pyldfr._io.reshape.sources import Source, StackedTable
from pyldfr._support.messages import bare, listing, option, setting, warn
from pyldfr.errors import DataError, DataWarning, OptionError

# A sign belongs to its word or number where it joins nothing, as in "_-7" and "A+_".
_TOKEN = re.compile(r"(?:(?<![^\W_])-(?=\d))?(?:\d+|[^\W\d_]+)(?:\+|-(?![^\W_]))*")
_EXTENSIONS = re.compile(r"\.[a-z]\w*(\.(gz|bz2|xz|zst|zip))?$", re.IGNORECASE)
_DATE = re.compile(r"[-_ ]?(?<!\d)(?:19|20)\d\d([-_.])[01]\d\1[0-3]\d(?!\d)[-_ ]?")

Key = tuple[str, ...]


def with_ids(
    sources: list[Source],
    owner: Hashable,
    outcomes: StackedTable | None,
    pattern: str | None,
    notes: list[str],
) -> list[Source]:
    """Files without the column take their ids from their names."""
    files = [source.name for source in sources if source.is_file and owner not in source.frame.columns]
    if files:
        known = [] if outcomes is None else list(as_text(outcomes.frame[owner]).unique())
        ids = dict(zip(files, _ids_from_names(files, known, str(owner), pattern), strict=True))
        taken = _first_three([f"{ids[file]!r} from {file}" for file in files])
        notes.append(f"Files without a column {owner!r} took their ids from their names: {taken}.")
        sources = [
            source.assign(owner, ids[source.name]) if source.name in ids else source for source in sources
        ]
    elif pattern is not None:
        raise OptionError(
            f"{bare('id_pattern')} is for files without the column {owner!r}, and there are none."
        )
    for source in sources:
        source.require([owner])
    return sources


def with_one_spelling(
    rows: StackedTable, outcomes: StackedTable | None, owner: Hashable, notes: list[str]
) -> tuple[StackedTable, StackedTable | None]:
    """Ids take the outcomes' spelling. They become text, unless they are numbers throughout."""
    if all(table.frame[owner].dtype.kind in "iuf" for table in (rows, outcomes) if table):
        return rows, outcomes
    ids = as_text(rows.frame[owner]).astype(str)
    if outcomes is not None:
        outcomes = outcomes.assign(owner, as_text(outcomes.frame[owner]).astype(str))
        ours, theirs = _by_key(ids.unique()), _by_key(outcomes.frame[owner].unique())
        spelt = {
            label: theirs[key][0]
            for key, spellings in ours.items()
            if key and len({*map(str.casefold, spellings)}) == len(theirs.get(key, ())) == 1
            for label in spellings
            if label != theirs[key][0]
        }
        if spelt:
            ids = ids.map({label: spelt.get(label, label) for label in ids.unique()})
            notes.append(
                "Ids were spelt as in the outcomes: "
                f"{_first_three([f'{a!r} as {b!r}' for a, b in spelt.items()])}."
            )
    else:
        alike = ids.drop_duplicates()
        alike = alike[alike.map(lookalike_key).duplicated(keep=False)]
        if len(alike):
            message = (
                f"The ids {listing(alike)} count as different subjects. Spell them alike if they are one."
            )
            warn(message, DataWarning)
    return rows.assign(owner, ids), outcomes


def check_owners(
    rows: StackedTable, outcomes: pd.DataFrame, subject: Hashable, values: Sequence[Hashable]
) -> None:
    """Loggers whose ids are in another column, or that seem to be those of pens, or one for all."""
    loggers, subjects = (set(map(label_key, table[subject].unique())) for table in (rows.frame, outcomes))
    for name in rows.frame.select_dtypes(exclude=["float", "datetime"]) if not loggers & subjects else ():
        labels = set(map(label_key, rows.frame[name].dropna().unique()))
        is_counted = len(labels) == 1 and rows.frame[name].dtype.kind in "iu"  # such as a channel's number
        if name not in values and 2 * len(labels & subjects) > len(labels) and not is_counted:
            raise DataError(
                f"The readings have no column {subject!r} with the outcomes' ids, and their column {name!r} "
                f"holds such ids. Rename it to {subject!r}."
            )
    words = {
        fold(word) for source in rows.sources for word in re.findall(r"[^\W\d_]+", Path(source.name).stem)
    }
    for name in outcomes.columns[outcomes.columns != subject]:
        labels = as_text(
            outcomes[name].astype(str) if outcomes[name].dtype == object else outcomes[name]
        ).dropna()
        if labels.nunique() > len(subjects) or labels.groupby(outcomes[subject]).nunique().median() > 1:
            continue
        own = {label: label_key(label) for label in labels.unique()}
        if not loggers <= {*own.values()} and not any(
            label_key(f"{name} {label}") in loggers for label in own
        ):
            continue
        is_named = (
            fold(name) in words
            and (labels != as_text(outcomes[subject])[labels.index]).any()
            and fold(subject) not in words
        )
        if is_named or (loggers == {*own.values()} != subjects and len(loggers) > 1):
            message = (
                f"The loggers' ids {listing(rows.frame[subject].unique())} are labels in the outcomes' "
                f"column {name!r}."
            )
            remedy = f"If each logger serves all subjects with its label, use {setting('shared', name)}."
            if not loggers & subjects:
                raise DataError(f"{message} {remedy}")
            warn(f"{message} They were taken for those of {subject!r}. {remedy}", DataWarning)
            return
    if len(loggers) == 1 < len(subjects) and not loggers & subjects:
        raise DataError(
            f"The readings are all of {listing(rows.frame[subject].unique())}, which is not among the "
            f"outcomes' {subject!r}. If a column tells its subjects apart, call that {subject!r}. If one "
            f"logger serves all subjects, use {setting('shared', True)}."
        )


def in_order(labels: Iterable[object]) -> list[object]:
    """With 9 before 10."""
    return sorted(
        labels, key=lambda label: [part.zfill(20) if part.isdigit() else part for part in label_key(label)]
    )


def _first_three(items: list[str]) -> str:
    return ", ".join(items[:3]) + (", and so on" if len(items) > 3 else "")


def _ids_from_names(
    files: Sequence[str], known: Sequence[str], subject: str, pattern: str | None
) -> list[str]:
    """The part of each name that `pattern` marks, or that spells the `known` ids, or else all of it."""
    stems = [_EXTENSIONS.sub("", Path(file).name) for file in files]
    if pattern is not None:
        return [_from_pattern(file, stem, pattern) for file, stem in zip(files, stems, strict=True)]
    if len(files) > 1 and len(set(stems)) == 1:  # a folder for each subject
        stems = [Path(file).absolute().parent.name for file in files]
    keys = set(map(label_key, known))
    if all(label_key(stem) in keys for stem in stems):
        return stems

    # The id has the same place in every name. Each place gives one candidate list of ids.
    places: dict[tuple[int, int], dict[int, str]] = defaultdict(dict)
    labelled = set()
    for number, stem in enumerate(stems):
        for place, part, word_before in _parts(stem):
            places[place][number] = part
            if word_before.casefold() == subject.casefold() and label_key(part) in keys:
                labelled.add(place)
    hits = {
        place: {number: label_key(part) for number, part in parts.items() if label_key(part) in keys}
        for place, parts in places.items()
        if place in labelled or not labelled
    }
    best = max(hits, key=lambda place: len(hits[place]), default=None)
    if best is None or not hits[best]:
        return stems
    for place, candidate in hits.items():
        disputed = [number for number, key in candidate.items() if hits[best].get(number, key) != key]
        if disputed and 2 * len(candidate) > len(hits[best]):
            either = listing(places[at][disputed[0]] for at in (best, place))
            raise DataError(
                f"The name of {files[disputed[0]]} holds more than one of the outcomes' ids: {either}. "
                f"Mark the right part with {option('id_pattern')}, as in 'sow_{{id}}_*'."
            )
    return [places[best].get(number, stem) for number, stem in enumerate(stems)]


def _by_key(ids: Iterable[str]) -> dict[Key, list[str]]:
    spellings = defaultdict(list)
    for label in ids:
        spellings[label_key(label)].append(label)
    return dict(spellings)


def _parts(stem: str) -> Iterator[tuple[tuple[int, int], str, str]]:
    """Each run of words and numbers: its place from either end, its text, and the word before it."""
    stem = _DATE.sub(" ", stem)
    tokens = list(_TOKEN.finditer(stem))
    for first, opening in enumerate(tokens):
        for last in range(first, len(tokens)):
            part, before = stem[opening.start() : tokens[last].end()], tokens[first - 1][0] if first else ""
            yield (first, last), part, before
            yield (first - len(tokens), last - len(tokens)), part, before


def _from_pattern(file: str, stem: str, pattern: str) -> str:
    if not isinstance(pattern, str) or pattern.count("{id}") != 1:
        raise OptionError(
            f"{bare('id_pattern')} must hold {{id}} once, as in 'sow_{{id}}_*', not {pattern!r}."
        )
    expression = re.escape(pattern).replace(r"\*", ".*?").replace(r"\{id\}", "(.+?)")
    found = re.fullmatch(expression, stem) or re.fullmatch(expression, Path(file).name)
    if found is None:
        raise DataError(f"The name of {file} does not fit the pattern {pattern!r}.")
    return found[1]
