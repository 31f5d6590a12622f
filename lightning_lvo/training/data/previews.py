"""Makes the small pictures or texts of flagged samples and their neighbors that the report shows."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from lightning_lvo.exceptions import warn
from lightning_lvo.records.previews import MAX_PICTURES, MAX_TEXTS, as_preview, rows_to_preview
from lightning_lvo.records.schema import PassRecord
from lightning_lvo.training.data.content import ContentReader
from lightning_lvo.training.data.samples.randomness import preserved_randomness

# A row may leave the worst flags and return. The cache holds this multiple of `most`, which is about three passes.
_KEPT = 16


class Previews:
    """Makes the previews of each pass, and caches recent ones.

    Args:
        content: Finds a row's picture or text.
        most: How many of the worst flags get a preview. With None, that depends on whether the samples are texts.
        unaugmented: Reads a row's item without augmentation. Boxes and masks fit only that picture.
    """

    def __init__(
        self, content: ContentReader, most: int | None, unaugmented: Callable[[int], Any] | None = None
    ) -> None:
        self._has_objects, self._unaugmented = content.fetcher.labels.task.is_in_pictures, unaugmented
        self.content = content
        self.is_limited = most is not None
        self.most = MAX_PICTURES if most is None else int(most)
        self.latest: dict[int, dict[str, str]] = {}
        self._recent = lru_cache(_KEPT * (MAX_TEXTS if most is None else self.most))(self._make)

    def _make(self, row: int) -> dict[str, str] | None:
        content = self.content.of_row(row, self._unaugmented if self._has_objects else None)
        return None if content is None else as_preview(content, is_large=self._has_objects)

    def dry_run(self, row: int) -> None:
        """Make the preview of ``row``, so that a faulty ``preview`` fails before training.

        If the sample has no picture or text, no more previews are tried.
        """
        with preserved_randomness():
            preview = self._make(row) if self.most else None
        if preview is None and self.content.preview is None:
            self.most = 0
        elif preview and "text" in preview and not self.is_limited:
            self.most = MAX_TEXTS
        else:
            self._recent = lru_cache(_KEPT * self.most)(self._make)

    def update(self, found: PassRecord, to_review: Callable[[int], np.ndarray]) -> dict[int, dict[str, str]]:
        """Return the previews for the pass ``found``, by row. After an error, return those of the pass before.

        ``to_review`` is the method of the pass's report.
        """
        rows = (
            rows_to_preview(found, self.content.fetcher.labels.samples.corrected, self.most, to_review)
            if self.most
            else []
        )
        try:
            with preserved_randomness():
                made = {row: self._recent(row) for row in rows}
        except Exception as error:  # A picture is not worth a long training run.
            warn(f"LVOCallback could not make the previews of this pass: {error!r}")
        else:
            self.latest = {row: preview for row, preview in made.items() if preview}
        return self.latest
