"""Pascal VOC: one XML file for each picture. Other elements, nested parts and comments are kept."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from lightning_lvo.records.formats.base import Picture, Rewritten, files_under, pictures_under, shared_parts
from lightning_lvo.records.formats.boxes import BoxDataset, without_lines
from lightning_lvo.records.formats.orientation import Box, frame_of
from lightning_lvo.tasks.objects import Edit

_CORNERS = ("xmin", "ymin", "xmax", "ymax")
# VOC's own folders of masks have files with the same names as the pictures.
_MASK_FOLDERS = ("Segmentation", "masks")


def _parsed(path: Path) -> Element:
    builder = ElementTree.TreeBuilder(insert_comments=True, insert_pis=True)
    return ElementTree.fromstring(path.read_bytes(), ElementTree.XMLParser(target=builder))


def _is_annotation(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(1024).replace(b"\0", b"")
    return b"<annotation>" in start or b"<annotation " in start


def _declared_size(root: Element) -> tuple[float, float] | None:
    with suppress(ValueError):
        return float(root.findtext("size/width", "")), float(root.findtext("size/height", ""))
    return None


def _new_object(tag: str, box: Box) -> Element:
    element = Element("object")
    for name, text in (("name", tag), ("pose", "Unspecified"), ("truncated", "0"), ("difficult", "0")):
        ElementTree.SubElement(element, name).text = text
    left, top = round(box[0]) + 1, round(box[1]) + 1
    corners = ElementTree.SubElement(element, "bndbox")
    for name, value in zip(_CORNERS, (left, top, max(round(box[2]), left), max(round(box[3]), top)), strict=True):
        ElementTree.SubElement(corners, name).text = str(value)
    return element


class VocDataset(BoxDataset):
    """A class's tag is its name, and an object's key is its position among the file's objects.

    An object that is marked as difficult is not judged.
    """

    format = "Pascal VOC"

    @staticmethod
    def label_files(source: Path) -> list[Path]:
        return list(filter(_is_annotation, files_under(source, (".xml",), depth=4)))

    def _read(self, files: list[Path]) -> list[Picture]:
        by_stem: dict[str, list[Path]] = defaultdict(list)
        for path in pictures_under(self.picture_folder or self.source):
            if not path.parent.name.startswith(_MASK_FOLDERS):
                by_stem[path.stem].append(path)
        pictures: dict[Path, Picture] = {}
        for label_file in files:
            try:
                root = _parsed(label_file)
            except (ElementTree.ParseError, ValueError, LookupError) as error:
                self.problems.append((label_file, f"It is not valid XML ({error}), so it is not judged."))
                continue
            # Files are often renamed after labeling, so the XML file's own name counts for more than its content.
            named = PureWindowsPath(root.findtext("filename", "").strip()).stem
            candidates = by_stem.get(label_file.stem) or by_stem.get(named)
            if not candidates:
                self.problems.append((label_file, "Its picture was not found. Give the pictures' folder with --root."))
                continue
            path = max(candidates, key=partial(shared_parts, label_file))
            if path in pictures:
                self.problems.append((label_file, f"{pictures[path].label_file} labels the same picture, and is used."))
            elif frame := frame_of(path, _declared_size(root), self.problems):
                pictures[path] = self._picture(path, label_file, frame, self._boxes(root, label_file))
        return list(pictures.values())

    def _boxes(self, root: Element, label_file: Path) -> Iterator[tuple[int, str | None, Box]]:
        for position, element in enumerate(root.findall("object")):
            name = element.findtext("name", "").strip()
            try:
                left, top, right, bottom = (float(element.findtext(f"bndbox/{corner}", "")) for corner in _CORNERS)
            except ValueError:
                name = ""
            if not name:
                self.problems.append((label_file, f"Object {position + 1} lacks a name or a box, so it is not judged."))
                continue
            self.names[name] = name
            if left < right and top < bottom:  # Pixels count from 1, yet many files hold 0.
                left, top = left - (left >= 1), top - (top >= 1)
            is_difficult = element.findtext("difficult", "").strip().lower() in ("1", "true")
            yield position, None if is_difficult else name, (left, top, right, bottom)

    def rewritten(self, edits: dict[Picture, Edit], dropped: list[Picture]) -> Rewritten:
        files: Rewritten = {picture.label_file: self._edited(picture, edit) for picture, edit in edits.items()}
        files |= {picture.label_file: None for picture in dropped}
        for path in files_under(self.source, (".txt",)) if dropped else ():
            if "ImageSets" in path.parts:
                home = Path(*path.parts[: path.parts.index("ImageSets")])
                gone = {picture.label_file.stem for picture in dropped if picture.label_file.is_relative_to(home)}
                files[path] = without_lines(path, lambda line: line.split()[0], gone)
        return files

    def _edited(self, picture: Picture, edit: Edit) -> bytes:
        root = _parsed(picture.label_file)
        objects = root.findall("object")
        indent, closing = root.text or "", root[-1].tail
        for at, tag in edit.relabeled.items():
            objects[picture.keys[at]].findall("name")[0].text = tag
        for at in edit.removed:
            root.remove(objects[picture.keys[at]])
        for tag, *box in edit.added:
            element = _new_object(tag, self._as_stored(picture, box))
            if "\n" in indent:
                ElementTree.indent(element, indent.rpartition("\n")[2], level=1)
            for last in root[-1:]:
                last.tail = indent
            root.append(element)
        for last in root[-1:]:
            last.tail = closing
        original = picture.label_file.read_bytes()
        content: bytes = ElementTree.tostring(root, "utf-8", xml_declaration=b"<?xml" in original[:10])
        content += b"\n" * original.endswith(b"\n")
        return content.replace(b"\n", b"\r\n") if b"\r\n" in original else content
