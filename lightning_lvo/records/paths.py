"""Finds the samples' files, and the sample that a path in a corrections file means."""

import os
import unicodedata
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

from lightning_lvo.common.sheets import spelled_out
from lightning_lvo.records.schema import Samples


def _key(path: str) -> str:
    """Return one spelling for all the ways in which systems and our own CSV files write ``path``."""
    text = unicodedata.normalize("NFC", spelled_out(path)).replace("\\", "/")
    return PurePosixPath(os.path.normpath(text).replace("\\", "/")).as_posix()


def unique_ids(ids: list[Any], shards: list[str]) -> list[Any]:
    """Return the ``ids`` of a stream's samples, each after the name of its shard if some id is in several ``shards``.

    A name leaves out the folders that all shards share. A sample whose shard is not known has an empty string.
    """
    pairs = {(one, shard) for one, shard in zip(ids, shards, strict=True) if shard}
    if len(pairs) == len({one for one, _ in pairs}):
        return ids
    start = os.path.commonprefix([shard for _, shard in pairs]).rfind("/") + 1  # noqa: RUF071 (these may be URLs)
    return [f"{shard[start:]}/{one}" if shard else one for one, shard in zip(ids, shards, strict=True)]


class Files:
    """The files of ``samples``, which must have paths.

    Attributes:
        absolute: Each sample's file; empty for one that has none.
        root: The dataset's folder.
    """

    def __init__(self, samples: Samples) -> None:
        self.paths = samples.paths or []
        base = samples.working_dir or os.getcwd()
        self.absolute = [path and os.path.normpath(os.path.join(base, path)) for path in self.paths]
        self.root = samples.root or os.path.commonpath([os.path.dirname(path) for path in self.absolute if path])

    def portable(self, row: int) -> str:
        """Return the path of ``row`` from the root, which stays right when the dataset is moved."""
        path = self.absolute[row]
        prefix = os.path.join(self.root, "")
        return path[len(prefix) :].replace(os.sep, "/") if path.startswith(prefix) else path

    @cached_property
    def _lookups(self) -> list[dict[str, list[int]]]:
        lookups: list[dict[str, list[int]]] = []
        for spellings in (map(self.portable, range(len(self.paths))), self.absolute, self.paths):
            lookups.append({})
            for row, spelling in enumerate(spellings):
                if spelling:
                    lookups[-1].setdefault(_key(spelling), []).append(row)
        return lookups

    def rows_of(self, path: str) -> list[int]:
        """Return the rows that ``path`` means. It may be as logged, from the root, or from where the root once was."""
        for key in (_key(path), _key(os.path.abspath(path)), _key(path.strip())):
            for lookup in self._lookups:
                if key in lookup:
                    return lookup[key]
        if Path(path).is_absolute() and os.path.exists(path) and os.path.isdir(self.root):
            return []  # Another file, which happens to end alike.
        parts = _key(path).split("/")
        endings = ("/".join(parts[start:]) for start in range(1, len(parts) - 1))
        return next((self._lookups[0][ending] for ending in endings if ending in self._lookups[0]), [])

    def is_under_root(self, path: str) -> bool:
        """Return whether ``path`` is a file in the dataset's folder, as the file of another split is."""
        places = (os.path.abspath(path), os.path.normpath(os.path.join(self.root, path)))
        return any(place.startswith(os.path.join(self.root, "")) and os.path.isfile(place) for place in places)
