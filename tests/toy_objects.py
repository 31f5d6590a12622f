"""Pictures of colored squares on gray, with their boxes and masks, and those written in each format."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image

NAMES = ["red", "green", "blue"]
WIDTH, HEIGHT, CELL = 64, 48, 4
#: The faults, each in the picture of that number.
WRONG_CLASS, MISSING, AROUND_NOTHING, TWICE = 0, 1, 2, 3


@dataclass
class Scene:
    pixels: np.ndarray
    boxes: np.ndarray
    classes: np.ndarray

    @property
    def target(self):
        return {"boxes": self.boxes, "labels": self.classes, "size": (HEIGHT, WIDTH)}

    @property
    def mask(self):
        """0 is the background, and a square has its class plus 1."""
        mask = np.zeros((HEIGHT, WIDTH), dtype=np.uint8)
        for (left, top, right, bottom), code in zip(self.boxes.astype(int), self.classes, strict=True):
            mask[top:bottom, left:right] = code + 1
        return mask

    @property
    def feature_map(self):
        return torch.nn.functional.avg_pool2d(torch.from_numpy(self.pixels).permute(2, 0, 1) / 255 - 0.4, CELL)


def scenes(count=40, seed=0):
    """Each has a square in three of its quarters. The bottom right one stays empty."""
    rng = np.random.default_rng(seed)
    result = []
    for _ in range(count):
        pixels = rng.normal(100, 10, (HEIGHT, WIDTH, 3))
        starts = np.array([[4, 4], [36, 4], [4, 28]]) + CELL * rng.integers([3, 2], size=(3, 2))
        boxes, classes = np.hstack([starts, starts + 12]), rng.permutation(3)
        for (left, top, right, bottom), code in zip(boxes, classes, strict=True):
            pixels[top:bottom, left:right, code] += 120
        result.append(Scene(pixels.clip(0, 255).astype(np.uint8), boxes.astype(float), classes))
    return result


def with_faults(right):
    given = [Scene(scene.pixels, scene.boxes.copy(), scene.classes.copy()) for scene in right]
    given[WRONG_CLASS].classes[0] = (given[WRONG_CLASS].classes[0] + 1) % 3
    given[MISSING].boxes, given[MISSING].classes = given[MISSING].boxes[1:], given[MISSING].classes[1:]
    for row, box, code in (
        (AROUND_NOTHING, [44, 32, 56, 44], 1),
        (TWICE, given[TWICE].boxes[0] + [0, 0, 0.5, 0], given[TWICE].classes[0]),
    ):
        given[row].boxes, given[row].classes = np.vstack([given[row].boxes, box]), np.append(given[row].classes, code)
    return given


def _save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content) if isinstance(content, str) else content.save(path)


def write_coco(root, given):
    """Category ids have gaps, and every annotation has a polygon and a key of the user's own."""
    images, annotations = [], []
    for row, scene in enumerate(given):
        _save(root / f"images/{row:02}.png", Image.fromarray(scene.pixels))
        images.append({"id": 100 + row, "file_name": f"{row:02}.png", "width": WIDTH, "height": HEIGHT})
        for (left, top, right, bottom), code in zip(scene.boxes.tolist(), scene.classes.tolist(), strict=True):
            polygon = [[left, top, right, top, right, bottom]]
            own = {"bbox": [left, top, right - left, bottom - top], "segmentation": polygon, "by": "ö"}
            annotations.append({"id": 7 * len(annotations), "image_id": 100 + row, "category_id": 5 * code, **own})
    categories = [{"id": 5 * code, "name": name} for code, name in enumerate(NAMES)]
    coco = {"info": {"year": 2020}, "images": images, "annotations": annotations, "categories": categories}
    _save(root / "annotations/train.json", json.dumps(coco, indent=2))


def write_yolo(root, given):
    """The paths are as exports have them, and each picture's second box is a polygon."""
    for row, scene in enumerate(given):
        split = "train" if row < 30 else "valid"
        _save(root / f"{split}/images/{row:02}.png", Image.fromarray(scene.pixels))
        lines = []
        for (left, top, right, bottom), code in zip(scene.boxes / ([WIDTH, HEIGHT] * 2), scene.classes, strict=True):
            box = [(left + right) / 2, (top + bottom) / 2, right - left, bottom - top]
            values = [left, top, right, top, right, bottom] if len(lines) == 1 else box
            lines.append(f"{code} {' '.join(f'{value:.6f}' for value in values)}")
        _save(root / f"{split}/labels/{row:02}.txt", "\n".join(lines))
    _save(root / "data.yaml", f"train: ../train/images\nval: ../valid/images\n# Colors\nnames: {NAMES}\n")


def write_voc(root, given):
    """Each object has a nested part with a name and a box of its own."""

    def corners(*values):
        pairs = zip(("xmin", "ymin", "xmax", "ymax"), values, strict=True)
        return "<bndbox>" + "".join(f"<{name}>{value:g}</{name}>" for name, value in pairs) + "</bndbox>"

    for row, scene in enumerate(given):
        _save(root / f"JPEGImages/{row:02}.png", Image.fromarray(scene.pixels))
        part = f"<part><name>corner</name>{corners(1, 1, 3, 3)}</part>"
        objects = "".join(
            f"\t<object>{part}<name>{NAMES[code]}</name>{corners(*(box + np.array([1, 1, 0, 0])))}</object>\n"
            for box, code in zip(scene.boxes, scene.classes, strict=True)
        )
        size = f"\t<size><width>{WIDTH}</width><height>{HEIGHT}</height></size>\n"
        _save(root / f"Annotations/{row:02}.xml", f"<annotation>\n\t<!-- checked -->\n{size}{objects}</annotation>\n")
    _save(root / "ImageSets/Main/train.txt", "".join(f"{row:02}\n" for row in range(len(given))))


PALETTE = [9, 9, 9, 200, 0, 0, 0, 200, 0, 0, 0, 200, *[255] * (3 * 252)]


def write_masks(root, given):
    """The masks have a palette, and their top line is void."""
    for row, scene in enumerate(given):
        _save(root / f"images/{row:02}.png", Image.fromarray(scene.pixels))
        values = scene.mask
        values[0] = 255
        mask = Image.fromarray(values)
        mask.putpalette(PALETTE)
        _save(root / f"masks/{row:02}_mask.png", mask)


WRITERS = {"coco": write_coco, "yolo": write_yolo, "voc": write_voc, "masks": write_masks}


def files_of(root):
    return {path.relative_to(root).as_posix(): path.read_bytes() for path in Path(root).rglob("*") if path.is_file()}


def save_encoder(folder="encoder"):
    """A vision transformer of one layer, whose patches of 28 pixels keep their colors apart."""
    from transformers import BitImageProcessor, Dinov2Config, Dinov2Model

    torch.manual_seed(0)
    config = Dinov2Config(hidden_size=16, num_hidden_layers=1, num_attention_heads=1, patch_size=28, image_size=56)
    Dinov2Model(config).save_pretrained(folder)
    BitImageProcessor().save_pretrained(folder)
    return str(folder)
