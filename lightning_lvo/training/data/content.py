"""Finds a sample's picture or text, for the report's previews and for ``encoder=``."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor
from torch.utils.data import Subset

from lightning_lvo.common.pictures import plain_picture, read_picture
from lightning_lvo.tasks.values import plain
from lightning_lvo.training.data.fetcher import SampleFetcher
from lightning_lvo.training.data.samples.catalog import is_hugging_face
from lightning_lvo.training.data.samples.items import leaves, locate, part_at

Content = Image.Image | str
# Anything smaller is a table of features, not a picture.
_MIN_SIDE = 5
_IMAGENET_MEAN, _IMAGENET_STD = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])


def _as_bytes(pixels: np.ndarray) -> np.ndarray:
    """Return (height, width, channels) pixels from 0 to 255.

    A usual normalization is undone. Values on any other scale are stretched to the full range.
    """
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


def as_image(value: Any) -> Image.Image | None:
    """Return a PIL image or an array of pixels as a gray or RGB picture, or None if ``value`` is neither."""
    if isinstance(value, Image.Image):
        return plain_picture(value)
    if not isinstance(value, (Tensor, np.ndarray)) or value.ndim not in (2, 3):
        return None
    if isinstance(value, Tensor):
        value = (value.float() if value.is_floating_point() else value).detach().cpu().numpy()
    pixels = value[..., None] if value.ndim == 2 else value.transpose(1, 2, 0) if len(value) in (1, 3, 4) else value
    if pixels.shape[2] not in (1, 3, 4) or min(pixels.shape[:2]) < _MIN_SIDE or pixels.dtype.kind not in "biuf":
        return None
    # A fourth channel may be infrared. It counts as transparency only where the colors show nothing, as with ink.
    pixels = pixels if (pixels[..., :3] == pixels[0, 0, :3]).all() else pixels[..., :3]
    pixels = pixels if pixels.dtype == np.uint8 else _as_bytes(pixels)
    return plain_picture(Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels))


def find_tokenizer(owners: list[Any], depth: int = 3) -> Any:
    """Return the tokenizer that one of ``owners`` holds, or None.

    It is an attribute that is named like a tokenizer and has a ``decode`` method. Datasets inside the owners are
    searched too, down to ``depth``.
    """
    # A functools.partial keeps its arguments in `keywords`.
    tables = [owner.keywords if isinstance(owner, partial) else getattr(owner, "__dict__", {}) for owner in owners]
    for name, value in (pair for table in tables for pair in table.items()):
        if any(word in str(name) for word in ("tok", "vocab")) and callable(getattr(value, "decode", None)):
            return None if isinstance(value, bytes) else value
    inner = [table["dataset"] for table in tables if "dataset" in table]
    inner += [owner.__self__ for owner in owners if inspect.ismethod(owner)]
    return find_tokenizer(inner, depth - 1) if inner and depth else None


def _most_telling(parts: list[Any]) -> Content | None:
    """Return the first picture in ``parts``, or else the text with the most words, which is rarely an id."""
    picture = next((image for image in map(as_image, parts) if image is not None), None)
    texts = [part for part in parts if isinstance(part, str)]
    return picture or max(texts, key=lambda text: (len(text.split()), len(text)), default=None)


def _hidden_columns(dataset: Any, row: int) -> list[Any]:
    """Return the stored texts and pictures of a Hugging Face row, which its format may hide or transform."""
    while isinstance(dataset, Subset):
        dataset, row = dataset.dataset, int(dataset.indices[row])
    if not is_hugging_face(dataset):
        return []
    return [part for part in dataset.with_format(None)[row].values() if isinstance(part, (str, Image.Image))]


@dataclass(frozen=True)
class ContentReader:
    """Finds the picture or the text of a dataset's rows.

    Attributes:
        fetcher: Loads the dataset's items.
        preview: The user's function from a row to its content. If it is set, no item is searched.
        tokenizer: Turns token ids back into text, if one was found.
    """

    fetcher: SampleFetcher
    preview: Callable[[int], Any] | None
    tokenizer: Any

    def of_row(self, row: int, load: Callable[[int], Any] | None = None) -> Content | list[str] | None:
        """Return the picture, text or list of words of ``row``, or None if its item holds none.

        ``load`` reads the item of a row. By default the fetcher does.
        """
        task = self.fetcher.labels.task
        if self.preview is not None:
            value = self.preview(row)
            if isinstance(value, (list, tuple)) and task.n_words(value) is not None:
                return list(map(str, value))
            content = _most_telling([value])
            if content is None and value is not None:
                raise ValueError(
                    f"`preview` must return a string, a picture or None, but got a {type(value).__name__}."
                )
            return content
        item = load(row) if load else self.fetcher.originals([row])[0]
        label = locate(item, self.fetcher.label_key)
        # WebDataset's `__key__` and `__url__` say where a sample is stored, and a URL may hold a token.
        parts = [part for place, part in leaves(item) if place != label and not str(*place[:1]).startswith("__")]
        if label is not None and (n_words := task.n_words(plain(part_at(item, label)))) is not None:
            return self._tokens(parts, n_words)
        content = _most_telling([*_hidden_columns(self.fetcher.dataset, row), *parts])
        if isinstance(content, Image.Image):
            return content
        return _most_telling([content, self._decoded(parts)])

    def require(self, row: int, load: Callable[[int], Any]) -> Content:
        """Return the picture or text of ``row`` for an encoder, or raise. A picture comes from its file if possible."""
        paths = self.fetcher.labels.samples.paths
        if paths and self.preview is None:
            with suppress(OSError):
                return read_picture(paths[row]).convert("RGB")
        content = self.of_row(row, load)
        if content is None or isinstance(content, list):
            raise ValueError(
                f"`encoder` needs a picture or a text for each sample, and LVOCallback found none in row {row}. Pass "
                "`preview=lambda row: ...`, which returns it, or pass `features`."
            )
        return content

    def _tokens(self, parts: list[Any], length: int) -> list[str] | None:
        """Return the words of the first part that has ``length`` words or token ids."""
        for values in (values for values in map(plain, parts) if isinstance(values, list) and len(values) == length):
            if isinstance(values[0], str):
                return values
            if self.tokenizer is not None and type(values[0]) is int and max(values) > 1:
                with suppress(Exception):  # What has a `decode` method need not be a tokenizer.
                    return [str(self.tokenizer.decode([one])) for one in values]
        return None

    def _decoded(self, parts: list[Any]) -> str | None:
        """Return the text of the first part that holds token ids. An attention mask of zeros and ones holds none."""
        for ids in map(plain, parts) if self.tokenizer is not None else ():
            if isinstance(ids, list) and ids and all(type(one) is int for one in ids) and max(ids) > 1:
                with suppress(Exception):  # What has a `decode` method need not be a tokenizer.
                    takes_option = "skip_special_tokens" in inspect.signature(self.tokenizer.decode).parameters
                    return str(self.tokenizer.decode(ids, **{"skip_special_tokens": True} if takes_option else {}))
        return None
