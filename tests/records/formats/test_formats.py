"""What trips readers of boxes and masks."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageOps

import toy_objects
from lightning_lvo.common.files import RecordError
from lightning_lvo.records.formats import formats_at
from lightning_lvo.records.formats.orientation import UNDOING, turned_box, turned_pixels, turned_size
from lightning_lvo.tasks.objects import Edit

SCENES = toy_objects.scenes(4)
ROOT = Path("data")


def opened(source=ROOT):
    (kind,) = formats_at(source)
    return kind(source)


def problems_of(dataset):
    return [f"{path.name}: {sentence}" for path, sentence in dataset.problems]


def edit_coco(change):
    path = ROOT / "annotations/train.json"
    coco = json.loads(path.read_text())
    change(coco)
    path.write_text(json.dumps(coco))


def save_turned(path, orientation):
    picture, exif = Image.open(path).copy(), Image.Exif()
    exif[0x0112] = orientation
    picture.save(path, exif=exif)


@pytest.mark.parametrize("name", ["coco", "yolo", "voc"])
def test_every_format_gives_the_same_boxes(name):
    toy_objects.WRITERS[name](ROOT, SCENES)
    dataset = opened()
    for picture, scene in zip(dataset.pictures, SCENES, strict=True):
        size, objects = picture.label
        assert size == (64, 48) and [list(one[1:]) for one in objects] == scene.boxes.tolist()
        assert [dataset.names[one[0]] for one in objects] == [toy_objects.NAMES[code] for code in scene.classes]


@pytest.mark.parametrize("orientation", range(1, 9))
def test_boxes_and_masks_turn_as_pillow_turns_their_picture(orientation):
    pixels = np.zeros((6, 9), dtype=np.uint8)
    pixels[1:3, 2:5] = 1
    Image.fromarray(pixels).save("a.png")
    save_turned("a.png", orientation)
    upright = ImageOps.exif_transpose(Image.open("a.png"))
    assert np.array_equal(turned_pixels(pixels, orientation), upright)
    assert turned_box((2, 1, 5, 3), (9, 6), orientation) == upright.getbbox()
    assert turned_box(upright.getbbox(), turned_size((9, 6), orientation), UNDOING[orientation]) == (2, 1, 5, 3)


def test_the_declared_size_tells_whether_the_boxes_are_on_the_upright_picture():
    toy_objects.write_coco(ROOT, SCENES)
    for name in ("00.png", "01.png"):
        save_turned(ROOT / "images" / name, 6)
    edit_coco(lambda coco: coco["images"][1].update(width=48, height=64))
    dataset = opened()
    on_stored, on_upright = dataset.pictures[:2]
    left, top, right, bottom = SCENES[0].boxes[0]
    assert on_stored.label[0] == on_upright.label[0] == (48, 64)
    assert on_stored.label[1][0][1:] == (48 - bottom, left, 48 - top, right)
    assert list(on_upright.label[1][0][1:]) == SCENES[1].boxes[0].tolist()
    (content,) = dataset.rewritten({on_stored: Edit({}, frozenset(), (on_stored.label[1][0],))}, []).values()
    assert json.loads(content)["annotations"][-1]["bbox"] == [left, top, 12, 12]


def test_bad_boxes_and_pictures_are_listed_by_file_and_the_rest_is_read():
    toy_objects.write_coco(ROOT, SCENES)
    (ROOT / "images/03.png").unlink()

    def spoil(coco):
        first, second, third, fourth = coco["annotations"][:4]
        first["bbox"][2], second["bbox"][0], third["iscrowd"] = 0, 500, 1
        del fourth["bbox"]
        coco["images"][2]["width"] = 10

    edit_coco(spoil)
    dataset = opened()
    assert [[one[0] is None for one in picture.label[1]] for picture in dataset.pictures] == [[True], [False, False]]
    words = ["lacks a box", "00.png has no area", "00.png lies outside", "02.png: The picture has the", "03.png: The"]
    assert all(word in problem for word, problem in zip(words, problems_of(dataset), strict=True))


def test_splits_that_number_their_pictures_and_categories_alike_stay_apart():
    for split in ("train", "val"):
        toy_objects.write_coco(ROOT, SCENES)
        edit_coco(lambda coco, split=split: coco["categories"][0].update(name=f"only {split}"))
        (ROOT / "images").rename(ROOT / f"{split}2017")
        (ROOT / "annotations/train.json").rename(ROOT / f"annotations/instances_{split}2017.json")
    pictures = opened().pictures
    assert [picture.path.parent.name for picture in pictures] == ["train2017"] * 4 + ["val2017"] * 4
    assert "only val" in [one[0] for one in pictures[4].label[1]]


def test_yolo_takes_missing_files_for_background_and_lists_lines_that_are_no_box():
    toy_objects.write_yolo(ROOT, SCENES)
    (ROOT / "train/labels/00.txt").unlink()
    (ROOT / "train/labels/01.txt").write_bytes(
        b"\xef\xbb\xbf1 .5 .5 .5 .5\r\n\r\n7 .5 .5 .1 .1\r\n0 32 24 5 5\r\ncat\r\n"
    )
    (ROOT / "train.txt").write_text("".join(f"./train/images/0{row}.png\n" for row in range(3)))
    (ROOT / "data.yaml").write_text("path: /elsewhere\ntrain: /elsewhere/train.txt\nnames: {0: a, 1: b, 2: c}\n")
    dataset = opened(ROOT / "data.yaml")
    assert [picture.label[1] for picture in dataset.pictures[:2]] == [(), ((1, 16, 12, 48, 36),)]
    assert [problem[:19] for problem in problems_of(dataset)] == [
        "01.txt: Line 3 has ",
        "01.txt: The box (18",
        "01.txt: Line 5 is n",
    ]
    written = dataset.rewritten({}, [dataset.pictures[1]])
    assert written[(ROOT / "train.txt").absolute()] == b"./train/images/00.png\n./train/images/02.png\n"


def test_yolo_lists_a_label_file_without_a_picture():
    toy_objects.write_yolo(ROOT, SCENES)
    (ROOT / "train/images/02.png").unlink()
    assert "02.txt: It has no picture." in problems_of(opened())


def test_voc_judges_no_difficult_object_and_goes_on_after_a_broken_file():
    toy_objects.write_voc(ROOT, SCENES)
    path = ROOT / "Annotations/00.xml"
    path.write_text(path.read_text().replace("<object>", "<object><difficult>1</difficult>", 1))
    (ROOT / "Annotations/01.xml").write_text("<annotation><object>")
    dataset = opened()
    assert len(dataset.pictures) == 3 and dataset.pictures[0].label[1][0][0] is None
    assert "01.xml: It is not valid XML" in problems_of(dataset)[0]


@pytest.mark.parametrize("mode", ["P", "L", "RGB", "RGBA", "I;16", "binary"])
def test_a_mask_of_any_mode_is_written_again_in_it(mode):
    toy_objects.write_masks(ROOT, SCENES)
    for path in (ROOT / "masks").iterdir():
        mask, values = Image.open(path), np.array(Image.open(path))
        others = {"L": values, "I;16": values.astype(np.uint16), "binary": np.uint8(255) * (values % 255 > 0)}
        (Image.fromarray(others[mode]) if mode in others else mask.convert(mode)).save(path)
    dataset = opened()
    assert len(dataset.names) == {"binary": 2, "RGB": 5, "RGBA": 5}.get(mode, 4)
    picture = dataset.pictures[0]
    regions, before = picture.label[1], Image.open(picture.label_file).copy()
    position = next(at for at, one in enumerate(regions) if one[3] - one[1] == 12)
    (content,) = dataset.rewritten({picture: Edit({position: regions[0][0]}, frozenset(), ())}, []).values()
    picture.label_file.write_bytes(content)
    after = Image.open(picture.label_file)
    assert (after.mode, after.getpalette()) == (before.mode, before.getpalette())
    left, top, right, bottom = regions[position][1:5]
    expected = np.array(before)
    expected[top:bottom, left:right] = expected[-1, -1]
    assert np.array_equal(after, expected)


def test_masks_that_do_not_fit_are_listed():
    toy_objects.write_masks(ROOT, SCENES)
    Image.new("L", (10, 30)).save(ROOT / "masks/00_mask.png")
    (ROOT / "masks/01_mask.png").rename(ROOT / "masks/stray.png")
    dataset = opened()
    assert len(dataset.pictures) == 2
    assert [problem.partition(":")[0] for problem in problems_of(dataset)] == ["01.png", "stray.png", "00.png"]


def test_a_cut_coco_file_is_refused_by_name():
    toy_objects.write_coco(ROOT, SCENES)
    path = ROOT / "annotations/train.json"
    path.write_text(path.read_text()[:-50])
    with pytest.raises(RecordError, match=r"train\.json looks like COCO, but is not valid JSON"):
        opened()
