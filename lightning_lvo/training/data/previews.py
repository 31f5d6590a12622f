"""Small pictures or texts of flagged samples and their neighbors, for the report."""

from functools import lru_cache

from lightning_lvo.exceptions import warn
from lightning_lvo.records.previews import MAX_PICTURES, MAX_TEXTS, as_preview, rows_to_preview
from lightning_lvo.records.schema import PassRecord
from lightning_lvo.training.data.content import ContentReader
from lightning_lvo.training.data.samples.randomness import preserved_randomness

# Rows leave the top of the list and return. This many previews are kept for each of `most`: about three passes' worth.
_KEPT = 16


class Previews:
    """Gives previews of the worst samples of the latest pass, and keeps recent ones for the rows that return."""

    def __init__(self, content: ContentReader, most: int | None) -> None:
        self.content = content
        self.is_limited = most is not None
        self.most = MAX_PICTURES if most is None else int(most)
        self.latest: dict[int, dict[str, str]] = {}
        self._recent = lru_cache(_KEPT * (MAX_TEXTS if most is None else self.most))(self._make)

    def _make(self, row: int) -> dict[str, str] | None:
        content = self.content.of_row(row)
        return None if content is None else as_preview(content)

    def dry_run(self, row: int) -> None:
        """Make one preview, so that a faulty callable fails before training, and data with none costs nothing."""
        with preserved_randomness():
            preview = self._make(row) if self.most else None
        if preview is None and self.content.preview is None:
            self.most = 0
        elif preview and "text" in preview and not self.is_limited:
            self.most = MAX_TEXTS
        else:
            self._recent = lru_cache(_KEPT * self.most)(self._make)

    def update(self, found: PassRecord) -> dict[int, dict[str, str]]:
        """The previews for a pass."""
        rows = rows_to_preview(found, self.content.fetcher.labels.samples.corrected, self.most)
        try:
            with preserved_randomness():
                made = {row: self._recent(row) for row in rows}
        except Exception as error:  # A picture is not worth a long training run.
            warn(f"LVOCallback could not make the previews of this pass: {error!r}")
        else:
            self.latest = {row: preview for row, preview in made.items() if preview}
        return self.latest
