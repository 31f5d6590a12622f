"""Vectors on disk, by model and by the content of each sample, so that no sample is encoded twice."""

import hashlib
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.exceptions import warn

# Other ranks write to the same file.
_LOCK_SECONDS = 60


def cache_folder() -> Path:
    """``$LIGHTNING_LVO_CACHE``, or else ``lightning-lvo`` in the user's cache folder."""
    usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "lightning-lvo")
    return Path(os.environ.get("LIGHTNING_LVO_CACHE") or usual).expanduser()


def key_of(sample: Any) -> bytes:
    """A hash of a text or of a picture's pixels."""
    if isinstance(sample, str):
        return hashlib.sha256(sample.encode(errors="surrogatepass")).digest()
    return hashlib.sha256(f"{sample.mode}{sample.size}".encode() + sample.tobytes()).digest()


class VectorCache:
    """The vectors of the model with this ``identity``; none are kept without one, or once the disk has failed."""

    def __init__(self, identity: str | None) -> None:
        name = identity and f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.sqlite"
        self.path = cache_folder() / name if name else None

    @contextmanager
    def _connected(self, path: Path) -> Iterator[sqlite3.Connection]:
        path.parent.mkdir(parents=True, exist_ok=True)
        with closing(sqlite3.connect(path, _LOCK_SECONDS)) as connection, connection:
            connection.execute("PRAGMA synchronous = NORMAL")
            connection.execute("CREATE TABLE IF NOT EXISTS vectors (key BLOB PRIMARY KEY, vector BLOB)")
            yield connection

    def _give_up(self, error: Exception) -> None:
        warn(f"Going on without the cache {self.path}: {error}. Delete it, or set LIGHTNING_LVO_CACHE to a folder.")
        self.path = None

    def get(self, keys: list[bytes]) -> dict[bytes, np.ndarray]:
        """Those of ``keys`` that are known."""
        if self.path is not None:
            try:
                with self._connected(self.path) as connection:
                    query = f"SELECT key, vector FROM vectors WHERE key IN ({','.join('?' * len(keys))})"
                    return {key: np.frombuffer(vector, "<f4") for key, vector in connection.execute(query, keys)}
            except (OSError, sqlite3.Error) as error:
                self._give_up(error)
        return {}

    def put(self, vectors: dict[bytes, np.ndarray]) -> None:
        """Keep ``vectors``."""
        if self.path is not None and vectors:
            try:
                with self._connected(self.path) as connection:
                    rows = ((key, vector.astype("<f4").tobytes()) for key, vector in vectors.items())
                    connection.executemany("INSERT OR REPLACE INTO vectors VALUES (?, ?)", rows)
            except (OSError, sqlite3.Error) as error:
                self._give_up(error)
