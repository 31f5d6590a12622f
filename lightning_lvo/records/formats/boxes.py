"""What the three formats of boxes share: the checks of each box, and lists of pictures."""

import math
import os
from abc import ABC
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from lightning_lvo.records.formats.base import ObjectDataset, Picture
from lightning_lvo.records.formats.orientation import UNDOING, Box, turned_box, turned_size

# Tools round coordinates and count pixels from 0 or 1, so a box may overhang by this many pixels.
_OVERHANG = 1.5


def without_lines(path: Path, picture_of: Callable[[str], Any], dropped: set[Any]) -> bytes:
    """Return the content of a list of pictures, without the lines whose picture is among the ``dropped``."""
    lines = path.read_bytes().splitlines(keepends=True)
    return b"".join(line for line in lines if not (line.strip() and picture_of(os.fsdecode(line)) in dropped))


class BoxDataset(ObjectDataset, ABC):
    """A dataset of boxes."""

    task_name = "detection"

    def _picture(
        self, path: Path, label_file: Path, frame: tuple[tuple[int, int], int], boxes: Iterable[tuple[Any, Any, Box]]
    ) -> Picture:
        """Return a picture with those of its ``boxes`` that can be judged. Each is a key, a tag and the corners."""
        size, orientation = frame
        keys, objects = [], []
        for key, tag, box in boxes:
            if self._is_usable(box, size, label_file, f"The box ({', '.join(f'{x:.6g}' for x in box)}) of {path.name}"):
                keys.append(key)
                objects.append((tag, *(round(float(corner), 2) for corner in turned_box(box, size, orientation))))
        return Picture(path, (turned_size(size, orientation), tuple(objects)), label_file, tuple(keys), orientation)

    def _is_usable(self, box: Box, size: tuple[int, int], label_file: Path, subject: str) -> bool:
        left, top, right, bottom = box
        if not (all(map(math.isfinite, box)) and round(left, 2) < round(right, 2) and round(top, 2) < round(bottom, 2)):
            self.problems.append((label_file, f"{subject} has no area, so it is not judged."))
            return False
        if right <= 0 or bottom <= 0 or left >= size[0] or top >= size[1]:
            self.problems.append((label_file, f"{subject} lies outside its picture, so it is not judged."))
            return False
        if max(-left, -top, right - size[0], bottom - size[1]) > _OVERHANG:
            self.problems.append((label_file, f"{subject} reaches outside its picture of {size[0]} x {size[1]}."))
        return True

    @staticmethod
    def _as_stored(picture: Picture, box: Sequence[float]) -> Box:
        """Return a box of the upright picture in the coordinates of its label file."""
        return turned_box(box, picture.label[0], UNDOING[picture.orientation])
