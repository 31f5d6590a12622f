"""Pairs the rows of two files by their ids."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lightning_lvo.common.column_roles import id_key
from lightning_lvo.common.files import RecordError


def rows_with_ids(wanted: Sequence[Any], ids: Sequence[Any]) -> np.ndarray:
    """Return the position of each of ``wanted`` among ``ids``, or -1 where it is missing."""
    positions = {id_key(one): position for position, one in enumerate(ids)}
    return np.array([positions.get(id_key(one), -1) for one in wanted], dtype=np.int64)


def require_all_found(rows: np.ndarray, wanted: Sequence[Any], place: str) -> None:
    """Refuse the ``rows`` of a join if some of ``wanted`` were not found. ``place`` names the searched column."""
    if (rows < 0).any():
        raise RecordError(
            f"{place} lacks {int((rows < 0).sum()):,} of the samples' ids, such as {wanted[int(rows.argmin())]!r}, "
            "so the rows cannot be matched. Check that both are of the same data."
        )
