"""Finds what the page shows of each sample: the preview that the run stored, and the picture's own file."""

import os
from collections.abc import Iterable
from contextlib import suppress
from typing import Any
from urllib.parse import quote

from lightning_lvo.records.paths import Files
from lightning_lvo.records.previews import as_preview
from lightning_lvo.records.reader import RunLog

_SHOWN_BY_BROWSERS = (".jpg", ".jpeg", ".png", ".gif", ".webp", ".bmp", ".avif")
_OTHER_PICTURES = (".tif", ".tiff", ".ppm", ".pgm")


def _thumbnail(path: str) -> dict[str, str] | None:
    from PIL import Image

    with suppress(OSError, ValueError, Image.DecompressionBombError), Image.open(path) as picture:
        return as_preview(picture)
    return None


def _as_url(path: str) -> str:
    """Return the part of the file's URL that follows ``file://``."""
    return quote(os.fsencode("/" + path.replace(os.sep, "/").lstrip("/")), safe="/:")


def pictures_of(log: RunLog, rows: Iterable[int]) -> dict[str, Any]:
    """Return three dicts by row: ``previews``, ``paths`` from the dataset's root, and ``files`` that a browser shows.

    A file is linked, not embedded, so that tens of thousands cost the page nothing until they scroll into view.
    """
    wanted = {row for row in rows if row >= 0}
    previews = {row: preview for row, preview in log.previews().items() if row in wanted}
    if not log.samples.paths:
        return {"previews": previews, "paths": {}, "files": {}}
    files = Files(log.samples)
    linked = {}
    for row in wanted:
        path = files.absolute[row]
        if path.lower().endswith(_SHOWN_BY_BROWSERS) and os.path.isfile(path):
            linked[row] = _as_url(path)
        elif path.lower().endswith(_OTHER_PICTURES) and row not in previews and (thumbnail := _thumbnail(path)):
            previews[row] = thumbnail
    shown = {row: files.portable(row) if log.samples.root else files.paths[row] for row in wanted}
    return {"previews": previews, "paths": shown, "files": linked}
