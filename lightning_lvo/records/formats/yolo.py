"""YOLO's folders: a ``data.yaml``, and a text file of boxes for each picture. Unchanged lines stay byte for byte."""

import os
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import yaml

from lightning_lvo.common.files import RecordError
from lightning_lvo.exceptions import warn
from lightning_lvo.records.formats.base import Picture, Rewritten, files_under, pictures_under
from lightning_lvo.records.formats.boxes import BoxDataset, without_lines
from lightning_lvo.records.formats.orientation import Box, frame_of
from lightning_lvo.tasks.objects import Edit

_SPLITS = ("train", "val", "valid", "test")
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"


def _settings(path: Path) -> dict[str, Any] | None:
    """Return the content of a YOLO ``data.yaml``, or None for any other YAML file."""
    try:
        loaded = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError as error:
        if path.stem == "data":
            raise RecordError(f"{path} is not valid YAML: {' '.join(str(error).split())}. Mend the file.") from None
        return None
    is_yolo = isinstance(loaded, dict) and "names" in loaded and any(split in loaded for split in _SPLITS)
    return loaded if is_yolo else None


def _found(name: str, homes: list[Path]) -> Path | None:
    """Return the file or folder that ``name`` means.

    Exports write ``../train/images`` for ``train/images``, and the absolute paths of another machine. So the end of
    the name is looked for below the ``homes`` first, and only then the name as it stands.
    """
    path = PurePosixPath(name.strip().replace("\\", "/"))
    parts = [part for part in path.parts if part not in ("/", "..")]
    is_plain = len(parts) == len(path.parts) and ":" not in name
    ends = [parts] if is_plain else [parts[start:] for start in range(len(parts))]
    candidates = [home.joinpath(*end) for end in ends for home in homes] + [home / path for home in homes]
    return next((Path(os.path.normpath(one)) for one in candidates if one.exists()), None)


def _label_file(picture: Path) -> Path:
    """Return the picture's text file: the last ``images`` in its path becomes ``labels``."""
    before, separator, after = picture.as_posix().rpartition("/images/")
    return Path(f"{before}/labels/{after}" if separator else picture).with_suffix(".txt")


def _lines(path: Path) -> list[bytes]:
    return path.read_bytes().removeprefix(_BYTE_ORDER_MARK).splitlines(keepends=True) if path.is_file() else []


