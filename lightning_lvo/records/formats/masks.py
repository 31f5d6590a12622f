"""A folder with ``images/`` beside ``masks/``. A mask is written again with its own mode and palette."""

import io
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image, PngImagePlugin

from lightning_lvo.common.files import RecordError
from lightning_lvo.records.formats.base import ObjectDataset, Picture, Rewritten, pictures_under, shared_parts
from lightning_lvo.records.formats.orientation import UNDOING, frame_of, turned_pixels
from lightning_lvo.tasks.entry_task import Label
from lightning_lvo.tasks.masks import COLOR, VOID, is_void_a_class, label_of_mask, painted, without_tag
from lightning_lvo.tasks.objects import Edit, tags_in

_NAME_FILES = ("classes.txt", "class_names.txt", "labels.txt")
# What datasets add to a file's name to tell a mask from its picture.
_ROLE = re.compile(r"[-_.](masks?|image|img|gt|l|labels?|labelids|seg|segmentation|annotation)$", re.IGNORECASE)


def _pairs_of_folders(source: Path) -> list[tuple[Path, Path]]:
    """Return each folder of pictures with the folder of masks beside it, in ``source`` or in its splits."""
    pairs = []
    for home in (source, *sorted(source.glob("[!.]*/"))) if source.is_dir() else ():
        folders = {path.name.lower(): path for path in home.glob("*/") if path.is_dir()}
        if "images" in folders and "masks" in folders:
            pairs.append((folders["images"], folders["masks"]))
    return pairs


def _values(mask: Image.Image) -> np.ndarray:
    """Return the class of each pixel: a palette's index, a gray level, or the tag of a color."""
    if mask.mode not in ("RGB", "RGBA", "LA"):
        return np.asarray(mask).astype(np.int64)
    red, green, blue = np.asarray(mask.convert("RGB")).astype(np.int64).transpose(2, 0, 1)
    return np.asarray(np.where((red == green) & (green == blue), red, COLOR + (red << 16) + (green << 8) + blue))


def _rewritten_mask(mask: Image.Image, values: np.ndarray) -> bytes:
    """Return the file of ``mask`` with these ``values``. Its mode, palette, transparency and texts are kept."""
    pixels = np.array(mask)
    is_changed = values != _values(mask)
    new = values[is_changed]
    if mask.mode in ("RGB", "RGBA"):
        color = np.stack([new >> 16 & 255, new >> 8 & 255, new & 255], 1)
        pixels[is_changed, :3] = np.where(new[:, None] >= COLOR, color, new[:, None])
    else:
        (pixels[..., 0] if mask.mode == "LA" else pixels)[is_changed] = new
    result = mask.copy()
    result.frombytes(Image.fromarray(pixels).tobytes())
    texts = PngImagePlugin.PngInfo()
    for key, text in getattr(mask, "text", {}).items():
        texts.add_text(key, text)
    kept = {key: mask.info[key] for key in ("transparency", "dpi", "icc_profile", "exif") if key in mask.info}
    file = io.BytesIO()
    result.save(file, mask.format, pnginfo=texts, lossless=True, **kept)
    return file.getvalue()


class MaskDataset(ObjectDataset):
    """A class's tag is its value in the masks. 255 is void, unless the masks hold only 0 and 255, or colors."""

    format = "masks"
    task_name = "segmentation"

    @staticmethod
    def label_files(source: Path) -> list[Path]:
        return [path for _, masks in _pairs_of_folders(source) for path in pictures_under(masks)]

    def _read(self, files: list[Path]) -> list[Picture]:
        self.void: int | None = None
        pictures = [self._picture(path, mask) for path, mask in self._pairs()]
        found = [picture for picture in pictures if picture is not None]
        tags = tags_in(picture.label for picture in found)
        if VOID in tags and not is_void_a_class(tags):
            self.void = VOID
            tags.remove(VOID)
            found = [replace(picture, label=without_tag(picture.label, VOID)) for picture in found]
        self.names = self._class_names(sorted(tags))
        return found

    def _pairs(self) -> list[tuple[Path, Path]]:
        """Return each picture with its mask. Their names must agree, but for an ending such as ``_mask``."""
        pairs: dict[Path, Path] = {}
        for images, masks in _pairs_of_folders(self.source):
            by_stem: dict[str, list[Path]] = defaultdict(list)
            unused = dict.fromkeys(pictures_under(masks))
            for mask in unused:
                for stem in {mask.stem, _ROLE.sub("", mask.stem), Path(mask.stem).stem}:
                    by_stem[stem].append(mask)
            for path in pictures_under(images):
                candidates = by_stem.get(path.stem) or by_stem.get(_ROLE.sub("", path.stem), [])
                mask = max(candidates, key=lambda one: (shared_parts(one, path), one.stem == path.stem), default=path)
                if mask in unused:
                    pairs[path] = mask
                    del unused[mask]
                else:
                    self.problems.append((path, "The picture has no mask of its own, so it is not judged."))
            self.problems += [(mask, "The mask has no picture, so it is not judged.") for mask in unused]
        return list(pairs.items())

    def _picture(self, path: Path, mask_file: Path) -> Picture | None:
        try:
            with Image.open(mask_file) as mask:
                if mask.format == "JPEG":
                    self.problems.append((mask_file, "JPEG changes a mask's values, so it is not judged. Use PNG."))
                    return None
                values = _values(mask)
        except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
            self.problems.append((mask_file, f"The mask cannot be read ({error}), so it is not judged."))
            return None
        if frame := frame_of(path, values.shape[::-1], self.problems):
            return Picture(path, label_of_mask(turned_pixels(values, frame[1]), None), mask_file, (), frame[1])
        return None

    def _class_names(self, tags: list[int]) -> dict[int, str]:
        for path in (self.source / name for name in _NAME_FILES):
            lines = path.read_text("utf-8-sig", errors="replace").strip().splitlines() if path.is_file() else []
            if tags and tags[-1] < len(lines):
                return dict(enumerate(line.strip() for line in lines))
        has_colors = bool(tags) and tags[-1] >= COLOR
        colors = {tag: tag - COLOR if tag >= COLOR else tag * 0x010101 for tag in tags}
        return {tag: f"#{colors[tag]:06x}" if has_colors else str(tag) for tag in tags}

    def mask(self, picture: Picture) -> np.ndarray:
        """Return the class of each pixel of the upright ``picture``."""
        with Image.open(picture.label_file) as mask:
            return turned_pixels(_values(mask), picture.orientation)

    def rewritten(self, edits: dict[Picture, Edit], dropped: list[Picture]) -> Rewritten:
        files: Rewritten = {picture.label_file: None for picture in dropped}
        for picture, edit in edits.items():
            values = turned_pixels(painted(self.mask(picture), edit, self.void), UNDOING[picture.orientation])
            with Image.open(picture.label_file) as mask:
                content = _rewritten_mask(mask, values)
            if not np.array_equal(_values(Image.open(io.BytesIO(content))), values):
                raise RecordError(f"{picture.label_file} cannot hold the chosen class. Save it as a PNG of 8 bits.")
            files[picture.label_file] = content
        return files

    def label_after(self, picture: Picture, edit: Edit) -> Label:
        return label_of_mask(painted(self.mask(picture), edit, self.void), self.void)
