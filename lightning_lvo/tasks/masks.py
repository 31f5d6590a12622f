"""A class for each pixel. The objects of a mask are its connected regions of one class.

A label keeps each region's bounding box and a coarse outline, and never its pixels. The regions are found again from
the mask wherever their pixels are needed.
"""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from PIL import Image

from lightning_lvo.common.clusters import clusters_of
from lightning_lvo.common.files import RecordError
from lightning_lvo.exceptions import warn
from lightning_lvo.tasks.base import Labels
from lightning_lvo.tasks.entries import Entries
from lightning_lvo.tasks.entry_task import Label, as_objects, like
from lightning_lvo.tasks.objects import CheckedLabel, Edit, Object, ObjectTask, tags_in, weighted_sums
from lightning_lvo.tasks.values import as_array

#: The usual value of a pixel that has no class.
VOID = 255
#: The tag of a color is its RGB value plus this, so that it is never that of a gray level or an index.
COLOR = 2**24
#: A smaller region covers about one of the encoder's patches, so its features are those of its surroundings.
MIN_REGION_SHARE = 1 / 512
# An outline is a square of bits over the region's bounding box. One that spans the picture has this many on a side.
_FINEST_OUTLINE = 48
# A region's plain mean counts for as much as this many cells.
_RIDGE = 0.3
# In training, a region is divided into parts of about this share of the picture.
_PART_SHARE = 1 / 32
# They are made of the cells that the region fills to this share. The others also show its neighbors.
_INNER = 0.75
# A layer with more outputs than this is not taken for the classifier.
_MAX_CLASSES = 4096


def resized(values: np.ndarray, height: int, width: int, how: Image.Resampling = Image.Resampling.BOX) -> np.ndarray:
    """Return a 2-D array at another size. By default each new cell is the mean of those that it covers."""
    return np.asarray(Image.fromarray(values.astype(np.float32)).resize((width, height), how))


def connected_regions(mask: np.ndarray) -> list[tuple[int, tuple[slice, slice], np.ndarray]]:
    """Return each region that is large enough to judge: its class, its bounding box, and its pixels in that box."""
    from scipy import ndimage

    regions = []
    least = MIN_REGION_SHARE * mask.size
    values, areas = np.unique(mask, return_counts=True)
    for value in values[areas >= least].tolist():
        numbers, _ = ndimage.label(mask == value, np.ones((3, 3)))
        boxes = ndimage.find_objects(numbers)
        for at in np.flatnonzero(np.bincount(numbers.ravel())[1:] >= least).tolist():
            regions.append((value, boxes[at], numbers[boxes[at]] == at + 1))
    return regions


def judged_regions(mask: np.ndarray, void: int | None) -> list[tuple[int, tuple[slice, slice], np.ndarray]]:
    """Return the :func:`connected_regions` that have a class, in the order of the mask's label."""
    return [region for region in connected_regions(mask) if region[0] != void and region[0] >= 0]


def outline_bytes(pixels: np.ndarray, side: int) -> bytes:
    """Return the outline of a region with these ``pixels`` in its bounding box, as a square of ``side`` bits."""
    shares = resized(pixels, side, side)
    return np.packbits(shares >= shares.max() / 2).tobytes()


def _outline_of(region: Object) -> np.ndarray:
    bits = np.unpackbits(np.frombuffer(bytes.fromhex(region[5]), np.uint8))
    return bits.reshape(math.isqrt(len(bits)), -1)


def pixels_of(region: Object) -> tuple[tuple[slice, slice], np.ndarray]:
    """Return the bounding box of a region, and the pixels in it that its outline covers."""
    left, top, right, bottom = region[1:5]
    inside = resized(_outline_of(region), bottom - top, right - left, Image.Resampling.BILINEAR) >= 0.5
    return (slice(top, bottom), slice(left, right)), inside


def _n_parts(region: Object, size: tuple[int, int]) -> int:
    """Return into how many parts a region is divided, in a picture of this ``size``."""
    left, top, right, bottom = region[1:5]
    area = _outline_of(region).mean() * (right - left) * (bottom - top)
    return max(1, round(area / (size[0] * size[1]) / _PART_SHARE))


