"""What a run on a stream remembers of its samples, by a hash of their ids."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch

from lightning_lvo.filtering.classes.view_stats import ViewStats

#: A sample was last judged when the stream had been seen ``age`` times, and is judged again from ``due`` times on.
#: ``suggested`` is a position in the memory's classes, and ``action`` one in ``ACTIONS``. Checkpoints hold its bytes.
RECORD = np.dtype(
    [
        ("key", "<u8"),
        ("score", "<f2"),
        ("confidence", "<f2"),
        ("chance", "<f2"),
        ("suggested", "<i4"),
        ("age", "<u2"),
        ("due", "<u2"),
        ("action", "u1"),
        ("is_flagged", "?"),
    ]
)
NEVER = 2**16 - 1
#: What a key is a hash of: the id and the shard's URL, the content alone, or as in 0.2.0 the id and the shard's name.
BY_ID, BY_CONTENT, BY_FILE_NAME = "id", "content", "file name"
# Besides the suspects, one sample in this many is kept. Those tell how many there are, and whether they return.
_SAMPLED = 16
_MIN_SCORE = 0.1


def is_sampled(keys: np.ndarray) -> np.ndarray:
    """Return which ``keys`` belong to the samples that are remembered whatever their score."""
    return np.asarray(keys % np.uint64(_SAMPLED) == 0)


def worth_keeping(records: np.ndarray) -> np.ndarray:
    """Return which ``records`` to remember: those of suspects, and of the sampled ones."""
    return np.asarray(
        is_sampled(records["key"]) | (records["score"] >= _MIN_SCORE) | records["is_flagged"] | (records["chance"] > 0)
    )


@dataclass
class StreamMemory:
    """The remembered samples of a stream. Every rank holds the same memory.

    Attributes:
        records: One ``RECORD`` for each remembered sample, sorted by key.
        classes: The label values that have been suggested.
        n_seen: How many samples have come so far, counting repeats.
        stats: What the latest window says about the labels as a whole.
        is_fixed: Whether a new sample is judged by features that were trained elsewhere.
        keyed_by: What the keys are a hash of.
    """

    records: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=RECORD))
    classes: list[Any] = field(default_factory=list)
    n_seen: int = 0
    stats: ViewStats | None = None
    is_fixed: bool = False
    keyed_by: str = BY_ID

    def __post_init__(self) -> None:
        self._keys = self.records["key"].copy()  # A search in the field itself would copy it each time.

    def _places(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = np.searchsorted(self._keys, keys)
        is_known = places < len(self._keys)
        is_known[is_known] = self._keys[places[is_known]] == keys[is_known]
        return places, is_known

    def look_up(self, keys: np.ndarray) -> np.ndarray:
        """Return a record for each key. A sample that is not remembered gets a blank one, as if it was never judged."""
        places, is_known = self._places(keys)
        records = np.zeros(len(keys), dtype=RECORD)
        records["key"] = keys
        records["suggested"] = -1
        records[is_known] = self.records[places[is_known]]
        return records

    def has(self, keys: np.ndarray) -> np.ndarray:
        """Return which ``keys`` are remembered."""
        return self._places(keys)[1]

    @property
    def age(self) -> int:
        """The estimated number of times that the whole stream has been seen."""
        return min(NEVER - 1, round(self.n_seen / max(1, _SAMPLED * int(is_sampled(self._keys).sum()))))

    def add(self, records: np.ndarray, classes: list[Any]) -> None:
        """Store ``records`` in place of any with the same key. Their suggestions are positions in ``classes``."""
        known = set(self.classes)
        self.classes += [value for value in classes if value not in known]
        code_of = {value: code for code, value in enumerate(self.classes)}
        records = records[np.unique(records["key"], return_index=True)[1]]
        records["suggested"] = np.array([*map(code_of.__getitem__, classes), -1])[records["suggested"]]
        places, is_known = self._places(records["key"])
        self.records[places[is_known]] = records[is_known]
        self.records = np.insert(self.records, places[~is_known], records[~is_known])
        self.__post_init__()

    def to_checkpoint(self) -> dict[str, Any]:
        """Return the memory as tensors and plain values."""
        return {
            "records": torch.tensor(self.records.view(np.uint8)),
            "classes": list(self.classes),
            "n_seen": self.n_seen,
            "stats": self.stats and {name: float(value) for name, value in asdict(self.stats).items()},
            "is_fixed": self.is_fixed,
            "keyed_by": self.keyed_by,
        }

    @classmethod
    def from_checkpoint(cls, stored: dict[str, Any]) -> "StreamMemory":
        """Return the memory that :meth:`to_checkpoint` stored."""
        records = stored["records"].cpu().numpy().copy().view(RECORD)
        stats = stored["stats"] and ViewStats(**stored["stats"])
        keyed_by = stored.get("keyed_by", BY_FILE_NAME)
        return cls(records, list(stored["classes"]), stored["n_seen"], stats, stored["is_fixed"], keyed_by)
