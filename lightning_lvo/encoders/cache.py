"""Keeps vectors on disk, by model and by the content of each sample, so that no sample is encoded twice."""

import hashlib
import json
import os
import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.exceptions import warn

# Other ranks write to the same file, so a process may have to wait for its turn.
_LOCK_SECONDS = 60


def cache_folder() -> Path:
    """Return ``$LIGHTNING_LVO_CACHE``, or else the folder ``lightning-lvo`` in the user's cache folder."""
    usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "lightning-lvo")
    return Path(os.environ.get("LIGHTNING_LVO_CACHE") or usual).expanduser()


def key_of(sample: Any) -> bytes:
    """Return the cache's key for a sample, which is a hash of its text, its words, its sound or its pixels."""
    if isinstance(sample, (str, list)):
        text = sample if isinstance(sample, str) else json.dumps(sample)
        return hashlib.sha256(text.encode(errors="surrogatepass")).digest()
    if hasattr(sample, "rate"):
        return hashlib.sha256(f"{sample.rate} Hz".encode() + sample.samples.tobytes()).digest()
    return hashlib.sha256(f"{sample.mode}{sample.size}".encode() + sample.tobytes()).digest()


class VectorCache:
    """Keeps the vectors of one model in a SQLite file.

    Args:
        identity: Text that changes whenever the model's vectors may. With None, nothing is kept.
        dtype: The type in which the numbers are kept.
    """

    def __init__(self, identity: str | None, dtype: str = "<f4") -> None:
        self.dtype = dtype
        name = identity and f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.sqlite"
        self.path = cache_folder() / name if name else None

    def _execute(self, statement: str, rows: list[Sequence[bytes]]) -> list[Any]:
        """Run the statement once for each row of parameters. If the disk fails, warn once and stop caching."""
        if self.path is None:
            return []
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with closing(sqlite3.connect(self.path, _LOCK_SECONDS)) as connection, connection:
                connection.execute("PRAGMA synchronous = NORMAL")
                connection.execute("CREATE TABLE IF NOT EXISTS vectors (key BLOB PRIMARY KEY, vector BLOB)")
                return [found for row in rows for found in connection.execute(statement, row)]
        except (OSError, sqlite3.Error) as error:
            warn(f"Going on without the cache {self.path}: {error}. Delete it, or set LIGHTNING_LVO_CACHE to a folder.")
            self.path = None
            return []

    def get(self, keys: list[bytes]) -> dict[bytes, np.ndarray]:
        """Return the flattened vector of each key that the cache holds."""
        found = self._execute("SELECT key, vector FROM vectors WHERE key = ?", [[key] for key in keys])
        return {key: np.frombuffer(vector, self.dtype) for key, vector in found}

    def put(self, vectors: dict[bytes, np.ndarray]) -> None:
        """Store each vector under its key."""
        rows: list[Sequence[bytes]] = [(key, vector.astype(self.dtype).tobytes()) for key, vector in vectors.items()]
        self._execute("INSERT OR REPLACE INTO vectors VALUES (?, ?)", rows)