def label_of_mask(mask: np.ndarray, void: int | None) -> Label:
    """Return the label of a 2-D ``mask``. Pixels that are ``void`` or negative have no class."""
    regions = []
    for tag, (rows, columns), pixels in judged_regions(mask, void):
        side = 8 * math.ceil(_FINEST_OUTLINE / 8 * max(pixels.shape) / max(mask.shape))
        regions.append((tag, columns.start, rows.start, columns.stop, rows.stop, outline_bytes(pixels, side).hex()))
    return mask.shape[::-1], tuple(regions)


def is_void_a_class(tags: set[int]) -> bool:
    """Return whether 255 is a class: where the masks hold only 0 and 255, or colors, or that many classes."""
    return tags <= {0, VOID} or max(tags) >= COLOR or len(tags) > VOID


def without_tag(label: Label, tag: int) -> Label:
    """Return ``label`` without its regions of one class."""
    return label[0], tuple(region for region in label[1] if region[0] != tag)


def painted(mask: np.ndarray, edit: Edit, void: int | None) -> np.ndarray:
    """Return a copy of ``mask`` with the ``edit`` made.

    A new region takes its pixels from the one class that fills most of its outline, so other objects keep theirs.
    """
    result = mask.copy()
    regions = judged_regions(mask, void)
    for position, tag in edit.relabeled.items():
        _, box, pixels = regions[position]
        result[box][pixels] = tag
    for region in edit.added:
        box, inside = pixels_of(region)
        classes, areas = np.unique(result[box][inside & (result[box] != region[0])], return_counts=True)
        if len(classes):
            result[box][inside & (result[box] == classes[areas.argmax()])] = region[0]
    return result


