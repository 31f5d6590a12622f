"""Boxes and masks from `scan` through the page to `apply`, in each format."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from playwright.sync_api import expect

import toy_objects
from lightning_lvo import LVOCallback
from lightning_lvo.encoders.patches import PatchEncoder
from lightning_lvo.records.formats import formats_at
from lightning_lvo.records.reader import RunLog
from lightning_lvo.review.cli import main
from lightning_lvo.review.learning import learn
from lightning_lvo.review.single_pass import log_one_pass
from lightning_lvo.tasks.objects import corners_of, overlaps
from toy_object_training import MAPS, NO_OWN_PASS, WRONG, Edited, fit, segmenter
from toy_objects import AROUND_NOTHING, MISSING, WRONG_CLASS, files_of

RIGHT = toy_objects.scenes()
GIVEN = toy_objects.with_faults(RIGHT)


def run(*words):
    return main([str(word) for word in words])


@pytest.fixture(scope="session")
def scans(tmp_path_factory):
    """A function that gives a format's dataset, which is scanned once, and copies its log to `lvo`."""
    home = tmp_path_factory.mktemp("objects")
    encoder = toy_objects.save_encoder(home / "encoder")

    def scanned(name):
        if not (home / name).exists():
            toy_objects.WRITERS[name](home / name, GIVEN)
            assert run("scan", home / name, "--encoder", encoder, "-o", home / f"{name}_log") == 0
        shutil.copytree(home / f"{name}_log", "lvo")
        return home / name

    return scanned


def pictures_in(root):
    (kind,) = formats_at(Path(root))
    return kind(Path(root)).pictures


def decide(labels):
    pd.DataFrame({"index": list(labels), "label": list(labels.values())}).to_csv("decided.csv", index=False)
    return "--corrections", "decided.csv"


@pytest.mark.parametrize("name", toy_objects.WRITERS)
def test_with_nothing_accepted_the_dataset_comes_back_equal(name, scans):
    root = scans(name)
    assert run("apply", "lvo", "-o", "fixed") == 0
    assert files_of("fixed") == files_of(root)


@pytest.mark.parametrize("name", ["coco", "yolo", "voc"])
def test_accepting_mends_each_fault_of_boxes_and_keeps_all_else(name, scans):
    root = scans(name)
    before = files_of(root)
    assert run("apply", "lvo", "-o", "fixed", "--accept-above", "0.5") == 0
    for picture, scene in zip(pictures_in("fixed"), RIGHT, strict=True):
        ious = overlaps(corners_of(picture.label), scene.boxes / [64, 48, 64, 48])[0]
        assert len(ious) == 3 and (ious.max(1) > 0.5).all()
        names = [toy_objects.NAMES[tag] if name == "yolo" else tag for tag, *_ in picture.label[1]]
        assert names == [toy_objects.NAMES[code] for code in scene.classes[ious.argmax(1)]]
    after = files_of("fixed")
    changed = sorted(path for path in before if before[path] != after[path])
    assert files_of(root) == before and after.keys() == before.keys() and len(changed) == (1 if name == "coco" else 4)
    if name == "coco":
        old, new = (json.loads(files[changed[0]]) for files in (before, after))
        assert new | {"annotations": 0} == old | {"annotations": 0}
        assert new["annotations"][0] == old["annotations"][0] | {"category_id": 5 * RIGHT[0].classes[0]}
        assert sum(one in old["annotations"] for one in new["annotations"]) == len(old["annotations"]) - 3
        assert len({one["id"] for one in new["annotations"]}) == 120
    else:
        assert (
            sum(a != b for a, b in zip(before[changed[0]].splitlines(), after[changed[0]].splitlines(), strict=True))
            == 1
        )


def test_accepting_mends_the_masks_and_keeps_their_palette_and_void(scans):
    scans("masks")
    assert run("apply", "lvo", "-o", "fixed", "--accept-above", "0.5") == 0
    for row, most_wrong in ((WRONG_CLASS, 0), (AROUND_NOTHING, 0), (MISSING, 100)):
        mask = Image.open(f"fixed/masks/{row:02}_mask.png")
        assert mask.getpalette() == toy_objects.PALETTE and (np.array(mask)[0] == 255).all()
        assert (np.array(mask) != RIGHT[row].mask)[1:].sum() <= most_wrong


@pytest.mark.parametrize("name", toy_objects.WRITERS)
def test_a_dropped_picture_leaves_with_its_labels(name, scans):
    scans(name)
    assert run("apply", "lvo", "-o", "fixed", *decide({7: "drop"})) == 0
    assert len(pictures_in("fixed")) == 39
    assert not [path for path, content in files_of("fixed").items() if "07" in path or b"07.png" in content]
    assert b"07" not in files_of("fixed").get("ImageSets/Main/train.txt", b"")


def test_apply_replaces_nothing_of_the_users_and_refuses_a_changed_dataset(scans, capsys):
    root = scans("voc")
    Path("mine").mkdir()
    Path("mine/notes.txt").write_text("mine")
    for output, force in ((root / "fixed", ["--force"]), (root.parent, ["--force"]), ("mine", [])):
        assert run("apply", "lvo", "-o", output, *force) != 0
    path = root / "Annotations/05.xml"
    original = path.read_text()
    path.write_text(original.replace("red", "pink"))
    code = run("apply", "lvo", "-o", "fixed")
    path.write_text(original)
    assert code != 0 and "changed since the scan" in capsys.readouterr().err and not Path("fixed").exists()


