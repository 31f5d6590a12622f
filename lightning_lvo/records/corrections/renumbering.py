"""Translates the class ids in a corrections file, which shift when a class is added to the data."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, islice
from pathlib import Path, PurePosixPath

import numpy as np

from lightning_lvo.common.column_roles import id_key
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import Row, as_integer, as_typed, spelled_out
from lightning_lvo.exceptions import warn
from lightning_lvo.records.schema import Samples

#: This matches a ``check`` cell. Its group is the number of samples that the file was written for.
CHECK = re.compile(r"n(\d{1,12})x[0-9a-f]{8}")
_LABEL_COLUMNS = ("label", "given_label", "cleaned_label", "suggested_label")
# Each try hashes all the labels, so only this many guesses at the new classes are tried.
_MAX_TRIES = 50


def _has_moved(cells: dict[str, str], samples: Samples) -> bool:
    """Return whether a row's index now leads to another sample than its id or file name does."""
    index = as_integer(cells.get("index", ""))
    if index is None or not 0 <= index < len(samples.given):
        return False
    if samples.ids and cells.get("id", "").strip():
        return id_key(cells["id"]) != id_key(samples.ids[index])
    path = PurePosixPath(as_typed(cells.get("path", "")).strip())
    return bool(samples.paths and path.parts and Path(samples.paths[index]).parts[-len(path.parts) :] != path.parts)


def _is_for_other_data(rows: list[Row], samples: Samples) -> re.Match[str] | None:
    matches = (CHECK.match(cells.get("check", "").strip().casefold()) for _, cells in rows)
    match = next(filter(None, matches), None)
    if match is None or samples.row_check(int(match[1])) != match[0]:
        return match
    # The check cannot tell which of several equally large classes is new, so look for rows that have moved.
    has_grown = int(match[1]) < len(samples.given)
    return match if has_grown and any(_has_moved(cells, samples) for _, cells in rows) else None


def _names_in_the_file(rows: list[Row]) -> dict[int | None, str]:
    pairs = [("given_label", "given_name"), ("label", "name")]
    return {
        as_integer(cells[label]): as_typed(cells[name])
        for _, cells in rows
        for label, name in pairs
        if cells.get(name, "").strip() and label in cells
    }


def _names_before_new_classes(samples: Samples, check: re.Match[str]) -> Iterator[dict[int | None, str]]:
    """Yield the names of the file's ids, for each way that today's data less one or two classes fits its check."""
    names = list(map(spelled_out, samples.names or []))
    sizes = np.bincount(samples.given[samples.given >= 0], minlength=len(names))
    n_added = len(samples.given) - int(check[1])
    candidates = (added for count in (1, 2) for added in combinations(range(len(names)), count))
    for added in islice((added for added in candidates if sizes[list(added)].sum() == n_added), _MAX_TRIES):
        kept = np.delete(np.arange(len(names)), added)
        given = np.searchsorted(kept, samples.given[np.isin(samples.given, kept)])
        if replace(samples, classes=list(range(len(kept))), given=given, origins=None).row_check() == check[0]:
            yield {code: names[old] for code, old in enumerate(kept)}


def in_todays_ids(source: object, rows: list[Row], samples: Samples) -> list[Row]:
    """Return ``rows`` with the ids that their classes have in ``samples``. ``source`` names the file in messages."""
    check = _is_for_other_data(rows, samples) if samples.names and (samples.paths or samples.ids) else None
    if check is None or samples.names is None:
        return rows
    in_the_file = _names_in_the_file(rows)
    old_names, *others = [in_the_file] if in_the_file else list(_names_before_new_classes(samples, check)) or [{}]
    if others:
        raise RecordError(
            f"{source} holds class ids without names, and a class has been added since, which may have renumbered "
            "them. Write the classes' names in their place, and delete the column 'check'."
        )
    if not old_names:
        warn(
            f"{source} holds class ids without names, and the data has changed since. They are read as today's ids. If "
            "a class was added or removed, write the classes' names in their place."
        )
        return rows
    new_ids = dict(zip(map(spelled_out, samples.names), map(str, samples.classes), strict=True))

    def translated(cell: str, line: int) -> str:
        name = old_names.get(as_integer(cell))
        if name is not None and name not in new_ids:
            raise RecordError(f"{source}, line {line}: the dataset no longer has the class {name!r}. Fix the row.")
        return cell if name is None else new_ids[name]

    return [
        (line, cells | {name: translated(cells[name], line) for name in _LABEL_COLUMNS if name in cells})
        for line, cells in rows
    ]