@dataclass(frozen=True)
class Segmentation(ObjectTask):
    """Masks of integers.

    Attributes:
        ignore_index: The value that the user's loss skips, if it names one. Training serves a masked class as that.
    """

    ignore_index: int | None = None

    name = "segmentation"
    noun = "region"

    def read(self, labels: Any, markers: tuple[Any, ...] = ()) -> Labels:
        read = super().read(labels)
        tags = tags_in(read.classes)
        named = [marker for marker in (*markers, self.ignore_index) if isinstance(marker, int) and marker >= 0]
        for void in tags.intersection(named or ([] if is_void_a_class(tags) else [VOID])):
            rest = self.as_input(read.codes, read.classes.tolist(), None)
            read = super().read([label and CheckedLabel(without_tag(label, void)) for label in rest])
        return read

    def with_ignore_index(self, ignore_index: int | None) -> "Segmentation":
        return self if ignore_index is None else replace(self, ignore_index=ignore_index)

    def label_of(self, given: Any, size: tuple[int, int] | None) -> Label:
        mask = as_array(given)
        mask = mask[0] if mask.ndim == 3 and len(mask) == 1 else mask
        mask = np.array(mask.tolist()) if mask.dtype == object else mask
        if mask.ndim != 2 or not mask.size or mask.dtype.kind not in "biuf":
            raise ValueError(
                f"it has the shape {mask.shape}. Give a mask of (height, width), with a class in each pixel."
            )
        if mask.dtype.kind == "f" and (mask != mask.round()).any():
            raise ValueError("it has values that are no whole numbers. Resize masks by their nearest pixel.")
        return label_of_mask(mask.astype(np.int64), None)

    def output_widths(self, classes: np.ndarray) -> set[int]:
        # A void or a background may have no output, and a class without a region that is large enough has its own.
        return set(range(max(1, len(tags_in(classes)) - 1), _MAX_CLASSES))

    def outline(self, one: Object) -> np.ndarray:
        return _outline_of(one)

    def pooling_weights(self, covers: np.ndarray) -> np.ndarray:
        """Return the weights that turn a feature map into each region's vector, shape (n_regions, n_cells).

        A thin region shares its cells with its neighbors. So each cell is taken for a mix of its regions' vectors, and
        a ridge regression moves those from the plain means to what explains the cells best.
        """
        means = super().pooling_weights(covers)
        gram = covers @ covers.T
        residuals = covers * covers.sum(0) - gram @ means
        return np.asarray(means + np.linalg.solve(gram + _RIDGE * np.eye(len(gram)), residuals))

    def vector_counts(self, labels: Labels) -> np.ndarray:
        given = (labels.classes[code] for code in labels.codes.tolist() if code >= 0)
        counts = [_n_parts(region, size) for size, regions in given for region in regions if region[0] is not None]
        return np.array(counts, dtype=np.int64)

    def training_vectors(self, label: Label, feature_map: Any) -> Any:
        """Return a vector for each part of each region, where a part holds cells that look alike.

        Wrong pixels often touch a right region of the class that they are marked as. The mean of both looks right.
        """
        covers, cells = self.covers(label, feature_map.shape[:2]), as_array(feature_map.flatten(0, 1))
        regions = [region for region in label[1] if region[0] is not None]
        weights = []
        for region, whole, cover in zip(regions, self.pooling_weights(covers), covers, strict=True):
            count, inner = _n_parts(region, label[0]), np.flatnonzero(cover >= _INNER * cover.max())
            if count == 1:
                weights.append(whole)
            else:
                parts = clusters_of(cells[inner], count)
                weights += [np.bincount(inner[part], minlength=len(cells)) / len(part) for part in parts]
        return weighted_sums(np.reshape(weights, (len(weights), len(cells))), feature_map)

    def proposed(self, tag: Any, shape: list[float]) -> Object:
        return (tag, *map(int, shape[:4]), np.array(shape[4:], dtype=">u4").tobytes().hex())

    def _place(self, parts: list[Any]) -> tuple[Any, ...]:
        is_region = (
            list(map(type, parts)) == [int] * 4 + [str] and 0 <= parts[0] < parts[2] and 0 <= parts[1] < parts[3]
        )
        if not is_region or not re.fullmatch("([0-9a-f]{16})+", parts[4]) or math.sqrt(4 * len(parts[4])) % 1:
            raise ValueError("a region must have a class, four corners and an outline, as it was exported")
        return tuple(parts)

    def require_fit(self, label: Any, given: Any, where: str) -> None:
        super().require_fit(label, given, where)
        edit = Edit.between(given, label)
        if edit.removed or any(one[3] > label[0][0] or one[4] > label[0][1] for one in edit.added):
            raise RecordError(f"{where}: the label must keep every region of the mask, and stay inside it. Fix it.")

    def decode(self, codes: np.ndarray, classes: np.ndarray) -> np.ndarray:
        def regions(label: Label) -> dict[str, Any]:
            (width, height), objects = label
            boxes = np.array([one[1:5] for one in objects], dtype=np.int64).reshape(-1, 4)
            outlines = [_outline_of(one).astype(bool) for one in objects]
            return {
                "size": (height, width),
                "labels": [one[0] for one in objects],
                "boxes": boxes,
                "outlines": outlines,
            }

        return as_objects(regions(classes[code]) if code >= 0 else None for code in codes.tolist())

    def in_words(self) -> str:
        if self.ignore_index is None:
            return super().in_words()
        return f"{self.name}, where a masked class is served as {self.ignore_index} within its picture"

    def can_relabel(self, error_rate: float, min_confidence: float) -> bool:
        return self.ignore_index is not None and 1 - error_rate >= min_confidence

    def score_without_proof(self) -> float:
        # Mistakes in one class prove no noise. A class that is ignored in one picture is still learned from the others.
        return super().score_without_proof() if self.ignore_index is None else 0

    def _masked_together(self, objects: Entries) -> np.ndarray:
        return objects.rows if self.ignore_index is None else objects.rows * len(self.tags) + objects.values

    def _serve_in_part(self, n_pictures: int) -> None:
        if self.ignore_index is None:
            return super()._serve_in_part(n_pictures)
        return warn(
            f"In {n_pictures:,} of the pictures, the corrections change only some regions of a class. A region cannot "
            "be found again after augmentation, so that whole class is ignored there. To train on the exact fix, scan "
            "the dataset and write the fixed one with `lightning-lvo apply`."
        )

    def served_edits(self, values: np.ndarray, is_masked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.ignore_index is None:
            return super().served_edits(values, is_masked)
        return np.ones_like(is_masked), np.where(is_masked, np.nan, values)

    def in_form_of(self, old: Any, value: Any) -> Any:
        given = as_array(old)
        mask = given.copy() if isinstance(value, dict) else np.full_like(given, value)
        for tag, new in value.items() if isinstance(value, dict) else ():
            mask[given == tag] = self.ignore_index if new is None else new
        if isinstance(value, dict) and (mask == self.ignore_index).all():
            kept = np.argmax(mask != given)  # The mean of a loss over no pixel would be NaN.
            mask.flat[kept] = given.flat[kept]
        return like(old, mask)

    def to_stored(self) -> dict[str, Any]:
        return super().to_stored() | {"ignore_index": self.ignore_index}