def test_a_coco_file_alone_is_scanned_fixed_and_scanned_again_without_encoding_or_asking_twice(scans, monkeypatch):
    encoder = scans("coco").parent / "encoder"
    toy_objects.write_coco(Path("data"), GIVEN)
    path = Path("data/annotations/train.json")
    coco = json.loads(path.read_text())
    path.write_text(
        json.dumps(coco | {"annotations": [*coco["annotations"], coco["annotations"][-1] | {"bbox": [1, 1, 0, 0]}]})
    )
    assert run("scan", path, "--encoder", encoder, "-o", "first") == 0
    assert "has no area" in pd.read_csv("first/problems.csv").problem[0]
    samples = RunLog(Path("first")).samples
    confirmed = decide({AROUND_NOTHING: samples.values(samples.given)[AROUND_NOTHING]})
    assert run("apply", "first", "-o", path.with_name("fixed.json"), *confirmed) == 0
    encoded = []
    monkeypatch.setattr(
        PatchEncoder, "feature_maps", lambda *a, f=PatchEncoder.feature_maps: encoded.append(1) or f(*a)
    )
    assert run("scan", path.with_name("fixed.json"), "--encoder", encoder, "-o", "second") == 0
    assert len(encoded) == 1  # That is the blank picture which shows the model's width.
    assert np.flatnonzero(RunLog(Path("second")).samples.settled).tolist() == [AROUND_NOTHING]


def test_decisions_on_proposals_move_the_scores_of_the_others():
    targets = [scene.target for scene in toy_objects.scenes(120)]
    for target in targets[::4]:
        target |= {"boxes": target["boxes"][1:], "labels": target["labels"][1:]}
    maps = [scene.feature_map for scene in toy_objects.scenes(120)]
    log = RunLog(log_one_pass(maps, targets, Path("lvo"), {}))
    missing = np.arange(0, 120, 4)
    flagged = log.record(log.entry()).indices
    assert set(flagged) <= set(missing) and len(flagged) > 15
    given = dict(enumerate(log.samples.given[:100].tolist()))
    found = learn(log, log.entry(), {}).record_of(missing[:25])
    accepted = given | dict(zip(found.indices.tolist(), found.suggested.tolist(), strict=True))
    rest = np.arange(100, 120, 4)
    assert learn(log, log.entry(), given).result.scores[rest].max() < 0.5
    assert learn(log, log.entry(), accepted).result.scores[rest].min() > 0.8


def test_a_card_suggests_no_more_because_an_unflagged_picture_is_shown_beside_it(scans):
    scans("voc")
    log = RunLog(Path("lvo"))
    review = learn(log, log.entry(), {})
    beside = review.record_of(np.arange(40))
    assert beside.suggested[review.record.indices].tolist() == review.record.suggested.tolist()
    assert np.bincount(beside.entries.rows).max() == 1


def test_a_proposed_box_is_shown_adjusted_and_written(scans, open_page):
    scans("coco")
    page = open_page().browse()
    card = page.locator(f"#gallery .card[data-index='{MISSING}']")
    expect(card.locator(".close-up b")).to_have_text(f"missing {toy_objects.NAMES[RIGHT[MISSING].classes[0]]}")
    expect(card.locator(".similar svg").first).to_be_attached()
    card.get_by_role("button", name="Other").click()
    card.get_by_role("button", name="Add", exact=False).first.click()
    canvas = card.locator(".object-editor > svg")
    canvas.scroll_into_view_if_needed()
    corner = card.locator(".handle").last.bounding_box()
    page.mouse.move(corner["x"] + corner["width"] / 2, corner["y"] + corner["height"] / 2)
    page.mouse.down()
    page.mouse.move(corner["x"] + 2000, corner["y"] + corner["height"] / 2)
    page.mouse.up()
    card.get_by_label("Top", exact=True).fill("1.5")
    card.get_by_role("button", name="Save").click()
    page.locator(f"#gallery .card[data-index='{WRONG_CLASS}']").get_by_role("button", name="Accept").click()
    page.decisions(2)
    assert run("apply", "lvo", "-o", "fixed", "--corrections", "corrections.csv") == 0
    fixed = pictures_in("fixed")
    assert fixed[MISSING].label[1][-1][2:4] == (1.5, 64) and len(fixed[AROUND_NOTHING].label[1]) == 4
    assert fixed[WRONG_CLASS].label[1][0][0] == toy_objects.NAMES[RIGHT[WRONG_CLASS].classes[0]]


def test_a_training_runs_card_warns_where_the_suggestion_fits_only_a_part_of_the_region(open_page):
    def with_mistakes(row, mask):
        return mask.masked_fill(mask == 1, 0 if row % 16 else 3) if row in WRONG else mask

    fit(segmenter(), Edited(with_mistakes), LVOCallback(features=MAPS, dirpath="lvo", **NO_OWN_PASS))
    page = open_page().browse()
    merged, whole = (page.locator(f"#gallery .card[data-index='{row}'] .close-ups").first for row in (8, 16))
    expect(merged).to_contain_text("Only a part of this region may be 1")
    expect(whole).to_contain_text("3 → 1")
    expect(whole).not_to_contain_text("Only a part")


def test_each_region_is_decided_by_itself(scans, open_page):
    scans("masks")
    page = open_page().browse()
    card = page.locator(f"#gallery .card[data-index='{WRONG_CLASS}']")
    expect(card.locator(".close-up path.relabeled")).to_have_count(1)
    card.get_by_role("button", name="Other").click()
    card.get_by_label("Another choice").first.select_option(label="Change to 0")
    page.keyboard.press("Enter")
    page.decisions(1)
    assert run("apply", "lvo", "-o", "fixed", "--corrections", "corrections.csv") == 0
    assert (np.array(Image.open("fixed/masks/00_mask.png"))[1:] > 0).sum() == 2 * 12 * 12
