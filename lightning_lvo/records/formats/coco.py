"""COCO's JSON files. Everything in them is kept: other keys, ids, polygons and crowds."""

import json
import os
import re
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

from lightning_lvo.common.files import RecordError
from lightning_lvo.records.formats.base import Picture, Rewritten, files_under
from lightning_lvo.records.formats.boxes import BoxDataset
from lightning_lvo.records.formats.orientation import Box, frame_of
from lightning_lvo.tasks.objects import Edit

_KEYS = ("images", "annotations", "categories")
# This many file names are looked for, to find the folder of the pictures.
_NAMES_TO_TRY = 20


def _loaded(path: Path) -> dict[str, Any] | None:
    """Return the content of a COCO file, or None for any other JSON file."""
    with path.open("rb") as file:
        if not file.read(4096).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"{"):
            return None
    content = path.read_bytes()
    try:
        loaded = json.loads(content)
    except (ValueError, RecursionError) as error:
        if all(f'"{key}"'.encode() in content for key in _KEYS[:2]) and b'"bbox"' in content:
            raise RecordError(f"{path} looks like COCO, but is not valid JSON: {error}. Mend the file.") from None
        return None
    return loaded if all(isinstance(loaded.get(key), list) for key in _KEYS) else None


def _class_names(coco: dict[str, Any]) -> dict[Any, str]:
    """Return the name of each category id. Where categories that are in use share a name, it gains the id."""
    used = {annotation.get("category_id") for annotation in coco["annotations"]}
    names = {category["id"]: str(category.get("name", category["id"])) for category in coco["categories"]}
    uses = Counter(name for key, name in names.items() if key in used)
    return {
        key: f"{name} ({key})" if uses[name] > 1 else name
        for key, name in names.items()
        if key in used or not uses[name]  # Exports often add an unused parent with the name of its one class.
    }


def _dumped(coco: dict[str, Any], original: bytes) -> bytes:
    """Return the JSON of ``coco``, laid out as the ``original`` file is."""
    indent = re.match(rb"[^{]*\{\r?\n([ \t]*)", original)
    is_compact = b'": ' not in original[:4096]
    text = json.dumps(
        coco,
        indent=indent[1].decode() if indent else None,
        separators=("," if indent or is_compact else ", ", ":" if is_compact else ": "),
        ensure_ascii=original.isascii(),
    )
    return text.encode(errors="backslashreplace") + original[len(original.rstrip()) :]


def _new_annotation(box: Box, has_polygons: bool) -> dict[str, Any]:
    left, top, right, bottom = (round(corner, 2) for corner in box)
    width, height = round(right - left, 2), round(bottom - top, 2)
    # pycocotools cannot make a mask of an empty list, so a file with polygons gets the box's outline.
    outline = [[left, top, right, top, right, bottom, left, bottom]] if has_polygons else []
    return {"bbox": [left, top, width, height], "area": round(width * height, 2), "iscrowd": 0, "segmentation": outline}


