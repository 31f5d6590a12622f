"""The small pictures and the texts that a log keeps for the page."""

import base64
import io
from collections.abc import Callable
from typing import Any

import numpy as np

from lightning_lvo.records.schema import PassRecord

#: By default a log keeps so many pictures, or a text for every card that the page can hold.
MAX_PICTURES, MAX_TEXTS = 400, 30_000
_SIDE, _LARGE_SIDE, _TEXT_LENGTH = 96, 256, 2000
# Outliers, near copies, leaks, unflagged examples and priorities each get a quarter as many previews, up to a limit.
_OTHERS_SHARE, _MAX_OTHERS = 4, 2000
# A review's first rows, which hold its random check.
_TO_REVIEW = 300
# A group shows a few of its rows.
_IN_A_GROUP = 4


def as_preview(content: Any, is_large: bool = False) -> dict[str, str]:
    """Return a text, a PIL image or a list of tokens as the log stores it. Each token becomes one word.

    A picture ``is_large`` if the objects in it must be seen.
    """
    if isinstance(content, list):
        return {"text": " ".join("_".join(str(token).split()) or "_" for token in content)[: 4 * _TEXT_LENGTH]}
    if isinstance(content, str):
        return {"text": content if len(content) <= _TEXT_LENGTH else content[: _TEXT_LENGTH - 1] + "…"}
    from lightning_lvo.common.pictures import plain_picture  # It loads Pillow, which most commands do not need.

    image = plain_picture(content)
    image.thumbnail((_LARGE_SIDE, _LARGE_SIDE) if is_large else (_SIDE, _SIDE))
    kind = "png" if max(image.size) <= _SIDE // 2 else "jpeg"  # JPEG would smear a tiny picture.
    file = io.BytesIO()
    image.save(file, kind, quality=85, compress_level=1)
    return {"picture": f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"}


def rows_to_preview(
    found: PassRecord, codes: np.ndarray, most: int, to_review: Callable[[int], np.ndarray]
) -> list[int]:
    """Return the rows that the page shows: the ``most`` worst flags with their neighbors, and a few others.

    A set of at most ``most`` rows is shown whole, so that each of them can be searched and reviewed.
    ``found`` is the pass's record, and ``codes`` are the labels of all the rows. ``to_review`` is the report's.
    """
    if len(codes) <= most:
        return list(range(len(codes)))
    few = min(most // _OTHERS_SHARE, _MAX_OTHERS)
    copies = [rows[:_IN_A_GROUP] for rows in found.largest_groups(few // _IN_A_GROUP)]
    others = [found.outliers[:few], found.leaks[:few, 0], found.unflagged_examples(codes, few), *copies]
    others += [np.argsort(-found.priority, kind="stable")[:few], to_review(min(most, _TO_REVIEW))]
    rows = np.unique(np.concatenate([found.indices[:most], found.neighbors[:most].ravel(), *others]))
    chosen: list[int] = rows[rows >= 0].tolist()
    return chosen
