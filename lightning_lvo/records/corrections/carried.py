"""Carries decisions over to the fixed dataset, so that no later scan or run asks for them again.

Beside its output, ``apply`` writes a corrections file for the fixed data. Each row confirms a label that the fixed data
holds, and keeps the label from before the review. Its column ``carried`` has digests of the files that were applied.
"""

import hashlib
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.column_roles import id_key
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import Row, as_integer, as_typed
from lightning_lvo.records.paths import Files
from lightning_lvo.records.schema import Samples

CARRIED = "carried"
_ENDING = ".decisions.csv"
# The digests stand in the first row, so this many bytes of a file hold them.
_START = 2**16


def carried_file(data: Path) -> Path:
    """Return where the decisions on the fixed file or folder ``data`` are kept."""
    data = data.absolute()
    return data.with_name(data.name + _ENDING)


def data_of(samples: Samples) -> Path | None:
    """Return the file or folder that the samples' labels were read from, if that is known."""
    source = samples.table or {}
    place = source.get("path") or source.get("labels") or source.get("folder") or samples.root
    return Path(place) if place and Path(place).name else None


def decided_beside(data: Path | None) -> Path | None:
    """Return the file of decisions that ``apply`` wrote beside ``data``, or None if there is none."""
    return carried_file(data) if data is not None and carried_file(data).is_file() else None


def _digest(path: Path) -> str:
    return "file-" + hashlib.sha256(path.read_bytes()).hexdigest()[:16]


def successors(corrections: Path, samples: Samples) -> list[Path]:
    """Return the files that ``apply`` wrote when it was given this very file of ``corrections``.

    They are looked for beside that file, in the working folder, and beside the data.
    """
    folders = {corrections.absolute().parent, Path.cwd(), (data_of(samples) or corrections).absolute().parent}
    found = sorted(path for folder in folders for path in folder.glob(f"*{_ENDING}") if path.is_file())
    digest = _digest(corrections).encode() if found and corrections.is_file() else None

    def names_it(path: Path) -> bool:
        with suppress(OSError), path.open("rb") as file:
            return digest is not None and digest in file.read(_START)
        return False

    return list(filter(names_it, found))


def carried_columns(
    samples: Samples, split: str, labels: np.ndarray, places: np.ndarray, paths: list[str] | None, applied: list[Path]
) -> dict[str, list[Any]]:
    """Return the columns that carry the decisions on one split over to the fixed data.

    Args:
        samples: The split's samples, with the decisions.
        split: Its name.
        labels: Each sample's code in the fixed data.
        places: Each sample's row in the fixed data, or -1 if it was left out.
        paths: Each sample's file in the fixed data, if that is a folder.
        applied: The files that the decisions came from.
    """
    kept = np.flatnonzero(places >= 0)
    kept = kept[np.argsort(places[kept], kind="stable")]
    rows = kept[samples.settled[kept] & (labels[kept] >= 0)]
    columns: dict[str, list[Any]] = {
        "index": places[rows].tolist(),
        "id": [samples.ids[row] if samples.ids else "" for row in rows],
        "path": [paths[row] if paths else "" for row in rows],
        "label": samples.values(labels[rows]),
        "name": samples.shown(labels[rows]) if samples.has_names else [""] * len(rows),
        "given_label": samples.values(samples.original[rows]),
        "given_name": samples.shown(samples.original[rows]) if samples.has_names else [""] * len(rows),
    }
    if not len(rows):  # An empty row still tells which data the corrections have become.
        columns = {name: [""] for name in columns}
    check = replace(samples, given=labels[kept], origins=None).row_check()
    shared = {"split": split, CARRIED: " ".join(map(_digest, applied)) or "yes", "check": check}
    return columns | {name: [value] * len(columns["index"]) for name, value in shared.items()}


@dataclass(frozen=True)
class Carried:
    """The carried decisions that hold for some samples.

    Attributes:
        former: For each sample whose label is confirmed, the code of its label before the review, or -1.
        n_differing: How many decisions are for a sample that has another label now.
        is_by_position: Whether the samples were found by their rows alone, having neither ids nor paths.
    """

    former: dict[int, int]
    n_differing: int
    is_by_position: bool


def _samples_of(rows: list[Row], samples: Samples) -> tuple[list[int | None], bool]:
    """Return each row's sample, or None if it is not among them, and whether that was found by position."""
    row_of_id = {id_key(one): row for row, one in enumerate(samples.ids or ())}
    files = Files(samples) if samples.paths else None
    by_id = [row_of_id.get(id_key(cells.get("id", ""))) for _, cells in rows]
    paths = [as_typed(cells.get("path", "")) for _, cells in rows]
    by_path = [next(iter(files.rows_of(path)), None) if files and path else None for path in paths]
    for found in (by_id, by_path):
        if any(row is not None for row in found):
            return found, False
    origins = range(len(samples.given)) if samples.origins is None else samples.origins.tolist()
    row_of_origin: dict[int | None, int] = {origin: row for row, origin in enumerate(origins)}
    return [row_of_origin.get(as_integer(cells.get("index", ""))) for _, cells in rows], True


def match_carried(rows: list[Row], samples: Samples, read: Callable[[str, str], int]) -> Carried:
    """Return which of the carried ``rows`` confirm the label that their sample has.

    ``read`` turns a label's name and value into its code, and raises a ``RecordError`` if the samples spell their
    labels otherwise, as a training run with ids does. Then the decided samples' own labels show what each means.
    """
    found, is_by_position = _samples_of(rows, samples)
    pairs = [(row, cells) for row, (_, cells) in zip(found, rows, strict=True) if row is not None]
    counts = Counter((cells["label"], int(samples.given[row])) for row, cells in pairs)
    meant = {label: code for (label, code), _ in reversed(counts.most_common())}

    def code_of(name: str, label: str) -> int:
        with suppress(RecordError):
            return read(name, label)
        return meant.get(label, -1)

    codes = np.array([code_of(cells.get("name", ""), cells["label"]) for _, cells in pairs], dtype=np.int64)
    own = samples.given[[row for row, _ in pairs]]
    # As text, a number is the same whether or not training has rounded it to float32.
    are_same = [first == second for first, second in zip(samples.shown(codes), samples.shown(own), strict=True)]
    former = {}
    for (row, cells), is_same in zip(pairs, are_same, strict=True):
        before = cells.get("given_label", "")
        if is_same:
            was_same = before == cells["label"]
            former[row] = int(samples.given[row]) if was_same else code_of(cells.get("given_name", ""), before)
    return Carried(former, are_same.count(False), is_by_position)