class CocoDataset(BoxDataset):
    """One COCO file, or a folder with one for each split. A class's tag is its name, since ids differ by file.

    A picture's first key is its id. The others are positions among the file's annotations.
    """

    format = "COCO"

    @staticmethod
    def label_files(source: Path) -> list[Path]:
        candidates = list(files_under(source, (".json",), depth=2)) if source.is_dir() else [source]
        # COCO's own folder has keypoints and captions for the same pictures.
        candidates = [path for path in candidates if path.name.startswith("instances_")] or candidates
        return [path for path in candidates if path.suffix.lower() == ".json" and path.is_file() and _loaded(path)]

    def _read(self, files: list[Path]) -> list[Picture]:
        pictures: dict[Path, Picture] = {}
        for path in files:
            try:
                found = self._read_file(path, _loaded(path) or {})
            except (KeyError, TypeError, AttributeError) as error:
                raise RecordError(f"{path} is not as COCO has it ({error!r}). Mend the file.") from None
            for picture in found:
                if (other := pictures.setdefault(picture.path, picture)).label_file != path:
                    raise RecordError(f"{other.label_file} and {path} both label {picture.path}. Scan one of the two.")
                if other is not picture:
                    self.problems.append((path, f"{picture.path.name} is listed twice. Only the first is judged."))
        return list(pictures.values())

    def _read_file(self, path: Path, coco: dict[str, Any]) -> list[Picture]:
        names = _class_names(coco)
        self.names |= {name: name for name in names.values()}
        file_names = [image["file_name"].replace("\\", "/") for image in coco["images"]]
        files = self._picture_files(path, file_names)
        boxes: dict[Any, list[tuple[int, Any, Box]]] = defaultdict(list)
        for position, annotation in enumerate(coco["annotations"]):
            try:
                left, top, width, height = map(float, annotation["bbox"])
                tag = None if annotation.get("iscrowd") else names[annotation["category_id"]]
                boxes[annotation["image_id"]].append((position, tag, (left, top, left + width, top + height)))
            except (KeyError, TypeError, ValueError):
                sentence = "lacks a box, a picture or a known category, so it is not judged."
                self.problems.append((path, f"The annotation {annotation.get('id', position)!r} {sentence}"))
        if len({image["id"] for image in coco["images"]}) < len(files):
            raise RecordError(f"{path} gives several pictures the same id. Give each its own.")
        pictures = []
        for image, file in zip(coco["images"], files, strict=True):
            own_boxes = boxes.pop(image["id"], [])
            declared = float(image.get("width") or 0), float(image.get("height") or 0)
            if frame := frame_of(file, declared, self.problems):
                picture = self._picture(file, path, frame, own_boxes)
                pictures.append(replace(picture, keys=(image["id"], *picture.keys)))
        self.problems += [(path, f"No picture has the id {key!r}, which some annotations name.") for key in boxes]
        return pictures

    def _picture_files(self, path: Path, names: list[str]) -> list[Path]:
        """Return the file of each picture, from the folder near ``path`` that holds most of the ``names``."""
        start = self.picture_folder or path.parent
        homes = [start, start.parent]
        folders = [
            folder
            for home in homes
            for base in (home, home / "images")
            if base.is_dir()
            for folder in (base, *sorted(entry for entry in base.iterdir() if entry.is_dir()))
        ]
        # Splits may number their pictures alike, so a folder that is named in the file's name comes first.
        folders.sort(key=lambda folder: folder != homes[0] and folder.name not in path.stem)
        ways = [(folder, is_whole) for is_whole in (True, False) for folder in folders]

        def files(folder: Path, is_whole: bool, names: list[str]) -> list[Path]:
            return [Path(os.path.normpath(folder / (name if is_whole else Path(name).name))) for name in names]

        tried = names[:: len(names) // _NAMES_TO_TRY + 1]
        counts = [sum(map(os.path.isfile, files(*way, tried))) for way in ways]
        if names and not any(counts):
            raise RecordError(
                f"{path} names the picture {names[0]!r}, which is not near it. Give its folder with --root."
            )
        return files(*ways[counts.index(max(counts))], names) if names else []

    def rewritten(self, edits: dict[Picture, Edit], dropped: list[Picture]) -> Rewritten:
        files: Rewritten = {}
        for path in {picture.label_file for picture in (*edits, *dropped)}:
            coco = _loaded(path) or {}
            self._edit(coco, {picture: edit for picture, edit in edits.items() if picture.label_file == path}, path)
            gone = {picture.keys[0] for picture in dropped if picture.label_file == path}
            coco["images"] = [image for image in coco["images"] if image["id"] not in gone]
            coco["annotations"] = [one for one in coco["annotations"] if one.get("image_id") not in gone]
            files[path] = _dumped(coco, path.read_bytes())
        return files

    def _edit(self, coco: dict[str, Any], edits: dict[Picture, Edit], path: Path) -> None:
        annotations = coco["annotations"]
        id_of = {name: key for key, name in _class_names(coco).items()}
        if unknown := {tag for edit in edits.values() for tag in edit.new_tags} - set(id_of):
            raise RecordError(f"{path} has no category {min(unknown)!r}. Add it there, or choose another class.")
        has_polygons = any(annotation.get("segmentation") for annotation in annotations)
        ids = [annotation.get("id", 0) for annotation in annotations]
        last_id = max((int(key) for key in ids if str(key).isdecimal()), default=0)
        as_id = str if ids and isinstance(ids[0], str) else int
        removed = set()
        for picture, edit in edits.items():
            image_id, *positions = picture.keys
            removed |= {positions[at] for at in edit.removed}
            for at, tag in edit.relabeled.items():
                annotations[positions[at]]["category_id"] = id_of[tag]
            for tag, *box in edit.added:
                last_id += 1
                new = {"id": as_id(last_id), "image_id": image_id, "category_id": id_of[tag]}
                annotations.append(new | _new_annotation(self._as_stored(picture, box), has_polygons))
        coco["annotations"] = [one for position, one in enumerate(annotations) if position not in removed]
