"""Small pictures or texts of flagged samples and their neighbors, for the report."""

import base64
import inspect
import io
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor

from lightning_lvo.exceptions import warn
from lightning_lvo.records.schema import PassRecord
from lightning_lvo.tasks.values import plain
from lightning_lvo.training.data.fetcher import SampleFetcher
from lightning_lvo.training.data.items import leaves, locate
from lightning_lvo.training.data.randomness import preserved_randomness

Preview = Callable[[int], Any]
_SIDE, _TEXT_LENGTH = 96, 400
# Outliers, near copies and leaks each get a quarter as many previews as the flags; a group shows a few of its rows.
_OTHERS_SHARE, _IN_A_GROUP = 4, 4
# Rows leave the top of the list and return. This many previews are kept for each of `most`: about three passes' worth.
_KEPT = 16
# Anything smaller is a table of features, not a picture.
_MIN_SIDE = 5
_IMAGENET_MEAN, _IMAGENET_STD = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])


def _as_bytes(pixels: np.ndarray) -> np.ndarray:
    """(h, w, c) pixels in 0 to 255, with a usual normalization undone, or else stretched to the full range."""
    pixels = np.where(np.isfinite(pixels), pixels, 0).astype(np.float32)
    low, high = pixels.min(), pixels.max()
    if pixels.shape[2] == 3 and (low < -1.001 or (low < 0 and high > 1.001)):
        restored = pixels * _IMAGENET_STD + _IMAGENET_MEAN
        if restored.min() >= -0.01 and restored.max() <= 1.01:
            pixels, low, high = restored.clip(0, 1), 0, 1
    if low >= 0 and high <= 1:
        low, high = 0, 1
    elif pixels.shape[2] == 3 and low >= -1 and high <= 1:
        low, high = -1, 1
    stretched: np.ndarray = ((pixels - low) * (255 / (high - low or 1))).round().astype(np.uint8)
    return stretched


def _as_image(value: Any) -> Image.Image | None:
    if isinstance(value, Image.Image):
        return value.convert("L" if value.mode == "L" else "RGB")
    if not isinstance(value, (Tensor, np.ndarray)) or value.ndim not in (2, 3):
        return None
    if isinstance(value, Tensor):
        value = (value.float() if value.is_floating_point() else value).detach().cpu().numpy()
    pixels = value[..., None] if value.ndim == 2 else value.transpose(1, 2, 0) if len(value) in (1, 3, 4) else value
    if pixels.shape[2] not in (1, 3, 4) or min(pixels.shape[:2]) < _MIN_SIDE or pixels.dtype.kind not in "biuf":
        return None
    pixels = pixels[..., :3] if pixels.dtype == np.uint8 else _as_bytes(pixels[..., :3])
    return Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)


def encode(value: Any) -> dict[str, str] | None:
    """A text or a picture as the log stores it; None for anything else."""
    if isinstance(value, str):
        return {"text": value if len(value) <= _TEXT_LENGTH else value[: _TEXT_LENGTH - 1] + "…"}
    image = _as_image(value)
    if image is None:
        return None
    image.thumbnail((_SIDE, _SIDE))
    kind, file = "png" if max(image.size) <= _SIDE // 2 else "jpeg", io.BytesIO()  # JPEG would smear a tiny picture.
    image.save(file, kind, quality=85, compress_level=1)
    return {"picture": f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"}


def find_tokenizer(owners: list[Any], depth: int = 3) -> Any:
    """An attribute with a ``decode`` method, named like a tokenizer, on one of ``owners`` or on a dataset in one."""
    # A functools.partial keeps its arguments in `keywords`.
    tables = [owner.keywords if isinstance(owner, partial) else getattr(owner, "__dict__", {}) for owner in owners]
    for name, value in (pair for table in tables for pair in table.items()):
        if any(word in str(name) for word in ("tok", "vocab")) and callable(getattr(value, "decode", None)):
            return None if isinstance(value, bytes) else value
    inner = [table["dataset"] for table in tables if "dataset" in table]
    inner += [owner.__self__ for owner in owners if inspect.ismethod(owner)]
    return find_tokenizer(inner, depth - 1) if inner and depth else None


class Previews:
    """Gives previews of the worst samples of the latest pass, and keeps recent ones for the rows that return."""

    def __init__(self, fetcher: SampleFetcher, preview: Preview | None, most: int, tokenizer: Any) -> None:
        self.fetcher = fetcher
        self.preview = preview
        self.most = most
        self.tokenizer = tokenizer
        self.latest: dict[int, dict[str, str]] = {}
        self._recent = lru_cache(_KEPT * int(most))(self._make)

    def _make(self, row: int) -> dict[str, str] | None:
        if self.preview is None:
            item = self.fetcher.originals([row])[0]
            label = locate(item, self.fetcher.label_key)
            parts = [part for place, part in leaves(item) if place != label]
            return next(filter(None, map(encode, parts)), None) or self._decoded(parts)
        value = self.preview(row)
        encoded = encode(value)
        if encoded is None and value is not None:
            raise ValueError(f"`preview` must return a string, a picture or None, but got a {type(value).__name__}.")
        return encoded

    def _decoded(self, parts: list[Any]) -> dict[str, str] | None:
        """The first part that holds token ids, as text. A mask, of zeros and ones, holds none."""
        for ids in map(plain, parts) if self.tokenizer is not None else ():
            if isinstance(ids, list) and ids and all(type(one) is int for one in ids) and max(ids) > 1:
                with suppress(Exception):  # What has a `decode` method need not be a tokenizer.
                    takes_option = "skip_special_tokens" in inspect.signature(self.tokenizer.decode).parameters
                    return encode(self.tokenizer.decode(ids, **{"skip_special_tokens": True} if takes_option else {}))
        return None

    def dry_run(self, row: int) -> None:
        """Make one preview, so that a faulty callable fails before training, and data with none costs nothing."""
        with preserved_randomness():
            if self.most and self._make(row) is None and self.preview is None:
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
