"""Small pictures or texts of flagged samples and their neighbors, for the report."""

import base64
import io
from functools import lru_cache
from typing import Any

import numpy as np

from lightning_lvo.exceptions import warn
from lightning_lvo.records.schema import PassRecord
from lightning_lvo.training.data.content import ContentReader, as_image
from lightning_lvo.training.data.randomness import preserved_randomness

_SIDE, _TEXT_LENGTH = 96, 400
# Outliers, near copies and leaks each get a quarter as many previews as the flags; a group shows a few of its rows.
_OTHERS_SHARE, _IN_A_GROUP = 4, 4
# Rows leave the top of the list and return. This many previews are kept for each of `most`: about three passes' worth.
_KEPT = 16


def encode(value: Any) -> dict[str, str] | None:
    """A text or a picture as the log stores it; None for anything else."""
    if isinstance(value, str):
        return {"text": value if len(value) <= _TEXT_LENGTH else value[: _TEXT_LENGTH - 1] + "…"}
    image = as_image(value)
    if image is None:
        return None
    image.thumbnail((_SIDE, _SIDE))
    kind, file = "png" if max(image.size) <= _SIDE // 2 else "jpeg", io.BytesIO()  # JPEG would smear a tiny picture.
    image.save(file, kind, quality=85, compress_level=1)
    return {"picture": f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"}


class Previews:
    """Gives previews of the worst samples of the latest pass, and keeps recent ones for the rows that return."""

    def __init__(self, content: ContentReader, most: int) -> None:
        self.content = content
        self.most = most
        self.latest: dict[int, dict[str, str]] = {}
        self._recent = lru_cache(_KEPT * int(most))(self._make)

    def _make(self, row: int) -> dict[str, str] | None:
        return encode(self.content.of_row(row))

    def dry_run(self, row: int) -> None:
        """Make one preview, so that a faulty callable fails before training, and data with none costs nothing."""
        with preserved_randomness():
            if self.most and self._make(row) is None and self.content.preview is None:
                self.most = 0

    def update(self, found: PassRecord) -> dict[int, dict[str, str]]:
        """The previews for a pass."""
        few = self.most // _OTHERS_SHARE
        copies = [rows[:_IN_A_GROUP] for rows in found.largest_groups(few // _IN_A_GROUP)]
        lists = [found.indices[: self.most], found.neighbors[: self.most].ravel(), found.outliers[:few], *copies]
        rows = np.unique(np.concatenate([*lists, found.leaks[:few, 0]]))
        try:
            with preserved_randomness():
                made = {row: self._recent(row) for row in rows[rows >= 0].tolist()}
        except Exception as error:  # A picture is not worth a long training run.
            warn(f"LVOCallback could not make the previews of this pass: {error!r}")
        else:
            self.latest = {row: preview for row, preview in made.items() if preview}
        return self.latest