class YoloDataset(BoxDataset):
    """A class's tag is its number, and an object's key is its line in the picture's text file."""

    format = "YOLO"

    @staticmethod
    def label_files(source: Path) -> list[Path]:
        candidates = files_under(source, depth=0) if source.is_dir() else [source]
        found = [path for path in candidates if path.suffix.lower() in (".yaml", ".yml") and path.is_file()]
        return sorted(filter(_settings, found), key=lambda path: path.stem != "data")[:1]

    def _read(self, files: list[Path]) -> list[Picture]:
        self._yaml = files[0]
        self._settings = _settings(self._yaml) or {}
        self._lists: list[Path] = []
        self._n_point_values = self._count_point_values()
        names = self._settings["names"]
        try:
            pairs = enumerate(names) if isinstance(names, list) else names.items()
            self.names = {int(key): str(name) for key, name in pairs}
        except (AttributeError, TypeError, ValueError):
            raise RecordError(f"{self._yaml}: `names` must be a list, or map numbers to names. Mend it.") from None
        pictures: dict[Path, Picture] = {}
        paths = list(dict.fromkeys(self._picture_files()))
        used = set(map(_label_file, paths))
        for path in paths:
            label_file = _label_file(path)
            if label_file in pictures:
                self.problems.append((path, f"It shares {label_file.name} with another picture, so it is not judged."))
            elif frame := frame_of(path, None, self.problems):
                pictures[label_file] = self._picture(path, label_file, frame, self._boxes(label_file, frame[0]))
        # A list of pictures may leave some out on purpose.
        for folder in () if self._lists else sorted({path.parent for path in pictures}):
            strays = (path for path in files_under(folder, (".txt",), depth=0) if path not in used)
            self.problems += [(path, "It has no picture.") for path in strays if path.name != "classes.txt"]
        return list(pictures.values())

    def _count_point_values(self) -> int:
        """Return how many numbers follow the box on each line of a dataset of poses."""
        shape = self._settings.get("kpt_shape")
        return shape[0] * shape[1] if isinstance(shape, list) and list(map(type, shape)) == [int, int] else 0

    def _picture_files(self) -> Iterator[Path]:
        home = self._yaml.parent
        homes = [self.picture_folder or home, home / str(self._settings.get("path") or "")]
        for split in _SPLITS:
            entry = self._settings.get(split) or []
            for name in entry if isinstance(entry, list) else [entry]:
                place = _found(str(name), homes)
                if place is None:
                    self.problems.append(
                        (self._yaml, f"It names {name!r} for {split}, where there is nothing to judge.")
                    )
                elif place.is_dir():
                    yield from pictures_under(place)
                else:
                    self._lists.append(place)
                    lines = [os.fsdecode(line.strip()) for line in _lines(place) if line.strip()]
                    yield from (_found(line, [place.parent, *homes]) or place.parent / line for line in lines)

    def _boxes(self, label_file: Path, size: tuple[int, int]) -> Iterator[tuple[int, int, Box]]:
        for number, line in enumerate(_lines(label_file)):
            if not line.strip():
                continue
            try:
                tag, *values = map(float, line.split())
                left, top, right, bottom = self._corners(values)
            except ValueError:
                self.problems.append((label_file, f"Line {number + 1} is no box or polygon, so it is not judged."))
                continue
            if tag in self.names:
                yield number, int(tag), (left * size[0], top * size[1], right * size[0], bottom * size[1])
            else:
                self.problems.append((label_file, f"Line {number + 1} has the class {tag:g}, which `names` lacks."))

    def _corners(self, values: list[float]) -> Box:
        """Return the corners of a line's box or polygon, as fractions of the picture."""
        if len(values) in (4, 5, 4 + self._n_point_values):  # A fifth number is a detector's confidence.
            x, y, width, height = values[:4]
            return x - width / 2, y - height / 2, x + width / 2, y + height / 2
        if len(values) < 6 or len(values) % 2:
            raise ValueError
        return min(values[::2]), min(values[1::2]), max(values[::2]), max(values[1::2])

    def rewritten(self, edits: dict[Picture, Edit], dropped: list[Picture]) -> Rewritten:
        has_polygons = self._has_polygons() if any(edit.added for edit in edits.values()) else False
        files: Rewritten = {one.label_file: self._edited(one, edit, has_polygons) for one, edit in edits.items()}
        files |= {picture.label_file: None for picture in dropped}
        for path in self._lists if dropped else ():
            homes = [path.parent, self._yaml.parent, self._yaml.parent / str(self._settings.get("path") or "")]
            gone = {picture.path for picture in dropped}
            files[path] = without_lines(path, partial(_found, homes=homes), gone)
        return files

    def _has_polygons(self) -> bool:
        """Return whether every object is a polygon. One plain box would make Ultralytics discard them all."""
        lines = (line.split() for picture in self.pictures for line in _lines(picture.label_file))
        return not self._n_point_values and all(len(line) > 6 for line in lines if line)

    def _edited(self, picture: Picture, edit: Edit, has_polygons: bool) -> bytes:
        lines = _lines(picture.label_file)
        # Ultralytics reads all lines of a file as polygons if one of them is.
        as_polygon = has_polygons or (not self._n_point_values and any(len(line.split()) > 6 for line in lines))
        ending = b"\r\n" if lines and lines[0].endswith(b"\r\n") else b"\n"
        for at, tag in edit.relabeled.items():
            lines[picture.keys[at]] = re.sub(rb"\S+", str(tag).encode(), lines[picture.keys[at]], count=1)
        removed = {picture.keys[at] for at in edit.removed}
        content = b"".join(line for number, line in enumerate(lines) if number not in removed)
        if edit.added and content and not content.endswith((b"\n", b"\r")):
            content += ending
        width, height = picture.label[0]
        for tag, left, top, right, bottom in edit.added:
            left, top, right, bottom = left / width, top / height, right / width, bottom / height
            box = [(left + right) / 2, (top + bottom) / 2, right - left, bottom - top, *[0] * self._n_point_values]
            values = [left, top, right, top, right, bottom, left, bottom] if as_polygon else box
            content += " ".join([str(tag), *(f"{value:.6f}" for value in values)]).encode() + ending
        return content

    def files(self) -> list[Path]:
        return [*super().files(), *self._lists]

    def pointed_to(self, root: Path, output: Path) -> Rewritten:
        home = str(self._settings.get("path") or ".")
        if not Path(home).is_absolute() and Path(home) != Path():
            warn(f"The copy of {self._yaml.name} still has `path: {home}`. Point it to {output} before you train.")
        old = re.compile(re.escape(os.fsencode(root)) + rb"(?![^/\\\s'\"])")
        contents = {path: path.read_bytes() for path in (self._yaml, *self._lists)}
        return {path: old.sub(lambda _: os.fsencode(output), one) for path, one in contents.items() if old.search(one)}
