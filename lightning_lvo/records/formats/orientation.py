"""Relates the coordinates of a label file to its picture, which may carry an EXIF rotation or have been resized."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

#: The left, top, right and bottom of a box, in pixels.
Box = tuple[float, float, float, float]
_ORIENTATION_TAG = 0x0112
# For each EXIF orientation: whether turning the picture upright swaps its axes, then mirrors x, then mirrors y.
_TURNS = {
    1: (False, False, False),
    2: (False, True, False),
    3: (False, True, True),
    4: (False, False, True),
    5: (True, False, False),
    6: (True, True, False),
    7: (True, True, True),
    8: (True, False, True),
}
#: The orientation that undoes each one.
UNDOING = {orientation: orientation for orientation in _TURNS} | {6: 8, 8: 6}
# A picture that was resized after labeling keeps its proportions, but for rounding.
_SAME_PROPORTIONS = 0.02


def turned_size(size: Sequence[float], orientation: int) -> tuple[Any, Any]:
    """Return the width and height of a picture of this ``size`` once the ``orientation`` has been applied."""
    return (size[1], size[0]) if _TURNS[orientation][0] else (size[0], size[1])


def turned_box(box: Sequence[float], size: Sequence[float], orientation: int) -> Box:
    """Return where ``box`` lies once the ``orientation`` has been applied to its picture of this ``size``."""
    swaps, mirrors_x, mirrors_y = _TURNS[orientation]
    left, top, right, bottom = (box[1], box[0], box[3], box[2]) if swaps else box
    width, height = turned_size(size, orientation)
    if mirrors_x:
        left, right = width - right, width - left
    if mirrors_y:
        top, bottom = height - bottom, height - top
    return left, top, right, bottom


def turned_pixels(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Return a 2-D array of pixels once the ``orientation`` has been applied."""
    swaps, mirrors_x, mirrors_y = _TURNS[orientation]
    return (pixels.T if swaps else pixels)[:: -1 if mirrors_y else 1, :: -1 if mirrors_x else 1]


def frame_of(
    path: Path, declared: Sequence[float] | None, problems: list[tuple[Path, str]]
) -> tuple[tuple[int, int], int] | None:
    """Return the size that a picture's labels refer to, and the EXIF orientation that they still lack.

    Some tools turn a picture upright before it is labeled, and some do not. The ``declared`` size tells which. If the
    picture cannot be used, the reason is added to ``problems``, and the result is None.
    """
    try:
        with Image.open(path) as picture:
            stored, orientation = picture.size, picture.getexif().get(_ORIENTATION_TAG, 1)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        problems.append((path, f"The picture cannot be read ({error}), so it is not judged."))
        return None
    orientation = orientation if orientation in _TURNS else 1
    upright = turned_size(stored, orientation)
    if declared is None or min(declared) <= 0:
        return upright, 1
    size = round(declared[0]), round(declared[1])
    if orientation != 1 and upright == stored:
        problems.append((path, "The picture has an EXIF rotation. Its labels are taken to be on the upright picture."))
    for actual, lacking in ((upright, 1), (stored, orientation)):
        if math.isclose(size[0] * actual[1], size[1] * actual[0], rel_tol=_SAME_PROPORTIONS):
            if size != actual:
                problems.append((path, f"The picture has the size {actual}, and its labels {size}. They are scaled."))
            return size, lacking
    problems.append((path, f"The picture has the size {upright}, but its labels {size}, so it is not judged."))
    return None
